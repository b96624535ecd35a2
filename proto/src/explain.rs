//! What `kinfs explain` is told of one inode. None of it is a promise, and no cache learns from it.

use crate::meta::{CacheMode, Grant, Lock};
use crate::{ClientId, Generation, Ino, Kind, List, Policy, Rank, Version};

wire_enum! {
    /// Why an inode is under its [`CacheMode`].
    #[derive(Eq)]
    pub enum Reason: Nested {
        /// A policy is set on it.
        0 => Pinned,
        /// The server has a policy for all inodes without one.
        1 => Configured,
        /// Adaptive, and its updates are not being counted.
        2 => Quiet,
        /// Adaptive: it is being updated, and these counts have not made asking cheaper.
        3 => Watched { reads: u64, misses: u64 },
        /// Adaptive: it has been measured at too few reads for each miss.
        4 => Outpaced { reads: u64, misses: u64 },
        /// Adaptive: it was one of many that were updated at once, and its readers had not been back.
        5 => Storm,
        /// Mounts take turns at it, and so many of them have it open for writing.
        6 => Shared { writers: u32 },
    }
}

wire_enum! {
    /// What a mount has of an inode, for which others may have to wait.
    pub enum Claim: Nested {
        1 => Grant { grant: Grant, recalled: bool },
        /// It defers its changes to the inode, and so may be ahead of the server.
        2 => Delegation,
        /// The lock's `owner` is zero, and so is a `pid` that the asker may not know.
        3 => Lock { lock: Lock, waiting: bool },
    }
}

wire_struct! {
    /// A claim, and whose it is.
    pub struct ClaimEntry<'a>: Nested {
        /// The mount.
        pub client: ClientId,
        /// The name of its host.
        pub host: &'a str,
        /// What it has.
        pub claim: Claim,
    }
}

wire_struct! {
    /// What the metadata server knows.
    pub struct Explanation<'a>: Nested {
        /// The inode's type.
        pub kind: Kind,
        /// Its version.
        pub version: Version,
        /// The generation of its contents.
        pub generation: Generation,
        /// The policy that is set on it.
        pub policy: Policy,
        /// What is in force.
        pub cache_mode: CacheMode,
        /// Why.
        pub reason: Reason,
        /// The mounts that hold it.
        pub holders: u32,
        /// Those of them that would be told of a change to its status.
        pub notified: u32,
        /// At most [`crate::limits::MAX_CLAIMS`]: grants first, and waits last.
        pub claims: List<'a, ClaimEntry<'a>>,
        /// How many more there are.
        pub unlisted: u32,
    }
}

wire_struct! {
    /// What one mount has cached.
    pub struct Cached: Nested {
        /// Whether a `stat` would send no message.
        pub status: bool,
        /// The bytes in the page cache.
        pub bytes: u64,
        /// The generation that those are of, or zero if they are known to be outdated.
        pub generation: Generation,
        /// Whether some of them have yet to be written back.
        pub dirty: bool,
        /// Whether a process has the file mapped.
        pub mapped: bool,
    }
}

wire_struct! {
    /// The value of the extended attribute `kinfs.explain`.
    pub struct Insight<'a>: TopLevel {
        /// The inode.
        pub ino: Ino,
        /// The mount that was asked.
        pub client: ClientId,
        /// The metadata server that has the inode.
        pub rank: Rank,
        /// The mount's part.
        pub cached: Cached,
        /// The server's.
        pub explanation: Explanation<'a>,
    }
}
