//! What has been fetched ahead and not yet used: inodes, and the contents of inline files.
//!
//! A spare inode is like any other, except that this queue is all that pins it.

use crate::{Cache, Map, Memory, OutOfMemory, Snapshot};
use kinfs_proto::limits::{MAX_SPARE_BYTES, MAX_SPARE_INODES};
use kinfs_proto::{Generation, Ino};

pub(crate) struct Spare<M: Memory> {
    /// Oldest first, each with whether its use earns its directory credit.
    inodes: M::Map<u64, (Ino, bool)>,
    last: u64,
    contents: M::Map<Ino, (Generation, M::Bytes)>,
    bytes: usize,
}

impl<M: Memory> Default for Spare<M> {
    fn default() -> Self {
        Self { inodes: Default::default(), last: 0, contents: Default::default(), bytes: 0 }
    }
}

impl<M: Memory> Spare<M> {
    pub(crate) fn remove_contents(&mut self, ino: Ino) -> Option<(Generation, M::Bytes)> {
        self.contents.remove(&ino).inspect(|(_, bytes)| self.bytes -= bytes.len())
    }
}

impl<M: Memory> Cache<M> {
    /// Keeps an inode that a reply has just brought for the first time.
    pub(crate) fn keep_spare(&mut self, ino: Ino, prefetched: bool) {
        if self.spare.inodes.count() >= MAX_SPARE_INODES {
            self.shed(1);
        }
        let spare = &mut self.spare;
        let Some(node) = self.nodes.get_mut(&ino) else { return };
        if spare.inodes.insert(spare.last + 1, (ino, prefetched)).is_ok() {
            spare.last += 1;
            (node.spare, node.pins) = (spare.last, node.pins + 1);
        }
    }

    /// Takes `ino` out of the queue, whose pin is then the caller's. Says if it was prefetched.
    fn unqueue(&mut self, ino: Ino) -> Option<bool> {
        let place = core::mem::take(&mut self.nodes.get_mut(&ino)?.spare);
        self.spare.inodes.remove(&place).map(|(_, prefetched)| prefetched)
    }

    /// Like [`Self::pin`], for a caller that is going to use the inode.
    pub fn obtain(&mut self, ino: Ino) -> Option<Snapshot> {
        match self.unqueue(ino) {
            Some(true) => self.used_entry(self.nodes.get(&ino)?.home.dir),
            Some(false) => {}
            None => _ = self.pin(ino),
        }
        self.snapshot(ino)
    }

    /// Gives `ino` back, with its name, if it is spare.
    pub(crate) fn drop_spare(&mut self, ino: Ino) {
        if let (Some(_), Some(node)) = (self.unqueue(ino), self.nodes.get(&ino)) {
            self.evict_key(node.home, Some(ino));
            self.unpin(ino);
        }
    }

    /// How many inodes and contents are spare.
    pub fn spare(&self) -> usize {
        self.spare.inodes.count() + self.spare.contents.count()
    }

    /// Drops up to `count` of those, and says how many it has.
    pub fn shed(&mut self, count: usize) -> usize {
        (0..count)
            .take_while(|_| self.shed_inode().or_else(|| self.shed_contents()).is_some())
            .count()
    }

    fn shed_inode(&mut self) -> Option<()> {
        let oldest = self.spare.inodes.first_from(&0)?;
        let &(ino, _) = self.spare.inodes.get(&oldest)?;
        self.drop_spare(ino);
        Some(())
    }

    fn shed_contents(&mut self) -> Option<()> {
        let ino = self.spare.contents.first_from(&Ino(0))?;
        self.nodes.get_mut(&ino).into_iter().for_each(|node| node.fetched = Generation(0));
        self.spare.remove_contents(ino).map(drop)
    }

    pub(crate) fn keep_contents(
        &mut self,
        ino: Ino,
        generation: Generation,
        bytes: &[u8],
    ) -> Result<(), OutOfMemory> {
        self.spare.remove_contents(ino);
        while self.spare.bytes + bytes.len() > MAX_SPARE_BYTES && self.shed_contents().is_some() {}
        if self.nodes.get(&ino).is_some() {
            self.spare.contents.insert(ino, (generation, M::copy(bytes)?))?;
            self.spare.bytes += bytes.len();
        }
        Ok(())
    }

    /// The contents of `ino`, if they have been fetched ahead and are those of its [`Snapshot`].
    pub fn take_contents(&mut self, ino: Ino) -> Option<M::Bytes> {
        let (generation, bytes) = self.spare.remove_contents(ino)?;
        let node = self.nodes.get(&ino).filter(|node| node.settled.generation == generation)?;
        self.used_contents(node.home.dir, bytes.len());
        Some(bytes)
    }
}
