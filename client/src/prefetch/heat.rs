//! How often something has been used of late.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};
use core::time::Duration;
use kinfs_proto::Instant;

/// This many accesses within [`WINDOW`] make an entry hot.
pub(super) const HOT: u64 = 10;
pub(super) const WINDOW: Duration = Duration::from_secs(5);
/// The window slides in this many steps.
const STEPS: u64 = 5;
const STEP: u64 = WINDOW.as_secs() * 1_000_000_000 / STEPS;
const COUNT_BITS: u64 = 4;
const FULL: u64 = (1 << COUNT_BITS) - 1;
const COUNTS: u64 = (1 << (STEPS * COUNT_BITS)) - 1;
const SPENT: u64 = u64::MAX;

/// A count over a sliding window, in one word: the number of the latest step, and below it a count
/// for each step. It takes no lock, so accesses at the same moment may count as one.
#[derive(Debug, Default)]
pub struct Heat(AtomicU64);

impl Heat {
    /// Counts an access, and says whether that makes the entry hot.
    #[inline]
    pub fn touch(&self, now: impl FnOnce() -> Instant) -> bool {
        self.0.load(Relaxed) != SPENT && self.count(now()) >= HOT
    }

    /// Counts an access, and gives how many the window has.
    pub(super) fn count(&self, now: Instant) -> u64 {
        let (word, step) = (self.0.load(Relaxed), now.0 / STEP);
        if word == SPENT {
            return 0;
        }
        let age = step.saturating_sub(word >> (STEPS * COUNT_BITS)).min(STEPS);
        let counts = (word << (age * COUNT_BITS)) & COUNTS;
        let counts = counts + u64::from(counts & FULL < FULL);
        self.0.store((step << (STEPS * COUNT_BITS)) | counts, Relaxed);
        total(counts)
    }

    /// Whether the last access made it hot. If so it stops counting, and so being written to.
    pub fn take(&self) -> bool {
        let hot = |word| (word != SPENT && total(word) >= HOT).then_some(SPENT);
        self.0.fetch_update(Relaxed, Relaxed, hot).is_ok()
    }

    /// Counts from nothing again.
    pub fn clear(&self) {
        self.0.store(0, Relaxed);
    }
}

fn total(counts: u64) -> u64 {
    (0..STEPS).map(|step| (counts >> (step * COUNT_BITS)) & FULL).sum()
}
