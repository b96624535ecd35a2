//! What the store holds. Any change here needs a new [`FORMAT`], except a new table that may be empty.

pub mod bundle;
pub mod keys;

use kinfs_proto::hello::Boot;
use kinfs_proto::meta::{HeldName, Lock, NewInode};
use kinfs_proto::{
    peer::Ip, wire_enum, wire_struct, Attrs, ClientId, Generation, HashKey, Ino, Kind,
};
use kinfs_proto::{Policy, Rank, RequestId, Terms, Time};

/// The version of the tables and records.
pub const FORMAT: u32 = 1;

/// The first byte of a key. The numbers after it are big-endian, so that keys sort as they do.
#[derive(Clone, Copy, Debug)]
pub enum Table {
    /// Nothing: [`FORMAT`].
    Format = 0,
    /// Nothing: the [`Superblock`].
    Superblock = 1,
    /// Inode: its [`Inode`].
    Inodes = 2,
    /// Directory and hash: an `Entry`.
    Entries = 3,
    /// Inode, directory and hash: a `HeldName`, for each link but the inode's `home`.
    Links = 4,
    /// Inode: a symlink's target.
    Targets = 5,
    /// Inode: a list of `Xattr`, in order of name.
    Xattrs = 6,
    /// Inode with no link: a list of the [`View`]s that reached it when it last had one.
    Orphans = 7,
    /// Inode: its number, while its `cut` is pending.
    Cuts = 8,
    /// Inode: its number, until the I/O server has dropped its contents.
    Removals = 9,
    /// Client: its [`Mount`].
    Mounts = 10,
    /// Client and slot: the last change [`Applied`] there.
    Slots = 11,
    /// Client and inode: the inode's number, while that client is its `writer`.
    WriteGrants = 12,
    /// Inode, client, class, owner and first byte: a [`Locked`].
    Locks = 13,
    /// A name's bytes: its `PrincipalId`, both as a user and as a group. Nothing is added to it any more.
    Principals = 14,
    /// `PrincipalId` from [`Table::Principals`]: the name's bytes.
    PrincipalNames = 15,
    /// Client: its [`Log`], unless that is the default.
    Logs = 16,
    /// Inode: an inline file's bytes, unless it has none.
    Contents = 17,
    /// Inode: its number, while it is `spilling`.
    Spills = 18,
    /// Directory and last hash: a [`Fragment`], if the directory is `fragmented`.
    Fragments = 19,
    /// The top of a subtree: its [`Pin`]. The root's rank has them all, and another its own.
    Pins = 20,
    /// Inode that has left with a subtree: the `Rank` that it went to.
    Moved = 21,
    /// Inode: its number, if it is a replica.
    Replicas = 22,
    /// Client: its [`MountBoot`], if it has stated a boot.
    Boots = 23,
    /// One byte for the realm, and a name's bytes: a list of the `PrincipalId`s that have that name, in
    /// ascending order. It overrides [`Table::Principals`], and is empty where it only hides that.
    RealmPrincipals = 24,
    /// Realm and `PrincipalId`: the name's bytes. It overrides [`Table::PrincipalNames`].
    RealmPrincipalNames = 25,
}

wire_struct! {
    /// What there is one of.
    pub struct Superblock {
        pub key: HashKey,
        /// Zero, or a number that was drawn at the last restore.
        pub incarnation: u64,
        pub next_ino: Ino,
        pub inodes: u64,
        pub principals: u32,
        /// The longest lease that a client may be counting on, in milliseconds.
        pub lease_ms: u32,
        /// The sum of `inline_cost` over [`Table::Contents`].
        pub inline_bytes: u64,
        /// The number of the last transfer of a subtree that this rank has applied.
        pub transfers: u64,
    }
}

wire_struct! {
    /// A subtree that is not with the root's rank.
    pub struct Pin {
        pub top: Ino,
        pub rank: Rank,
    }
}

wire_struct! {
    /// Bytes that the I/O server has yet to drop.
    pub struct Cut {
        pub size: u64,
        pub fence: Generation,
    }
}

wire_struct! {
    /// An inode.
    pub struct Inode {
        pub attrs: Attrs,
        /// One of its links, and so a directory's parent and name.
        pub home: HeldName,
        /// Who has the write grant.
        pub writer: Option<ClientId>,
        pub cut: Option<Cut>,
        /// Whether the I/O server may have bytes of it.
        pub written: bool,
        /// Whether it was made without a name, and may still be given one.
        pub linkable: bool,
        /// The length of its record in [`Table::Contents`].
        pub inline_len: u32,
        /// Whether those bytes are on their way to the I/O server. It is inline until they arrive.
        pub spilling: bool,
        /// Whether it is a directory of more than one fragment.
        pub fragmented: bool,
        /// Whether a squashed host may have a write ticket for it that is not behind its fence.
        pub exposed: bool,
        /// The rank that has it, if this is only a stub or a replica.
        pub away: Option<Rank>,
    }
}

