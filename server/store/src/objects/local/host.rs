//! Files of the host. Every read, change and sync of an object or a manifest goes through here, so
//! that tests can make it fail, or cut the power before it.

#[cfg(test)]
use super::simulation::before;
use rustix::fs::{fadvise, fallocate, seek, Advice, FallocateFlags, SeekFrom};
use rustix::io::Errno;
use std::fs::{self, File, Metadata};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::{io, num::NonZeroU64, ops::Range};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Change,
    Allocate,
    Sync,
}

#[cfg(not(test))]
fn before(_: Operation, _: &Path) -> io::Result<()> {
    Ok(())
}

pub struct HostFile {
    file: File,
    path: PathBuf,
}

impl HostFile {
    /// Returns `None` if there is no such file.
    pub fn open(path: PathBuf, writable: bool) -> io::Result<Option<Self>> {
        let file = present(File::options().read(true).write(writable).open(&path))?;
        Ok(file.map(|file| Self { file, path }))
    }

    /// Opens a file for writing, and makes it if there is none.
    pub fn create(path: PathBuf) -> io::Result<Self> {
        before(Operation::Change, &path)?;
        let mut options = File::options();
        let file = options.read(true).write(true).create(true).truncate(false).open(&path)?;
        Ok(Self { file, path })
    }

    pub fn metadata(&self) -> io::Result<Metadata> {
        self.file.metadata()
    }

    /// Reads until `buffer` is full or the file ends, and returns how many bytes that was.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        before(Operation::Read, &self.path)?;
        let mut filled = 0;
        while filled < buffer.len() {
            match self.file.read_at(&mut buffer[filled..], offset + filled as u64)? {
                0 => break,
                len => filled += len,
            }
        }
        Ok(filled)
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        before(Operation::Change, &self.path)?;
        self.file.write_all_at(bytes, offset)
    }

    pub fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        before(Operation::Allocate, &self.path)?;
        Ok(fallocate(&self.file, FallocateFlags::empty(), range.start, range.end - range.start)?)
    }

    pub fn punch(&self, range: Range<u64>) -> io::Result<()> {
        before(Operation::Change, &self.path)?;
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(&self.file, flags, range.start, range.end - range.start)?)
    }

    pub fn set_len(&self, len: u64) -> io::Result<()> {
        before(Operation::Change, &self.path)?;
        self.file.set_len(len)
    }

    /// Makes the file at least `len` bytes long.
    pub fn extend_to(&self, len: u64) -> io::Result<()> {
        match self.metadata()?.len() < len {
            true => self.set_len(len),
            false => Ok(()),
        }
    }

    /// Syncs the file. A failure of background writeback since it was opened is reported, but only once.
    pub fn sync(&self) -> io::Result<()> {
        before(Operation::Sync, &self.path)?;
        self.file.sync_data()
    }

    /// Asks the host to drop its clean pages of `len` bytes at `offset`, or of all the rest if `len`
    /// is zero. Advice that is not taken costs only memory.
    pub fn evict(&self, offset: u64, len: u64) {
        let _ = fadvise(&self.file, offset, NonZeroU64::new(len), Advice::DontNeed);
    }

    /// The first run of data at or after `offset`, as the host sees it.
    pub fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        match seek(&self.file, SeekFrom::Data(offset)) {
            Err(Errno::NXIO) => Ok(None),
            Err(error) => Err(error.into()),
            Ok(start) => Ok(Some(start..seek(&self.file, SeekFrom::Hole(start))?)),
        }
    }
}

/// Turns "not found" into `None`.
pub fn present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Removes a file, and says whether there was one.
pub fn unlink(path: &Path) -> io::Result<bool> {
    before(Operation::Change, path)?;
    Ok(present(fs::remove_file(path))?.is_some())
}

pub fn sync_directory(path: &Path) -> io::Result<()> {
    before(Operation::Sync, path)?;
    File::open(path)?.sync_all()
}
