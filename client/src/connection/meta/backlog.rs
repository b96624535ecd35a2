//! Unlocks that have no slot yet, from tasks that could not wait for one.

use super::calls::{Calls, Priority, Submission};
use crate::base::{Event, Host, Map, Memory};
use crate::cache::Cache;
use kinfs_proto::limits::{BLOCKING_SLOTS, MAX_BACKLOG};
use kinfs_proto::meta::{Lock, Request};
use kinfs_proto::{Ino, Rank};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// The rank that had the inode when the unlock was queued.
    rank: Rank,
    ino: Ino,
    serial: u64,
}

/// The queued unlocks. Each pins its inode in the cache.
pub(super) struct Backlog<M: Memory> {
    unlocks: M::Map<Key, Lock>,
    serial: u64,
}

impl<M: Memory> Backlog<M> {
    pub(super) fn new() -> Self {
        Self { unlocks: Default::default(), serial: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.unlocks.count() == 0
    }

    pub(super) fn push(&mut self, cache: &mut Cache<M>, ino: Ino, lock: Lock, host: &impl Host) {
        self.serial += 1;
        let key = Key { rank: cache.inodes.rank_of(ino), ino, serial: self.serial };
        if self.unlocks.count() < MAX_BACKLOG && self.unlocks.insert(key, lock).is_ok() {
            cache.inodes.pin(ino);
        } else {
            host.observe(Event::UnlockDropped { ino });
        }
    }

    /// The first unlock at `rank`, from `ino` on.
    fn first(&mut self, rank: Rank, ino: Ino) -> Option<Key> {
        self.unlocks.first_from(&Key { rank, ino, serial: 0 }).filter(|key| key.rank == rank)
    }

    /// Whether `request` would overtake an unlock. It must not, since a new process may have the same
    /// lock owner as a dead one.
    pub(super) fn precedes(&mut self, cache: &Cache<M>, request: &Request<'_>) -> bool {
        let (Request::SetLock { ino, .. } | Request::TestLock { ino, .. }) = *request else {
            return false;
        };
        cache
            .links
            .ranks()
            .iter()
            .any(|rank| self.first(rank, ino).is_some_and(|key| key.ino == ino))
    }

    /// Moves the next unlock for `rank` into a slot, and says whether it has. Most slots are left to
    /// other requests. Without memory the unlock stays for the next try.
    pub(super) fn submit_next(
        &mut self,
        cache: &mut Cache<M>,
        calls: &mut Calls<M>,
        rank: Rank,
        host: &impl Host,
    ) -> Option<()> {
        let id = calls.vacancy(Priority::Normal).filter(|_| calls.used() < BLOCKING_SLOTS / 2)?;
        let key = self.first(rank, Ino(0))?;
        let request =
            Request::SetLock { ino: key.ino, lock: *self.unlocks.get(&key)?, wait: false };
        calls.add(cache, id, Submission::new(&request, None).ok()?.abandoned(), host).ok()?;
        self.unlocks.remove(&key);
        cache.unpin(key.ino);
        Some(())
    }
}
