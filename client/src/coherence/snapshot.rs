//! The questions that callers ask about an inode, and the answers.

use crate::base::Token;
use kinfs_proto::data::Ticket;
use kinfs_proto::meta::{CacheMode, Request};
use kinfs_proto::{Attrs, Generation, Ino, Version};

/// What a caller is about to rely on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// Mode, owner, group, flags and extended attributes.
    Access,
    /// All attributes.
    Status,
    /// The size, and the pages.
    Contents,
}

impl Need {
    /// The request that asks whether `version` is current.
    pub fn question(self, ino: Ino, version: Version, hits: u16) -> Request<'static> {
        let (status, contents) = (self != Self::Access, self == Self::Contents);
        Request::GetAttrs { ino, version, status, contents, hits }
    }
}

/// Whether the cache can meet a [`Need`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trust {
    /// The [`Snapshot`] is current.
    Current,
    /// Send [`Need::question`]. After the reply the snapshot is good for this system call, if the next
    /// answer [settles](Self::settles) the question.
    Ask(Version),
    /// A grant is ending. Try again once it has been returned.
    Wait,
}

impl Trust {
    /// Whether the snapshot is good, if this is the answer after the reply to a question about `asked`.
    /// A version falls when the changes that made it are refused.
    pub fn settles(self, asked: Version) -> bool {
        match self {
            Self::Current => true,
            Self::Ask(version) => version >= asked,
            Self::Wait => false,
        }
    }
}

/// The latest that is known of an inode.
#[derive(Clone, Copy, Debug)]
pub struct Snapshot {
    /// The attributes. Under our write grant, size and modification time are the caller's to keep.
    pub attrs: Attrs,
    /// Pages that were read or written under an equal data version are current; all others must go.
    pub data_version: Generation,
    /// The rank that has it.
    pub rank: kinfs_proto::Rank,
    /// The size that another client's writes have brought the file to, if there have been any since the
    /// size in `attrs`. No page belongs to it.
    pub later_size: Option<u64>,
    /// How the server keeps the inode coherent.
    pub cache_mode: CacheMode,
    /// Whether reads and writes go past the page cache, because the file is write-shared.
    pub direct: bool,
    /// The ticket for reading a file.
    pub ticket: Ticket,
    /// The token for [`Need::Access`].
    pub access: Token,
    /// The token for [`Need::Status`].
    pub status: Token,
    /// The token for [`Need::Contents`].
    pub contents: Token,
    /// The token for a grant that has not been recalled, on a file that has no unreported loss of locks.
    pub grant: Token,
}
