//! The encoding: little-endian numbers of fixed width, and a 32-bit length before anything else.
//!
//! A type may gain fields in later releases, as [`crate::Tail`] describes.

/// The bytes are not a value of the expected type, or a value does not fit its buffer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

impl core::fmt::Display for Malformed {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        f.write_str("malformed message")
    }
}

impl core::error::Error for Malformed {}

/// A type with an encoding. Decoded values may borrow from the input for `'a`.
pub trait Wire<'a>: Sized {
    /// Appends the encoding.
    fn put(&self, out: &mut Writer<'_>);

    /// Consumes one value, checking all of its invariants.
    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed>;
}

/// Fills a buffer, and goes on counting past its end.
pub struct Writer<'b> {
    buffer: &'b mut [u8],
    len: usize,
}

impl Writer<'_> {
    /// Counts the bytes that `write` appends.
    #[inline]
    pub(crate) fn measure(write: impl FnOnce(&mut Writer<'_>)) -> usize {
        let mut out = Writer { buffer: &mut [], len: 0 };
        write(&mut out);
        out.len
    }

    /// Appends bytes as they are.
    pub fn bytes(&mut self, bytes: &[u8]) {
        let end = self.len.saturating_add(bytes.len());
        if let Some(room) = self.buffer.get_mut(self.len..end) {
            room.copy_from_slice(bytes);
        }
        self.len = end;
    }

    /// Appends a length or a count. One that does not fit exceeds every limit.
    pub(crate) fn count(&mut self, count: usize) {
        u32::try_from(count).unwrap_or(u32::MAX).put(self);
    }
}

/// The input that is still to be decoded.
#[derive(Clone, Copy, Debug)]
pub struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    /// Consumes `len` bytes.
    pub fn bytes(&mut self, len: usize) -> Result<&'a [u8], Malformed> {
        let (taken, rest) = self.0.split_at_checked(len).ok_or(Malformed)?;
        self.0 = rest;
        Ok(taken)
    }
}

/// The size of `value`'s encoding.
pub fn encoded_len<'a>(value: &impl Wire<'a>) -> usize {
    Writer::measure(|out| value.put(out))
}

/// Encodes `value` at the start of `buffer`, and returns its size.
pub fn encode<'a>(value: &impl Wire<'a>, buffer: &mut [u8]) -> Result<usize, Malformed> {
    let mut out = Writer { buffer, len: 0 };
    value.put(&mut out);
    (out.len <= out.buffer.len()).then_some(out.len).ok_or(Malformed)
}

/// Decodes the one value that `bytes` holds.
pub fn decode<'a, T: Wire<'a>>(bytes: &'a [u8]) -> Result<T, Malformed> {
    let mut input = Reader(bytes);
    let value = T::take(&mut input)?;
    input.0.is_empty().then_some(value).ok_or(Malformed)
}

/// Decodes the value that `bytes` starts with.
pub fn decode_prefix<'a, T: Wire<'a>>(bytes: &'a [u8]) -> Result<T, Malformed> {
    T::take(&mut Reader(bytes))
}

macro_rules! numbers {
    ($($type:ty)*) => {$(
        impl<'a> Wire<'a> for $type {
            fn put(&self, out: &mut Writer<'_>) {
                out.bytes(&self.to_le_bytes());
            }

            fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
                Wire::take(input).map(Self::from_le_bytes)
            }
        }
    )*};
}

numbers!(u8 u16 u32 u64 i64);

impl<'a, const N: usize> Wire<'a> for [u8; N] {
    fn put(&self, out: &mut Writer<'_>) {
        out.bytes(self);
    }

    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        input.bytes(N)?.try_into().map_err(|_| Malformed)
    }
}

impl<'a> Wire<'a> for bool {
    fn put(&self, out: &mut Writer<'_>) {
        u8::from(*self).put(out);
    }

    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        match u8::take(input)? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Malformed),
        }
    }
}

impl<'a, T: Wire<'a>> Wire<'a> for Option<T> {
    fn put(&self, out: &mut Writer<'_>) {
        self.is_some().put(out);
        if let Some(value) = self {
            value.put(out);
        }
    }

    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        bool::take(input)?.then(|| T::take(input)).transpose()
    }
}

impl<'a> Wire<'a> for &'a [u8] {
    fn put(&self, out: &mut Writer<'_>) {
        out.count(self.len());
        out.bytes(self);
    }

    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        let len = u32::take(input)?;
        input.bytes(len as usize)
    }
}

impl<'a> Wire<'a> for &'a str {
    fn put(&self, out: &mut Writer<'_>) {
        self.as_bytes().put(out);
    }

    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        core::str::from_utf8(Wire::take(input)?).map_err(|_| Malformed)
    }
}
