//! The store's cache of blocks. Each access says whether it is for metadata or for contents.
//!
//! The caller must keep a read of a block from running beside a write to that block.

mod partitions;
#[cfg(test)]
mod tests;

pub use partitions::Partitions;

use crate::{lock, pieces::pieces};
use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// The kind of data that an access is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// The maps.
    Metadata,
    /// The contents of files.
    Data,
}

impl Class {
    fn block_size(self) -> u64 {
        match self {
            Self::Metadata => 4 << 10,
            Self::Data => 64 << 10,
        }
    }
}

/// A file or database whose blocks are cached. Its number is unique within its class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Object(pub Class, pub u64);

/// An object, and the number of one of its blocks.
pub type Address = (Object, u64);

/// The start of a block. The rest is zeros.
pub type Block = Arc<Vec<u8>>;

/// Keeps blocks, and decides which to evict.
pub trait Blocks: Send {
    /// Returns a block, and counts that as a use.
    fn get(&mut self, class: Class, address: Address) -> Option<Block>;
    /// Adds a block, or replaces it.
    fn put(&mut self, class: Class, address: Address, block: Block);
    /// Forgets blocks.
    fn discard(&mut self, addresses: RangeInclusive<Address>);
    /// Stays within `budget` bytes from now on.
    fn resize(&mut self, budget: usize);
    /// The bytes that `class` has now.
    fn bytes(&self, class: Class) -> usize;
}

/// Reads and writes ranges of bytes through [`Blocks`].
pub struct StoreCache {
    blocks: Mutex<Box<dyn Blocks>>,
    /// The hits and misses of each class.
    hits: [AtomicU64; 2],
    misses: [AtomicU64; 2],
}

/// Copies from `blocks`, which start at `offset`. Returns how much of `buffer` is not just zeros.
fn assemble(class: Class, blocks: &[Option<Block>], offset: u64, buffer: &mut [u8]) -> usize {
    let (size, mut filled) = (class.block_size(), 0);
    for ((_, inside, part), block) in pieces(size, offset, buffer.len()).zip(blocks) {
        let stored = block.as_ref().map_or(&[][..], |block| block);
        let bytes = stored.get(inside.start..inside.end.min(stored.len())).unwrap_or_default();
        if !bytes.is_empty() {
            buffer[filled..part.start].fill(0);
            filled = part.start + bytes.len();
            buffer[part.start..filled].copy_from_slice(bytes);
        }
    }
    filled
}

impl StoreCache {
    /// A cache of `budget` bytes.
    pub fn new(mut blocks: Box<dyn Blocks>, budget: usize) -> Arc<Self> {
        blocks.resize(budget);
        let (hits, misses) = Default::default();
        Arc::new(Self { blocks: Mutex::new(blocks), hits, misses })
    }

    /// A cache of `budget` bytes in [`Partitions`].
    pub fn with_budget(budget: usize) -> Arc<Self> {
        Self::new(Box::new(Partitions::default()), budget)
    }

    /// Changes the budget.
    pub fn resize(&self, budget: usize) {
        lock(&self.blocks).resize(budget);
    }

    /// The counters and gauges, by name.
    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        let blocks = lock(&self.blocks);
        let [metadata, data] = [Class::Metadata, Class::Data];
        vec![
            ("store_metadata_hits", self.hits[metadata as usize].load(Relaxed)),
            ("store_metadata_misses", self.misses[metadata as usize].load(Relaxed)),
            ("store_metadata_bytes", blocks.bytes(metadata) as u64),
            ("store_data_hits", self.hits[data as usize].load(Relaxed)),
            ("store_data_misses", self.misses[data as usize].load(Relaxed)),
            ("store_data_bytes", blocks.bytes(data) as u64),
        ]
    }

    fn find(&self, object: Object, offset: u64, len: usize) -> Vec<Option<Block>> {
        let (size, mut blocks) = (object.0.block_size(), lock(&self.blocks));
        pieces(size, offset, len).map(|(at, ..)| blocks.get(object.0, (object, at))).collect()
    }

    /// Like [`Self::read`], if every block is cached.
    pub(crate) fn peek(&self, object: Object, offset: u64, buffer: &mut [u8]) -> Option<usize> {
        let found = self.find(object, offset, buffer.len());
        found.iter().all(Option::is_some).then(|| {
            self.hits[object.0 as usize].fetch_add(found.len() as u64, Relaxed);
            assemble(object.0, &found, offset, buffer)
        })
    }

    /// Fills the start of `buffer`, and says how much; the rest of the range is zeros. `fetch` does
    /// the same from the store, for whole blocks.
    pub(crate) fn read<E>(
        &self,
        object: Object,
        offset: u64,
        buffer: &mut [u8],
        fetch: impl FnOnce(u64, &mut [u8]) -> Result<usize, E>,
    ) -> Result<usize, E> {
        let (class, mut found) = (object.0, self.find(object, offset, buffer.len()));
        let missing: Vec<_> = (0..found.len()).filter(|&at| found[at].is_none()).collect();
        self.hits[class as usize].fetch_add((found.len() - missing.len()) as u64, Relaxed);
        self.misses[class as usize].fetch_add(missing.len() as u64, Relaxed);
        if let (Some(&first), Some(&last)) = (missing.first(), missing.last()) {
            let (size, base) = (class.block_size() as usize, offset / class.block_size());
            let mut span = vec![0; (last + 1 - first) * size];
            let filled = fetch((base + first as u64) * size as u64, &mut span)?;
            for at in missing {
                let bytes = span[..filled].chunks(size).nth(at - first).unwrap_or_default();
                let block = found[at].insert(Arc::new(bytes.to_vec())).clone();
                lock(&self.blocks).put(class, (object, base + at as u64), block);
            }
        }
        Ok(assemble(class, &found, offset, buffer))
    }

    /// Notes that `bytes` have been stored. Part of a block is kept only if the rest is cached.
    pub(crate) fn wrote(&self, object: Object, offset: u64, bytes: &[u8]) {
        let class = object.0;
        for (index, inside, part) in pieces(class.block_size(), offset, bytes.len()) {
            let block = if inside.len() as u64 == class.block_size() {
                bytes[part].to_vec()
            } else {
                let Some(old) = lock(&self.blocks).get(class, (object, index)) else { continue };
                let mut new = vec![0; old.len().max(inside.end)];
                new[..old.len()].copy_from_slice(&old);
                new[inside].copy_from_slice(&bytes[part]);
                new
            };
            lock(&self.blocks).put(class, (object, index), Arc::new(block));
        }
    }

    /// Forgets `range`, whose stored bytes may have changed.
    pub(crate) fn discard(&self, object: Object, range: Range<u64>) {
        if !range.is_empty() {
            let address = |offset| (object, offset / object.0.block_size());
            lock(&self.blocks).discard(address(range.start)..=address(range.end - 1));
        }
    }
}
