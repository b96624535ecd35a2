//! Work that a notice calls for, but that may have to wait and so is done by someone else.
//!
//! There are three queues. Other clients wait for a [`GrantReturn`], so whoever does those must never
//! wait for another client. Unmapping is for when the servers are out of reach, so whoever does that
//! must not wait for them. Nobody waits for a [`WorkItem`].
//!
//! A surrender that somebody awaits goes before those of files that have only been closed, and
//! several can be under way, so that it does not wait for another file's writeback.

use crate::{Cache, Map, Memory};
use kinfs_proto::{meta::Grant, Ino, Rank};

/// Surrenders that are under way at one rank. Only one of them may be unawaited.
pub const CONCURRENT_RETURNS: usize = 4;

/// A grant to be given up: unmap, write back, send `Release`, then call [`Cache::grant_returned`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GrantReturn {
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
pub enum WorkItem {
    /// It has no links left: evict it, now or when it is closed.
    Evict(Ino),
    /// This directory may have moved. If it is in use, `Locate` it.
    Relocate(Ino),
    /// Bring the caller's copy up to date and, if it is open, [follow](Cache::follow) it.
    Follow(Ino),
    /// The locks on it have been taken away: tell their owners.
    LocksLost(Ino),
    /// The server has refused its contents: [take](Cache::take_refused) them before its pages go.
    Refused(Ino),
    /// Store the contents that have been [collected](Cache::queue_salvage) for `lost+found`.
    Salvage,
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
    pub(crate) const FOLLOW: Self = Self(8);
    pub(crate) const REFUSED: Self = Self(16);

    fn take(&mut self, ino: Ino) -> Option<WorkItem> {
        let (bit, chore) = [
            (Self::LOCKS_LOST, WorkItem::LocksLost(ino)),
            (Self::REFUSED, WorkItem::Refused(ino)),
            (Self::EVICT, WorkItem::Evict(ino)),
            (Self::RELOCATE, WorkItem::Relocate(ino)),
            (Self::FOLLOW, WorkItem::Follow(ino)),
        ]
        .into_iter()
        .find(|(bit, _)| self.0 & bit.0 != 0)?;
        self.0 &= !bit.0;
        Some(chore)
    }
}

#[derive(Clone, Copy)]
enum Queue {
    Awaited(Rank),
    Unawaited(Rank),
    Unmaps,
    Chores,
}

impl Queue {
    fn of<T>(self, [surrenders, unmaps, chores]: &mut [T; 3]) -> &mut T {
        match self {
            Self::Awaited(_) | Self::Unawaited(_) => surrenders,
            Self::Unmaps => unmaps,
            Self::Chores => chores,
        }
    }
}

/// The first and last inode of a queue. A queued inode is pinned.
type Ends = Option<(Ino, Ino)>;

/// One rank's surrenders. They are apart, so that a rank that is out of reach holds up only its own.
#[derive(Default)]
pub(crate) struct Surrenders {
    awaited: Ends,
    unawaited: Ends,
    /// Those that are under way. The first place is the one for an unawaited surrender.
    in_hand: [Option<Ino>; CONCURRENT_RETURNS],
}

impl Surrenders {
    /// The queue to take the next surrender from, and its place in `in_hand`.
    fn next(&self, rank: Rank) -> Option<(Queue, usize)> {
        let place = self.in_hand.iter().rposition(Option::is_none)?;
        match (self.awaited, self.unawaited, self.in_hand) {
            (Some(_), ..) => Some((Queue::Awaited(rank), place)),
            (None, Some(_), [None, ..]) => Some((Queue::Unawaited(rank), 0)),
            _ => None,
        }
    }
}

#[derive(Default)]
pub(crate) struct Chores {
    unmaps: Ends,
    chores: Ends,
    pub(crate) salvage: bool,
    pub(crate) trim: u32,
}

impl<M: Memory> Cache<M> {
    fn ends(&mut self, queue: Queue) -> &mut Ends {
        match queue {
            Queue::Awaited(rank) => &mut self.links.at(rank).surrenders.awaited,
            Queue::Unawaited(rank) => &mut self.links.at(rank).surrenders.unawaited,
            Queue::Unmaps => &mut self.chores.unmaps,
            Queue::Chores => &mut self.chores.chores,
        }
    }

    fn push(&mut self, queue: Queue, ino: Ino) {
        self.pin(ino);
        let ends = *self.ends(queue);
        if let Some(last) = ends.and_then(|(_, last)| self.nodes.get_mut(&last)) {
            *queue.of(&mut last.next) = Some(ino);
        }
        *self.ends(queue) = Some((ends.map_or(ino, |(first, _)| first), ino));
        if let (Queue::Unawaited(rank), Some(node)) = (queue, self.nodes.get_mut(&ino)) {
            node.unawaited = Some((rank, ends.map_or(ino, |(_, last)| last)));
        }
    }

