//! The tables of the store.

/// The first byte of a key. The numbers after it are big-endian, so that keys sort as they do.
///
/// Each comment says what the rest of the key is, and what it maps to. The numbers 14 and 15 belong
/// to an earlier format.
#[derive(Clone, Copy, Debug)]
pub enum Table {
    /// The one record is the store's format number.
    Format = 0,
    /// The one record is the `Superblock`.
    Superblock = 1,
    /// Maps an inode number to its `Inode`.
    Inodes = 2,
    /// Maps a directory and a name's hash to an `Entry`.
    Entries = 3,
    /// Maps an inode, a directory and a hash to a `HeldName`, for each link but the inode's `home`.
    Links = 4,
    /// Maps a symlink to its target.
    Targets = 5,
    /// Maps an inode to a list of its `Xattr`s, in order of name.
    Xattrs = 6,
    /// Maps an inode with no link to a list of the `Scope`s that reached it when it last had one.
    Orphans = 7,
    /// Maps an inode to its own number, while its `cut` is pending.
    Cuts = 8,
    /// Maps a removed inode to its own number, until the I/O server has dropped its contents.
    Removals = 9,
    /// Maps a client to its `Mount`.
    Mounts = 10,
    /// Maps a client and a slot to the last change that was `Applied` there.
    Slots = 11,
    /// Maps a client and an inode to the inode's number, while that client is its `writer`.
    WriteGrants = 12,
    /// Maps an inode, a client, a lock's class, its owner and its first byte to a `Locked`.
    Locks = 13,
    /// Maps a client to its `Log`, unless that is the default.
    Logs = 16,
    /// Maps an inline file to its bytes, unless it has none.
    Contents = 17,
    /// Maps an inode to its own number, while it is `spilling`.
    Spills = 18,
    /// Maps a `fragmented` directory and the last hash of a `Fragment` to that fragment.
    Fragments = 19,
    /// Maps the top of a subtree to its `Pin`. The root's rank has every pin, and others their own.
    Pins = 20,
    /// Maps an inode that has left with a subtree to the `Rank` that it went to.
    Moved = 21,
    /// Maps an inode to its own number, if it is a replica.
    Replicas = 22,
    /// Maps a client to its `MountBoot`, if it has stated a boot.
    Boots = 23,
    /// Maps a realm's byte and a name to a list of the principals with that name, in rising order.
    Principals = 24,
    /// Maps a realm and a principal to its name.
    PrincipalNames = 25,
}

impl Table {
    /// Whether a later release may have added fields to the table's records.
    pub fn has_tails(self) -> bool {
        use Table::*;
        match self {
            Superblock | Inodes | Entries | Links | Mounts | Slots | Locks | Logs | Fragments
            | Pins | Boots => true,
            Format | Targets | Xattrs | Orphans | Cuts | Removals | WriteGrants | Contents
            | Spills | Moved | Replicas | Principals | PrincipalNames => false,
        }
    }
}
