//! Checking a cached answer without the cache's lock.
//!
//! Every fact hashes to an invalidation counter, and losing trust in the fact raises that counter.
//! Facts with the same counter disturb each other, which costs a look at the cache and no message.

use super::{Memory, ServerClock};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use kinfs_proto::{limits::MAX_RANKS, meta::HeldName, Ino, Instant, PerRank, Rank};

const INDEX_BITS: u32 = 12;
const RANK_BITS: u32 = MAX_RANKS.ilog2();

/// A validity token: a counter's index, the value that the counter had, and the rank whose lease is
/// needed. It fits one word, to be stored atomically.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Token(pub u64);

impl Token {
    /// A token that is never valid.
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
    /// The fact that a directory has no names but those in its listing.
    Listing(Ino),
    Name(HeldName),
}

/// The part of a cache that is read without its lock.
pub struct Shared<M: Memory> {
    lease_ends: PerRank<AtomicU64>,
    /// When shared mappings are undone, which is somewhat before the lease ends.
    mapping_ends: PerRank<AtomicU64>,
    counters: M::Words,
    principal_epoch: AtomicU32,
    removed: AtomicU64,
    freed: AtomicU64,
    /// The clock that timestamps are taken from.
    pub clock: ServerClock,
}

impl<M: Memory> Shared<M> {
    /// How many counters can be used.
    pub const MAX: usize = 1 << INDEX_BITS;

    /// The shared part of a new cache, with these invalidation `counters`.
    pub fn new(counters: M::Words) -> Self {
        let (lease_ends, mapping_ends, principal_epoch, removed, freed, clock) = Default::default();
        Self { lease_ends, mapping_ends, counters, principal_epoch, removed, freed, clock }
    }

    /// Whether the answer that came with `token` may still be used.
    #[inline]
    pub fn is_valid(&self, token: Token, now: Instant) -> bool {
        // The lease first: a renewal follows the invalidations that were sent before it.
        self.is_leased(token.rank(), now)
            && self.token_at(token.index(), token.rank()) == Some(token)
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

    // A user of a grant counts itself and then checks its token, while a recall raises the counter and
    // then looks for users. Only sequential consistency ensures that one of them sees the other.
    #[inline]
    fn token_at(&self, index: usize, rank: Rank) -> Option<Token> {
        Some(Token::new(index, rank, self.counters.get(index)?.load(Ordering::SeqCst)))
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

    /// A token that is valid until `subject` is invalidated.
    pub(crate) fn token(&self, subject: Subject, rank: Rank) -> Token {
        self.token_at(self.index(subject), rank).unwrap_or(Token::NONE)
    }

    pub(crate) fn invalidate(&self, subject: Subject) {
        if let Some(counter) = self.counters.get(self.index(subject)) {
            counter.fetch_add(1, Ordering::SeqCst);
        }
    }

    pub(crate) fn invalidate_all(&self) {
        for counter in self.counters.iter() {
            counter.fetch_add(1, Ordering::SeqCst);
        }
    }

    /// A number that changes whenever a stored user or group may have been given another name.
    pub fn principal_epoch(&self) -> u32 {
        self.principal_epoch.load(Ordering::SeqCst)
    }

    pub(crate) fn outdate_principals(&self) {
        self.principal_epoch.fetch_add(1, Ordering::SeqCst);
        self.invalidate_all();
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
