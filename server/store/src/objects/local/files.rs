//! The files of a local store that are in memory, and their syncs.
//!
//! Lock order: a range of the file, `syncing`, `contents`, and then `cached` or `busy`. A sync holds
//! only `syncing` while it waits for the disk, so writes go on meanwhile.

use super::contents::Contents;
use super::disk::{in_parallel, Disk};
use crate::lock;
use crate::objects::{ObjectError, Result};
use kinfs_proto::Ino;
use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Instant;

/// The most files whose state is kept in memory while nobody uses them, beside the busy ones.
const MAX_CACHED: usize = 16_384;
/// The most objects that wait for a sync. Each takes a descriptor, and 32 KiB for its table.
pub const MAX_OPEN: usize = 512;
/// The files that are synced at once when too many objects are open.
const SYNC_BATCH: usize = 32;

pub struct Files {
    pub disk: Arc<Disk>,
    cached: Mutex<HashMap<Ino, Arc<CachedFile>>>,
    /// The files that must stay known.
    busy: Mutex<HashMap<Ino, Busy>>,
    open_objects: AtomicUsize,
}

#[derive(Default)]
struct CachedFile {
    /// This lock is held during a sync, and while objects are removed.
    syncing: Mutex<()>,
    contents: Mutex<Option<Contents>>,
    /// Whether the file is known to have a record. Reads ask that without a lock.
    recorded: AtomicBool,
}

struct Busy {
    _cached: Arc<CachedFile>,
    /// Since when the file has had open objects, if it has any.
    open_since: Option<Instant>,
}

impl Files {
    pub fn new(disk: Disk) -> Self {
        let (cached, busy, open_objects) = Default::default();
        Self { disk: Arc::new(disk), cached, busy, open_objects }
    }

    fn cached(&self, ino: Ino) -> Arc<CachedFile> {
        let mut cached = lock(&self.cached);
        if let Some(file) = cached.get(&ino) {
            return file.clone();
        }
        if cached.len() >= MAX_CACHED + lock(&self.busy).len() {
            cached.retain(|_, file| Arc::strong_count(file) > 1);
        }
        cached.entry(ino).or_default().clone()
    }

    pub fn is_recorded(&self, ino: Ino) -> Result<bool> {
        Ok(self.cached(ino).recorded.load(SeqCst) || self.with(ino, |it| Ok(it.is_recorded()))?)
    }

    pub fn with<T>(&self, ino: Ino, action: impl FnOnce(&mut Contents) -> Result<T>) -> Result<T> {
        let cached = self.cached(ino);
        let mut slot = lock(&cached.contents);
        let contents = match &mut *slot {
            Some(contents) => contents,
            None => slot.insert(Contents::load(self.disk.clone(), ino)?),
        };
        let (was_open, was_busy) = (contents.open_objects(), contents.is_busy());
        let result = action(contents);
        cached.recorded.store(contents.is_recorded(), SeqCst);
        let (open, busy) = (contents.open_objects(), contents.is_busy());
        self.open_objects.fetch_add(open.wrapping_sub(was_open), SeqCst);
        if (open > 0, busy) != (was_open > 0, was_busy) {
            let entry = Busy { _cached: cached.clone(), open_since: (open > 0).then(Instant::now) };
            match busy {
                true => lock(&self.busy).insert(ino, entry),
                false => lock(&self.busy).remove(&ino),
            };
        }
        result
    }

    /// Like [`Self::with`], while no sync of the file is under way.
    pub fn between_syncs<T>(
        &self,
        ino: Ino,
        action: impl FnOnce(&mut Contents) -> Result<T>,
    ) -> Result<T> {
        let cached = self.cached(ino);
        let _syncing = lock(&cached.syncing);
        self.with(ino, action)
    }

    /// Has `action` drop all of a file, even if the disk cannot read it, and then syncs it.
    pub fn discard(
        &self,
        ino: Ino,
        action: impl FnOnce(&mut Contents) -> Result<()>,
    ) -> Result<()> {
        let cached = self.cached(ino);
        if self.with(ino, |_| Ok(())).is_err() {
            let unread = Contents::unread(self.disk.clone(), ino)?;
            lock(&cached.contents).get_or_insert(unread);
        }
        self.between_syncs(ino, action)?;
        self.flush(ino)
    }

    /// Keeps a file in memory until the result is dropped.
    pub fn pin(&self, ino: Ino) -> impl Sized + use<> {
        self.cached(ino)
    }

    /// Syncs a file, and fails if any of its writes may have been lost.
    pub fn sync(&self, ino: Ino) -> Result<()> {
        self.flush(ino)?;
        self.with(ino, |contents| match contents.has_lost_writes() {
            true => Err(ObjectError::Io(io::Error::other(format!(
                "an earlier sync of inode {} failed, and writes may be lost; replace or remove the file",
                ino.0
            )))),
            false => Ok(()),
        })
    }

    /// Takes what a file has now to stable storage. Callers that wait for the same file share one sync.
    pub fn flush(&self, ino: Ino) -> Result<()> {
        let cached = self.cached(ino);
        let number = self.with(ino, |contents| Ok(contents.next_sync()))?;
        let _syncing = lock(&cached.syncing);
        let Some(flush) = self.with(ino, |contents| Ok(contents.begin_sync(number)?))? else {
            return Ok(());
        };
        let result = flush.run();
        if let Some(list) = self.with(ino, |contents| Ok(contents.end_sync(flush, result)?))? {
            match list.write_file() {
                // The bytes are stable and are found without the list. The next sync tries again.
                Err(ObjectError::NoSpace) => {
                    tracing::warn!(
                        inode = ino.0,
                        "the disk has no room for the list of its objects"
                    )
                }
                written => {
                    written?;
                    let result =
                        self.with(ino, |contents| Ok(contents.write_header(&list)?))?.sync();
                    self.with(ino, |contents| Ok(contents.end_manifest_update(&list, result)?))?;
                }
            }
        }
        self.with(ino, |contents| {
            contents.close_stable();
            Ok(())
        })
    }

    /// Syncs every file that this process has changed.
    pub fn sync_all(&self) -> Result<()> {
        let busy = Vec::from_iter(lock(&self.busy).keys().copied());
        in_parallel(&busy, |&ino| self.sync(ino))
    }

    /// Forgets that any file needs a sync.
    #[cfg(test)]
    pub fn abandon(&self) {
        lock(&self.busy).clear();
    }

    /// Syncs the files that have waited longest, if too many objects are open.
    pub fn limit_open_objects(&self) {
        if self.open_objects.load(SeqCst) <= MAX_OPEN {
            return;
        }
        let since = |(&ino, busy): (&Ino, &Busy)| Some((busy.open_since?, ino));
        let mut waiting = Vec::from_iter(lock(&self.busy).iter().filter_map(since));
        waiting.sort_unstable();
        waiting.truncate(SYNC_BATCH);
        // A file's own next sync reports what has been lost.
        let _ = in_parallel(&waiting, |&(_, ino)| {
            self.flush(ino)
                .inspect_err(|error| tracing::error!(inode = ino.0, %error, "the store failed"))
        });
    }
}
