//! Ordered maps of bytes that change atomically. A key's first byte says which map it is in.
//!
//! [`Maps`] is a cache with no thread and no I/O of its own. It returns a [`Backend`] transactions to
//! journal and keys to fetch, and hears later what has become of them.
//!
//! A value that has been damaged in storage reads as empty, so a user that cares stores no empty value.

mod backend;
mod blocking;
mod entries;
mod fault;
mod fetches;
mod front;
pub mod local;
mod memory;
mod queues;
pub mod rados;
mod record;
mod snapshot;
pub mod staged;
#[cfg(test)]
pub(crate) mod tests;

pub use backend::{Backend, Found, Progress, Transaction, Want};
pub use blocking::BlockingAdapter;
pub use fault::Fault;
pub use front::{Maps, OnMiss, Unavailable};
pub use memory::{MemoryStore, Work};
pub use queues::{Arrival, Eviction, ThreeQueues};
pub use record::Record;
pub use snapshot::{DatabaseSnapshot, Snapshot};

use std::ops::ControlFlow;

/// A callback that sees each key and value of a scan, and may end the scan.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;
