//! What the store holds. Any change here needs a new [`FORMAT`].

use kinfs_proto::meta::{HeldName, Lock, NewInode};
use kinfs_proto::{wire_struct, Attrs, ClientId, Flags, Generation, HashKey, Ino, Kind};
use kinfs_proto::{Policy, RequestId, Time, Version};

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
    /// A name's bytes: its `Who`.
    Principals = 14,
    /// `Who`: the name's bytes.
    PrincipalNames = 15,
}

wire_struct! {
    /// What there is one of.
    pub struct Superblock {
        pub key: HashKey,
        pub next_ino: Ino,
        pub inodes: u64,
        pub principals: u32,
        /// The longest lease that a client may be counting on, in milliseconds.
        pub lease_ms: u32,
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
        /// Whether there has ever been a write grant, and so may be contents.
        pub written: bool,
        /// Whether it was made without a name, and may still be given one.
        pub linkable: bool,
    }
}

impl Inode {
    /// An inode with one name, at `home`.
    pub fn new(ino: Ino, new: &NewInode<'_>, home: HeldName, policy: Policy, now: Time) -> Self {
        let attrs = Attrs {
            ino,
            version: Version(1),
            generation: Generation(1),
            kind: new.kind,
            mode: new.mode,
            uid: new.uid,
            gid: new.gid,
            flags: Flags::NONE,
            xattrs: Version(u64::from(!new.xattrs.is_empty())),
            policy,
            rdev: new.rdev,
            nlink: if new.kind == Kind::Directory { 2 } else { 1 },
            size: new.target.len() as u64,
            allocated: 0,
            atime: now,
            mtime: now,
            ctime: now,
            btime: now,
        };
        Self { attrs, home, writer: None, cut: None, written: false, linkable: false }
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

    /// Whether size, times and generation are settled, as far as `client` is concerned.
    pub fn is_exact_for(&self, client: ClientId) -> bool {
        self.cut.is_none() && self.writer.is_none_or(|writer| writer == client)
    }

    /// Marks a change that was made at `now`.
    pub fn changed(&mut self, now: Time) {
        self.attrs.version.0 += 1;
        self.attrs.ctime = now;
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
}

wire_struct! {
    /// A client's session.
    pub struct Mount<'a> {
        pub client: ClientId,
        pub host: &'a str,
        pub view: View,
        /// Whether it has let a grace period pass, and has not attached since.
        pub absent: bool,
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
