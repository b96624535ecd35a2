//! Where old bytes wait to be read, and the limits on them.

use super::FrozenError;
use rustix::fs::{fallocate, fstatvfs, FallocateFlags};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{PoisonError, RwLock};
use std::{fs::File, io};

/// The most pieces of all files together. Each takes about 80 bytes of memory.
const MAX_PIECES: u64 = 1 << 21;
/// A disk may refuse a write although it shows this much more than that needs as free.
const SLACK: u64 = 16 << 20;

/// Bytes in the scratch file.
pub(super) struct Kept {
    offset: u64,
    len: u32,
    checksum: u32,
}

pub(super) struct Scratch {
    /// The file, until it is closed.
    file: RwLock<Option<File>>,
    limit: u64,
    /// The file is only ever appended to. What has been read becomes a hole.
    end: AtomicU64,
    bytes: AtomicU64,
    pieces: AtomicU64,
}

impl Scratch {
    pub fn new(file: File, limit: u64) -> Self {
        let (end, bytes, pieces) = Default::default();
        Self { file: RwLock::new(Some(file)), limit, end, bytes, pieces }
    }

    fn with<T>(&self, action: impl FnOnce(&File) -> io::Result<T>) -> io::Result<T> {
        let file = self.file.read().unwrap_or_else(PoisonError::into_inner);
        action(file.as_ref().ok_or(io::ErrorKind::BrokenPipe)?)
    }

    pub fn keep(&self, bytes: &[u8]) -> Result<Kept, FrozenError> {
        let len = bytes.len() as u64;
        if self.bytes.fetch_add(len, Relaxed) + len > self.limit {
            return Err(FrozenError::TooManyBytes);
        }
        let offset = self.end.fetch_add(len.next_multiple_of(4096), Relaxed);
        self.with(|file| file.write_all_at(bytes, offset))?;
        Ok(Kept { offset, len: len as u32, checksum: crc32fast::hash(bytes) })
    }

    pub fn read(&self, kept: &Kept) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; kept.len as usize];
        self.with(|file| file.read_exact_at(&mut bytes, kept.offset))?;
        let intact = crc32fast::hash(&bytes) == kept.checksum;
        intact.then_some(bytes).ok_or_else(|| io::Error::other("they came back damaged"))
    }

    pub fn count_piece(&self) -> Result<(), FrozenError> {
        let fits = self.pieces.fetch_add(1, Relaxed) < MAX_PIECES;
        fits.then_some(()).ok_or(FrozenError::TooManyPlaces)
    }

    pub fn free_piece(&self, bytes: Option<Kept>) {
        self.pieces.fetch_sub(1, Relaxed);
        let Some(Kept { offset, len, .. }) = bytes else { return };
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        let rounded = u64::from(len).next_multiple_of(4096);
        // What cannot be freed goes on counting.
        if self.with(|file| Ok(fallocate(file, flags, offset, rounded)?)).is_ok() {
            self.bytes.fetch_sub(len.into(), Relaxed);
        }
    }

    /// Whether the disk lacks room for `needs` bytes, and might have it without this file.
    pub fn is_in_the_way(&self, needs: u64) -> bool {
        let disk = self.with(|file| Ok(fstatvfs(file)?));
        let free = disk.map_or(u64::MAX, |disk| disk.f_bavail.saturating_mul(disk.f_frsize));
        let held = self.bytes.load(Relaxed);
        held > 0 && free < needs.saturating_add(SLACK) && needs <= free.saturating_add(held)
    }

    /// Gives all the space back.
    pub fn close(&self) {
        self.file.write().unwrap_or_else(PoisonError::into_inner).take();
    }
}
