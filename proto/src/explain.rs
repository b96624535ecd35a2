//! What `kinfs explain` is told of one inode. None of it is a promise, and no cache learns from it.

use crate::meta::{CacheMode, Grant, Lock};
use crate::{ClientId, Generation, Ino, Kind, List, Policy, Rank, Version};

wire_enum! {
    /// Why an inode is under its [`CacheMode`].
    #[derive(Eq)]
    pub enum Reason: Nested {
        /// A policy is set on the inode.
        0 => Pinned,
        /// The server has a policy for all inodes without one.
        1 => Configured,
        /// The policy is adaptive, and the inode's updates are not being counted.
        2 => Quiet,
        /// The policy is adaptive. The inode is being updated, and these counts have not made
        /// asking cheaper.
        3 => Watched { reads: u64, misses: u64 },
        /// The policy is adaptive. The inode has been measured at too few reads for each miss.
        4 => Outpaced { reads: u64, misses: u64 },
        /// The policy is adaptive. The inode was one of many that were updated at once, and its
        /// readers had not been back.
        5 => Storm,
        /// The file is write-shared, and this many mounts have it open for writing.
        6 => Shared { writers: u32 },
    }
}

wire_enum! {
    /// What a mount has of an inode, for which others may have to wait.
    pub enum Claim: Nested {
        1 => Grant { grant: Grant, recalled: bool },
        /// The mount defers its changes to the inode, and so may be ahead of the server.
        2 => Delegation,
        /// The lock's `owner` is zero, and so is a `pid` that the asker may not know.
        3 => Lock { lock: Lock, waiting: bool },
    }
}

wire_struct! {
    /// A claim, and the mount that has it.
    pub struct ClaimEntry<'a>: Nested {
        /// The mount.
        pub client: ClientId,
        /// The name of the mount's host.
        pub host: &'a str,
        /// What the mount has.
        pub claim: Claim,
    }
}

wire_struct! {
    /// What the metadata server knows of an inode.
    pub struct Explanation<'a>: Nested {
        /// The inode's type.
        pub kind: Kind,
        /// The inode's version.
        pub version: Version,
        /// The generation of the file's contents.
        pub generation: Generation,
        /// The policy that is set on the inode.
        pub policy: Policy,
        /// The cache mode that is in force.
        pub cache_mode: CacheMode,
        /// Why that cache mode is in force.
        pub reason: Reason,
        /// The number of mounts that hold the inode.
        pub holders: u32,
        /// The number of mounts that would be told of a change to the inode's status.
        pub notified: u32,
        /// At most [`crate::limits::MAX_CLAIMS`] claims, with grants first and waits last.
        pub claims: List<'a, ClaimEntry<'a>>,
        /// The number of claims that are not listed.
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
        /// The generation of the cached bytes, or zero if they are known to be outdated.
        pub generation: Generation,
        /// Whether some cached bytes have yet to be written back.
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
        /// What the mount has cached.
        pub cached: Cached,
        /// What the server knows.
        pub explanation: Explanation<'a>,
    }
}
