//! Objects as files in a directory of the host.
//!
//! A read takes no lock unless what it finds looks wrong or unsettled, which a change under way can
//! cause. A change holds a lock on its blocks from the check of the fence to its end.

mod capacity;
mod check;
mod contents;
mod disk;
mod files;
mod format1;
mod host;
mod layout;
mod manifest;
mod object;
mod placement;
mod reserved;
#[cfg(test)]
mod simulation;
mod table;
#[cfg(test)]
pub(super) mod tests;
mod upgrade;
mod version;

use super::extent::{read_across, spanned, split, Index};
use super::ranges::{RangeGuard, RangeLocks};
use super::{ObjectError, Objects, Result, Space, Writer};
use crate::lock;
use capacity::{Capacity, Purpose, SpaceGuard};
use contents::{Contents, Need};
use disk::{in_parallel, Disk};
use files::Files;
use host::HostFile;
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use kinfs_proto::{Generation, Ino};
use layout::Layout;
use object::{Change, ChangeOutcome, Object, ReadOutcome};
use reserved::{Reserved, RECORD};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::Mutex;
use std::{io, ops::Range, path::Path};
use upgrade::{raise_version, settle_format_1};
use version::BLOCK;

const ALL: Range<u64> = 0..u64::MAX;

/// A store in a local directory, on a file system that can punch holes. Dropping it syncs it.
pub struct LocalObjects {
    files: Files,
    ranges: RangeLocks,
    reserved: Mutex<Reserved>,
    /// Whether a read may settle what a crash has left. A check changes nothing.
    recovers: bool,
}

impl LocalObjects {
    /// Makes an empty store in `dir`.
    pub fn format(dir: &Path) -> io::Result<()> {
        Layout::format(dir)
    }

    /// Opens the store in `dir`. With a `cap` on its bytes, that means reading every object's table.
    pub fn open(dir: &Path, cap: Option<u64>) -> io::Result<Self> {
        if let Some(bucket) = Layout::open(dir)?.missing_buckets()?.first() {
            let bucket = bucket.display();
            return Err(io::Error::other(format!("{bucket} is missing; run \"kinfs check\"")));
        }
        let reserved = Reserved::load(dir)?.ok_or_else(|| {
            io::Error::other(format!(
                "its file \"{RECORD}\" is damaged; run \"kinfs check --repair\""
            ))
        })?;
        settle_format_1(dir)?;
        let store = Self::new(dir, cap, reserved, true)?;
        match store.files.disk.capacity.resume_promises(dir).map_err(ObjectError::from) {
            Err(ObjectError::Io(error)) => return Err(error),
            Err(_) => tracing::warn!("the disk is full, so promised space is not held on it"),
            Ok(()) => {}
        }
        raise_version(&store.files)?;
        Ok(store)
    }

    fn new(dir: &Path, cap: Option<u64>, reserved: Reserved, recovers: bool) -> io::Result<Self> {
        let layout = Layout::open(dir)?;
        let used = if cap.is_some() { total(&layout)? } else { 0 };
        let capacity = Capacity::new(dir, cap, used.saturating_add(reserved.bytes()))?;
        let (files, ranges) = (Files::new(Disk::new(layout, capacity)), RangeLocks::default());
        Ok(Self { files, ranges, reserved: Mutex::new(reserved), recovers })
    }

    fn read_object(&self, ino: Ino, index: Index, start: u64, buffer: &mut [u8]) -> Result<usize> {
        if let Some(file) = HostFile::open(self.files.disk.layout.object(ino, index), false)? {
            let object = Object::load(file, ino, index)?;
            let found = object.read(start, buffer);
            // The store cache has these bytes from here on.
            object.evict(start, buffer.len());
            match found {
                Ok(ReadOutcome { filled, unsettled: false }) => return Ok(filled),
                Ok(_) | Err(ObjectError::Damaged { .. }) => {}
                Err(error) => return Err(error),
            }
        }
        let read =
            self.files.with(ino, |contents| contents.read(index, start, buffer, self.recovers));
        self.files.limit_open_objects();
        read
    }

