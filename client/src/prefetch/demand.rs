//! How one directory is being used, and what may be spent on fetching from it.
//!
//! Each directory has a credit, in entries. Fetching ahead spends it, and so does an invalidation
//! soon afterwards. Each use of what was brought earns about what a round trip is worth, and each
//! miss a little. So prefetch keeps going while it saves time, and otherwise costs a few percent.

use super::heat::{Heat, WINDOW};
use super::Program;
use kinfs_proto::Instant;

pub(super) const FIRST_CREDIT: i32 = 1024;
const MOST_CREDIT: i32 = 4096;
/// A debt also shrinks by this much each second.
const FORGIVEN: i32 = 64;
/// What a request costs, and what an entry earns that saves one.
pub(super) const ROUND_TRIP: i32 = 32;
/// The first credit for reading inline files ahead, in bytes.
const FIRST_BYTES: usize = 48 << 10;

#[derive(Default)]
pub(super) struct Demand {
    pub(super) misses: Heat,
    pub(super) reads: Heat,
    pub(super) credit: i32,
    /// The credit for reading inline files ahead.
    pub(super) bytes: usize,
    /// When the directory was last prefetched from.
    pub(super) fetched: Option<Instant>,
    /// When the debt was last looked at.
    reviewed: Instant,
    /// The program that last needed something from the directory.
    pub(super) program: Option<Program>,
    /// How many prefetched entries have been used.
    pub(super) used: u64,
}

impl Demand {
    pub(super) fn new(now: Instant) -> Self {
        Self { credit: FIRST_CREDIT, bytes: FIRST_BYTES, reviewed: now, ..Self::default() }
    }

    pub(super) fn earn(&mut self, entries: i32) {
        self.credit = self.credit.saturating_add(entries).clamp(-MOST_CREDIT, MOST_CREDIT);
    }

    pub(super) fn fetched_lately(&self, now: Instant) -> bool {
        self.fetched.is_some_and(|fetched| now.since(fetched) < WINDOW)
    }

    /// Pays for a request, if there is credit.
    pub(super) fn spend(&mut self, now: Instant) -> bool {
        let seconds = now.since(self.reviewed).as_secs().min(MOST_CREDIT as u64) as i32;
        if seconds > 0 {
            self.earn((seconds * FORGIVEN).min(FIRST_CREDIT - self.credit).max(0));
            self.reviewed = now;
        }
        if self.credit <= 0 {
            return false;
        }
        self.earn(-ROUND_TRIP);
        self.misses.clear();
        self.fetched = Some(now);
        true
    }
}
