//! The contents that the I/O server stores: bytes, fences, and writes that are not stable yet.

use crate::executor::Sim;
use kinfs_proto::{Error, Generation};

pub struct Write {
    pub client: usize,
    pub offset: usize,
    pub bytes: Vec<u8>,
}

impl Write {
    fn apply_to(&self, file: &mut Vec<u8>) {
        let end = self.offset + self.bytes.len();
        file.resize(file.len().max(end), 0);
        file[self.offset..end].copy_from_slice(&self.bytes);
    }
}

struct Fence {
    /// Writers below this generation are refused.
    generation: Generation,
    /// The file's contents when the fence was set.
    remains: Vec<u8>,
}

/// The contents of one file.
#[derive(Default)]
pub struct Object {
    /// What a read finds: `stable`, with `unstable` on top.
    bytes: Vec<u8>,
    stable: Vec<u8>,
    unstable: Vec<Write>,
    /// The offsets of the unstable writes that were lost, and have not come again.
    lost: Vec<usize>,
    /// Every fence that the file has had, in rising order.
    fences: Vec<Fence>,
}

impl Object {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn is_unstable(&self) -> bool {
        !self.unstable.is_empty()
    }

    pub fn has_unstable_write_of(&self, client: usize) -> bool {
        self.unstable.iter().any(|write| write.client == client)
    }

    fn fence(&self) -> Generation {
        self.fences.last().map_or(Generation(0), |fence| fence.generation)
    }

    pub fn write(&mut self, sim: &Sim, by: Generation, write: Write) -> Result<(), Error> {
        if by < self.fence() {
            return Err(Error::Revoked);
        }
        sim.add(
            "rewritten unstable writes",
            self.lost.extract_if(.., |lost| *lost == write.offset).count() as u64,
        );
        write.apply_to(&mut self.bytes);
        self.unstable.push(write);
        Ok(())
    }

    pub fn sync(&mut self) {
        self.stable.clone_from(&self.bytes);
        self.unstable.clear();
    }

    /// Makes `bytes` all of the file, on stable storage.
    pub fn replace(&mut self, bytes: Vec<u8>) {
        self.bytes = bytes;
        self.sync();
    }

    pub fn cut(&mut self, size: usize, fence: Generation) {
        self.bytes.resize(size, 0);
        self.sync();
        if fence > self.fence() {
            self.fences.push(Fence { generation: fence, remains: self.bytes.clone() });
        }
    }

    /// Loses most of the unstable writes, as a power cut would.
    pub fn crash(&mut self, sim: &Sim) {
        for write in self.unstable.drain(..) {
            match sim.one_in(4) {
                true => write.apply_to(&mut self.stable),
                false => {
                    sim.count("lost unstable writes");
                    self.lost.push(write.offset);
                }
            }
        }
        self.bytes.clone_from(&self.stable);
    }

    /// The file's contents when the write grant of `generation` was fenced off.
    pub fn remains(&self, generation: Generation) -> Option<&[u8]> {
        let fence = self.fences.iter().find(|fence| fence.generation > generation)?;
        Some(&fence.remains)
    }
}
