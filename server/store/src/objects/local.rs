//! Objects as files in a directory of the host.
//!
//! A read takes no lock unless what it finds looks wrong, which a change under way can cause.

use super::closing::Closer;
use super::contents::Contents;
use super::disk::Disk;
use super::extent::{read_across, Index};
use super::files::Files;
use super::layout::{present, Layout};
use super::object::{Object, HEAD};
use super::quota::Quota;
use super::reserved::{Reserved, RECORD};
use super::seal::Boot;
use super::{Inspect, Inspection, Mender, ObjectError, Objects, Result, Space, Writer};
use crate::lock;
use kinfs_proto::{Generation, Ino};
use rustix::fs::{fadvise, fstatvfs, Advice};
use std::fs::{self, File};
use std::num::NonZeroU64;
use std::sync::{Arc, Mutex};
use std::{io, ops::Range, path::Path};

/// A store in a local directory, on a file system that can punch holes. Dropping it syncs it.
pub struct LocalObjects {
    pub(super) files: Arc<Files>,
    reserved: Mutex<Reserved>,
    closer: Option<Closer>,
}

impl LocalObjects {
    /// Makes an empty store in `dir`.
    pub fn format(dir: &Path) -> io::Result<()> {
        Layout::format(dir)
    }

    /// Opens the store in `dir`. With a `cap` on its bytes, that means looking at every object.
    pub fn open(dir: &Path, cap: Option<u64>) -> io::Result<Self> {
        // Its files would read as zeros.
        if let Some(shard) = Layout::open(dir)?.shards().find(|shard| !shard.exists()) {
            let shard = shard.display();
            return Err(io::Error::other(format!("{shard} is missing; run \"kinfs check\"")));
        }
        Self::open_in(dir, cap, Boot::current()?, Reserved::load(dir)?)
    }

    pub(super) fn open_in(
        dir: &Path,
        cap: Option<u64>,
        boot: Boot,
        reserved: Reserved,
    ) -> io::Result<Self> {
        let (layout, root) = (Layout::open(dir)?, File::open(dir)?);
        let used = || layout.total().map(|total| total.saturating_add(reserved.bytes()));
        let quota = cap.map(|cap| used().map(|used| Quota::new(cap, used))).transpose()?;
        let block = fstatvfs(&root)?.f_frsize.max(512);
        let files = Arc::new(Files::new(Disk { layout, root, quota, block, boot }));
        Ok(Self { files, reserved: Mutex::new(reserved), closer: None })
    }

    /// For a server: starts the thread that closes the seals of files that are no longer written.
    pub fn tended(mut self) -> io::Result<Self> {
        self.closer = Some(Closer::spawn(self.files.clone())?);
        Ok(self)
    }

    /// Opens a store whose own files may be damaged, and says which are. `repair` makes those anew.
    pub fn open_to_check(dir: &Path, repair: bool) -> io::Result<(Self, Vec<String>)> {
        let store = Self::open_in(dir, None, Boot::current()?, Reserved::none(dir))?;
        let mut damage = Vec::new();
        if Reserved::load(dir).is_err() {
            damage.push(format!("{} is damaged", dir.join(RECORD).display()));
            repair.then(|| fs::remove_file(dir.join(RECORD))).transpose()?;
        }
        for shard in store.files.disk.layout.shards().filter(|shard| !shard.exists()) {
            damage.push(format!("{} is missing", shard.display()));
            repair.then(|| fs::create_dir(shard)).transpose()?;
        }
        Ok((store, damage))
    }

    fn change(
        &self,
        writer: Writer,
        action: impl FnOnce(&mut Contents) -> Result<()>,
    ) -> Result<u64> {
        self.files.change(writer.ino, |contents| {
            if !contents.admits(writer.generation) {
                return Err(ObjectError::Fenced);
            }
            action(contents).map(|()| contents.allocated())
        })
    }

    fn read_object(&self, ino: Ino, index: Index, start: u64, buffer: &mut [u8]) -> Result<usize> {
        if let Some(file) = present(File::open(self.files.disk.layout.object(ino, index)))? {
            let object = Object::load(file, ino, index)?;
            let read = object.read(start, buffer);
            // The store cache has it from here on. Advice that is not taken costs only memory.
            let len = NonZeroU64::new(buffer.len() as u64);
            let _ = fadvise(&object.file, HEAD + start, len, Advice::DontNeed);
            if !matches!(read, Err(ObjectError::Damaged { .. })) {
                return read;
            }
        }
        self.files.with(ino, |contents| contents.read(index, start, buffer))
    }
}

