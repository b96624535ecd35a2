//! What is known of an inode.

use crate::{Generation, HashKey, Ino, PrincipalId, Time, Version};

wire_enum! {
    /// An inode's type, which never changes.
    #[derive(Eq)]
    pub enum Kind {
        1 => File,
        2 => Directory,
        3 => Symlink,
        4 => Fifo,
        5 => Socket,
        6 => CharDevice,
        7 => BlockDevice,
    }
}

wire_enum! {
    /// How clients learn that an inode's status has changed. A new inode takes its directory's
    /// policy.
    #[derive(Eq)]
    pub enum Policy {
        /// The server's `--policy` decides, or the inode's traffic if that policy is adaptive too.
        0 => Adaptive,
        /// The server tells the clients that cache the inode.
        1 => Notify,
        /// Clients ask, once per system call.
        2 => Revalidate,
    }
}

impl Policy {
    /// The policy's name in commands.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Adaptive => "adaptive",
            Self::Notify => "notify",
            Self::Revalidate => "revalidate",
        }
    }

    /// The policy that `word` names.
    pub fn parse(word: &[u8]) -> Option<Self> {
        [Self::Adaptive, Self::Notify, Self::Revalidate]
            .into_iter()
            .find(|policy| policy.name().as_bytes() == word)
    }
}

wire_flags! {
    /// The flags of `chattr`.
    pub struct Flags {
        /// Nothing but these flags may change.
        IMMUTABLE = 1,
        /// Contents and entries may only be added.
        APPEND = 2,
    }
}

wire_struct! {
    /// An inode's attributes. [`crate::meta::Rights`] says which of them a client may rely on.
    pub struct Attrs: Nested {
        /// The inode's number.
        pub ino: Ino,
        /// The inode's version.
        pub version: Version,
        /// The generation of the file's contents.
        pub generation: Generation,
        /// The inode's type.
        pub kind: Kind,
        /// The low twelve bits of the mode.
        pub mode: u16,
        /// The owner.
        pub uid: PrincipalId,
        /// The group.
        pub gid: PrincipalId,
        /// The `chattr` flags.
        pub flags: Flags,
        /// The version at which the extended attributes last changed, or zero if there are none.
        pub xattrs: Version,
        /// The policy that is set on the inode.
        pub policy: Policy,
        /// A device's number, as the kernel's `new_encode_dev` gives it.
        pub rdev: u32,
        /// The number of links, which is zero once the inode is removed. A directory has two, and
        /// one more for each subdirectory.
        pub nlink: u32,
        /// The number of bytes in a file or a symlink, or of entries in a directory.
        pub size: u64,
        /// The bytes that the contents take up.
        pub allocated: u64,
        /// Whether a file's contents are with the metadata server. They are the file's first bytes,
        /// up to [`crate::limits::MAX_INLINE`], and the rest is a hole. Once this is false, it
        /// stays false.
        pub inline: bool,
        /// The time of the last read.
        pub atime: Time,
        /// The time of the last write.
        pub mtime: Time,
        /// The time of the last change.
        pub ctime: Time,
        /// The time of creation.
        pub btime: Time,
    }
}

wire_newtype! {
    /// A digest of all that permissions are checked against, in one inode or in several: mode,
    /// owner, group, flags and extended attributes.
    pub struct AccessDigest(u64);
}

/// The digest of several inodes, in any order.
impl core::iter::Sum for AccessDigest {
    fn sum<I: Iterator<Item = Self>>(digests: I) -> Self {
        Self(digests.fold(0, |sum, digest| sum.wrapping_add(digest.0)))
    }
}

impl Attrs {
    /// The digest of what permissions are checked against.
    pub fn access_digest(&self) -> AccessDigest {
        let flags = [Flags::IMMUTABLE, Flags::APPEND].map(|flag| self.flags.contains(flag));
        let bits = flags.into_iter().fold(self.mode, |bits, set| (bits << 1) | u16::from(set));
        let words = [self.ino.0, self.uid.0, self.gid.0, self.xattrs.0, bits.into()];
        AccessDigest(HashKey::default().digest(words.map(u64::to_le_bytes).as_flattened()))
    }

    /// Whether the I/O server has contents of the file: see [`crate::data::Ticket::stored`].
    pub fn has_objects(&self) -> bool {
        !self.inline && self.allocated > 0
    }
}
