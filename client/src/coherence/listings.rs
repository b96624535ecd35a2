//! Which parts of each directory have been listed.

use crate::base::{Map, Memory, OutOfMemory};
use core::ops::Range;
use kinfs_proto::{meta::HeldName, Ino, NameHash};

/// The ranges of hashes within which a name is absent unless the table of names has it.
pub(super) struct Listings<M: Memory> {
    /// Where each range starts, by where it ends. No range touches another.
    starts: M::Map<HeldName, NameHash>,
}

impl<M: Memory> Listings<M> {
    pub(super) fn new() -> Self {
        Self { starts: Default::default() }
    }

    /// The first range of `dir` that ends after `hash`.
    pub(super) fn first_from(&mut self, dir: Ino, hash: NameHash) -> Option<Range<NameHash>> {
        let range = |end: HeldName, start: &NameHash| (end.dir == dir).then_some(*start..end.hash);
        self.starts.find_from(&HeldName { dir, hash: hash.next() }, range)?
    }

    /// The range that has `key` in it.
    pub(super) fn around(&mut self, key: HeldName) -> Option<Range<NameHash>> {
        self.first_from(key.dir, key.hash).filter(|range| range.start <= key.hash)
    }

    pub(super) fn add(&mut self, dir: Ino, mut new: Range<NameHash>) -> Result<(), OutOfMemory> {
        let before = NameHash(new.start.0.saturating_sub(1));
        while let Some(old) = self.first_from(dir, before).filter(|old| old.start <= new.end) {
            self.starts.remove(&HeldName { dir, hash: old.end });
            new = new.start.min(old.start)..new.end.max(old.end);
        }
        self.starts.insert(HeldName { dir, hash: new.end }, new.start)
    }

    /// Takes out the first range of `dir`.
    pub(super) fn pop(&mut self, dir: Ino) -> Option<Range<NameHash>> {
        let range = self.first_from(dir, NameHash(0))?;
        self.starts.remove(&HeldName { dir, hash: range.end });
        Some(range)
    }
}
