//! Work that a notice calls for, but that may have to wait and so is done by someone else.
//!
//! Unmapping has a queue of its own. It is for when the servers are out of reach, so whoever does it
//! must not wait for them. Nobody waits for a [`WorkItem`].

use crate::base::Memory;
use crate::coherence::{Inodes, Lane, Queue};
use kinfs_proto::{limits::MIN_CACHED, meta::Rights, Ino};

/// Growth, in inodes and names, after which the host's memory is looked at again.
const REVIEW_STEP: usize = 256;

/// Tidying up. No inode is pinned for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WorkItem {
    /// The inode has no links left: evict it, now or when it is closed.
    Evict(Ino),
    /// This directory may have moved. If it is in use, `Locate` it.
    Relocate(Ino),
    /// Bring the caller's copy up to date and, if it is open, [follow](crate::Cache::follow) it.
    Follow(Ino),
    /// The locks on the file have been taken away: tell their owners.
    LocksLost(Ino),
    /// The server has refused the file's contents: [take](crate::Losses::take_refused) them before its
    /// pages go.
    Refused(Ino),
    /// Store the contents that have been [collected](WorkItems::queue_salvage) for `lost+found`.
    Salvage,
    /// Evict about this many unused inodes and names.
    Trim(u32),
}

/// The items that concern one inode, in the order in which they are handed out. An item's bit in
/// `Node::pending` is its place here.
fn items_of(ino: Ino) -> [WorkItem; 5] {
    use WorkItem::*;
    [LocksLost(ino), Refused(ino), Evict(ino), Relocate(ino), Follow(ino)]
}

/// The queued work items and unmappings.
pub struct WorkItems {
    unmaps: Queue,
    items: Queue,
    salvage: bool,
    trim: u32,
    /// The fewest inodes and names that there have been since memory was last looked at.
    reviewed_at: usize,
}

impl WorkItems {
    pub(crate) fn new() -> Self {
        let (unmaps, items) = (Queue::new(Lane::Unmaps), Queue::new(Lane::WorkItems));
        Self { unmaps, items, salvage: false, trim: 0, reviewed_at: 0 }
    }

    /// Whether a file is queued to be unmapped.
    pub fn has_unmaps(&self) -> bool {
        !self.unmaps.is_empty()
    }

    /// Whether a work item is queued.
    pub fn has_items(&self) -> bool {
        !self.items.is_empty() || self.salvage || self.trim > 0
    }

    /// Queues an `item` for `ino`, unless that is queued already.
    pub(crate) fn add(
        &mut self,
        inodes: &mut Inodes<impl Memory>,
        ino: Ino,
        item: fn(Ino) -> WorkItem,
    ) {
        let Some(node) = inodes.get_mut(ino) else { return };
        let Some(bit) = items_of(ino).iter().position(|&it| it == item(ino)) else { return };
        let queued = node.pending != 0;
        node.pending |= 1 << bit;
        if !queued {
            self.items.push(inodes, ino);
        }
    }

    /// The server has stopped following `ino`. Has the caller find out whether it must start again.
    pub(crate) fn stop_following(&mut self, inodes: &mut Inodes<impl Memory>, ino: Ino) {
        if let Some(node) = inodes.get_mut(ino) {
            node.set_followed(Rights::NONE);
            self.add(inodes, ino, WorkItem::Follow);
        }
    }

    /// The next item that concerns an inode, and that inode, whose pin is now the caller's.
    pub(crate) fn pop(&mut self, inodes: &mut Inodes<impl Memory>) -> Option<(Ino, WorkItem)> {
        let ino = self.items.pop(inodes)?;
        let pending = &mut inodes.get_mut(ino)?.pending;
        let item = *items_of(ino).get(pending.trailing_zeros() as usize)?;
        *pending &= *pending - 1;
        if *pending != 0 {
            self.items.push(inodes, ino);
        }
        Some((ino, item))
    }

    /// The next item that concerns the whole mount.
    pub(crate) fn pop_general(&mut self) -> Option<WorkItem> {
        if core::mem::take(&mut self.salvage) {
            return Some(WorkItem::Salvage);
        }
        (self.trim > 0).then(|| WorkItem::Trim(core::mem::take(&mut self.trim)))
    }

    /// Queues the unmapping of `ino` if it has a grant.
    pub(crate) fn add_unmap(&mut self, inodes: &mut Inodes<impl Memory>, ino: Ino) {
        let node = inodes.get_mut(ino).filter(|node| node.grant.kind().is_some());
        if node.is_some_and(|node| !core::mem::replace(&mut node.unmapping, true)) {
            self.unmaps.push(inodes, ino);
        }
    }

    /// The next file to unmap, whose pin is now the caller's.
    pub(crate) fn pop_unmap(&mut self, inodes: &mut Inodes<impl Memory>) -> Option<Ino> {
        let ino = self.unmaps.pop(inodes)?;
        inodes.get_mut(ino)?.unmapping = false;
        Some(ino)
    }

    /// The caller has collected contents, and wants a [`WorkItem::Salvage`].
    pub fn queue_salvage(&mut self) {
        self.salvage = true;
    }

    pub(crate) fn has_salvage(&self) -> bool {
        self.salvage
    }

    pub(crate) fn set_trim(&mut self, count: u32) {
        self.trim = count;
    }

    /// The cache has `total` inodes and names. While memory `is_short`, twice as much is trimmed as has
    /// been added, so that the cache does not grow into the host's last memory.
    pub(crate) fn limit_growth(&mut self, total: usize, is_short: impl FnOnce() -> bool) {
        let growth = total.saturating_sub(self.reviewed_at);
        if (1..REVIEW_STEP).contains(&growth) {
            return;
        }
        self.reviewed_at = total;
        if growth > 0 && total > MIN_CACHED && is_short() {
            let wanted = (self.trim as usize + 2 * growth).min(total - MIN_CACHED);
            self.trim = self.trim.max(u32::try_from(wanted).unwrap_or(u32::MAX));
        }
    }
}
