//! Random values of the types that messages are made of, and random damage.

use kinfs_proto::meta::Rights;
use kinfs_proto::{Flags, List, Name, Rank, Time, Wire};

pub struct Gen(fastrand::Rng);

impl Gen {
    pub fn new(seed: u64) -> Self {
        Self(fastrand::Rng::with_seed(seed))
    }

    pub fn below(&mut self, bound: usize) -> usize {
        self.0.usize(..bound)
    }

    fn many<T: Arbitrary>(&mut self, most: usize) -> &'static [T] {
        (0..self.below(most + 1)).map(|_| T::arbitrary(self)).collect::<Vec<_>>().leak()
    }

    /// `bytes` with some of them changed, added or removed, or with all but the first replaced.
    pub fn damage(&mut self, bytes: &[u8]) -> Vec<u8> {
        let (mut bytes, at) = (bytes.to_vec(), self.below(bytes.len()));
        match self.below(6) {
            0 => bytes[at] ^= 1 << self.below(8),
            1 => bytes[at] = self.0.u8(..),
            // A huge length or count.
            2 => bytes.iter_mut().skip(at).take(4).for_each(|byte| *byte = u8::MAX),
            3 => bytes.insert(at, self.0.u8(..)),
            4 => _ = bytes.remove(at),
            _ => _ = bytes.splice(self.below(2).., self.many::<u8>(64).iter().copied()),
        }
        bytes
    }
}

pub trait Arbitrary: 'static {
    fn arbitrary(gen: &mut Gen) -> Self;
}

macro_rules! numbers {
    ($($type:ident)*) => {$(
        impl Arbitrary for $type {
            fn arbitrary(gen: &mut Gen) -> Self {
                [0, 1, Self::MIN, Self::MAX, gen.0.$type(..), gen.0.$type(..)][gen.below(6)]
            }
        }
    )*};
}

numbers!(u8 u16 u32 u64 i64);

impl Arbitrary for bool {
    fn arbitrary(gen: &mut Gen) -> Self {
        gen.0.bool()
    }
}

impl<const N: usize> Arbitrary for [u8; N] {
    fn arbitrary(gen: &mut Gen) -> Self {
        std::array::from_fn(|_| gen.0.u8(..))
    }
}

impl<T: Arbitrary> Arbitrary for Option<T> {
    fn arbitrary(gen: &mut Gen) -> Self {
        gen.0.bool().then(|| T::arbitrary(gen))
    }
}

impl Arbitrary for &'static [u8] {
    fn arbitrary(gen: &mut Gen) -> Self {
        gen.many(12)
    }
}

impl Arbitrary for &'static str {
    fn arbitrary(gen: &mut Gen) -> Self {
        (0..gen.below(6)).map(|_| gen.0.char(..)).collect::<String>().leak()
    }
}

impl<T: Arbitrary + Wire<'static> + Copy> Arbitrary for List<'static, T> {
    fn arbitrary(gen: &mut Gen) -> Self {
        List::new(gen.many(3))
    }
}

impl Arbitrary for Name<'static> {
    fn arbitrary(gen: &mut Gen) -> Self {
        let len = [1, 2, 9, 255][gen.below(4)];
        Name::new((0..len).map(|_| gen.0.u8(b'0'..)).collect::<Vec<_>>().leak()).unwrap()
    }
}

impl Arbitrary for Time {
    fn arbitrary(gen: &mut Gen) -> Self {
        Self { secs: i64::arbitrary(gen), nanos: u32::arbitrary(gen) % 1_000_000_000 }
    }
}

impl Arbitrary for Rank {
    fn arbitrary(gen: &mut Gen) -> Self {
        Self::from_bits(gen.0.u64(..))
    }
}

impl Arbitrary for Rights {
    fn arbitrary(gen: &mut Gen) -> Self {
        let each = [Self::ACCESS, Self::STATUS, Self::LISTING].into_iter();
        each.filter(|_| gen.0.bool()).fold(Self::NONE, |all, right| all | right)
    }
}

impl Arbitrary for Flags {
    fn arbitrary(gen: &mut Gen) -> Self {
        [Self::NONE, Self::IMMUTABLE, Self::APPEND, Self::ALL][gen.below(4)]
    }
}
