//! What a file's head says of one object.

use super::blocks::Blocks;
use std::ops::Range;

#[derive(Clone, Copy, PartialEq)]
pub struct Entry {
    /// The blocks that count as the file's.
    pub blocks: Blocks,
    /// The blocks that take up space. A block that has only been allocated takes none.
    pub written: Blocks,
    /// The object is at least this long at every instant, unless it is damaged. So this rises after
    /// a write, and falls before the object is shortened.
    pub length: u64,
    /// The head's version when the entry was made, or when bytes were last about to be dropped from
    /// the object. It orders writes and such drops: see [`super::shrinking`].
    pub epoch: u64,
}

impl Entry {
    pub fn new(epoch: u64) -> Self {
        Self { blocks: Blocks::NONE, written: Blocks::NONE, length: 0, epoch }
    }

    /// Format 1 has only the blocks.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (&blocks, rest) = bytes.split_first_chunk()?;
        let blocks = Blocks(blocks);
        if rest.is_empty() {
            return Some(Self { blocks, written: blocks, ..Self::new(0) });
        }
        let (&written, rest) = rest.split_first_chunk()?;
        let (&length, epoch) = rest.split_first_chunk()?;
        let [length, epoch] = [length, epoch.try_into().ok()?].map(u64::from_le_bytes);
        Some(Self { blocks, written: Blocks(written), length, epoch })
    }

    pub fn encode(&self) -> Vec<u8> {
        let numbers = [self.length, self.epoch].map(u64::to_le_bytes);
        [&self.blocks.0[..], &self.written.0, numbers.as_flattened()].concat()
    }

    /// The entry once the bytes `part` count as the file's.
    pub fn allocated(self, part: &Range<u64>) -> Self {
        Self { blocks: self.blocks.with(part.clone()), ..self }
    }

    /// The entry once the bytes `part` have been written.
    pub fn wrote(self, part: &Range<u64>) -> Self {
        let (written, length) = (self.written.with(part.clone()), self.length.max(part.end));
        Self { written, length, ..self.allocated(part) }
    }

    /// The entry when the bytes `part` are about to be dropped. If they reach the object's end, Ceph
    /// shortens it.
    pub fn without(self, part: &Range<u64>) -> Self {
        Self {
            blocks: self.blocks.without(part.clone()),
            written: self.written.without(part.clone()),
            length: if part.end < self.length { self.length } else { self.length.min(part.start) },
            ..self
        }
    }
}