    fn pop(&mut self, queue: Queue) -> Option<Ino> {
        let (first, last) = (*self.ends(queue))?;
        if let Queue::Unawaited(_) = queue {
            return self.unlink_unawaited(first).map(|()| first);
        }
        let next = self.nodes.get_mut(&first).and_then(|node| queue.of(&mut node.next).take());
        *self.ends(queue) = next.map(|next| (next, last));
        Some(first)
    }

    /// Takes `ino` out of the queue of unawaited surrenders, if it is there. It stays pinned.
    fn unlink_unawaited(&mut self, ino: Ino) -> Option<()> {
        let node = self.nodes.get_mut(&ino)?;
        let (rank, before) = node.unawaited.take()?;
        let queue = Queue::Unawaited(rank);
        let (before, next) = ((before != ino).then_some(before), queue.of(&mut node.next).take());
        if let Some(node) = before.and_then(|before| self.nodes.get_mut(&before)) {
            *queue.of(&mut node.next) = next;
        }
        if let Some((next, node)) = next.and_then(|next| Some((next, self.nodes.get_mut(&next)?))) {
            node.unawaited = Some((rank, before.unwrap_or(next)));
        }
        let ends = self.ends(queue);
        let (first, last) = (*ends)?;
        let first = if before.is_some() { Some(first) } else { next };
        *ends = first.zip(if next.is_some() { Some(last) } else { before });
        Some(())
    }

    pub(crate) fn add_surrender(&mut self, ino: Ino) {
        let Some(node) = self.nodes.get(&ino) else { return };
        let queue = if node.tenure.awaited { Queue::Awaited } else { Queue::Unawaited };
        self.push(queue(node.rank), ino);
    }

    /// Somebody has begun to wait for the surrender of `ino`, which may be queued already.
    pub(crate) fn promote_surrender(&mut self, ino: Ino) {
        if self.unlink_unawaited(ino).is_some() {
            self.add_surrender(ino);
            self.unpin(ino);
        }
    }

    pub(crate) fn end_surrender(&mut self, ino: Ino) {
        for rank in self.ranks().iter() {
            for place in &mut self.links.at(rank).surrenders.in_hand {
                place.take_if(|file| *file == ino);
            }
        }
    }

    fn surrender_to_begin(&self) -> Option<(Rank, Queue, usize)> {
        self.ranks().iter().find_map(|rank| {
            self.links.get(rank).surrenders.next(rank).map(|(queue, place)| (rank, queue, place))
        })
    }

    pub(crate) fn add_chore(&mut self, ino: Ino, chore: Pending) {
        let Some(node) = self.nodes.get_mut(&ino) else { return };
        let queued = node.pending != Pending::default();
        node.pending.0 |= chore.0;
        if !queued {
            self.push(Queue::Chores, ino);
        }
    }

    /// The caller has found that `dir` is no longer where its copy is.
    pub fn relocate(&mut self, dir: Ino) {
        self.add_chore(dir, Pending::RELOCATE);
    }

    /// Whether any surrender has yet to begin.
    pub fn has_grant_returns(&self) -> bool {
        self.ranks().iter().any(|rank| {
            let Surrenders { awaited, unawaited, .. } = self.links.get(rank).surrenders;
            awaited.or(unawaited).is_some()
        })
    }

    /// Whether any of the queues has something.
    pub fn has_work(&self) -> bool {
        let Chores { unmaps, chores, salvage, trim } = self.chores;
        unmaps.or(chores).is_some() || salvage || trim > 0 || self.surrender_to_begin().is_some()
    }

    /// Queues the unmapping of `ino` if it has a grant.
    pub(crate) fn add_unmap(&mut self, ino: Ino) {
        let node = self.nodes.get_mut(&ino).filter(|node| node.tenure.grant().is_some());
        if node.is_some_and(|node| !core::mem::replace(&mut node.unmapping, true)) {
            self.push(Queue::Unmaps, ino);
        }
    }

    /// The next file whose shared mappings must fault again, because the lease is about to end.
    pub fn next_unmap(&mut self) -> Option<Ino> {
        let ino = self.pop(Queue::Unmaps)?;
        self.nodes.get_mut(&ino)?.unmapping = false;
        self.unpin(ino);
        Some(ino)
    }

    /// The next grant to give up, at a rank that has room for one more. It has no users.
    pub fn next_grant_return(&mut self) -> Option<GrantReturn> {
        let (rank, queue, place) = self.surrender_to_begin()?;
        let ino = self.pop(queue)?;
        let tenure = &self.nodes.get(&ino)?.tenure;
        let (lost, writing) = (tenure.lost, tenure.writers > 0);
        let grant = tenure.grant()?;
        *self.links.at(rank).surrenders.in_hand.get_mut(place)? = Some(ino);
        Some(GrantReturn { ino, grant, lost, writing })
    }

    /// The next chore.
    pub fn next_work_item(&mut self) -> Option<WorkItem> {
        let Some(ino) = self.pop(Queue::Chores) else {
            if core::mem::take(&mut self.chores.salvage) {
                return Some(WorkItem::Salvage);
            }
            return Some(core::mem::take(&mut self.chores.trim))
                .filter(|&n| n > 0)
                .map(WorkItem::Trim);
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
