//! Work that a notice calls for, but that may have to wait and so is done by someone else.
//!
//! There are three queues. Other clients wait for a [`Surrender`], so whoever does those must never
//! wait for another client. Unmapping is for when the servers are out of reach, so whoever does that
//! must not wait for them. Nobody waits for a [`Chore`].

use crate::{Cache, Map, Memory};
use kinfs_proto::{meta::Grant, Ino, PerRank, Rank};

/// A grant to be given up: unmap, write back, send `Release`, then call [`Cache::surrendered`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Surrender {
    /// The file.
    pub ino: Ino,
    /// Which grant.
    pub grant: Grant,
    /// The server has taken it already, so what is not written back must be dropped.
    pub lost: bool,
    /// Whether the file is still open for writing.
    pub writing: bool,
}

/// Tidying up. No inode is pinned for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Chore {
    /// It has no links left: evict it, now or when it is closed.
    Evict(Ino),
    /// This directory may have moved. If it is in use, `Locate` it.
    Relocate(Ino),
    /// The caller has [`moved`](Cache::moved) its copy of this directory.
    Settle(Ino),
    /// The locks on it have been taken away: tell their owners.
    LocksLost(Ino),
    /// Evict about this many unused inodes and names.
    Trim(u32),
}

/// The chores that are queued for one inode.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Pending(u8);

impl Pending {
    pub(crate) const EVICT: Self = Self(1);
    pub(crate) const RELOCATE: Self = Self(2);
    pub(crate) const LOCKS_LOST: Self = Self(4);
    const SETTLE: Self = Self(8);

    fn take(&mut self, ino: Ino) -> Option<Chore> {
        let (bit, chore) = [
            (Self::LOCKS_LOST, Chore::LocksLost(ino)),
            (Self::EVICT, Chore::Evict(ino)),
            (Self::RELOCATE, Chore::Relocate(ino)),
            (Self::SETTLE, Chore::Settle(ino)),
        ]
        .into_iter()
        .find(|(bit, _)| self.0 & bit.0 != 0)?;
        self.0 &= !bit.0;
        Some(chore)
    }
}

#[derive(Clone, Copy)]
enum Queue {
    Surrenders(Rank),
    Unmaps,
    Chores,
}

impl Queue {
    fn of<T>(self, [surrenders, unmaps, chores]: &mut [T; 3]) -> &mut T {
        match self {
            Self::Surrenders(_) => surrenders,
            Self::Unmaps => unmaps,
            Self::Chores => chores,
        }
    }
}

/// The first and last inode of a queue. A queued inode is pinned.
type Ends = Option<(Ino, Ino)>;

#[derive(Default)]
pub(crate) struct Chores {
    /// Apart, so that a rank that is out of reach holds up only its own.
    surrenders: PerRank<Ends>,
    /// The surrender that is under way.
    in_hand: PerRank<Option<Ino>>,
    unmaps: Ends,
    chores: Ends,
    pub(crate) trim: u32,
}

impl Chores {
    fn ends(&mut self, queue: Queue) -> &mut Ends {
        match queue {
            Queue::Surrenders(rank) => &mut self.surrenders[rank],
            Queue::Unmaps => &mut self.unmaps,
            Queue::Chores => &mut self.chores,
        }
    }
}

impl<M: Memory> Cache<M> {
    fn push(&mut self, queue: Queue, ino: Ino) {
        self.pin(ino);
        let ends = self.chores.ends(queue);
        if let Some(last) = ends.and_then(|(_, last)| self.nodes.get_mut(&last)) {
            *queue.of(&mut last.next) = Some(ino);
        }
        *ends = Some((ends.map_or(ino, |(first, _)| first), ino));
    }

    fn pop(&mut self, queue: Queue) -> Option<Ino> {
        let ends = self.chores.ends(queue);
        let (first, last) = ends.take()?;
        let next = queue.of(&mut self.nodes.get_mut(&first)?.next).take();
        *ends = next.map(|next| (next, last));
        Some(first)
    }

    pub(crate) fn add_surrender(&mut self, ino: Ino) {
        self.push(Queue::Surrenders(self.rank_of(ino)), ino);
    }

    pub(crate) fn end_surrender(&mut self, ino: Ino) {
        for rank in self.ranks().iter() {
            self.chores.in_hand[rank].take_if(|file| *file == ino);
        }
    }

    fn rank_to_surrender_to(&self) -> Option<Rank> {
        let Chores { surrenders, in_hand, .. } = &self.chores;
        self.ranks().iter().find(|&rank| surrenders[rank].is_some() && in_hand[rank].is_none())
    }

    pub(crate) fn add_chore(&mut self, ino: Ino, chore: Pending) {
        let Some(node) = self.nodes.get_mut(&ino) else { return };
        let queued = node.pending != Pending::default();
        node.pending.0 |= chore.0;
        if !queued {
            self.push(Queue::Chores, ino);
        }
    }

    /// The caller has moved its copy of `dir` to where another client has put it.
    pub fn moved(&mut self, dir: Ino) {
        self.add_chore(dir, Pending::SETTLE);
    }

    /// Whether any surrender has yet to begin.
    pub fn has_surrenders(&self) -> bool {
        self.ranks().iter().any(|rank| self.chores.surrenders[rank].is_some())
    }

    /// Whether any of the queues has something.
    pub fn has_work(&self) -> bool {
        let Chores { unmaps, chores, trim, .. } = self.chores;
        unmaps.or(chores).is_some() || trim > 0 || self.rank_to_surrender_to().is_some()
    }

    /// Queues the unmapping of `ino` if it has a grant.
    pub(crate) fn add_unmap(&mut self, ino: Ino) {
        let node = self.nodes.get_mut(&ino).filter(|node| node.tenure.grant().is_some());
        if node.is_some_and(|node| !core::mem::replace(&mut node.unmapping, true)) {
            self.push(Queue::Unmaps, ino);
        }
    }

    /// The next file whose mappings must fault again, because the lease has ended.
    pub fn next_unmap(&mut self) -> Option<Ino> {
        let ino = self.pop(Queue::Unmaps)?;
        self.nodes.get_mut(&ino)?.unmapping = false;
        self.unpin(ino);
        Some(ino)
    }

    /// The grant that has waited longest to be given up, at a rank where none is. It has no users.
    pub fn next_surrender(&mut self) -> Option<Surrender> {
        let rank = self.rank_to_surrender_to()?;
        let ino = self.pop(Queue::Surrenders(rank))?;
        let tenure = &self.nodes.get(&ino)?.tenure;
        let (lost, writing) = (tenure.lost, tenure.writers > 0);
        let grant = tenure.grant()?;
        self.chores.in_hand[rank] = Some(ino);
        Some(Surrender { ino, grant, lost, writing })
    }

    /// The next chore.
    pub fn next_chore(&mut self) -> Option<Chore> {
        let Some(ino) = self.pop(Queue::Chores) else {
            return Some(core::mem::take(&mut self.chores.trim))
                .filter(|&n| n > 0)
                .map(Chore::Trim);
        };
        let pending = &mut self.nodes.get_mut(&ino)?.pending;
        let chore = pending.take(ino);
        if *pending != Pending::default() {
            self.push(Queue::Chores, ino);
        }
        self.unpin(ino);
        chore
    }
}
