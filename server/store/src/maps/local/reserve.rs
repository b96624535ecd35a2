//! Space that is set aside for the database, in a file that shrinks when the disk is full.
//!
//! What has been acknowledged still has to be written back then, and removing names takes room too.
//! Meanwhile the store is *short*, and its user adds nothing that it can refuse.

use super::StoreFile;
use crate::lock;
use rustix::fs::{fallocate, fstatvfs, FallocateFlags};
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::SeqCst};
use std::time::{Duration, Instant};
use std::{fs::File, io, sync::Mutex};

/// Its size, unless that is more than this part of the disk.
const SIZE: u64 = 32 << 20;
const FRACTION: u64 = 8;
/// What is given up at a time. Removing as many bytes of records ends a shortage, since the
/// database keeps their pages and uses them again.
const STEP: u64 = 256 << 10;
/// The time between attempts to get it back.
const RETRY: Duration = Duration::from_secs(1);

/// A file that has a reserve.
pub struct Cushioned {
    below: Box<dyn StoreFile>,
    reserve: File,
    /// When it was last tried to fill that. Held while it changes.
    tried: Mutex<Instant>,
    whole: AtomicBool,
    /// The bytes that records have lost since the reserve was last drawn on.
    freed: AtomicI64,
}

impl Cushioned {
    pub fn new(below: Box<dyn StoreFile>, reserve: File) -> Self {
        let (tried, whole, freed) = (Mutex::new(Instant::now()), false.into(), 0.into());
        let this = Self { below, reserve, tried, whole, freed };
        this.refill();
        this
    }

    fn refill(&self) {
        let fill = || {
            let (host, len) = (fstatvfs(&self.reserve)?, self.reserve.metadata()?.len());
            let size = SIZE.min(host.f_blocks * host.f_frsize / FRACTION);
            if len < size && size - len + STEP > host.f_bavail * host.f_frsize {
                return Err(io::ErrorKind::StorageFull.into());
            }
            if len < size {
                fallocate(&self.reserve, FallocateFlags::empty(), len, size - len)?;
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
            let len = self.reserve.metadata()?.len();
            if !is_full(&error) || len == 0 {
                return Err(error);
            }
            self.reserve.set_len(len.saturating_sub(STEP))?;
            // The host may not hand the blocks out again before that is stable.
            self.reserve.sync_all()?;
            *tried = Instant::now();
            self.freed.store(0, SeqCst);
            if self.whole.swap(false, SeqCst) {
                tracing::warn!("the metadata's disk is full; new files and links are refused");
            }
        }
    }
}

pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

impl StoreFile for Cushioned {
    fn size(&self) -> io::Result<u64> {
        self.below.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.with_room(|| self.below.resize(size))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.below.read(offset, buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.with_room(|| self.below.write(offset, bytes))
    }

    // Never again after a failure: the host has dropped what it could not write.
    fn sync(&self) -> io::Result<()> {
        self.below.sync()
    }

    fn drop_cache(&self) {
        self.below.drop_cache();
    }

    fn records_grew(&self, bytes: i64) {
        self.freed.fetch_sub(bytes, SeqCst);
    }

    fn is_short(&self) -> bool {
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
