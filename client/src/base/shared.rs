//! Checking a cached answer without the cache's lock.
//!
//! Every fact hashes to one of a fixed number of counters, and losing trust in the fact raises
//! that counter. Facts that share a counter disturb each other, which costs a look at the cache
//! and no message.

use crate::ServerClock;
use core::ops::Deref;
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use kinfs_proto::{limits::MAX_RANKS, meta::HeldName, Ino, Instant, PerRank, Rank};

const INDEX_BITS: u32 = 12;
const RANK_BITS: u32 = MAX_RANKS.ilog2();

/// A counter's index, the value that it had, and whose lease it needs. It fits one word, to be
/// stored atomically.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Token(pub u64);

impl Token {
    /// Never intact.
    pub const NONE: Self = Self(0);

    fn new(index: usize, rank: Rank, count: u64) -> Self {
        let high = (count.wrapping_add(1) << RANK_BITS) | u64::from(rank.number());
        Self((high << INDEX_BITS) | index as u64)
    }

    fn rank(self) -> Rank {
        Rank::from_bits(self.0 >> INDEX_BITS)
    }

    fn index(self) -> usize {
        (self.0 % (1 << INDEX_BITS)) as usize
    }
}

/// Something that is trusted, or not, as a whole.
#[derive(Clone, Copy)]
pub(crate) enum Subject {
    Access(Ino),
    Status(Ino),
    Grant(Ino),
    /// That a directory has no names but those in its listing.
    Listing(Ino),
    Name(HeldName),
}

/// The part of a cache that is read without its lock, and written only under it.
pub struct Shared<W> {
    lease_ends: PerRank<AtomicU64>,
    /// When shared mappings are undone, which is somewhat earlier.
    mapping_ends: PerRank<AtomicU64>,
    counters: W,
    principal_epoch: AtomicU32,
    /// The clock that timestamps are taken from.
    pub clock: ServerClock,
}

impl<W: Deref<Target = [AtomicU64]>> Shared<W> {
    /// How many counters can be used.
    pub const MAX: usize = 1 << INDEX_BITS;

    /// Seals on `counters`.
    pub fn new(counters: W) -> Self {
        let (lease_ends, mapping_ends, principal_epoch, clock) = Default::default();
        Self { lease_ends, mapping_ends, counters, principal_epoch, clock }
    }

    /// Whether the answer that came with `token` may still be used.
    #[inline]
    pub fn is_valid(&self, token: Token, now: Instant) -> bool {
        // The lease first: a renewal follows the invalidations that were sent before it.
        self.leased(token.rank(), now) && self.stamp_at(token.index(), token.rank()) == Some(token)
    }

    /// Like [`Self::is_valid`], for a page that is to stay mapped.
    pub fn is_valid_for_mapping(&self, token: Token, now: Instant) -> bool {
        now < self.mapping_end(token.rank()) && self.is_valid(token, now)
    }

    pub(crate) fn mapping_end(&self, rank: Rank) -> Instant {
        Instant(self.mapping_ends[rank].load(Ordering::Acquire))
    }

    #[inline]
    pub(crate) fn leased(&self, rank: Rank, now: Instant) -> bool {
        now < self.lease_end(rank)
    }

    #[inline]
    pub(crate) fn lease_end(&self, rank: Rank) -> Instant {
        Instant(self.lease_ends[rank].load(Ordering::Acquire))
    }

    pub(crate) fn set_lease_end(&self, rank: Rank, end: Instant, mapping_end: Instant) {
        self.mapping_ends[rank].store(mapping_end.0, Ordering::SeqCst);
        self.lease_ends[rank].store(end.0, Ordering::SeqCst);
    }

    #[inline]
    fn stamp_at(&self, index: usize, rank: Rank) -> Option<Token> {
        Some(Token::new(index, rank, self.counters.get(index)?.load(Ordering::Acquire)))
    }

    fn index(&self, subject: Subject) -> usize {
        let (ino, part) = match subject {
            Subject::Access(ino) => (ino, 0),
            Subject::Status(ino) => (ino, 1),
            Subject::Grant(ino) => (ino, 2),
            Subject::Listing(ino) => (ino, 3),
            Subject::Name(name) => (name.dir, name.hash.0),
        };
        // Fibonacci hashing spreads consecutive inode numbers evenly.
        let mixed = ((ino.0 << 2) ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (mixed >> (64 - INDEX_BITS)) as usize % self.counters.len().max(1)
    }

    /// A stamp for `subject` if it is `trusted`.
    pub(crate) fn token(&self, subject: Subject, rank: Rank, trusted: bool) -> Token {
        self.stamp_at(self.index(subject), rank).filter(|_| trusted).unwrap_or(Token::NONE)
    }

    pub(crate) fn spoil(&self, subject: Subject) {
        if let Some(counter) = self.counters.get(self.index(subject)) {
            counter.fetch_add(1, Ordering::SeqCst);
        }
    }

    /// Changes whenever a stored user or group may have been given another name.
    pub fn principal_epoch(&self) -> u32 {
        self.principal_epoch.load(Ordering::SeqCst)
    }

    pub(crate) fn outdate_principals(&self) {
        self.principal_epoch.fetch_add(1, Ordering::SeqCst);
        self.spoil_all();
    }

    pub(crate) fn spoil_all(&self) {
        for counter in self.counters.iter() {
            counter.fetch_add(1, Ordering::SeqCst);
        }
    }
}
