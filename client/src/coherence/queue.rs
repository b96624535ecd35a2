//! Queues of inodes. They are linked through the inodes, so that queueing cannot fail.

use super::Inodes;
use crate::base::Memory;
use kinfs_proto::Ino;

/// The kinds of queue. An inode can be in one queue of each kind.
#[derive(Clone, Copy)]
pub(crate) enum Lane {
    GrantReturns,
    Unmaps,
    WorkItems,
}

/// An inode's place in a queue.
#[derive(Clone, Copy, Default)]
pub(super) struct Neighbours {
    /// Out of date for the first inode, which saves `pop` a lookup.
    previous: Ino,
    next: Option<Ino>,
}

/// A queue, which pins the inodes in it. Whoever takes one out gets its pin.
pub(crate) struct Queue {
    lane: Lane,
    first: Option<Ino>,
    last: Ino,
}

impl Queue {
    pub(crate) fn new(lane: Lane) -> Self {
        Self { lane, first: None, last: Ino(0) }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    fn of<'a>(&self, inodes: &'a mut Inodes<impl Memory>, ino: Ino) -> Option<&'a mut Neighbours> {
        inodes.get_mut(ino)?.neighbours.get_mut(self.lane as usize)
    }

    pub(crate) fn push(&mut self, inodes: &mut Inodes<impl Memory>, ino: Ino) {
        let Some(node) = inodes.get_mut(ino) else { return };
        node.pin();
        if let Some(neighbours) = node.neighbours.get_mut(self.lane as usize) {
            *neighbours = Neighbours { previous: self.last, next: None };
        }
        match self.first.and_then(|_| self.of(inodes, self.last)) {
            Some(last) => last.next = Some(ino),
            None => self.first = Some(ino),
        }
        self.last = ino;
    }

    pub(crate) fn pop(&mut self, inodes: &mut Inodes<impl Memory>) -> Option<Ino> {
        let first = self.first?;
        self.remove(inodes, first);
        Some(first)
    }

    /// Takes out `ino`, which is in this queue.
    pub(crate) fn remove(&mut self, inodes: &mut Inodes<impl Memory>, ino: Ino) {
        let Neighbours { previous, next } = self.of(inodes, ino).copied().unwrap_or_default();
        if self.first == Some(ino) {
            self.first = next;
            return;
        }
        if let Some(before) = self.of(inodes, previous) {
            before.next = next;
        }
        match next.and_then(|next| self.of(inodes, next)) {
            Some(after) => after.previous = previous,
            None => self.last = previous,
        }
    }
}
