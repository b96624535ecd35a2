//! The whole protocol of a kinfs client. No I/O, no clock, no lock.
//!
//! The module, the simulation and the benchmarks all run this code. It has three layers:
//!
//! - The [`Cache`] holds what the client knows, and says whether that may be trusted.
//! - A [`MetaClient`] and a [`DataClient`] decide what is sent to the servers, and what a reply means.
//! - [`ops`] has the steps of each system call. They wait, and reach the page cache, through the
//!   traits in [`ops::driver`].
//!
//! # How a cache stays true
//! A [`Cache`] is told of three things, in the order in which they happen on the connection:
//! [`sending`](Cache::sending) a request, a [`reply`](Cache::replied), and a
//! [`notice`](Cache::notice). Because one reader feeds it the server's stream, a reply can never
//! overtake the invalidation that follows it.
//!
//! A fact is trusted while both of these hold:
//!
//! 1. **The server has promised to tell us** before it changes. That is a right on an inode, a
//!    held name, or a grant. We give the promise up when a notice asks, and when we send a change
//!    of our own, since others may see that change before its reply reaches us.
//! 2. **The lease runs.** It is measured from when a request was *sent*, so it ends before the
//!    server stops waiting for us.
//!
//! Without a promise the caller asks, and uses the answer for that one system call. This is all
//! there is to the `revalidate` policy: the server withholds [`Rights::STATUS`]. So a change of
//! policy needs no message, and cannot leave us trusting what is not tracked.
//!
//! Taking in a notice only edits these tables, and never waits. What needs the kernel's objects,
//! such as writing back for a recall, is queued as a [`GrantReturn`] or a [`WorkItem`].
//!
//! # Ahead of the server, and behind it
//! What is fetched ahead comes with the same promises as what was asked for. A change to inodes
//! that are delegated to this client is [made here](Cache::defer) and logged, and no promise is given
//! up for it: nobody else can look before the server has the log.
//!
//! # Several servers
//! Each [rank](kinfs_proto::Rank) has a stream, a lease and a log of its own. What is known of an
//! inode, and of the names in it, rests on the stream and the lease of the one rank that has it.
//!
//! # Without the lock
//! Each answer comes with a validity [`Token`], which the caller keeps beside its copy. While
//! [`Shared::is_valid`] says so, the copy is as good as the cache, at the price of a few loads.
//!
//! [`Rights::STATUS`]: kinfs_proto::meta::Rights::STATUS

#![no_std]
#![deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[cfg(feature = "alloc")]
extern crate std;

mod base;
mod cache;
mod coherence;
mod connection;
mod delegation;
mod file;
pub mod ops;
mod peers;
mod prefetch;
mod session;
mod work;

#[cfg(feature = "planted-bugs")]
pub use base::Bug;
#[cfg(feature = "alloc")]
pub use base::Heap;
pub use base::{Broken, CounterTable, Map, Memory, OutOfMemory, ServerClock, Shared, Token};
pub use base::{Charge, Charged, Error, Event, Host, Result, Space};
pub use base::{StandIns, NO_OWNER, STAND_INS};
pub use cache::{Cache, Deferral, Made};
pub use coherence::{AcquireStep, Inodes, Listed, Names, Need, Resolved, Snapshot, Trust};
pub use connection::{ConnectionId, Disconnect, Health, MetaClient, Priority, SendBuffer};
pub use connection::{DataClient, Delivery, Incoming, Job, JobRef, Outgoing, Pages, Wakeups};
pub use delegation::{Delegation, Log};
pub use file::{FileState, WriteState};
pub use file::{GrantReturn, Grants, Losses, Promise, Refused, SpaceWait};
pub use file::{CONCURRENT_RETURNS, MIN_HOLD_TIME};
pub use peers::{PeerHints, Peers, REPORT_BATCH};
pub use prefetch::{Heat, Prefetch, Program, Spare};
pub use session::{Flush, GiveBacks, KeepBatch, Lease, Link, Links, Mark, GIVE_BACK_BATCH};
pub use work::{WorkItem, WorkItems};
