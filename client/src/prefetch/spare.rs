//! What has been fetched ahead and not yet used: inodes, and the contents of inline files.
//!
//! A spare inode is like any other, except that this queue is all that pins it.

use crate::base::{Map, Memory, OutOfMemory};
use crate::coherence::{Inodes, Node};
use kinfs_proto::limits::{MAX_SPARE_BYTES, MAX_SPARE_INODES};
use kinfs_proto::{Generation, Ino};

#[derive(Clone, Copy)]
pub(crate) struct SpareInode {
    ino: Ino,
    /// Whether a `Prefetch` brought the inode, so that its use earns its directory credit.
    pub(crate) prefetched: bool,
}

/// The spare inodes and contents.
pub struct Spare<M: Memory> {
    /// The inodes by their place in the queue, oldest first.
    inodes: M::Map<u64, SpareInode>,
    last: u64,
    contents: M::Map<Ino, (Generation, M::Bytes)>,
    bytes: usize,
}

impl<M: Memory> Spare<M> {
    pub(crate) fn new() -> Self {
        Self { inodes: Default::default(), last: 0, contents: Default::default(), bytes: 0 }
    }

    /// How many inodes and contents are spare.
    pub fn count(&self) -> usize {
        self.inodes.count() + self.contents.count()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.inodes.count() >= MAX_SPARE_INODES
    }

    /// Keeps an inode that a reply has just brought for the first time.
    pub(crate) fn add(&mut self, node: &mut Node, prefetched: bool) {
        if self.inodes.insert(self.last + 1, SpareInode { ino: node.ino(), prefetched }).is_ok() {
            self.last += 1;
            node.spare = self.last;
            node.pin();
        }
    }

    /// Takes an inode out of the queue, if it is spare. The queue's pin is then the caller's.
    pub(crate) fn remove(&mut self, node: &mut Node) -> Option<SpareInode> {
        let place = Some(core::mem::take(&mut node.spare)).filter(|&place| place != 0)?;
        self.inodes.remove(&place)
    }

    pub(crate) fn oldest(&mut self) -> Option<Ino> {
        self.inodes.find_from(&0, |_, spare| spare.ino)
    }

    pub(crate) fn add_contents(
        &mut self,
        inodes: &mut Inodes<M>,
        ino: Ino,
        generation: Generation,
        bytes: &[u8],
    ) -> Result<(), OutOfMemory> {
        self.remove_contents(ino);
        while self.bytes + bytes.len() > MAX_SPARE_BYTES && self.shed_contents(inodes) {}
        if inodes.get(ino).is_some() {
            self.contents.insert(ino, (generation, M::copy(bytes)?))?;
            self.bytes += bytes.len();
        }
        Ok(())
    }

    pub(crate) fn remove_contents(&mut self, ino: Ino) -> Option<(Generation, M::Bytes)> {
        let (generation, bytes) = self.contents.remove(&ino)?;
        self.bytes -= bytes.len();
        Some((generation, bytes))
    }

    /// Drops one file's contents. False if there are none.
    pub(crate) fn shed_contents(&mut self, inodes: &mut Inodes<M>) -> bool {
        let Some((ino, (_, bytes))) = self.contents.pop_first() else { return false };
        self.bytes -= bytes.len();
        if let Some(node) = inodes.get_mut(ino) {
            node.fetched = Generation(0);
        }
        true
    }
}
