//! The counts of promised space that a writer uses without a lock.
//!
//! A page is charged before it becomes dirty, so that a full store fails the `write` and not the
//! writeback. Charging and refunding change only what is available, and storing changes only what is
//! held. So whenever the server is told what is held, that covers every dirty page.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use kinfs_proto::Instant;

/// Adds `bytes` to `count`, as far as they fit.
fn add(count: &AtomicU64, bytes: u64) {
    let _ = count.fetch_update(SeqCst, SeqCst, |old| Some(old.saturating_add(bytes)));
}

/// Takes up to `bytes` from `count`, and returns how many there were.
fn take(count: &AtomicU64, bytes: u64) -> u64 {
    let less = |old: u64| (old.min(bytes) > 0).then(|| old.saturating_sub(bytes));
    count.fetch_update(SeqCst, SeqCst, less).map_or(0, |old| old.min(bytes))
}

/// The space that one rank has promised to this mount.
#[derive(Default)]
pub struct Space {
    /// The bytes that have been promised and not stored yet.
    held: AtomicU64,
    /// The part of those that no page has been charged for.
    available: AtomicU64,
    /// Below this many available bytes more are asked for. It is zero after a refusal.
    low_water: AtomicU64,
    /// When a page was last charged.
    charged_at: AtomicU64,
}

impl Space {
    pub(crate) fn held(&self) -> u64 {
        self.held.load(SeqCst)
    }

    pub(crate) fn available(&self) -> u64 {
        self.available.load(SeqCst)
    }

    pub(crate) fn is_low(&self) -> bool {
        self.available() < self.low_water.load(SeqCst)
    }

    pub(crate) fn charged_at(&self) -> Instant {
        Instant(self.charged_at.load(SeqCst))
    }

    /// The server has promised more `bytes`. More are asked for when half of `window` is left.
    pub(crate) fn grow(&self, bytes: u64, window: u64) {
        add(&self.held, bytes);
        add(&self.available, bytes);
        self.low_water.store(self.available().min(window) / 2, SeqCst);
    }

    /// Asks for no more in the background, until the next promise.
    pub(crate) fn stop_asking(&self) {
        self.low_water.store(0, SeqCst);
    }

    /// Gives up all but `keep` of the available bytes.
    pub(crate) fn shrink(&self, keep: u64) {
        self.low_water.fetch_min(keep / 2, SeqCst);
        take(&self.held, self.available.fetch_min(keep, SeqCst).saturating_sub(keep));
    }
}

/// What has come of charging a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Charged {
    /// It has been charged.
    Yes,
    /// It has been charged, and that has left so little that the server has to be asked for more.
    RunningLow,
    /// Too little space is available.
    No,
}

/// What one file's dirty pages have been charged.
#[derive(Default)]
pub struct Charge {
    promised: AtomicU64,
    /// The bytes of dirty pages whose space the file has already.
    exempt: AtomicU64,
    /// The bytes of pages that have been stored, and are still charged.
    stored: AtomicU64,
}

impl Charge {
    /// Charges `bytes` to `space`, if that many are available.
    pub fn add(&self, space: &Space, bytes: u64, now: Instant) -> Charged {
        let Ok(before) = space.available.fetch_update(SeqCst, SeqCst, |it| it.checked_sub(bytes))
        else {
            return Charged::No;
        };
        self.promised.fetch_add(bytes, SeqCst);
        space.charged_at.store(now.0, SeqCst);
        let low_water = space.low_water.load(SeqCst);
        match before >= low_water && before - bytes < low_water {
            true => Charged::RunningLow,
            false => Charged::Yes,
        }
    }

    /// Counts `bytes` as dirty that need no new space.
    pub fn exempt(&self, bytes: u64) {
        add(&self.exempt, bytes);
    }

    /// Pages with this many `bytes` have been stored. [`Self::spend_stored`] ends their charge.
    pub fn stored(&self, bytes: u64) {
        add(&self.stored, bytes);
    }

    /// Ends the charge of the pages that have been stored, and says whether there were any.
    pub fn spend_stored(&self, space: &Space) -> bool {
        let bytes = take(&self.stored, u64::MAX);
        take(&space.held, self.discharge(bytes));
        bytes > 0
    }

    /// Pages with this many `bytes` need no space at the I/O server after all.
    pub fn refund(&self, space: &Space, bytes: u64) {
        add(&space.available, self.discharge(bytes));
    }

    /// Ends every charge, since the file has no dirty page any more.
    pub fn settle(&self, space: &Space) {
        take(&self.stored, u64::MAX);
        take(&space.held, self.discharge(u64::MAX));
    }

    /// Ends the charge for `bytes`, and returns how many of them had been promised. It is not known
    /// which kind the pages were, and taking the exempt ones first never leaves a page without space.
    fn discharge(&self, bytes: u64) -> u64 {
        take(&self.promised, bytes - take(&self.exempt, bytes))
    }
}
