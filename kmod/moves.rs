// SPDX-License-Identifier: GPL-2.0

//! Counting the moves of directories' dentries, which `vfs/moved.rs` makes and explains.

use crate::{mount::Mount, SuperBlock};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};
use sys::{task, work::Work};

/// The moves of all the dentries of a mount, numbered in the order in which they have ended.
pub(crate) struct MoveCount {
    ended: AtomicU64,
    /// Every walk knows of the moves up to this one.
    settled: AtomicU64,
    /// The item that [settles](settle) them.
    pub(crate) work: Work,
}

impl MoveCount {
    pub(crate) fn new(work: Work) -> Self {
        Self { ended: AtomicU64::new(0), settled: AtomicU64::new(0), work }
    }
}

/// The moves of one dentry.
#[derive(Default)]
pub(crate) struct Moves {
    under_way: AtomicU32,
    /// The number of the last one that has ended.
    last: AtomicU64,
}

impl Moves {
    /// Whether a walk may have found the dentry under a name that it no longer has.
    #[inline]
    pub(crate) fn are_recent(&self, mount: &Mount) -> bool {
        self.are_under_way() || self.last.load(SeqCst) > mount.moves.settled.load(SeqCst)
    }

    /// Counts a move as under way. The caller has the lock of the cache, under which tokens are given out.
    pub(crate) fn begin(&self) {
        self.under_way.fetch_add(1, SeqCst);
    }

    /// Ends a move, and has it settled.
    pub(crate) fn end(&self, all: &MoveCount) {
        self.last.fetch_max(all.ended.fetch_add(1, SeqCst) + 1, SeqCst);
        self.under_way.fetch_sub(1, SeqCst);
        all.work.queue();
    }

    #[inline]
    pub(crate) fn are_under_way(&self) -> bool {
        self.under_way.load(SeqCst) != 0
    }
}

/// Waits, after moves, until no walk can have missed them.
pub(crate) fn settle(sb: &SuperBlock) {
    let (mount, moves) = (sb.mount(), &sb.mount().moves);
    let ended = moves.ended.load(SeqCst);
    if ended > moves.settled.load(SeqCst) && !mount.is_stopping() {
        // A walk does not sleep between finding a dentry and asking about it. But at one point,
        // where `d_alloc_parallel` frees its own, it can count as having slept.
        task::wait_for_preempted();
        task::wait_for_preempted();
        moves.settled.store(ended, SeqCst);
    }
}
