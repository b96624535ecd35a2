//! The files of a local store that are in memory, and taking them to stable storage.
//!
//! Lock order: `syncing_all`, `syncing`, `contents`, and then `known`, `open` or `marked`. A change
//! holds its file's `contents` from the check of the fence to its end. A sync holds only `syncing`
//! while it waits.

use super::contents::{Contents, Unsynced};
use super::disk::Disk;
use super::extent::Index;
use super::layout::present;
use super::{ObjectError, Result};
use crate::lock;
use kinfs_proto::Ino;
use rustix::fs::syncfs;
use std::collections::HashMap;
use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::{io, path::PathBuf, thread};

/// Files whose state is kept in memory while nobody uses them, beside the open ones.
const MAX_KNOWN: usize = 16_384;
/// Objects of one file that are synced side by side, so that they share the host's commits.
const SYNC_THREADS: usize = 8;

pub struct Files {
    pub disk: Arc<Disk>,
    known: Mutex<HashMap<Ino, Arc<Known>>>,
    /// Those whose seals are to be closed. This keeps them known.
    open: Mutex<HashMap<Ino, Arc<Known>>>,
    /// Whether an earlier process may have left others open.
    pub strays: AtomicBool,
    /// Whether this one has noted in the store that files are open.
    pub marked: Mutex<bool>,
    /// Whether anything may have changed since `sync_all` last began.
    changed: AtomicBool,
    syncing_all: Mutex<()>,
}

#[derive(Default)]
struct Known {
    /// Makes a sync wait for an earlier one that took over some of its work.
    syncing: Mutex<()>,
    contents: Mutex<Option<Contents>>,
}

impl Files {
    pub fn new(disk: Disk) -> Self {
        let (known, open, marked, syncing_all) = Default::default();
        let (strays, changed) = ((!disk.layout.all_closed()).into(), true.into());
        Self { disk: Arc::new(disk), known, open, strays, marked, changed, syncing_all }
    }

    fn known(&self, ino: Ino) -> Arc<Known> {
        let most = MAX_KNOWN + lock(&self.open).len();
        let mut known = lock(&self.known);
        if known.len() >= most && !known.contains_key(&ino) {
            known.retain(|_, file| Arc::strong_count(file) > 1);
        }
        known.entry(ino).or_default().clone()
    }

    pub fn with<T>(&self, ino: Ino, action: impl FnOnce(&mut Contents) -> Result<T>) -> Result<T> {
        let known = self.known(ino);
        let mut slot = lock(&known.contents);
        match &mut *slot {
            Some(contents) => action(contents),
            None => action(slot.insert(Contents::load(self.disk.clone(), ino)?)),
        }
    }

    /// Like [`Self::with`], for an `action` that may open or close the file.
    pub fn change<T>(
        &self,
        ino: Ino,
        action: impl FnOnce(&mut Contents) -> Result<T>,
    ) -> Result<T> {
        self.mark()?;
        let known = self.known(ino);
        self.with(ino, |contents| {
            let before = contents.changes();
            let result = action(contents);
            match contents.is_open() {
                true => drop(lock(&self.open).insert(ino, known)),
                false => drop(lock(&self.open).remove(&ino)),
            }
            self.changed.fetch_or(contents.changes() != before, SeqCst);
            result
        })
    }

    fn mark(&self) -> io::Result<()> {
        let mut marked = lock(&self.marked);
        if !*marked {
            self.disk.layout.set_all_closed(false)?;
            *marked = true;
        }
        Ok(())
    }

    pub fn open_files(&self) -> Vec<Ino> {
        lock(&self.open).keys().copied().collect()
    }

    /// Syncs a file, and fails if any sync of it has.
    pub fn sync(&self, ino: Ino) -> Result<()> {
        self.sync_from(ino, Index::FIRST)?;
        self.with(ino, |contents| if contents.has_failed() { Err(lost(ino)) } else { Ok(()) })
    }

    /// Syncs a file's directory entries, and its objects from `first` on.
    pub fn sync_from(&self, ino: Ino, first: Index) -> Result<()> {
        let known = self.known(ino);
        let _turn = lock(&known.syncing);
        let unsynced = self.with(ino, |contents| Ok(contents.take_unsynced(first)))?;
        let failed = AtomicBool::new(false);
        let Err(error) = self.flush(ino, &unsynced, &failed) else { return Ok(()) };
        self.with(ino, |contents| {
            contents.restore_unsynced(unsynced);
            if failed.into_inner() {
                contents.fail();
                lock(&self.open).insert(ino, known.clone());
            }
            Err(error.into())
        })
    }

    /// Sets `failed` if the error is that of a sync itself, and so writes may have been lost.
    fn flush(&self, ino: Ino, unsynced: &Unsynced, failed: &AtomicBool) -> io::Result<()> {
        let layout = &self.disk.layout;
        // Whatever has been removed meanwhile needs no sync.
        let sync = |path: PathBuf, how: fn(&File) -> io::Result<()>| {
            let Some(file) = present(File::open(path))? else { return Ok(()) };
            how(&file).inspect_err(|_| failed.store(true, SeqCst))
        };
        let sync_each = |objects: &[Index]| {
            objects.iter().try_for_each(|&index| sync(layout.object(ino, index), File::sync_data))
        };
        let objects = Vec::from_iter(unsynced.objects.iter().copied());
        let mut shares = objects.chunks(objects.len().div_ceil(SYNC_THREADS).max(1));
        let own = shares.next().unwrap_or_default();
        thread::scope(|scope| {
            let others =
                shares.map(|share| thread::Builder::new().spawn_scoped(scope, || sync_each(share)));
            let others = others.collect::<io::Result<Vec<_>>>()?;
            sync_each(own)?;
            others.into_iter().try_for_each(|other| other.join().expect("a sync panicked"))
        })?;
        if unsynced.entries {
            sync(layout.overflow(ino), File::sync_all)?;
            sync(layout.shard(ino), File::sync_all)?;
        }
        Ok(())
    }

    /// Syncs every file, and fails if a sync of any has.
    pub fn sync_all(&self) -> Result<()> {
        let _turn = lock(&self.syncing_all);
        if self.changed.swap(false, SeqCst) {
            self.sync_host().inspect_err(|_| self.changed.store(true, SeqCst))?;
        }
        self.open_files().into_iter().try_for_each(|ino| {
            self.with(ino, |contents| if contents.has_failed() { Err(lost(ino)) } else { Ok(()) })
        })
    }

    fn sync_host(&self) -> Result<()> {
        let dirty = self.dirty()?;
        if let Err(error) = syncfs(&self.disk.root) {
            // The host does not say whose writes it has lost.
            for (ino, _) in self.dirty()? {
                self.with(ino, |contents| {
                    contents.fail();
                    Ok(())
                })?;
            }
            return Err(io::Error::from(error).into());
        }
        dirty.into_iter().try_for_each(|(ino, changes)| {
            self.with(ino, |contents| {
                if contents.changes() == changes {
                    contents.take_unsynced(Index::FIRST);
                }
                Ok(())
            })
        })
    }

    /// The files that have something to sync, each with its count of changes.
    fn dirty(&self) -> Result<Vec<(Ino, u64)>> {
        let dirty = |ino| self.with(ino, |c| Ok(c.has_unsynced().then(|| (ino, c.changes()))));
        self.open_files().into_iter().filter_map(|ino| dirty(ino).transpose()).collect()
    }
}

fn lost(ino: Ino) -> ObjectError {
    ObjectError::Io(io::Error::other(format!(
        "an earlier sync of inode {} failed, and writes may be lost; replace or remove the file",
        ino.0
    )))
}
