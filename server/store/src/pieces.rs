//! Dividing a range of bytes among blocks of one size.

use std::ops::Range;

/// Each block of `size` that `len` bytes at `offset` touch: its number, and the range in it and in
/// the bytes.
pub fn pieces(
    size: u64,
    offset: u64,
    len: usize,
) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let end = offset + len as u64;
    (offset / size..if len == 0 { 0 } else { end.div_ceil(size) }).map(move |index| {
        let (start, stop) = (offset.max(index * size), end.min((index + 1) * size));
        let within = |base: u64| (start - base) as usize..(stop - base) as usize;
        (index, within(index * size), within(offset))
    })
}
