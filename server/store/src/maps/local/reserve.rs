//! Space that is set aside for the database, in a file that shrinks when the disk is full.
//!
//! What has been acknowledged still has to be written back then, and removing names takes room too.
//! Meanwhile the store is *short*, and its user adds nothing that it can refuse.

use super::file::StoreFile;
use crate::lock;
use crate::space::is_full;
use rustix::fs::{fallocate, fstatvfs, FallocateFlags};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fs::File, io, path::Path};

/// The reserve's size, unless that is more than one part in [`FRACTION`] of the disk.
const SIZE: u64 = 32 << 20;
const FRACTION: u64 = 8;
/// The bytes that are given up at a time. Removing as many bytes of records ends a shortage, since
/// the database keeps their pages and uses them again.
const STEP: u64 = 256 << 10;
/// The time between attempts to fill the reserve again.
const RETRY: Duration = Duration::from_secs(1);

pub struct Reserve {
    file: File,
    /// The time of the last attempt to fill the file. The lock is held while the file changes.
    tried: Mutex<Instant>,
    whole: AtomicBool,
    /// The bytes that records have lost since the reserve was last drawn on.
    freed: AtomicI64,
}

impl Reserve {
    pub fn open(path: &Path) -> io::Result<Arc<Self>> {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        let (tried, whole, freed) = (Mutex::new(Instant::now()), false.into(), 0.into());
        let reserve = Self { file, tried, whole, freed };
        reserve.refill();
        Ok(Arc::new(reserve))
    }

    /// Lets writes to `file` draw on the reserve.
    pub fn back(self: &Arc<Self>, file: Box<dyn StoreFile>) -> Box<dyn StoreFile> {
        Box::new(WithReserve { file, reserve: self.clone() })
    }

    fn refill(&self) {
        let fill = || {
            let (host, len) = (fstatvfs(&self.file)?, self.file.metadata()?.len());
            let size = SIZE.min(host.f_blocks * host.f_frsize / FRACTION);
            if len < size && size - len + STEP > host.f_bavail * host.f_frsize {
                return Err(io::ErrorKind::StorageFull.into());
            }
            if len < size {
                fallocate(&self.file, FallocateFlags::empty(), len, size - len)?;
            }
            io::Result::Ok(())
        };
        // A host that cannot set space aside at all is not short of it.
        self.whole.store(!fill().is_err_and(|error| is_full(&error)), SeqCst);
    }

    /// Does `work` again with more room, for as long as it lacks some and there is more.
    fn with_room(&self, work: impl Fn() -> io::Result<()>) -> io::Result<()> {
        loop {
            let Err(error) = work() else { return Ok(()) };
            let mut tried = lock(&self.tried);
            let len = self.file.metadata()?.len();
            if !is_full(&error) || len == 0 {
                return Err(error);
            }
            self.file.set_len(len.saturating_sub(STEP))?;
            // The host may not hand the blocks out again before that is stable.
            self.file.sync_all()?;
            *tried = Instant::now();
            self.freed.store(0, SeqCst);
            if self.whole.swap(false, SeqCst) {
                tracing::warn!("the metadata's disk is full; new files and links are refused");
            }
        }
    }

    /// Notes that the database's records have grown by `bytes`, or shrunk.
    pub fn records_grew(&self, bytes: i64) {
        self.freed.fetch_sub(bytes, SeqCst);
    }

    /// Whether the disk is running out of space.
    pub fn is_short(&self) -> bool {
        if self.whole.load(SeqCst) {
            return false;
        }
        if let Some(mut tried) = self.tried.try_lock().ok().filter(|at| at.elapsed() >= RETRY) {
            *tried = Instant::now();
            self.refill();
            if self.whole.load(SeqCst) {
                tracing::info!("the metadata's disk has room again");
                return false;
            }
        }
        self.freed.load(SeqCst) < STEP as i64
    }
}

struct WithReserve {
    file: Box<dyn StoreFile>,
    reserve: Arc<Reserve>,
}

impl StoreFile for WithReserve {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.reserve.with_room(|| self.file.resize(size))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read(offset, buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.reserve.with_room(|| self.file.write(offset, bytes))
    }

    // A failed sync is never repeated: the host has dropped what it could not write.
    fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    fn drop_cache(&self) {
        self.file.drop_cache();
    }
}
