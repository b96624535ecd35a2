//! Invalidation counters, and the validity tokens that are checked against them.
//!
//! Every fact hashes to a counter, and losing trust in the fact raises that counter. Facts with the same
//! counter disturb each other, which costs a look at the cache and no message. To keep that rare, a
//! larger table takes over when the cache has more inodes and names than counters. A token names its
//! table, and every table stays until the mount ends, so a reader needs no lock.

use super::{CounterTable, Memory, OutOfMemory};
use core::ops::RangeInclusive;
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use kinfs_proto::limits::{MAX_COUNTERS, MAX_RANKS};
use kinfs_proto::{meta::HeldName, Ino, Rank};

/// How many times larger each table is than the one before.
const GROWTH: usize = 4;
/// Enough places to grow from one counter to the most. The first stays empty, for [`Token::NONE`].
const TABLES: usize = 16;
const _: () = assert!(GROWTH.pow(TABLES as u32 - 2) >= MAX_COUNTERS);

// A token's fields, from the lowest bit: the index, the table, the rank, and the low bits of the count.
const TABLE_SHIFT: u32 = MAX_COUNTERS.ilog2();
const RANK_SHIFT: u32 = TABLE_SHIFT + TABLES.ilog2();
const COUNT_SHIFT: u32 = RANK_SHIFT + MAX_RANKS.ilog2();

/// A validity token: which counter stands for an answer, the value that the counter had, and the rank
/// whose lease is needed. It fits one word, to be stored atomically.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Token(pub u64);

impl Token {
    /// A token that is never valid.
    pub const NONE: Self = Self(0);

    pub(super) fn rank(self) -> Rank {
        Rank::from_bits(self.0 >> RANK_SHIFT)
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

impl Subject {
    /// The index of this subject's counter in a table of `len`.
    fn index(self, len: usize) -> usize {
        let (ino, part) = match self {
            Self::Access(ino) => (ino, 0),
            Self::Status(ino) => (ino, 1),
            Self::Grant(ino) => (ino, 2),
            Self::Listing(ino) => (ino, 3),
            Self::Name(name) => (name.dir, name.hash.0),
        };
        // Fibonacci hashing spreads consecutive inode numbers evenly, in its high bits.
        let mixed = ((ino.0 << 2) ^ part).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        (((mixed >> 32) * len as u64) >> 32) as usize
    }
}

/// The tables of counters. Only [`Self::is_unchanged`] and [`Self::len`] run without the cache's lock.
///
/// A user of a grant counts itself and then checks its token, while a recall raises the counter and then
/// looks for users. Counters are sequentially consistent, so that one of the two sees the other.
pub(super) struct Counters<M: Memory> {
    tables: [M::Counters; TABLES],
    /// The table that new tokens come from.
    current: AtomicUsize,
    /// The size of the cache above which a larger table is tried.
    grow_above: AtomicUsize,
    most: usize,
}

impl<M: Memory> Counters<M> {
    pub(super) fn new(sizes: RangeInclusive<usize>) -> Result<Self, OutOfMemory> {
        let most = (*sizes.end()).clamp(1, MAX_COUNTERS);
        let (tables, current, grow_above) = Default::default();
        let counters = Self { tables, current, grow_above, most };
        counters.replace_table((*sizes.start()).min(most).max(1)).map(|()| counters)
    }

    #[inline]
    fn table(&self, number: usize) -> &[AtomicU64] {
        self.tables.get(number).map_or(&[], CounterTable::counters)
    }

    fn current(&self) -> usize {
        self.current.load(Ordering::Relaxed)
    }

    pub(super) fn len(&self) -> usize {
        self.table(self.current()).len()
    }

    #[inline]
    pub(super) fn is_unchanged(&self, Token(word): Token) -> bool {
        let table = self.table((word >> TABLE_SHIFT) as usize % TABLES);
        let count = table.get(word as usize % MAX_COUNTERS).map(|it| it.load(Ordering::SeqCst));
        count.is_some_and(|count| (count << COUNT_SHIFT) >> COUNT_SHIFT == word >> COUNT_SHIFT)
    }

    pub(super) fn token(&self, subject: Subject, rank: Rank) -> Token {
        let (number, table) = (self.current(), self.table(self.current()));
        let index = subject.index(table.len());
        let place =
            (u64::from(rank.number()) << RANK_SHIFT) | ((number << TABLE_SHIFT) | index) as u64;
        let count = table.get(index).map(|counter| counter.load(Ordering::SeqCst));
        count.map_or(Token::NONE, |count| Token((count << COUNT_SHIFT) | place))
    }

    pub(super) fn raise(&self, subject: Subject) {
        let table = self.table(self.current());
        if let Some(counter) = table.get(subject.index(table.len())) {
            counter.fetch_add(1, Ordering::SeqCst);
        }
    }

    pub(super) fn raise_all(&self) {
        for counter in self.table(self.current()) {
            counter.fetch_add(1, Ordering::SeqCst);
        }
    }

    /// Moves to a larger table if the cache has outgrown this one with its `entries`.
    pub(super) fn fit(&self, entries: usize) {
        if entries > self.grow_above.load(Ordering::Relaxed) {
            let len = (self.len() * GROWTH).min(self.most);
            // Without memory the old table serves, until the cache has doubled.
            if self.replace_table(len).is_err() {
                self.grow_above.store(entries.saturating_mul(2), Ordering::Relaxed);
            }
        }
    }

    fn replace_table(&self, len: usize) -> Result<(), OutOfMemory> {
        let next = self.current() + 1;
        self.tables.get(next).ok_or(OutOfMemory)?.allocate(len)?;
        // No invalidation will reach the old table, so none of its tokens may stay valid.
        self.raise_all();
        self.current.store(next, Ordering::Relaxed);
        self.grow_above.store(if len < self.most { len } else { usize::MAX }, Ordering::Relaxed);
        Ok(())
    }
}
