//! Whether an inode's attributes and contents may be trusted.

use crate::base::shared::Subject;
use crate::{coherence::node::Node, Cache, Map, Memory, OutOfMemory, Token};
use kinfs_proto::data::Ticket;
use kinfs_proto::meta::{CacheMode, Request, Rights};
use kinfs_proto::{Attrs, Generation, Ino, Instant, Rank, Time, Version};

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
    /// Send [`Need::question`]. After the reply the view is good for this system call, if the next
    /// answer [settles](Self::settles) the question.
    Ask(Version),
    /// A grant is ending. Try again once [`Cache::grant_returned`] has been called.
    Wait,
}

impl Trust {
    /// Whether the view is good, if this is the answer after the reply to a question about `asked`.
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
    /// Its attributes. Under our write grant, size and modification time are the caller's to keep.
    pub attrs: Attrs,
    /// Pages that were read or written under an equal lineage are current; all others must go.
    pub data_version: Generation,
    /// The size that another client's writes have brought it to, if there have been any since the
    /// size in `attrs`. No page belongs to it.
    pub later_size: Option<u64>,
    /// How the server keeps it coherent.
    pub cache_mode: CacheMode,
    /// Whether reads and writes go past the page cache, because hosts take turns at the file.
    pub direct: bool,
    /// For reading a file.
    pub ticket: Ticket,
    /// Stands for [`Need::Access`].
    pub access: Token,
    /// Stands for [`Need::Status`].
    pub status: Token,
    /// Stands for [`Need::Contents`].
    pub contents: Token,
    /// Stands for a grant that has not been recalled, under which pages may be mapped.
    pub mapping: Token,
}

impl<M: Memory> Cache<M> {
    fn promised(&self, ino: Ino, need: Need) -> bool {
        self.nodes.get(&ino).is_some_and(|node| match need {
            Need::Access => node.rights.contains(Rights::ACCESS),
            _ if node.tenure.ending() => false,
            Need::Status => node.rights.contains(Rights::STATUS),
            Need::Contents => node.rights.contains(Rights::STATUS) || node.tenure.protects(),
        })
    }

    /// Whether what is known of `ino` meets `need`.
    pub fn trust(&self, ino: Ino, need: Need, now: Instant) -> Trust {
        match self.nodes.get(&ino) {
            Some(node) if need != Need::Access && node.tenure.ending() => Trust::Wait,
            Some(node) if self.promised(ino, need) && self.shared.leased(node.rank, now) => {
                Trust::Current
            }
            node => Trust::Ask(node.map_or(Version(0), |node| node.attrs.version)),
        }
    }

    /// The latest that is known of `ino`, trusted or not. There is a view of every pinned inode.
    pub fn snapshot(&self, ino: Ino) -> Option<Snapshot> {
        let node = self.nodes.get(&ino)?;
        let token = |subject, need| self.shared.token(subject, node.rank, self.promised(ino, need));
        Some(Snapshot {
            attrs: Attrs {
                generation: node.settled.generation,
                size: node.settled.size,
                allocated: node.settled.allocated,
                mtime: node.settled.mtime,
                atime: node.read_at.unwrap_or(node.attrs.atime),
                ..node.attrs
            },
            data_version: node.settled.data_version,
            later_size: (node.attrs.generation != node.settled.generation)
                .then_some(node.attrs.size),
            cache_mode: node.cache_mode,
            direct: node.cache_mode == CacheMode::Shared && !self.stints.has(ino),
            ticket: Ticket {
                ino,
                generation: Generation(0),
                mac: node.read,
                stored: node.attrs.has_objects(),
            },
            access: token(Subject::Access(ino), Need::Access),
            status: token(Subject::Status(ino), Need::Status),
            contents: token(Subject::Status(ino), Need::Contents),
            mapping: self.shared.token(Subject::Grant(ino), node.rank, node.tenure.undisputed()),
        })
    }

