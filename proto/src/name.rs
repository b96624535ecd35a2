//! Names in directories, and the hash that orders them.

use crate::limits::MAX_NAME;
use crate::{Malformed, Reader, Wire, Writer};
use core::{fmt, hash::Hasher};

/// One path component: 1 to [`MAX_NAME`] bytes, without `/` or NUL, and neither `.` nor `..`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Name<'a>(&'a [u8]);

impl<'a> Name<'a> {
    /// Checks `bytes`.
    pub fn new(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let valid = !matches!(bytes, b"" | b"." | b"..")
            && bytes.len() <= MAX_NAME
            && bytes.iter().all(|&byte| byte != b'/' && byte != 0);
        valid.then_some(Self(bytes)).ok_or(Malformed)
    }

    /// The bytes.
    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }
}

impl fmt::Debug for Name<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.escape_ascii())
    }
}

impl<'a> Wire<'a> for Name<'a> {
    fn put(&self, out: &mut Writer<'_>) {
        (self.0.len() as u8).put(out);
        out.bytes(self.0);
    }

    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        let len = u8::take(input)?;
        Self::new(input.bytes(len.into())?)
    }
}

wire_newtype! {
    /// A name's place in its directory, and its `readdir` offset.
    ///
    /// The server refuses a name whose hash another name in that directory has, so a hash stands
    /// for one entry.
    pub struct NameHash(u64);
}

impl NameHash {
    /// The lowest hash. The offsets below it are those of `.` and `..`.
    pub const FIRST: Self = Self(2);
    /// A place above every hash.
    pub const END: Self = Self(i64::MAX as u64);

    /// The place just after this hash.
    pub const fn next(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

wire_struct! {
    /// A file system's random key for hashing names, so that users cannot craft collisions.
    #[derive(Default)]
    pub struct HashKey {
        /// The first half.
        pub k0: u64,
        /// The second half.
        pub k1: u64,
    }
}

impl HashKey {
    /// SipHash-2-4 of `bytes`.
    // Deprecated in favour of a hasher whose algorithm may change, which a stored hash must not.
    #[allow(deprecated)]
    pub fn digest(&self, bytes: &[u8]) -> u64 {
        let mut hasher = core::hash::SipHasher::new_with_keys(self.k0, self.k1);
        hasher.write(bytes);
        hasher.finish()
    }

    /// Where `name` belongs.
    pub fn hash(&self, name: Name<'_>) -> NameHash {
        NameHash((self.digest(name.0) >> 1).clamp(NameHash::FIRST.0, NameHash::END.0 - 1))
    }
}