impl Drop for LocalObjects {
    fn drop(&mut self) {
        drop(self.closer.take());
        // What stays open is found at the next start.
        let _ = self.files.close_all();
    }
}

impl Objects for LocalObjects {
    fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        read_across(offset, buffer, |index, start, part| self.read_object(ino, index, start, part))
    }

    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64> {
        self.change(writer, |contents| contents.write(offset, bytes))
    }

    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.change(writer, |contents| contents.punch(range))
    }

    fn allocate(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.change(writer, |contents| contents.allocate(range, self.space()?.free))
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.files.with(ino, |contents| Ok(contents.seek_data(offset)?))
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.files.with(ino, |contents| Ok(contents.seek_hole(offset)?))
    }

    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        let allocated = self.files.change(ino, |contents| {
            // On a full disk the fence may need what the cut frees. No writer gets in between.
            let raised = contents.raise_fence(fence);
            match size {
                0 => contents.clear()?,
                _ => contents.punch(size..u64::MAX)?,
            }
            raised.or_else(|_| contents.raise_fence(fence))?;
            Ok(contents.allocated())
        })?;
        self.files.sync_from(ino, Index::at(size))?;
        Ok(allocated)
    }

    fn remove(&self, ino: Ino) -> Result<()> {
        self.cut(ino, 0, Generation(0)).map(drop)
    }

    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64> {
        let allocated = self.files.change(ino, |contents| {
            contents.replace(bytes)?;
            Ok(contents.allocated())
        })?;
        self.sync(ino)?;
        Ok(allocated)
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        let disk = &self.files.disk;
        lock(&self.reserved).set(bytes, disk, disk.host_space()?.free)
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.files.sync(ino)
    }

    fn sync_all(&self) -> Result<()> {
        self.files.sync_all()
    }

    fn writes_through(&self) -> bool {
        false
    }

    fn promise(&self, bytes: u64) -> Result<u64> {
        Ok(bytes.min(self.space()?.free))
    }

    fn extent(&self, ino: Ino, offset: u64) -> Result<Range<u64>> {
        Ok(offset..self.seek_hole(ino, offset)?)
    }

    fn require(&self, ino: Ino) -> Result<()> {
        self.seek_data(ino, 0)?
            .map(drop)
            .or(Some(()))
            .ok_or(ObjectError::Damaged { ino, offset: 0 })
    }

    fn space(&self) -> Result<Space> {
        let Space { total, free } = self.files.disk.host_space()?;
        let free = free.saturating_sub(lock(&self.reserved).bytes());
        Ok(match &self.files.disk.quota {
            Some(quota) => Space { total: quota.cap.min(total), free: quota.free().min(free) },
            None => Space { total, free },
        })
    }
}

impl Inspect for LocalObjects {
    fn files(&self) -> Result<Vec<Ino>> {
        let (layout, mut files) = (&self.files.disk.layout, Vec::new());
        for shard in layout.shards() {
            files.extend(present(layout.files(&shard))?.into_iter().flatten());
        }
        Ok(files)
    }

    fn inspect(&self, ino: Ino) -> Result<Option<Inspection>> {
        match self.files.disk.layout.fence(ino) {
            Ok(_) => self.files.with(ino, |contents| Ok(Some(contents.inspect()?))),
            Err(_) => Ok(None),
        }
    }

    fn mender(&self) -> std::result::Result<&dyn Mender, &'static str> {
        Ok(self)
    }
}

impl Mender for LocalObjects {
    fn replace_fence(&self, ino: Ino, fence: Generation) -> Result<()> {
        self.files.disk.layout.set_fence(ino, fence)?;
        self.files.sync_from(ino, Index::FIRST)
    }

    fn repair(&self, ino: Ino) -> Result<()> {
        self.files.change(ino, |contents| Ok(contents.repair()?))?;
        self.files.sync(ino)
    }

    fn write_off(&self, ino: Ino, len: u64) -> Result<()> {
        self.files.change(ino, |contents| Ok(contents.write_off(len)?))?;
        self.files.sync(ino)
    }
}
