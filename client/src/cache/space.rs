//! Charging a file's dirty pages to the promise of the file's rank.

use super::Cache;
use crate::{base::Memory, file::SpaceWait};
use kinfs_proto::{Error, Ino, Instant};

impl<M: Memory> Cache<M> {
    /// Charges `bytes` to a file that has the write grant, if that many are available.
    pub fn try_charge(&mut self, ino: Ino, bytes: u64, now: Instant) -> bool {
        let Some(node) = self.inodes.get_mut(ino) else { return false };
        self.links[node.rank()].promise.try_charge(&mut node.charge, bytes, now)
    }

    /// Asks for space until `bytes` are available for `ino`. None means: call again when the cache
    /// has changed.
    pub fn await_space(
        &mut self,
        ino: Ino,
        bytes: u64,
        wait: &mut SpaceWait,
    ) -> Option<Result<(), Error>> {
        self.links[self.inodes.rank_of(ino)].promise.ask_for(bytes, wait)
    }

    /// Counts `bytes` of `ino` as dirty that need no new space.
    pub fn exempt(&mut self, ino: Ino, bytes: u64) {
        if let Some(node) = self.inodes.get_mut(ino) {
            node.charge.exempt = node.charge.exempt.saturating_add(bytes);
        }
    }

    /// Pages of `ino` with this many `bytes` have been stored, and have taken their space.
    pub fn spend(&mut self, ino: Ino, bytes: u64) {
        if let Some(node) = self.inodes.get_mut(ino) {
            self.links[node.rank()].promise.spend(&mut node.charge, bytes);
        }
    }

    /// Pages of `ino` with this many `bytes` need no space at the I/O server after all.
    pub fn refund(&mut self, ino: Ino, bytes: u64) {
        if let Some(node) = self.inodes.get_mut(ino) {
            self.links[node.rank()].promise.refund(&mut node.charge, bytes);
        }
    }

    /// Gives back all the space of the rank of `ino` that no page has been charged for.
    pub fn return_space(&mut self, ino: Ino) {
        self.links[self.inodes.rank_of(ino)].promise.shrink(0, 0);
    }

    /// Whether a `Promise` is due for the rank of `ino`, even if no other message is.
    pub fn owes_promise(&self, ino: Ino) -> bool {
        self.links[self.inodes.rank_of(ino)].promise.is_due()
    }
}
