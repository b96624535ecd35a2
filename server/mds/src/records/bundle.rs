//! What is stored of a subtree while it moves from one rank to another.

use super::{Applied, Mount};
use kinfs_proto::meta::Place;
use kinfs_proto::{wire_struct, ClientId, HashKey, Ino, List, PrincipalId, Rank};

wire_struct! {
    /// A directory on the way to a subtree, or its `top`.
    pub struct PathStep<'a> {
        pub ino: Ino,
        /// None for the root.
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
    /// A change that must not be applied again, wherever its repeat goes.
    pub struct Slot {
        pub client: ClientId,
        pub applied: Applied,
    }
}

wire_struct! {
    /// All that moves.
    pub struct Bundle<'a> {
        pub format: u32,
        pub number: u64,
        pub from: Rank,
        pub to: Rank,
        pub top: Ino,
        /// From the sender's superblock.
        pub key: HashKey,
        pub incarnation: u64,
        pub lease_ms: u32,
        pub next_ino: Ino,
        /// What the superblocks count of the subtree.
        pub inodes: u64,
        pub inline_bytes: u64,
        /// The replicas, afterwards, of the one that is not the root's rank.
        pub above: List<'a, PathStep<'a>>,
        /// Everybody who may be trusting what the sender has promised.
        pub mounts: List<'a, Mount<'a>>,
        pub slots: List<'a, Slot>,
        pub records: List<'a, Pair<'a>>,
    }
}
