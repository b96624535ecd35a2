//! The cap on the space that contents take up.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A cap, and how much of it is used or promised.
pub struct Quota {
    pub cap: u64,
    used: AtomicU64,
}

/// Room for a change that is under way. By the time this is dropped, the change has been counted.
pub struct Reservation<'a> {
    quota: &'a Quota,
    bytes: u64,
}

impl Quota {
    pub fn new(cap: u64, used: u64) -> Self {
        Self { cap, used: AtomicU64::new(used) }
    }

    pub fn free(&self) -> u64 {
        self.cap.saturating_sub(self.used.load(Relaxed))
    }

    /// Sets `bytes` aside, if there is room. There is always room for nothing.
    pub fn reserve(&self, bytes: u64) -> Option<Reservation<'_>> {
        let fits = |used: u64| used.checked_add(bytes).filter(|&sum| bytes == 0 || sum <= self.cap);
        self.used.fetch_update(Relaxed, Relaxed, fits).ok()?;
        Some(Reservation { quota: self, bytes })
    }

    /// Counts something that took up `before` bytes as `after`.
    pub fn adjust(&self, before: u64, after: u64) {
        // The host may add or free extent blocks by itself, so the count can be slightly off.
        let adjusted = |used: u64| Some(used.saturating_add(after).saturating_sub(before));
        let _always_updated = self.used.fetch_update(Relaxed, Relaxed, adjusted);
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.quota.adjust(self.bytes, 0);
    }
}
