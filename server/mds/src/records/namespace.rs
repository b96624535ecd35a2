//! The records of names, directories and subtrees.

use super::stored::{stored_as_is, stored_form};
use kinfs_proto::meta::{Entry, HeldName, Target};
use kinfs_proto::{wire_struct, Ino, Kind, List, Name, NameHash, Rank};

stored_form! {
    struct StoredEntry<'a> {
        name: Name<'a>,
        ino: Ino,
        kind: Kind,
    }
    for Entry<'a> = Entry { name, target: Target { ino, kind } }
}

stored_form! {
    struct StoredLink {
        dir: Ino,
        hash: NameHash,
    }
    for HeldName = HeldName { dir, hash }
}

wire_struct! {
    /// A leaf in a directory's tree: the hashes that share their first `depth` bits with `start`.
    pub struct Fragment: TopLevel {
        pub start: u64,
        pub depth: u8,
        pub entries: u64,
    }
}

wire_struct! {
    /// A subtree that is not with the root's rank.
    pub struct Pin: TopLevel {
        pub top: Ino,
        pub rank: Rank,
    }
}

wire_struct! {
    /// The part of the tree that a credential opens.
    #[derive(Eq, PartialOrd, Ord)]
    pub struct Scope {
        /// The root of the credential's subtree.
        pub top: Ino,
        /// Whether directories that only root may search are closed to the credential.
        pub squashed: bool,
    }
}

impl Scope {
    /// The whole tree.
    pub const WHOLE: Self = Self { top: Ino::ROOT, squashed: false };
    /// The `top` of a credential that opens nothing at this rank.
    pub const NOWHERE: Ino = Ino(0);
}

stored_as_is!(Fragment, Pin, List<'a, Scope>);
