//! A seeded, deterministic simulation of a kinfs cluster.
//!
//! The client's cache, the codec and the metadata server's engine are the product's own. The kernel
//! module, the I/O server, the disk, the network and time are models. One seed picks a scenario,
//! runs it through a spell of faults, and then checks that:
//!
//! - every system call has ended;
//! - the history is linearizable, so each change happened once, and writes and locks were lost
//!   only where their client was told;
//! - the server holds nothing once the clients have evicted everything;
//! - a new client finds the same state after a restart.
//!
//! `KINFS_SEED=N cargo test --release -p kinfs-sim` replays one seed, and shows its messages if it
//! fails. `KINFS_SEEDS=N` runs that many.

mod check;
mod executor;
mod faults;
mod iod;
mod kernel;
mod network;
mod plant;
mod run;
mod scenario;
mod server;
mod workload;

pub use plant::Bug;
pub use run::{run, Failure, Options, Tally};