impl Inode {
    /// An inode with one name, at `home`.
    pub fn new(ino: Ino, new: &NewInode<'_>, home: HeldName, policy: Policy, now: Time) -> Self {
        Self {
            attrs: Attrs::new(ino, new, policy, now),
            home,
            writer: None,
            cut: None,
            written: false,
            linkable: false,
            inline_len: 0,
            spilling: false,
            fragmented: false,
            exposed: false,
            away: None,
        }
    }

    pub fn ino(&self) -> Ino {
        self.attrs.ino
    }

    pub fn is_dir(&self) -> bool {
        self.attrs.kind == Kind::Directory
    }

    pub fn is_removed(&self) -> bool {
        self.attrs.nlink == 0
    }

    /// Whether the I/O server has work to finish, which will change the attributes.
    pub fn has_job(&self) -> bool {
        self.cut.is_some() || self.spilling
    }

    /// Whether size, times and generation are settled, as far as `client` is concerned.
    pub fn is_exact_for(&self, client: ClientId) -> bool {
        match self.writer {
            Some(writer) => writer == client && self.cut.is_none(),
            None => !self.has_job(),
        }
    }

    /// Marks a change to the contents that no timestamp shows.
    pub fn raise_generation(&mut self) {
        self.attrs.generation.0 += 1;
        self.attrs.version.0 += 1;
    }
}

wire_struct! {
    /// The part of the tree that a credential opens.
    #[derive(Eq, PartialOrd, Ord)]
    pub struct View {
        /// The root of its subtree.
        pub top: Ino,
        /// Whether directories that only root may search are closed to it.
        pub squashed: bool,
    }
}

impl View {
    /// Everything.
    pub const WHOLE: Self = Self { top: Ino::ROOT, squashed: false };
    /// The top of one that has nothing at this rank.
    pub const NOWHERE: Ino = Ino(0);
}

wire_enum! {
    /// Where a session is in its life.
    #[derive(Eq)]
    pub enum Standing {
        0 => Good,
        /// It ends with its lease, or when its client attaches again.
        1 => Evicted,
        /// It has followed one that ended, and its client may not have heard that yet.
        2 => Returning,
    }
}

wire_struct! {
    /// A client's session.
    pub struct Mount<'a> {
        pub client: ClientId,
        pub host: &'a str,
        pub view: View,
        /// Whether it has let a grace period pass, and has not attached since.
        pub absent: bool,
        pub standing: Standing,
        /// The rest of the `Host` that last attached.
        pub host_id: [u8; 16],
        pub subtree: &'a [u8],
        pub read_only: bool,
        pub ip: Ip,
        pub terms: Terms,
    }
}

wire_struct! {
    /// The boot that a mount was made in.
    pub struct MountBoot {
        pub boot: Boot,
        /// Whether its machine has mounted in another boot since this mount last attached.
        pub rebooted: bool,
    }
}

wire_struct! {
    /// The inode numbers with `first <= number < end`.
    #[derive(Default)]
    pub struct Numbers {
        pub first: Ino,
        pub end: Ino,
    }
}

impl Numbers {
    pub fn contains(self, ino: Ino) -> bool {
        (self.first..self.end).contains(&ino)
    }
}

wire_struct! {
    /// What it takes to check a client's deferred changes, if they come again after a restart.
    #[derive(Default)]
    pub struct Log {
        /// The number of the last one that was applied.
        pub applied: u64,
        /// Whether the client may own something.
        pub owner: bool,
        /// Whether the rest is refused.
        pub delegation_revoked: bool,
        /// What is left of the range that it has begun, and the range after that.
        pub begun: Numbers,
        pub fresh: Numbers,
        /// What it may still take for inline files.
        pub bytes: u64,
    }
}

wire_struct! {
    /// A leaf in a directory's tree: the hashes that share their first `depth` bits with `start`.
    pub struct Fragment {
        pub start: u64,
        pub depth: u8,
        pub entries: u64,
    }
}

wire_struct! {
    /// A change that must not be applied again.
    pub struct Applied {
        pub id: RequestId,
        /// The inode that it made, which its request cannot name.
        pub made: Option<Ino>,
    }
}

wire_struct! {
    /// A lock that is held.
    pub struct Locked {
        pub ino: Ino,
        pub client: ClientId,
        pub lock: Lock,
    }
}
