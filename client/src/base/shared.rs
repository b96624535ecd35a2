//! Checking a cached answer without the cache's lock.

use super::counters::{Counters, Subject, Token};
use super::{Memory, OutOfMemory, ServerClock, Space};
use core::ops::RangeInclusive;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use kinfs_proto::{Instant, PerRank, Rank};

/// The part of a cache that is read without its lock.
pub struct Shared<M: Memory> {
    lease_ends: PerRank<AtomicU64>,
    /// When shared mappings are undone, which is somewhat before the lease ends.
    mapping_ends: PerRank<AtomicU64>,
    counters: Counters<M>,
    space: PerRank<Space>,
    principal_epoch: AtomicU32,
    removed: AtomicU64,
    freed: AtomicU64,
    /// The clock that timestamps are taken from.
    pub clock: ServerClock,
}

impl<M: Memory> Shared<M> {
    /// The shared part of a new cache. The number of its invalidation `counters` starts at the low end
    /// of that range, and grows with the cache up to the high end.
    pub fn new(counters: RangeInclusive<usize>) -> Result<Self, OutOfMemory> {
        let counters = Counters::new(counters)?;
        let (lease_ends, mapping_ends, principal_epoch, removed, freed, clock) = Default::default();
        let space = PerRank::default();
        Ok(Self {
            lease_ends,
            mapping_ends,
            counters,
            space,
            principal_epoch,
            removed,
            freed,
            clock,
        })
    }

    /// How many invalidation counters are in use.
    pub fn counters(&self) -> usize {
        self.counters.len()
    }

    /// The cache has this many inodes and names. That may invalidate every token.
    pub(crate) fn fit_counters(&self, entries: usize) {
        self.counters.fit(entries);
    }

    /// Whether the answer that came with `token` may still be used.
    #[inline]
    pub fn is_valid(&self, token: Token, now: Instant) -> bool {
        // The lease first: a renewal follows the invalidations that were sent before it.
        self.is_leased(token.rank(), now) && self.counters.is_unchanged(token)
    }

    /// Like [`Self::is_valid`], for a page that is to stay mapped.
    pub fn is_valid_for_mapping(&self, token: Token, now: Instant) -> bool {
        self.may_map(token.rank(), now) && self.is_valid(token, now)
    }

    pub(crate) fn may_map(&self, rank: Rank, now: Instant) -> bool {
        now < Instant(self.mapping_ends[rank].load(Ordering::Acquire))
    }

    #[inline]
    pub(crate) fn is_leased(&self, rank: Rank, now: Instant) -> bool {
        now < Instant(self.lease_ends[rank].load(Ordering::Acquire))
    }

    pub(crate) fn set_lease_end(&self, rank: Rank, end: Instant, mapping_end: Instant) {
        self.mapping_ends[rank].store(mapping_end.0, Ordering::SeqCst);
        self.lease_ends[rank].store(end.0, Ordering::SeqCst);
    }

    /// A token that is valid until `subject` is invalidated.
    pub(crate) fn token(&self, subject: Subject, rank: Rank) -> Token {
        self.counters.token(subject, rank)
    }

    pub(crate) fn invalidate(&self, subject: Subject) {
        self.counters.raise(subject);
    }

    pub(crate) fn invalidate_all(&self) {
        self.counters.raise_all();
    }

    /// A number that changes whenever a stored user or group may have been given another name.
    pub fn principal_epoch(&self) -> u32 {
        self.principal_epoch.load(Ordering::SeqCst)
    }

    pub(crate) fn outdate_principals(&self) {
        self.principal_epoch.fetch_add(1, Ordering::SeqCst);
        self.invalidate_all();
    }

    /// The space that `rank` has promised.
    pub fn space(&self, rank: Rank) -> &Space {
        &self.space[rank]
    }

    /// The bytes of all the removed files that have been evicted.
    pub fn removed(&self) -> u64 {
        self.removed.load(Ordering::Acquire)
    }

    /// Adds to [`Self::removed`]. The caller has the cache's lock.
    pub(crate) fn count_removed(&self, bytes: u64) {
        self.removed.store(self.removed().saturating_add(bytes), Ordering::Release);
    }

    /// Records that the first `bytes` of [`Self::removed`] have been freed.
    pub fn freed(&self, bytes: u64) {
        self.freed.fetch_max(bytes, Ordering::AcqRel);
    }

    /// The bytes of removed files that the I/O server may not have freed yet.
    pub fn unfreed(&self) -> u64 {
        self.removed().saturating_sub(self.freed.load(Ordering::Acquire))
    }
}
