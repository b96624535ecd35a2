//! What a kinfs client knows, and whether it may be trusted. No I/O, no clock, no lock.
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
//! that this client owns is [made here](Cache::defer) and logged, and no promise is given up for it:
//! nobody else can look before the server has the log.
//!
//! # Several servers
//! Each [rank](kinfs_proto::Rank) has a stream, a lease and a log of its own. What is known of an
//! inode, and of the names in it, rests on those of the one rank that has it.
//!
//! # Without the lock
//! Each answer comes with a [`Token`], which the caller keeps beside its copy. While
//! [`Shared::is_valid`] says so, the copy is as good as the cache, at the price of two loads.
//!
//! [`Rights::STATUS`]: kinfs_proto::meta::Rights::STATUS

#![no_std]
#![deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]

#[cfg(feature = "alloc")]
extern crate alloc;

mod base;
mod cache;
mod coherence;
mod delegation;
mod file;
mod peers;
mod prefetch;
mod pressure;
mod session;
mod work;

pub use base::clock::ServerClock;
#[cfg(feature = "alloc")]
pub use base::heap::Heap;
pub use base::memory::{Map, Memory, OutOfMemory};
pub use base::shared::{Shared, Token};
pub use base::stand_ins::{StandIns, NO_OWNER, STAND_INS};
pub use cache::defer::{Deferral, Made};
pub use cache::requests::Broken;
pub use coherence::inodes::{Need, Snapshot, Trust};
pub use coherence::listings::Listed;
pub use coherence::names::Resolved;
pub use delegation::log::Mark;
pub use file::grants::AcquireStep;
pub use file::hold_times::MIN_HOLD_TIME;
pub use file::losses::Refused;
pub use file::promise::SpaceWait;
pub use peers::hints::{PeerHints, Sheet};
pub use prefetch::heat::Heat;
pub use prefetch::score::Program;
pub use session::give_backs::{Flush, Parcel};
pub use work::{GrantReturn, WorkItem, CONCURRENT_RETURNS};

use kinfs_proto::meta::HeldName;
use kinfs_proto::{HashKey, Ino, NameHash};

/// All that one mount knows of the file system.
pub struct Cache<M: Memory> {
    shared: M::Shared,
    key: HashKey,
    links: session::links::Links<M>,
    nodes: M::Map<Ino, coherence::node::Node>,
    names: M::Map<HeldName, coherence::names::Binding<M>>,
    /// Where the last trimming of names stopped.
    trimmed_to: HeldName,
    /// The ranges of hashes within which a name is absent unless the table has it: where each
    /// starts, by where it ends. None touches another.
    listed: M::Map<HeldName, NameHash>,
    demand: M::Map<Ino, prefetch::policy::Demand>,
    habits: prefetch::score::Habits,
    stints: file::hold_times::Stints,
    spare: prefetch::spare::Spare<M>,
    peers: peers::hints::Peers<M>,
    /// See [`Cache::removed`] and [`Cache::freed`].
    removed: u64,
    freed: u64,
    /// Whether logged changes have been lost that no caller has heard of.
    lost_changes: bool,
    /// Contents from lost changes, until the caller takes them.
    refused: M::Map<Ino, Refused<M::Bytes>>,
    /// See [`Cache::mark_incomplete`]. It outlives the inodes, whose numbers are never used again.
    incomplete: M::Map<Ino, ()>,
    chores: work::Chores,
    /// The fewest inodes and names that there have been since memory was last looked at.
    reviewed_at: usize,
}

impl<M: Memory> Cache<M> {
    /// An empty cache with no lease.
    pub fn new(shared: M::Shared) -> Self {
        Self {
            shared,
            key: HashKey::default(),
            links: Default::default(),
            nodes: Default::default(),
            names: Default::default(),
            trimmed_to: HeldName::default(),
            listed: Default::default(),
            demand: Default::default(),
            habits: Default::default(),
            stints: Default::default(),
            spare: Default::default(),
            peers: Default::default(),
            removed: 0,
            freed: 0,
            lost_changes: false,
            refused: Default::default(),
            incomplete: Default::default(),
            chores: Default::default(),
            reviewed_at: 0,
        }
    }

    /// The file system's key for names.
    pub fn key(&self) -> HashKey {
        self.key
    }

    /// How many inodes, and how many names, are cached.
    pub fn population(&self) -> (usize, usize) {
        (self.nodes.count(), self.names.count())
    }
}
