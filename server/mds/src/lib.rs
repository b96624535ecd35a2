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

mod access;
mod activity;
mod admission;
mod attach;
mod attrs;
pub mod backup;
mod batch;
mod call;
mod changes;
pub mod check;
mod client;
mod coherence;
mod contents;
mod counters;
mod create;
mod damage;
mod db;
mod dispatch;
mod engine;
mod eviction;
mod explain;
mod exposure;
mod facts;
mod follow;
mod foresight;
mod fragments;
mod gate;
mod give_back;
mod grants;
mod holders;
mod holds;
mod inline;
mod intake;
mod keys;
mod links;
mod lock_table;
mod locks;
mod orphans;
mod outbox;
mod ownership;
mod parking;
mod peers;
mod policy;
mod prefetch;
mod principals;
mod promises;
mod ranks;
mod reads;
mod reboots;
mod records;
mod recovery;
mod rename;
mod reservations;
mod roster;
mod runs;
mod seam;
mod sessions;
mod sharing;
mod simulated;
mod space;
mod timers;
mod writes;

pub use damage::Damage;
pub use engine::Engine;
pub use kinfs_store::maps::{Fault, Maps, MemoryStore, Work};
pub use ranks::{transfer::Party, Departure};
pub use roster::{Condition, SessionInfo};
pub use seam::{Config, ConnId, Effect, Host, Input, Signer};
