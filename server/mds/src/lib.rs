//! The deterministic core of the kinfs metadata server: [`Input`]s in, [`Effect`]s out.
//!
//! It has no clock, no thread and no socket, and the same inputs give the same effects. Start at
//! `dispatch`, which follows a request, and `coherence`, which says why no cache is ever stale.
//! `gate` says why nobody misses a change that another client has deferred, and `ranks` how
//! several servers share one tree.
//!
//! A handler first checks, then waits, then changes, then describes. To wait it gives up, and it is
//! run again from the start later, so what it checked is still true when it makes its change.
//! Nor does the engine wait for its store: see `foresight`, `intake` and `outbox`.

pub mod backup;
pub mod check;
mod coherence;
mod data;
mod delegation;
mod engine;
mod interface;
mod locks;
mod migration;
mod namespace;
mod ranks;
mod records;
mod session;
mod store;

pub use engine::roster::{Condition, SessionInfo};
pub use engine::Engine;
pub use interface::{Config, ConnId, Effect, Host, Input, Signer};
pub use kinfs_store::maps::{Fault, Maps, MemoryStore, Work};
pub use migration::migrate;
pub use ranks::{transfer::TransferStore, Export};
pub use store::damage::Damage;
