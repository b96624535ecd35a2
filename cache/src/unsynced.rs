//! Writes that the I/O server has acknowledged and may still lose, so that no sync succeeds after
//! it has lost them.

use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use kinfs_proto::data::Epoch;

/// How many writes had been acknowledged when a sync was asked for.
#[derive(Clone, Copy)]
pub struct Covered(u64);

/// One file's part. It changes only through [`Unsynced`], and so under the lock of that.
#[derive(Default)]
pub struct Exposure {
    /// The count with its last write, or zero if that is stable or known to be lost.
    last: AtomicU64,
    lost: AtomicBool,
}

/// One mount's part.
pub struct Unsynced {
    epoch: Epoch,
    /// How many writes have been acknowledged, and how many of those are stable or lost.
    stored: u64,
    settled: u64,
    /// The counts of writes that may be lost. After several losses it spans them all.
    lost: Option<Range<u64>>,
    unreported: bool,
}

impl Unsynced {
    /// For a mount that has first connected in `epoch`.
    pub fn new(epoch: Epoch) -> Self {
        Self { epoch, stored: 0, settled: 0, lost: None, unreported: false }
    }

    /// There is a new connection. True if writes may have been lost since the last.
    pub fn connected(&mut self, epoch: Epoch) -> bool {
        let lost = core::mem::replace(&mut self.epoch, epoch) != epoch && self.any();
        if lost {
            let first = self.lost.as_ref().map_or(self.settled + 1, |earlier| earlier.start);
            (self.lost, self.settled) = (Some(first..self.stored + 1), self.stored);
            self.unreported = true;
        }
        lost
    }

    /// Whether a sync of the whole mount has anything to do.
    pub fn any(&self) -> bool {
        self.settled < self.stored
    }

    /// Whether `file` has acknowledged writes that are neither stable nor known to be lost.
    pub fn is_exposed(&self, file: &Exposure) -> bool {
        file.last.load(Relaxed) != 0
    }

    /// A write to `file` has been acknowledged.
    pub fn stored(&mut self, file: Option<&Exposure>) {
        self.stored += 1;
        if let Some(file) = file {
            self.notice_loss(file);
            file.last.store(self.stored, Relaxed);
        }
    }

    /// What a sync that is asked for now will cover.
    pub fn cover(&self) -> Covered {
        Covered(self.stored)
    }

    /// A sync of `file`, or of all files, has succeeded.
    pub fn synced(&mut self, file: Option<&Exposure>, Covered(covered): Covered) {
        let Some(file) = file else {
            self.settled = self.settled.max(covered);
            return;
        };
        self.notice_loss(file);
        if file.last.load(Relaxed) <= covered {
            file.last.store(0, Relaxed);
        }
    }

    /// Whether writes to `file`, or to any, may have been lost. It says so once.
    pub fn take_loss(&mut self, file: Option<&Exposure>) -> bool {
        let Some(file) = file else { return core::mem::take(&mut self.unreported) };
        self.notice_loss(file);
        file.lost.swap(false, Relaxed)
    }

    fn notice_loss(&self, file: &Exposure) {
        if self.lost.as_ref().is_some_and(|lost| lost.contains(&file.last.load(Relaxed))) {
            file.last.store(0, Relaxed);
            file.lost.store(true, Relaxed);
        }
    }
}
