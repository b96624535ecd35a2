//! Where a file's bytes lie among its objects.

use super::Result;
use crate::pieces::pieces;
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use std::ops::Range;

/// An object's place in its file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Index(pub u64);

impl Index {
    pub const FIRST: Self = Self(0);
    pub const ALL: Range<u64> = 0..OBJECT_SIZE;
    /// The index after the last object of the largest file.
    pub const END: Self = Self(MAX_FILE_SIZE / OBJECT_SIZE + 1);

    /// The object that has the byte at `offset`.
    pub fn at(offset: u64) -> Self {
        Self(offset / OBJECT_SIZE)
    }

    /// The offset of the object's first byte.
    pub fn start(self) -> u64 {
        self.0 * OBJECT_SIZE
    }

    /// The part of the file's `range` that is in this object, counted from the object's start.
    pub fn part(self, range: &Range<u64>) -> Range<u64> {
        let within = |offset: u64| offset.saturating_sub(self.start()).min(OBJECT_SIZE);
        within(range.start)..within(range.end)
    }
}

/// The objects that `range` touches.
pub fn spanned(range: &Range<u64>) -> impl Iterator<Item = Index> + use<> {
    let end = if range.is_empty() { 0 } else { range.end.div_ceil(OBJECT_SIZE) };
    (Index::at(range.start).0..end).map(Index)
}

/// Splits `len` bytes at `offset`: each object, the offset in it, and the part of the bytes.
pub fn split(offset: u64, len: usize) -> impl Iterator<Item = (Index, u64, Range<usize>)> {
    pieces(OBJECT_SIZE, offset, len)
        .map(|(at, inside, part)| (Index(at), inside.start as u64, part))
}

/// Fills the start of `buffer`, and says how much. `read` does the same within one object, and what
/// it leaves out before a later object's bytes becomes zeros.
pub fn read_across(
    offset: u64,
    buffer: &mut [u8],
    mut read: impl FnMut(Index, u64, &mut [u8]) -> Result<usize>,
) -> Result<usize> {
    let mut filled = 0;
    for (index, start, part) in split(offset, buffer.len()) {
        let len = read(index, start, &mut buffer[part.clone()])?;
        if len > 0 {
            buffer[filled..part.start].fill(0);
            filled = part.start + len;
        }
    }
    Ok(filled)
}
