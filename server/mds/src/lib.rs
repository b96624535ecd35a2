//! The deterministic core of the kinfs metadata server: [`Input`]s in, [`Effect`]s out.
//!
//! The engine has no clock, no thread and no socket, and the same inputs give the same effects.
//! Start at `handlers`, which says how a request is planned and then applied, and `coherence`,
//! which says why no cache is ever stale. `delegation` says why nobody misses a change that another
//! client has deferred, and `ranks` how several servers share one tree.
//!
//! A module uses only those below it: `engine`; `handlers`; the parts, from `ranks` and
//! `delegation` through `data`, `namespace` and `locks` to `coherence`; `context`; `session`;
//! `schedule`; `store`; and `records`.

pub mod backup;
pub mod check;
mod coherence;
mod context;
mod counters;
mod data;
mod delegation;
mod engine;
mod handlers;
mod interface;
mod locks;
mod migration;
mod namespace;
mod ranks;
mod records;
mod schedule;
mod session;
mod store;
mod touch;

pub use engine::{Condition, Engine, SessionInfo};
pub use interface::{Config, ConnId, Effect, Host, Input, Signer};
pub use kinfs_store::maps::{Fault, Maps, MemoryStore, Work};
pub use migration::migrate;
pub use ranks::{Export, TransferStore};
pub use store::Damage;
