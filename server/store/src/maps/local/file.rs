//! The operations that a local store needs of a file.

use rustix::fs::{fadvise, Advice};
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;

/// A file. What was written since the last sync may be lost in a crash, in any part.
pub trait StoreFile: Send + Sync {
    /// The file's length.
    fn size(&self) -> io::Result<u64>;
    /// Cuts the file short, or adds zeros.
    fn resize(&self, size: u64) -> io::Result<()>;
    /// Fills all of `buffer`.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
    /// Writes all of `bytes`.
    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes all earlier writes stable.
    fn sync(&self) -> io::Result<()>;
    /// Has the next reads come from the disk, except for what is still to be written to it.
    fn drop_cache(&self) {}
}

/// A file of the host.
pub(super) struct HostFile {
    file: File,
    /// Whether the store cache stands in for the host's page cache, which then keeps none of it.
    uncached: bool,
}

impl HostFile {
    pub fn cached(file: File) -> Self {
        // Readahead would make large folios, and each sync writes a whole one.
        let _ = fadvise(&file, 0, None, Advice::Random);
        Self { file, uncached: false }
    }

    pub fn uncached(file: File) -> Self {
        let mut file = Self::cached(file);
        file.uncached = true;
        file
    }

    /// A length of zero is the rest of the file.
    fn uncache(&self, offset: u64, len: usize) {
        if self.uncached {
            let _ = fadvise(&self.file, offset, NonZeroU64::new(len as u64), Advice::DontNeed);
        }
    }
}

impl Drop for HostFile {
    fn drop(&mut self) {
        // Closing alone would leave a lock with a child process that has not reached `exec` yet.
        let _ = self.file.unlock();
    }
}

impl StoreFile for HostFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.len())
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.file.set_len(size)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset).map(|()| self.uncache(offset, buffer.len()))
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data().map(|()| self.uncache(0, 0))
    }

    fn drop_cache(&self) {
        // The advice fails only for a pipe or a bad descriptor.
        let _ = fadvise(&self.file, 0, None, Advice::DontNeed);
    }
}
