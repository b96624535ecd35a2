//! A seeded, deterministic simulation of a kinfs cluster.
//!
//! The whole client, the codec and the metadata server's engine are the product's own. The kernel,
//! the daemon, the I/O server, the disk, the network and time are models. One seed picks a scenario,
//! runs it with faults for a while, and then checks that:
//!
//! - every system call has ended;
//! - the history is linearizable, so each change happened once, and writes and locks were lost
//!   only where their client was told;
//! - a deferred change was lost only with the rest of its log, before it was synced or seen by
//!   another client, and only if its client lost power or was told that its delegation was revoked;
//! - where the servers' crashes were the only faults, nothing was lost;
//! - the server refused no log, and agreed with all attributes that a client trusted;
//! - the server holds nothing once the clients have evicted everything;
//! - a new client finds the same state after a restart.
//!
//! `KINFS_SEED=N cargo test --release --workspace --test seeds every_history` replays one seed, and
//! shows its messages if it fails. `KINFS_SEEDS=N` runs that many.

mod check;
mod executor;
mod faults;
mod machine;
mod network;
mod plant;
mod run;
mod scenario;
mod servers;
mod workload;
mod world;

pub use executor::Counts;
pub use kinfs_client::Bug as ClientBug;
pub use plant::Bug;
pub use run::{run, Failure, Options};
