//! A set of the blocks of one object. librados cannot tell a hole from zeros.

use kinfs_proto::limits::OBJECT_SIZE;
use std::ops::Range;

pub const BLOCK: u64 = 4096;
const COUNT: u64 = OBJECT_SIZE / BLOCK;

/// A set of blocks, with one bit for each.
#[derive(Clone, Copy, PartialEq)]
pub struct Blocks(pub [u8; COUNT as usize / 8]);

impl Blocks {
    pub const NONE: Self = Self([0; COUNT as usize / 8]);

    fn has(&self, block: u64) -> bool {
        self.0[block as usize / 8] & (1 << (block % 8)) != 0
    }

    /// Adds the blocks that the bytes `range` touch.
    pub fn with(mut self, range: Range<u64>) -> Self {
        let blocks = range.start / BLOCK..range.end.div_ceil(BLOCK);
        blocks.for_each(|block| self.0[block as usize / 8] |= 1 << (block % 8));
        self
    }

    /// Removes the blocks that the bytes `range` cover.
    pub fn without(mut self, range: Range<u64>) -> Self {
        let blocks = range.start.div_ceil(BLOCK)..range.end / BLOCK;
        blocks.for_each(|block| self.0[block as usize / 8] &= !(1 << (block % 8)));
        self
    }

    pub fn bytes(&self) -> u64 {
        self.0.iter().map(|byte| u64::from(byte.count_ones()) * BLOCK).sum()
    }

    /// The first byte from `offset` on whose block is `present`, or is not.
    pub fn find(&self, offset: u64, present: bool) -> Option<u64> {
        let block = (offset / BLOCK..COUNT).find(|&block| self.has(block) == present)?;
        Some(offset.max(block * BLOCK))
    }

    /// Where the run of these blocks starts that leads up to `offset`, or is around it.
    pub fn run_start(&self, offset: u64) -> u64 {
        (0..offset / BLOCK).rev().find(|&block| !self.has(block)).map_or(0, |gap| (gap + 1) * BLOCK)
    }

    /// The ranges of bytes that are in no block of the set.
    pub fn gaps(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        let mut next = 0;
        std::iter::from_fn(move || {
            let start = self.find(next, false)?;
            next = self.find(start, true).unwrap_or(OBJECT_SIZE);
            Some(start..next)
        })
    }

    /// Where the set's last block ends.
    pub fn end(&self) -> u64 {
        (0..COUNT).rev().find(|&block| self.has(block)).map_or(0, |last| (last + 1) * BLOCK)
    }
}
