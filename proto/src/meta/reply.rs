//! What the metadata server answers.

use super::{Anchor, CacheMode, Grant, Lock, Place, Rights, Xattr};
use crate::peer::PeerHint;
use crate::{data::Mac, Attrs, Error, Generation, HashKey, Ino, Kind, List, Name, NameHash};
use crate::{PrincipalId, Rank, Ranks, Time};

wire_struct! {
    /// The terms of a mount.
    pub struct Session: Nested {
        /// The mount's root.
        pub root: Ino,
        /// The lease, in milliseconds.
        pub lease_ms: u32,
        /// The file system's key for names. It never changes, and so tells file systems apart.
        pub key: HashKey,
        /// A number that changes when the file system is restored from a backup, and never
        /// otherwise.
        pub incarnation: u64,
        /// Whether the server knew this client, and so knows which of its changes were applied.
        pub resumed: bool,
        /// The number of the last change in the client's log that has been applied.
        pub applied: u64,
        /// Whether the rest of the client's log is refused.
        pub delegation_revoked: bool,
        /// Whether the credential forbids changes.
        pub read_only: bool,
        /// Whether the host's root acts as [`PrincipalId::NOBODY`].
        pub root_squash: bool,
        /// The epoch that tickets between peers are signed under: see [`crate::peer::key_in`].
        pub peer_epoch: u64,
        /// The other ranks that have subtrees. Only the root's rank states them.
        pub ranks: Ranks,
        /// The number of the last transfer of a subtree that this rank has taken part in.
        pub transfers: u64,
    }
}

impl Session {
    /// What the mount says when it attaches again.
    pub fn anchor(&self) -> Anchor {
        Anchor { root: self.root, incarnation: self.incarnation }
    }
}

wire_struct! {
    /// Where a name leads.
    #[derive(Eq)]
    pub struct Target {
        /// The inode.
        pub ino: Ino,
        /// The inode's type.
        pub kind: Kind,
    }
}

wire_struct! {
    /// One entry of a listing.
    pub struct Entry<'a>: Nested {
        /// The entry's name.
        pub name: Name<'a>,
        /// Where the entry leads. Being listed does not make an inode held.
        pub target: Target,
    }
}

wire_enum! {
    /// Something that was true when a reply was made.
    pub enum Fact<'a>: Nested {
        /// The client now holds this inode, and has `rights` as well as any that it had.
        ///
        /// Unless `exact`, another client has the write grant: size, times and generation are not
        /// to be relied on. `read` signs the ticket for reading a file.
        1 => Inode { attrs: Attrs, rights: Rights, cache_mode: CacheMode, exact: bool, read: Mac },
        /// Like `Inode`, where the client already has the attributes.
        2 => Current { ino: Ino, rights: Rights, cache_mode: CacheMode, exact: bool },
        /// Where a name leads, if anywhere. If `held`, the client now holds the name. If not, a
        /// client with `LISTING` on the directory may not rely on it either.
        3 => Name { place: Place<'a>, target: Option<Target>, held: bool },
        /// A directory has no entries, and the client has `LISTING` on it.
        4 => Empty { dir: Ino },
        /// The client has a grant. Unless the file is inline, `write` signs a write grant's ticket,
        /// at the present generation.
        5 => Granted { ino: Ino, grant: Grant, write: Mac },
        /// The ticket of the client's write grant, for a file that is no longer inline.
        6 => Ticket { ino: Ino, write: Mac },
        /// These inodes, which the client holds, are delegated to it. `term` counts the
        /// `ReturnDelegation`s that the server has had on this connection: if the client has sent
        /// more, the fact is void.
        7 => Delegated { term: u32, inodes: List<'a, Ino> },
        /// The contents of an inline file that has no writer, as of `generation`.
        8 => Contents { ino: Ino, generation: Generation, bytes: &'a [u8] },
        /// A peer server for a file that has just been described. The best comes last.
        9 => PeerHint { hint: PeerHint },
    }
}

wire_enum! {
    /// How a request ended.
    pub enum Outcome<'a>: Nested {
        0 => Failed { error: Error },
        1 => Done,
        2 => Attached { session: Session },
        /// The inode that was asked about, found or made. A fact describes it.
        3 => Inode { ino: Ino },
        /// The name that was to be created leads to this inode. A fact describes it.
        4 => Exists { ino: Ino },
        5 => Absent,
        /// All entries from the request's `from` up to `next`, in order of hash. If `held`, the
        /// client now has `LISTING`.
        6 => Entries { entries: List<'a, Entry<'a>>, next: NameHash, held: bool },
        7 => Bytes { bytes: &'a [u8] },
        8 => Xattrs { xattrs: List<'a, Xattr<'a>> },
        9 => Located { place: Place<'a> },
        10 => Count { count: u64 },
        11 => PrincipalId { principal: PrincipalId },
        /// This lock is in the way. The `pid` of another client's lock is zero.
        12 => Conflict { lock: Lock },
        /// All entries with `from <= hash < next`, in order of hash. The client has `LISTING`, and
        /// holds each of these names.
        13 => Fragments { from: NameHash, next: NameHash, entries: List<'a, Entry<'a>> },
        /// Nothing has been done. Send the request to that rank, under the same id.
        14 => Elsewhere { rank: Rank },
        /// The name that was asked about, or was to be created, leads to the top of a subtree that
        /// `rank` has. Only the `Name` comes with it: `Open` the inode there.
        15 => Pinned { ino: Ino, rank: Rank },
    }
}

wire_struct! {
    /// The answer to one request.
    pub struct Reply<'a>: TopLevel {
        /// How the request ended.
        pub outcome: Outcome<'a>,
        /// What the client learns, in order.
        pub facts: List<'a, Fact<'a>>,
        /// The server's time of day when it made the reply. Clients take timestamps from it.
        pub clock: Time,
    }
}
