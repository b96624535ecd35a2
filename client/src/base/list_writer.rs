//! Building a message's lists in the caller's buffer, since they are too large for a kernel's stack.

use super::Map;
use kinfs_proto::{encode, List, Wire};

/// Encodes the items of one list.
pub(crate) struct ListWriter<'a> {
    room: &'a mut [u8],
    len: usize,
    count: u32,
}

impl<'a> ListWriter<'a> {
    /// `N` writers, each with an equal part of `room`. The caller limits its lists to what fits.
    pub(crate) fn split<const N: usize>(room: &'a mut [u8]) -> [Self; N] {
        let mut parts = room.chunks_mut((room.len() / N).max(1));
        core::array::from_fn(|_| Self { room: parts.next().unwrap_or_default(), len: 0, count: 0 })
    }

    pub(crate) fn push(&mut self, item: &impl Wire<'a>) {
        if let Ok(len) = encode(item, self.room.get_mut(self.len..).unwrap_or_default()) {
            self.len += len;
            self.count += 1;
        }
    }

    pub(crate) fn finish<T: Wire<'a> + Copy>(self) -> List<'a, T> {
        List::encoded(self.count, self.room.get(..self.len).unwrap_or_default())
    }
}

/// Moves up to `most` entries of `map` into a list, each as the `item` that is made of it.
pub(crate) fn drain<'a, K: Default, V, T: Wire<'a> + Copy>(
    map: &mut impl Map<K, V>,
    most: usize,
    mut list: ListWriter<'a>,
    item: impl Fn(K, V) -> T,
) -> List<'a, T> {
    for (key, value) in core::iter::from_fn(|| map.pop_first()).take(most) {
        list.push(&item(key, value));
    }
    list.finish()
}
