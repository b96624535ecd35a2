//! A sequence that needs no allocation on either side.

use crate::{Malformed, Reader, Wire, Writer};
use core::fmt;

/// The sender's slice, or a view of received bytes whose items have all been checked.
#[derive(Clone, Copy)]
pub struct List<'a, T> {
    items: &'a [T],
    encoded: Reader<'a>,
    encoded_count: u32,
}

impl<'a, T: Wire<'a> + Copy> List<'a, T> {
    /// A list of `items`.
    pub const fn new(items: &'a [T]) -> Self {
        Self { items, encoded: Reader(&[]), encoded_count: 0 }
    }

    /// A list of the `count` items whose encodings make up `bytes`.
    pub const fn encoded(count: u32, bytes: &'a [u8]) -> Self {
        Self { items: &[], encoded: Reader(bytes), encoded_count: count }
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.items.len().saturating_add(self.encoded_count as usize)
    }

    /// Whether there is no item.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The items, in order.
    pub fn iter(&self) -> impl Iterator<Item = T> + use<'a, T> {
        let mut input = self.encoded;
        let decoded = (0..self.encoded_count).map_while(move |_| T::take(&mut input).ok());
        self.items.iter().copied().chain(decoded)
    }
}

impl<'a, T: Wire<'a> + Copy> Default for List<'a, T> {
    fn default() -> Self {
        Self::new(&[])
    }
}

impl<'a, T: Wire<'a> + Copy> Wire<'a> for List<'a, T> {
    fn put(&self, out: &mut Writer<'_>) {
        out.count(self.len());
        self.items.iter().for_each(|item| item.put(out));
        out.bytes(self.encoded.0);
    }

    // No item is empty, so the input's length bounds the loop whatever the count claims.
    fn take(input: &mut Reader<'a>) -> Result<Self, Malformed> {
        let encoded_count = u32::take(input)?;
        let mut start = *input;
        for _ in 0..encoded_count {
            T::take(input)?;
        }
        let encoded = Reader(start.bytes(start.0.len().saturating_sub(input.0.len()))?);
        Ok(Self { items: &[], encoded, encoded_count })
    }
}

impl<'a, T: Wire<'a> + Copy + PartialEq> PartialEq for List<'a, T> {
    fn eq(&self, other: &Self) -> bool {
        self.iter().eq(other.iter())
    }
}

impl<'a, T: Wire<'a> + Copy + fmt::Debug> fmt::Debug for List<'a, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.iter()).finish()
    }
}
