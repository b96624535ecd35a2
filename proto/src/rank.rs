//! Several metadata servers, each with its own part of the tree.

use crate::limits::MAX_RANKS;
use crate::{Malformed, Reader, Wire, Writer};
use core::ops::{Index, IndexMut};

/// One of the active metadata servers. It is below [`MAX_RANKS`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Rank(u8);

impl Rank {
    /// The root's rank has all that is not pinned to another, and the names of users and groups.
    pub const ROOT: Self = Self(0);

    /// The rank of that `number`, if there can be one.
    pub fn new(number: u8) -> Option<Self> {
        (usize::from(number) < MAX_RANKS).then_some(Self(number))
    }

    /// The rank in the low bits of `word`.
    pub const fn from_bits(word: u64) -> Self {
        Self((word % MAX_RANKS as u64) as u8)
    }

    /// The rank's number.
    pub const fn number(self) -> u8 {
        self.0
    }
}

impl core::fmt::Display for Rank {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        write!(f, "rank {}", self.0)
    }
}

impl<'a> Wire<'a> for Rank {
    fn put(&self, out: &mut Writer<'_>) {
        self.0.put(out);
    }

    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        Self::new(u8::take(input)?).ok_or(Malformed)
    }
}

wire_newtype! {
    /// A set of ranks, one bit each.
    pub struct Ranks(u16);
}

const _: () = assert!(MAX_RANKS == u16::BITS as usize);

impl Ranks {
    /// This set and `rank`.
    pub const fn with(self, rank: Rank) -> Self {
        Self(self.0 | (1 << rank.0))
    }

    /// Whether `rank` is in the set.
    pub const fn contains(self, rank: Rank) -> bool {
        self.0 & (1 << rank.0) != 0
    }

    /// The members of the set, lowest first.
    pub fn iter(self) -> impl Iterator<Item = Rank> {
        let mut left = self.0;
        core::iter::from_fn(move || {
            let lowest = Rank::new(left.trailing_zeros() as u8)?;
            left &= left - 1;
            Some(lowest)
        })
    }
}

impl FromIterator<Rank> for Ranks {
    fn from_iter<I: IntoIterator<Item = Rank>>(ranks: I) -> Self {
        ranks.into_iter().fold(Self::default(), Self::with)
    }
}

/// One value for each rank that there can be.
#[derive(Default)]
pub struct PerRank<T>([T; MAX_RANKS]);

// A rank is below the array's length.
#[allow(clippy::indexing_slicing)]
impl<T> Index<Rank> for PerRank<T> {
    type Output = T;

    #[inline]
    fn index(&self, rank: Rank) -> &T {
        &self.0[usize::from(rank.0) % MAX_RANKS]
    }
}

#[allow(clippy::indexing_slicing)]
impl<T> IndexMut<Rank> for PerRank<T> {
    fn index_mut(&mut self, rank: Rank) -> &mut T {
        &mut self.0[usize::from(rank.0) % MAX_RANKS]
    }
}