    /// Locks the blocks of `range`, unless the writer has been fenced.
    fn admit(
        &self,
        Writer { ino, generation }: Writer,
        range: &Range<u64>,
    ) -> Result<RangeGuard<'_>> {
        let blocks =
            range.start / BLOCK * BLOCK..range.end.saturating_add(BLOCK - 1) / BLOCK * BLOCK;
        let locked = self.ranges.lock(ino, blocks);
        self.files.with(ino, |contents| contents.admit(generation)).map(|()| locked)
    }

    /// Takes the room for filling `range`, so that a change which does not fit alters no byte.
    fn take_space(&self, ino: Ino, range: &Range<u64>, purpose: Purpose) -> Result<SpaceGuard<'_>> {
        let Need { bytes, overhead } = self.files.with(ino, |contents| {
            spanned(range).try_fold(Need::default(), |sum, index| {
                let need = contents.need(index, &index.part(range))?;
                Ok(Need { bytes: sum.bytes + need.bytes, overhead: sum.overhead + need.overhead })
            })
        })?;
        self.files.disk.capacity.take(bytes, overhead, purpose)
    }

    /// Changes `range` of one object, whose blocks are locked.
    fn change(
        &self,
        ino: Ino,
        index: Index,
        range: Range<u64>,
        change: Change,
        mut room: Option<&mut SpaceGuard>,
    ) -> Result<()> {
        let mut attempt = |contents: &mut Contents| {
            contents.change(index, range.clone(), change, room.as_deref_mut())
        };
        while self.files.with(ino, &mut attempt)? == ChangeOutcome::NeedsSync {
            // The version that was announced must not outlast the lock on its blocks.
            self.files.flush(ino).inspect_err(|_| self.abandon_change(ino, index))?;
        }
        self.files.limit_open_objects();
        Ok(())
    }

    fn abandon_change(&self, ino: Ino, index: Index) {
        let _already_failing = self.files.with(ino, |contents| {
            contents.abandon_change(index);
            Ok(())
        });
    }

    fn store(
        &self,
        ino: Ino,
        offset: u64,
        bytes: &[u8],
        mut room: Option<SpaceGuard>,
    ) -> Result<u64> {
        for (index, start, part) in split(offset, bytes.len()) {
            let range = start..start + part.len() as u64;
            self.change(ino, index, range, Change::Write(&bytes[part]), room.as_mut())?;
        }
        self.allocated(ino)
    }

    /// Makes `range`, whose blocks are locked, read as zeros.
    fn erase(&self, ino: Ino, range: Range<u64>) -> Result<()> {
        let range = range.start..range.end.min(Index::END.start());
        if range.is_empty() {
            return Ok(());
        }
        // The first object stays, since it is the file's record.
        let whole = Index(range.start.div_ceil(OBJECT_SIZE).max(1))..Index::at(range.end);
        let mut partly = vec![Index::at(range.start), Index::at(range.end - 1)];
        partly.dedup();
        partly.retain(|index| !whole.contains(index));
        if !whole.is_empty() {
            match self.files.between_syncs(ino, |contents| contents.remove_objects(whole.clone())) {
                // A full disk has no room for the new manifest, but the objects can be emptied.
                Err(ObjectError::NoSpace) => {
                    partly.extend(self.files.with(ino, |contents| Ok(contents.existing(whole)))?)
                }
                removed => removed?,
            }
        }
        for index in partly {
            if self.files.with(ino, |contents| Ok(contents.has(index)))? {
                self.change(ino, index, index.part(&range), Change::Punch, None)?;
            }
        }
        self.files.with(ino, |contents| {
            contents.note_replaced(range);
            Ok(())
        })
    }

    /// The bytes that a file takes up.
    pub fn allocated(&self, ino: Ino) -> Result<u64> {
        self.files.with(ino, |contents| Ok(contents.count().map(|()| contents.allocated())?))
    }

    /// Ends the store as SIGKILL would.
    #[cfg(test)]
    fn kill(self) {
        self.files.abandon();
    }

    fn reserved(&self) -> u64 {
        lock(&self.reserved).bytes()
    }
}