    /// Keeps `ino` held until [`Self::unpin`]. False if it is not known.
    pub fn pin(&mut self, ino: Ino) -> bool {
        self.nodes.get_mut(&ino).map(|node| node.pins = node.pins.saturating_add(1)).is_some()
    }

    /// Undoes [`Self::pin`]. The last one gives the inode back.
    pub fn unpin(&mut self, ino: Ino) {
        let Some(node) = self.nodes.get_mut(&ino) else { return };
        node.pins = node.pins.saturating_sub(1);
        if node.pins == 0 {
            self.forget(ino);
        }
    }

    /// Like [`Self::unpin`], for the pin of the caller's own copy of the inode.
    pub fn evict(&mut self, ino: Ino) {
        let attrs = self.nodes.get(&ino).map(|node| &node.attrs);
        if let Some(removed) = attrs.filter(|attrs| attrs.nlink == 0 && !attrs.inline) {
            self.removed = self.removed.saturating_add(removed.allocated);
        }
        self.unpin(ino);
    }

    /// Records a new access time, which will travel with some other message.
    pub fn accessed(&mut self, ino: Ino, atime: Time) {
        if let Some(node) = self.nodes.get_mut(&ino) {
            node.read_at = Some(atime);
            self.links.at(node.rank).returns.accessed(ino, node.attrs.version, atime);
        }
    }

    /// Changes whenever a lock on `ino` may have been freed. Read it before asking for one.
    pub fn lock_events(&self, ino: Ino) -> u32 {
        self.nodes.get(&ino).map_or(0, |node| node.lock_events)
    }

    /// Whether the locks on `ino` have been taken away since this was last asked.
    pub fn take_lost_locks(&mut self, ino: Ino) -> bool {
        self.nodes.get_mut(&ino).is_some_and(|node| core::mem::take(&mut node.locks_lost))
    }

    /// The first cached inode from `ino` on.
    pub fn first_inode_from(&mut self, ino: Ino) -> Option<Ino> {
        self.nodes.first_from(&ino)
    }

    pub(crate) fn for_each_node(&mut self, rank: Rank, mut visit: impl FnMut(&mut Self, Ino)) {
        let mut next = Some(0);
        while let Some(ino) = next.and_then(|next| self.first_inode_from(Ino(next))) {
            if self.rank_of(ino) == rank {
                visit(self, ino);
            }
            next = ino.0.checked_add(1);
        }
    }

    pub(crate) fn lose(&mut self, ino: Ino, rights: Rights) {
        if rights.contains(Rights::LISTING) {
            self.drop_listing(ino);
        }
        let Some(node) = self.nodes.get_mut(&ino) else { return };
        let lost = node.rights & rights;
        node.rights = node.rights.without(rights);
        self.spoil(ino, lost);
    }

    pub(crate) fn spoil(&self, ino: Ino, lost: Rights) {
        if lost.contains(Rights::ACCESS) {
            self.shared.spoil(Subject::Access(ino));
        }
        if lost.contains(Rights::STATUS) {
            self.shared.spoil(Subject::Status(ino));
        }
    }

    pub(crate) fn add_node(&mut self, node: Node) -> Result<(), OutOfMemory> {
        let rank = node.rank;
        self.nodes.insert(node.attrs.ino, node).map(|()| self.links.at(rank).nodes += 1)
    }

    fn forget(&mut self, ino: Ino) {
        self.lose(ino, Rights::ALL);
        self.drop_names_in(ino);
        self.spend(ino, u64::MAX);
        self.demand.remove(&ino);
        self.stints.remove(ino);
        self.peers.drop_leads(ino);
        self.spare.remove_contents(ino);
        if let Some(node) = self.nodes.remove(&ino) {
            self.shared.spoil(Subject::Grant(ino));
            self.shared.spoil(Subject::Status(ino));
            let link = self.links.at(node.rank);
            link.nodes -= 1;
            link.reports.forget(ino);
            match node.tenure.grant() {
                Some(_) => link.returns.granted_inode(ino),
                None => link.returns.inode(ino),
            }
        }
    }
}
