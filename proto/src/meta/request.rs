//! What a client asks of the metadata server.

use super::{Changes, Deferred, Grant, Lock, NewInode, Place, RenameMode, Written, XattrMode};
use crate::peer::{Opened, PeerStats};
use crate::principal::{Realm, Renaming};
use crate::{
    AccessDigest, Generation, HashKey, Ino, List, NameHash, Position, Rank, Time, Version,
};

wire_struct! {
    /// Who makes a change, and when. The client checks permissions; the server checks what the
    /// host's credential allows.
    pub struct Caller: Nested {
        /// Whether the calling process is root on its host.
        pub root: bool,
        /// The server's time of day as the client knows it, which the change's timestamps get.
        pub now: Time,
        /// The inodes that the request names, as they were when the client checked permissions. If
        /// they have changed since, the request is `Stale` and the client checks again.
        pub checked: Option<AccessDigest>,
    }
}

wire_struct! {
    /// Where a client was attached before, from its [`super::Session`].
    pub struct Anchor {
        /// The mount's root.
        pub root: Ino,
        /// The session's incarnation. If the server has another, it answers `Restored`: versions
        /// and generations have been used again, so nothing that the client knows or has logged is
        /// of any use.
        pub incarnation: u64,
    }
}

wire_struct! {
    /// An inode that a client still uses after a break in its connection.
    pub struct Kept: Nested {
        /// The inode. It is held again, with no rights.
        pub ino: Ino,
        /// The grant that the client believes it has. If it has not, it is sent `Revoked`.
        pub grant: Option<Grant>,
        /// The generation at which the client got that grant.
        pub generation: Generation,
        /// Whether the client believes it has locks on the inode. If they were taken, it is sent
        /// `LocksLost`.
        pub locks: bool,
    }
}

wire_struct! {
    /// A name that a client holds.
    #[derive(Default, Eq, PartialOrd, Ord)]
    pub struct HeldName {
        /// The directory.
        pub dir: Ino,
        /// The name.
        pub hash: NameHash,
    }
}

wire_struct! {
    /// A read that moved an access time. Nobody is told of it, and no version rises.
    #[derive(Default)]
    pub struct Accessed: Nested {
        /// The inode that was read.
        pub ino: Ino,
        /// The version that the reader knew. If the inode has changed since, the read is ignored.
        pub version: Version,
        /// The time of the read.
        pub atime: Time,
    }
}

