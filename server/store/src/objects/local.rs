//! Objects as files in a directory of the host.
//!
//! Lock order: `syncing`, `contents`, `reserved`. A change holds its file's `contents` from the
//! check of the fence to its end. A sync holds only `syncing` while it waits, and a read takes no
//! lock.

use super::contents::{Contents, Disk, Unsynced};
use super::extent::{split, Index};
use super::layout::{present, sync_directory, Layout};
use super::quota::Quota;
use super::reserved::Reserved;
use super::{ObjectError, Objects, Result, Space, Writer};
use crate::lock;
use kinfs_proto::{Generation, Ino};
use rustix::fs::{fadvise, fstatvfs, syncfs, Advice};
use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::{ops::Range, path::Path, thread};

/// Files whose state is kept in memory while nobody uses them.
const MAX_KNOWN: usize = 16_384;
/// Objects of one file that are synced side by side, so that they share the host's commits.
const SYNC_THREADS: usize = 8;

/// A store in a local directory, on a file system that can punch holes.
pub struct LocalObjects {
    disk: Arc<Disk>,
    root: File,
    reserved: Mutex<Reserved>,
    known: Mutex<HashMap<Ino, Arc<Known>>>,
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

impl LocalObjects {
    /// Makes an empty store in `dir`.
    pub fn format(dir: &Path) -> io::Result<()> {
        Layout::format(dir)
    }

    /// Opens the store in `dir`. With a `cap` on its bytes, that means looking at every object.
    pub fn open(dir: &Path, cap: Option<u64>) -> io::Result<Self> {
        let layout = Layout::open(dir)?;
        let root = File::open(dir)?;
        let reserved = Reserved::load(dir)?;
        let used = || layout.total().map(|total| total.saturating_add(reserved.bytes()));
        let quota = cap.map(|cap| used().map(|used| Quota::new(cap, used))).transpose()?;
        let block = fstatvfs(&root)?.f_frsize.max(512);
        Ok(Self {
            disk: Arc::new(Disk { layout, quota, block }),
            root,
            reserved: Mutex::new(reserved),
            known: Mutex::default(),
            changed: AtomicBool::new(true),
            syncing_all: Mutex::default(),
        })
    }

    fn known(&self, ino: Ino) -> Arc<Known> {
        let mut known = lock(&self.known);
        if known.len() >= MAX_KNOWN && !known.contains_key(&ino) {
            known.retain(|_, file| Arc::strong_count(file) > 1);
        }
        known.entry(ino).or_default().clone()
    }

    fn with<T>(&self, ino: Ino, action: impl FnOnce(&mut Contents) -> Result<T>) -> Result<T> {
        let known = self.known(ino);
        let mut slot = lock(&known.contents);
        match &mut *slot {
            Some(contents) => action(contents),
            None => action(slot.insert(Contents::load(self.disk.clone(), ino)?)),
        }
    }

    fn change(
        &self,
        writer: Writer,
        action: impl FnOnce(&mut Contents) -> Result<()>,
    ) -> Result<u64> {
        self.with(writer.ino, |contents| {
            if !contents.admits(writer.generation) {
                return Err(ObjectError::Fenced);
            }
            let done = action(contents);
            self.changed.store(true, SeqCst);
            done.map(|()| contents.allocated())
        })
    }

    /// Syncs a file's directory entries, and its objects from `first` on.
    fn sync_from(&self, ino: Ino, first: Index) -> Result<()> {
        let known = self.known(ino);
        let _turn = lock(&known.syncing);
        let unsynced = self.with(ino, |contents| Ok(contents.take_unsynced(first)))?;
        self.flush(ino, &unsynced).or_else(|error| {
            self.with(ino, |contents| {
                contents.restore_unsynced(unsynced);
                Err(error.into())
            })
        })
    }

    // Whatever has been removed meanwhile needs no sync.
    fn flush(&self, ino: Ino, unsynced: &Unsynced) -> io::Result<()> {
        let layout = &self.disk.layout;
        let sync_each = |objects: &[Index]| {
            objects.iter().try_for_each(|&index| {
                present(File::open(layout.object(ino, index)))?.map_or(Ok(()), |f| f.sync_data())
            })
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
            present(sync_directory(&layout.overflow(ino)))?;
            sync_directory(&layout.shard(ino))?;
        }
        Ok(())
    }

    /// The room in the host's file system.
    fn host_space(&self) -> io::Result<Space> {
        let host = fstatvfs(&self.root)?;
        let bytes = |blocks: u64| blocks.saturating_mul(host.f_frsize);
        Ok(Space { total: bytes(host.f_blocks), free: bytes(host.f_bavail) })
    }

    fn fill(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        for (index, start, part) in split(offset, buffer.len()) {
            let Some(file) = present(File::open(self.disk.layout.object(ino, index)))? else {
                continue;
            };
            let len = read_fully(&file, start, &mut buffer[part.clone()])?;
            // The store cache has it from here on. Advice that is not taken costs only memory.
            let _ = fadvise(&file, start, NonZeroU64::new(part.len() as u64), Advice::DontNeed);
            if len > 0 {
                buffer[filled..part.start].fill(0);
                filled = part.start + len;
            }
        }
        Ok(filled)
    }
}

impl Objects for LocalObjects {
    fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        Ok(self.fill(ino, offset, buffer)?)
    }

    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64> {
        self.change(writer, |contents| contents.write(offset, bytes))
    }

    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.change(writer, |contents| Ok(contents.punch(range)?))
    }

    fn allocate(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.change(writer, |contents| contents.allocate(range, self.space()?.free))
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.with(ino, |contents| Ok(contents.seek_data(offset)?))
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.with(ino, |contents| Ok(contents.seek_hole(offset)?))
    }

    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        let allocated = self.with(ino, |contents| {
            contents.raise_fence(fence)?;
            contents.punch(size..u64::MAX)?;
            Ok(contents.allocated())
        })?;
        self.sync_from(ino, Index::at(size))?;
        Ok(allocated)
    }

    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64> {
        let allocated = self.with(ino, |contents| {
            contents.replace(bytes)?;
            Ok(contents.allocated())
        })?;
        self.sync(ino)?;
        Ok(allocated)
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        lock(&self.reserved).set(bytes, &self.disk, self.host_space()?.free)
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.sync_from(ino, Index::FIRST)
    }

    fn sync_all(&self) -> Result<()> {
        let _turn = lock(&self.syncing_all);
        if self.changed.swap(false, SeqCst) {
            let synced = syncfs(&self.root).inspect_err(|_| self.changed.store(true, SeqCst));
            synced.map_err(io::Error::from)?;
        }
        Ok(())
    }

    fn space(&self) -> Result<Space> {
        let Space { total, free } = self.host_space()?;
        let free = free.saturating_sub(lock(&self.reserved).bytes());
        Ok(match &self.disk.quota {
            Some(quota) => Space { total: quota.cap.min(total), free: quota.free().min(free) },
            None => Space { total, free },
        })
    }
}

/// Reads until `buffer` is full or the file ends.
fn read_fully(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        let len = file.read_at(&mut buffer[filled..], offset + filled as u64)?;
        if len == 0 {
            break;
        }
        filled += len;
    }
    Ok(filled)
}
