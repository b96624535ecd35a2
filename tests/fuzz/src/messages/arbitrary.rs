//! The fields of messages, from the fuzzer's choices. Most are small, so that one message names
//! what another has made. The codec's tests put them together, and see that no variant is missing.

use kinfs_fuzz::Choices;
use kinfs_proto::limits::{MAX_FILE_SIZE, MAX_INLINE, MAX_XATTR_VALUE};
use kinfs_proto::meta::Rights;
use kinfs_proto::{to_vec, Flags, HashKey, List, Name, Rank, Time, Wire};
use std::any::Any;
use std::ops::{Deref, DerefMut};

pub const KEY: HashKey = HashKey { k0: 1, k1: 2 };
const NAMES: [&[u8]; 5] = [b"a", b"b", b"c", b"d", &[b'e'; 255]];
const TEXTS: [&[u8]; 10] = [
    b"",
    b"a",
    b"a/b",
    b"user.a",
    b"trusted.a",
    b"security.capability",
    b"system.posix_acl_access",
    b"system.posix_acl_default",
    &[1; MAX_INLINE],
    &[1; MAX_XATTR_VALUE],
];

pub struct Gen<'a> {
    choices: Choices<'a>,
    /// What the message that is being made borrows.
    lent: Vec<Box<dyn Any>>,
}

impl<'a> Deref for Gen<'a> {
    type Target = Choices<'a>;

    fn deref(&self) -> &Choices<'a> {
        &self.choices
    }
}

impl DerefMut for Gen<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.choices
    }
}

impl<'a> Gen<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { choices: Choices(bytes), lent: Vec::new() }
    }

    /// A `T`, encoded, and now and then with a byte changed.
    pub fn message<T: Arbitrary + Wire<'static>>(&mut self) -> Vec<u8> {
        let mut bytes = to_vec(&T::arbitrary(self));
        self.lent.clear();
        if self.byte() >= 250 {
            let at = self.below(bytes.len());
            bytes[at] = self.byte();
        }
        bytes
    }

    pub fn name(&mut self) -> Name<'static> {
        Name::new(self.pick(&NAMES)).unwrap()
    }

    pub fn number(&mut self) -> u64 {
        match self.byte() {
            small @ ..160 => (small % 8).into(),
            larger @ ..224 => (larger - 160).into(),
            224..232 => KEY.hash(self.name()).0,
            232..252 => {
                let edge = self.pick(&[0, 0o777, 4096, MAX_INLINE as u64, 1 << 32, MAX_FILE_SIZE]);
                edge.wrapping_add_signed(self.pick(&[0, -1, 1]))
            }
            _ => u64::from_le_bytes(self.array()),
        }
    }

    #[allow(unsafe_code)]
    fn lend<T: 'static>(&mut self, items: Vec<T>) -> &'static [T] {
        let lent = std::ptr::from_ref(&items[..]);
        self.lent.push(Box::new(items));
        // SAFETY: Only `message` makes values that borrow, and it is done with its value before it
        // frees these. Leaking them instead would use up the memory within minutes.
        unsafe { &*lent }
    }
}

pub trait Arbitrary: 'static {
    fn arbitrary(gen: &mut Gen) -> Self;
}

macro_rules! arbitrary {
    ($($type:ty: |$gen:ident| $value:expr;)*) => {$(
        impl Arbitrary for $type {
            fn arbitrary($gen: &mut Gen) -> Self {
                $value
            }
        }
    )*};
}

arbitrary! {
    bool: |gen| gen.below(2) == 1;
    u8: |gen| gen.byte();
    u16: |gen| gen.number() as Self;
    u32: |gen| gen.number() as Self;
    u64: |gen| gen.number();
    Name<'static>: |gen| gen.name();
    Time: |gen| Self { secs: gen.number() as i64, nanos: 0 };
    Flags: |gen| gen.pick(&[Self::NONE, Self::NONE, Self::IMMUTABLE, Self::APPEND, Self::ALL]);
    Rights: |gen| kinfs_proto::decode(&[gen.byte() % 8]).unwrap();
    &'static str: |gen| gen.pick(&["", "a"]);
    &'static [u8]: |gen| match TEXTS.get(gen.below(TEXTS.len() + 1)) {
        Some(text) => text,
        None => {
            let bytes = gen.bytes().to_vec();
            gen.lend(bytes)
        }
    };
}

impl<const N: usize> Arbitrary for [u8; N] {
    fn arbitrary(gen: &mut Gen) -> Self {
        [gen.byte(); N]
    }
}

impl<T: Arbitrary> Arbitrary for Option<T> {
    fn arbitrary(gen: &mut Gen) -> Self {
        bool::arbitrary(gen).then(|| T::arbitrary(gen))
    }
}

impl<T: Arbitrary + Wire<'static> + Copy> Arbitrary for List<'static, T> {
    fn arbitrary(gen: &mut Gen) -> Self {
        let items = (0..gen.below(5)).map(|_| T::arbitrary(gen)).collect();
        List::new(gen.lend(items))
    }
}

impl Arbitrary for Rank {
    fn arbitrary(gen: &mut Gen) -> Self {
        Self::from_bits(u8::arbitrary(gen).into())
    }
}