wire_enum! {
    /// What a client asks of the metadata server. The comments name the outcome and the facts.
    pub enum Request<'a>: TopLevel {
        /// `Attached`, with the root's `Inode` and no rights. The root is `root` if the client has
        /// been attached before, or else `path` within the credential's subtree. Another
        /// rank's `root` is not described, and its `path` is answered `Elsewhere`.
        1 => Attach { path: &'a [u8], root: Option<Anchor> },
        /// No reply. An inode that no longer exists is answered by `Gone`.
        2 => Keep { inodes: List<'a, Kept> },
        /// No reply. Ends the `Keep`s. Recalls that are still wanted are sent again.
        3 => Ready,
        /// `Done`.
        4 => Renew,
        /// `Done`. The mount is gone, with all its holds, grants and locks.
        5 => Detach,
        /// No reply. The client has taken in every message up to `seen`.
        6 => Ack { seen: Position },
        /// No reply. Ends the holds on `inodes`, with their rights, names, read grants and waits
        /// for locks, and the holds on `names`: each unless a message after `seen` gave it again.
        7 => GiveBack {
            seen: Position,
            inodes: List<'a, Ino>,
            names: List<'a, HeldName>,
            accessed: List<'a, Accessed>,
        },
        /// No reply, but `Applied` follows. Changes from the log, numbered from `first` on.
        8 => Batch { first: u64, changes: List<'a, Deferred<'a>> },
        /// No reply. The whole log has been sent, and the client has no delegation any more.
        9 => ReturnDelegation,

        /// `Inode`, with its `Inode` and then the `Name`; or `Absent`, with the `Name`.
        10 => Lookup { place: Place<'a> },
        /// `Inode`, with `Current` if `version` is, or else `Inode`.
        ///
        /// With `status`, another client's write grant is recalled first, so the fact is `exact`.
        /// `contents` adds that the caller means to read the file. `hits` is how often the client
        /// used the previous answer without asking, for the choice of policy.
        11 => GetAttrs { ino: Ino, version: Version, status: bool, contents: bool, hits: u16 },
        /// `Entries`: the first entries with `from <= hash < to`.
        12 => List { dir: Ino, from: NameHash, to: NameHash },
        /// `Bytes`.
        13 => ReadLink { ino: Ino },
        /// `Xattrs`, with the `Inode` that they belong to.
        14 => GetXattrs { ino: Ino },
        /// `Located`, with the parent's `Inode`, once no change to directory `dir` is waiting.
        /// `NotFound` if it has been removed, is the mount's root, or is not below that.
        15 => Locate { dir: Ino },
        /// `Inode`, with its `Inode`: holds an inode by number, for a file handle.
        16 => Open { ino: Ino },
        /// `Count`, of all inodes, once the I/O server has freed what was removed before. It does
        /// not wait for a backlog, nor for a removal that has failed.
        17 => CountInodes,
        /// `PrincipalId`: enters the name of a user or a group in the server's table.
        18 => Intern { realm: Realm, name: &'a [u8] },
        /// `Bytes`.
        19 => NameOf { realm: Realm, principal: crate::PrincipalId },

        /// `Inode`, with the `Inode`s of directory and child, and the `Name`. A new directory also
        /// gets `Empty`, and with `write` a new file gets `Granted`. If the name is taken:
        /// `Exists`, with the same facts as a lookup.
        20 => Create { caller: Caller, place: Place<'a>, inode: NewInode<'a>, write: bool },
        /// `Inode`, with its `Inode`: a file without a name, which `Link` may give one.
        21 => CreateUnnamed { caller: Caller, dir: Ino, inode: NewInode<'a> },
        /// `Inode`, with both `Inode`s and the `Name`.
        22 => Link { caller: Caller, place: Place<'a>, ino: Ino },
        /// `Done`, with both `Inode`s and the `Name`. The client expects the name to lead to `ino`.
        /// If it leads elsewhere that is removed, unless either is a directory or the parent is
        /// sticky: then `Stale`. No fact is sent of an inode that the request does not name.
        23 => Remove { caller: Caller, place: Place<'a>, ino: Ino, directory: bool },
        /// `Done`, with the `Inode`s that it names and both `Name`s. `moved` and `replaced` are
        /// expectations, as for `Remove`.
        24 => Rename {
            caller: Caller,
            from: Place<'a>,
            to: Place<'a>,
            moved: Ino,
            replaced: Option<Ino>,
            mode: RenameMode,
        },
        /// `Inode`, with its `Inode`. Never waits for a grant if the client has the write grant.
        25 => SetAttrs { caller: Caller, ino: Ino, changes: Changes },
        /// `Inode`, with its `Inode`. No `value` removes it. An ACL brings new `permissions`.
        26 => SetXattr {
            caller: Caller,
            ino: Ino,
            name: &'a [u8],
            value: Option<&'a [u8]>,
            mode: XattrMode,
            permissions: Option<u16>,
        },

        /// `Inode`, with an exact `Inode` and then `Granted`. The client has no grant on the file.
        /// Clients that wait for one file's grants are served in order of arrival.
        30 => Acquire { ino: Ino, grant: Grant },
        /// `Inode`, with its `Inode`; or `Revoked`. Needs the write grant, and never waits.
        31 => Publish { ino: Ino, written: Written },
        /// Like `Publish`, and every byte beyond the new size is dropped first.
        32 => Truncate { ino: Ino, written: Written },
        /// `Inode`, with its `Inode`; or `Revoked` if there was a `written` and no write grant.
        /// Ends the client's grant, and never waits. `writing`: the file is still open for writing.
        33 => Release { ino: Ino, written: Option<Written>, writing: bool },

        /// `Done`, or `Conflict` at once. With `wait`, a conflict is followed by `LockFreed` when
        /// it is worth asking again, or is `Deadlock`. Locks outlive restarts and broken
        /// connections.
        40 => SetLock { ino: Ino, lock: Lock, wait: bool },
        /// `Done` if `lock` could be set, or `Conflict`.
        41 => TestLock { ino: Ino, lock: Lock },
        /// No reply. The owner of `lock` has stopped waiting for it.
        42 => CancelWait { ino: Ino, lock: Lock },

        /// Like `Lookup`, and the facts go on through `rest`, which is names with one `/` between
        /// them. They end at what is absent, no directory or closed to the credential, and after
        /// [`crate::limits::MAX_WALK`] steps.
        50 => Walk { place: Place<'a>, rest: &'a [u8] },
        /// `Fragments`: the fragment of `dir` that has the hash `at`, or else its smallest, and the
        /// fragments after it for as long as there are no more than `most` entries in all. An
        /// `Inode` comes for each entry that is not delegated to another client, unless the client
        /// has all its rights. `Done`, and no fact, if the client could not be allowed to cache
        /// them.
        51 => Prefetch { dir: Ino, at: Option<NameHash>, most: u16 },
        /// `Bytes`, the contents of an inline file, or `Absent` if it is inline no more. `Contents`
        /// come for the files `ahead` that have any, and fit. Never waits.
        52 => ReadInline { ino: Ino, ahead: List<'a, Ino> },
        /// `Inode`, with its `Inode` and the `Ticket`, once the contents are on the I/O server's
        /// stable storage. Needs the write grant, and waits for no client. It may be repeated.
        53 => Spill { ino: Ino },
        /// No reply. States the space that the client has `held` for what it has not stored yet, in
        /// place of its last such figure. If more is `wanted`, `Promised` or `NotPromised` follows,
        /// and until then the client sends no other. On a new connection it comes before `Ready`.
        54 => Promise { held: u64, needed: u64, wanted: u64 },

        /// No reply. For this connection, the client wants [`crate::peer::PeerHint`]s. Unless
        /// `port` is zero it also serves its pages there, to peer clients whose tickets are signed
        /// with `key`. If it takes pages in the `clear`, it is named only to others that do.
        60 => Offer { key: HashKey, port: u16, clear: bool },
        /// No reply. The client becomes a peer server for what it has `opened`, as it does for what
        /// it writes. For a large file `PeerHint` notices follow, to it and to the clients that are
        /// still reading.
        61 => Report { opened: List<'a, Opened>, peer_stats: List<'a, PeerStats> },

        /// No reply. Like `Keep`, for inodes that the client believes to be with other ranks.
        /// Inodes that are here are answered by `Moved`, and the rest by nothing.
        70 => Trace { inodes: List<'a, Kept> },
        /// `Done`, once the subtree of `dir` is with `rank`. It may be repeated.
        71 => Pin { dir: Ino, rank: Rank },
        /// From the server of `rank` to the root's rank. `Bytes`: the directories above its
        /// subtrees, each held with `ACCESS` and its name. It waits while one is about to change.
        72 => Above { rank: Rank },

        /// `Bytes`: an encoded [`crate::explain::Explanation`]. It recalls nothing, and waits for
        /// no client. `Stale` if the credential no longer reaches the inode.
        80 => Explain { ino: Ino },
        /// No reply. One `Changed` follows when the inode's `access` is no longer this, or its
        /// `size`.
        81 => Follow { ino: Ino, access: AccessDigest, size: Option<u64> },
        /// `Bytes`: an encoded list of the [`crate::principal::Principal`]s on that page of the
        /// table, which may be none. `Absent` beyond the last page.
        82 => ListPrincipals { realm: Realm, page: u32 },
        /// `Done`: all that the old name owns belongs to the new one. Every client is sent
        /// `Renamed`.
        83 => RenamePrincipal { realm: Realm, renaming: Renaming<'a> },
    }
}

impl Request<'_> {
    /// The inode whose rank answers the request. Without one, it goes to the root's rank or to any
    /// that the sender chooses.
    pub fn subject(&self) -> Option<Ino> {
        match *self {
            Self::Lookup { place }
            | Self::Walk { place, .. }
            | Self::Create { place, .. }
            | Self::Link { place, .. }
            | Self::Remove { place, .. }
            | Self::Rename { from: place, .. } => Some(place.dir),
            Self::List { dir, .. }
            | Self::Locate { dir }
            | Self::CreateUnnamed { dir, .. }
            | Self::Prefetch { dir, .. }
            | Self::Pin { dir, .. } => Some(dir),
            Self::GetAttrs { ino, .. }
            | Self::ReadLink { ino }
            | Self::GetXattrs { ino }
            | Self::Open { ino }
            | Self::SetAttrs { ino, .. }
            | Self::SetXattr { ino, .. }
            | Self::Acquire { ino, .. }
            | Self::Publish { ino, .. }
            | Self::Truncate { ino, .. }
            | Self::Release { ino, .. }
            | Self::SetLock { ino, .. }
            | Self::TestLock { ino, .. }
            | Self::CancelWait { ino, .. }
            | Self::ReadInline { ino, .. }
            | Self::Explain { ino }
            | Self::Spill { ino } => Some(ino),
            Self::Attach { .. }
            | Self::Keep { .. }
            | Self::Ready
            | Self::Renew
            | Self::Detach
            | Self::Ack { .. }
            | Self::GiveBack { .. }
            | Self::Batch { .. }
            | Self::ReturnDelegation
            | Self::CountInodes
            | Self::Intern { .. }
            | Self::NameOf { .. }
            | Self::Promise { .. }
            | Self::Offer { .. }
            | Self::Report { .. }
            | Self::Trace { .. }
            | Self::Above { .. }
            | Self::Follow { .. }
            | Self::ListPrincipals { .. }
            | Self::RenamePrincipal { .. } => None,
        }
    }
}
