//! What is stored of a subtree while it moves from one rank to another.

use kinfs_proto::meta::Place;
use kinfs_proto::{wire_struct, HashKey, Ino, List, PrincipalId, Rank};

wire_struct! {
    /// A directory on the way to a subtree, or its `top`.
    pub struct PathStep<'a>: Nested {
        pub ino: Ino,
        /// Where the directory is, unless it is the root.
        pub place: Option<Place<'a>>,
        pub top: bool,
        pub mode: u16,
        pub uid: PrincipalId,
        pub gid: PrincipalId,
    }
}

wire_struct! {
    /// A record, as it is stored.
    pub struct Pair<'a> {
        pub key: &'a [u8],
        pub value: &'a [u8],
    }
}

wire_struct! {
    /// An export bundle: all that moves with a subtree.
    pub struct Bundle<'a>: TopLevel {
        /// The format of the records. It comes first in every release.
        pub format: u32,
        /// The features that the sender's store requires, and so the receiver's will.
        pub required_features: u64,
        pub number: u64,
        pub from: Rank,
        pub to: Rank,
        pub top: Ino,
        /// This field and the next three are from the sender's superblock.
        pub key: HashKey,
        pub incarnation: u64,
        pub lease_ms: u32,
        pub next_ino: Ino,
        /// What the superblocks count of the subtree.
        pub inodes: u64,
        pub inline_bytes: u64,
        /// The replicas that the rank which is not the root's has afterwards.
        pub above: List<'a, PathStep<'a>>,
        /// The sessions of all clients that may be trusting what the sender has promised.
        pub mounts: List<'a, Pair<'a>>,
        /// The changes of those clients that must not be applied again, wherever a repeat goes.
        pub slots: List<'a, Pair<'a>>,
        pub records: List<'a, Pair<'a>>,
    }
}
