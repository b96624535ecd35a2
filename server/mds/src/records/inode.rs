//! An inode, in memory and in the store.

use super::stored::stored_form;
use kinfs_proto::meta::{HeldName, NewInode};
use kinfs_proto::{wire_struct, Attrs, ClientId, Flags, Generation, Ino, Kind, NameHash};
use kinfs_proto::{Policy, PrincipalId, Rank, Time, Version};

wire_struct! {
    /// Bytes that the I/O server has yet to drop.
    pub struct Cut {
        pub size: u64,
        pub fence: Generation,
    }
}

/// All that the metadata server keeps of an inode in one record.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Inode {
    pub attrs: Attrs,
    /// One of the inode's links. For a directory, this gives its parent and its name.
    pub home: HeldName,
    /// The client that has the write grant.
    pub writer: Option<ClientId>,
    pub cut: Option<Cut>,
    /// Whether the I/O server may have bytes of the file.
    pub written: bool,
    /// Whether the file was made without a name, and may still be given one.
    pub linkable: bool,
    /// The length of the file's inline contents.
    pub inline_len: u32,
    /// Whether the inline contents are on their way to the I/O server. The file is inline until
    /// they arrive.
    pub spilling: bool,
    /// Whether the inode is a directory of more than one fragment.
    pub fragmented: bool,
    /// Whether a squashed host may have a write ticket for the file that is not behind its fence.
    pub exposed: bool,
    /// The rank that has the inode, if this record is only a stub or a replica.
    pub away: Option<Rank>,
}

stored_form! {
    struct StoredInode {
        ino: Ino,
        version: Version,
        generation: Generation,
        kind: Kind,
        mode: u16,
        uid: PrincipalId,
        gid: PrincipalId,
        flags: Flags,
        xattrs: Version,
        policy: Policy,
        rdev: u32,
        nlink: u32,
        size: u64,
        allocated: u64,
        inline: bool,
        atime: Time,
        mtime: Time,
        ctime: Time,
        btime: Time,
        dir: Ino,
        hash: NameHash,
        writer: Option<ClientId>,
        cut: Option<Cut>,
        written: bool,
        linkable: bool,
        inline_len: u32,
        spilling: bool,
        fragmented: bool,
        exposed: bool,
        away: Option<Rank>,
    }
    for Inode = Inode {
        attrs: Attrs {
            ino, version, generation, kind, mode, uid, gid, flags, xattrs, policy, rdev, nlink, size,
            allocated, inline, atime, mtime, ctime, btime,
        },
        home: HeldName { dir, hash },
        writer, cut, written, linkable, inline_len, spilling, fragmented, exposed, away,
    }
}

impl Inode {
    /// Makes an inode with one name, at `home`.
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