/// The bytes that all objects take up.
fn total(layout: &Layout) -> io::Result<u64> {
    let total = AtomicU64::new(0);
    in_parallel(&Vec::from_iter(layout.buckets()), |bucket| {
        for ino in layout.files(bucket)? {
            for index in layout.later_objects(ino)?.into_iter().chain([Index::FIRST]) {
                let Some(file) = HostFile::open(layout.object(ino, index), false)? else {
                    continue;
                };
                // One file that cannot be read must not keep the others from being served.
                let Ok(mut object) = Object::load(file, ino, index) else { continue };
                object.table.fill_blanks();
                total.fetch_add(object.table.allocated(), Relaxed);
            }
        }
        io::Result::Ok(())
    })?;
    Ok(total.into_inner())
}

impl Drop for LocalObjects {
    fn drop(&mut self) {
        if let Err(error) = self.files.sync_all() {
            tracing::error!(%error, "cannot take the last writes to stable storage");
        }
    }
}

impl Objects for LocalObjects {
    fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        read_across(offset, buffer, |index, start, part| self.read_object(ino, index, start, part))
    }

    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64> {
        let range = offset..offset + bytes.len() as u64;
        let _locked = self.admit(writer, &range)?;
        let room = self.take_space(writer.ino, &range, Purpose::Write)?;
        self.store(writer.ino, offset, bytes, Some(room))
    }

    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        let _locked = self.admit(writer, &range)?;
        self.erase(writer.ino, range)?;
        self.allocated(writer.ino)
    }

    fn allocate(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        let (ino, _locked) = (writer.ino, self.admit(writer, &range)?);
        // This fails at once, and takes nothing, if the range clearly does not fit.
        let held = self
            .files
            .with(ino, |contents| Ok(contents.count().map(|()| contents.held(&range))?))?;
        let free = self.files.disk.capacity.unpromised(self.reserved())?;
        if (range.end - range.start).saturating_sub(held) > free {
            return Err(ObjectError::NoSpace);
        }
        for index in spanned(&range) {
            let part = index.part(&range);
            let in_file = index.start() + part.start..index.start() + part.end;
            let mut room = self.take_space(ino, &in_file, Purpose::Other)?;
            self.change(ino, index, part, Change::Allocate, Some(&mut room))?;
        }
        self.allocated(ino)
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.files.with(ino, |contents| Ok(contents.seek_data(offset)?))
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.files.with(ino, |contents| Ok(contents.seek_hole(offset)?))
    }

    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        let (_pinned, locked) = (self.files.pin(ino), self.ranges.lock(ino, ALL));
        // On a full disk the fence may need what the cut frees. No writer gets in between.
        if size == 0 {
            self.files.discard(ino, |contents| {
                let raised = contents.raise_fence(fence);
                contents.clear()?;
                Ok(raised.or_else(|_| contents.raise_fence(fence))?)
            })?;
            return Ok(0);
        }
        let raise_fence = || self.files.with(ino, |contents| Ok(contents.raise_fence(fence)?));
        let raised = raise_fence();
        if size < MAX_FILE_SIZE {
            self.erase(ino, size..u64::MAX)?;
        }
        raised.or_else(|_| raise_fence())?;
        drop(locked);
        self.files.flush(ino)?;
        self.allocated(ino)
    }

    fn remove(&self, ino: Ino) -> Result<()> {
        let _locked = self.ranges.lock(ino, ALL);
        self.files.discard(ino, |contents| Ok(contents.remove()?))
    }

    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64> {
        let (_pinned, _locked) = (self.files.pin(ino), self.ranges.lock(ino, ALL));
        self.files.between_syncs(ino, |contents| Ok(contents.clear()?))?;
        let allocated = self.store(ino, 0, bytes, None)?;
        self.sync(ino).map(|()| allocated)
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        lock(&self.reserved).set(bytes, &self.files.disk.capacity)
    }

    fn promise(&self, bytes: u64) -> Result<u64> {
        Ok(self.files.disk.capacity.promise(bytes, self.reserved())?)
    }

    fn extent(&self, ino: Ino, offset: u64) -> Result<Range<u64>> {
        self.files.with(ino, |contents| Ok(contents.extent(offset)?))
    }

    fn require(&self, ino: Ino) -> Result<()> {
        self.files.is_recorded(ino)?.then_some(()).ok_or(ObjectError::Damaged { ino, offset: 0 })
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

    fn space(&self) -> Result<Space> {
        Ok(self.files.disk.capacity.space(self.reserved())?)
    }
}
