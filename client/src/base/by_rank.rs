//! State that is kept apart for each metadata server.

use super::{Map, Memory, OutOfMemory};
use kinfs_proto::{Rank, Ranks};

/// A value for the root's rank, and for each other rank that has been opened. Most file systems have
/// only the root's rank, which takes no lookup.
pub(crate) struct ByRank<M: Memory, T> {
    root: T,
    others: M::Map<Rank, T>,
    open: Ranks,
}

impl<M: Memory, T> ByRank<M, T> {
    pub(crate) fn new(root: T) -> Self {
        Self { root, others: Default::default(), open: Ranks::default().with(Rank::ROOT) }
    }

    pub(crate) fn open(&mut self, rank: Rank, new: impl FnOnce() -> T) -> Result<(), OutOfMemory> {
        if !self.open.contains(rank) {
            self.others.insert(rank, new())?;
            self.open = self.open.with(rank);
        }
        Ok(())
    }

    pub(crate) fn ranks(&self) -> Ranks {
        self.open
    }

    /// The value of `rank`, which is open: no inode is ever with a rank that is not.
    #[inline]
    pub(crate) fn get(&self, rank: Rank) -> &T {
        match rank {
            Rank::ROOT => &self.root,
            _ => self.others.get(&rank).unwrap_or(&self.root),
        }
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, rank: Rank) -> &mut T {
        match rank {
            Rank::ROOT => &mut self.root,
            _ => self.others.get_mut(&rank).unwrap_or(&mut self.root),
        }
    }
}
