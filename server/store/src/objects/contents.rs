//! One file's objects in the local store, and the changes to them.

use super::extent::{spanned, split, Index};
use super::layout::{allocated, present, Layout};
use super::quota::{Quota, Reservation};
use super::{sparse, ObjectError, Result};
use kinfs_proto::{limits::OBJECT_SIZE, Generation, Ino};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::{io, mem, ops::Range};

/// What all the files of a store share.
pub struct Disk {
    pub layout: Layout,
    pub quota: Option<Quota>,
    /// The unit in which the host allocates.
    pub block: u64,
}

/// What may not be on stable storage yet.
#[derive(Default)]
pub struct Unsynced {
    pub objects: BTreeSet<Index>,
    /// Whether entries of the file's directories came or went.
    pub entries: bool,
}

/// What is known of a file. It can be dropped and loaded again whenever nobody uses it.
pub struct Contents {
    disk: Arc<Disk>,
    ino: Ino,
    fence: Generation,
    /// Each object that exists, with the bytes that it takes up.
    objects: BTreeMap<Index, u64>,
    /// The sum of those.
    allocated: u64,
    unsynced: Unsynced,
}

impl Contents {
    pub fn load(disk: Arc<Disk>, ino: Ino) -> io::Result<Self> {
        let objects = BTreeMap::from_iter(disk.layout.objects(ino)?);
        // An earlier process may have acknowledged writes that it never synced.
        let unsynced = Unsynced { objects: objects.keys().copied().collect(), entries: true };
        let (fence, allocated) = (disk.layout.fence(ino)?, objects.values().sum());
        Ok(Self { disk, ino, fence, objects, allocated, unsynced })
    }

    pub fn allocated(&self) -> u64 {
        self.allocated
    }

    pub fn admits(&self, generation: Generation) -> bool {
        generation >= self.fence
    }

    pub fn raise_fence(&mut self, fence: Generation) -> io::Result<()> {
        if fence > self.fence {
            self.disk.layout.set_fence(self.ino, fence)?;
            self.fence = fence;
            self.unsynced.entries = true;
        }
        Ok(())
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let disk = self.disk.clone();
        // Room is made for all of it first, so that a write at the cap changes no byte.
        let mut pieces = Vec::new();
        for (index, start, part) in split(offset, bytes.len()) {
            let file = self.open_to_change(index)?;
            let room = make_room(&disk, &file, start..start + part.len() as u64);
            pieces.push((index, file, start, part, room));
        }
        let fits = pieces.iter().all(|(.., room)| room.is_ok());
        let mut result = Ok(());
        for (index, file, start, part, room) in pieces {
            if fits && result.is_ok() {
                result = file.write_all_at(&bytes[part], start).map_err(ObjectError::from);
            }
            // Even a failure may have taken space.
            self.measure(index, &file)?;
            result = result.and(room.map(drop));
        }
        result
    }

    /// Makes `bytes` all of the contents. They count against the cap, but it does not stop them.
    pub fn replace(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.punch(bytes.len() as u64..u64::MAX)?;
        for (index, start, part) in split(0, bytes.len()) {
            let file = self.open_to_change(index)?;
            let written = file.write_all_at(&bytes[part], start);
            self.measure(index, &file)?;
            written?;
        }
        Ok(())
    }

    /// Fails at once, and takes nothing, if the range clearly needs more than `free` bytes.
    pub fn allocate(&mut self, range: Range<u64>, free: u64) -> Result<()> {
        let held: u64 = self.existing(&range).iter().map(|index| self.objects[index]).sum();
        if (range.end - range.start).saturating_sub(held) > free {
            return Err(ObjectError::NoSpace);
        }
        let disk = self.disk.clone();
        for index in spanned(&range) {
            let file = self.open_to_change(index)?;
            let _room = make_room(&disk, &file, index.part(&range))?;
            let done = sparse::allocate(&file, &index.part(&range));
            self.measure(index, &file)?;
            done?;
        }
        Ok(())
    }

    pub fn punch(&mut self, range: Range<u64>) -> io::Result<()> {
        for index in self.existing(&range) {
            let part = index.part(&range);
            if part == (0..OBJECT_SIZE) {
                self.remove(index)?;
                continue;
            }
            let file = self.open_to_change(index)?;
            let len = file.metadata()?.len();
            if part.end < len {
                sparse::punch(&file, &part)?;
            } else if part.start < len {
                file.set_len(part.start)?;
            }
            self.measure(index, &file)?;
        }
        Ok(())
    }

    pub fn seek_data(&self, offset: u64) -> io::Result<Option<u64>> {
        for (&index, _) in self.objects.range(Index::at(offset)..) {
            let from = offset.saturating_sub(index.start());
            if let Some(data) = sparse::next_data(&self.open(index)?, from)? {
                return Ok(Some(index.start() + data));
            }
        }
        Ok(None)
    }

    pub fn seek_hole(&self, mut offset: u64) -> io::Result<u64> {
        loop {
            let index = Index::at(offset);
            if !self.objects.contains_key(&index) {
                return Ok(offset);
            }
            let hole = sparse::next_hole(&self.open(index)?, offset - index.start())?;
            offset = index.start() + hole;
            if hole < OBJECT_SIZE {
                return Ok(offset);
            }
        }
    }

    /// Hands over the duty to sync the entries, and the objects from `first` on.
    pub fn take_unsynced(&mut self, first: Index) -> Unsynced {
        let objects = self.unsynced.objects.split_off(&first);
        Unsynced { objects, entries: mem::take(&mut self.unsynced.entries) }
    }

    /// Takes that duty back, after a failure.
    pub fn restore_unsynced(&mut self, mut unsynced: Unsynced) {
        self.unsynced.objects.append(&mut unsynced.objects);
        self.unsynced.entries |= unsynced.entries;
    }

    fn existing(&self, range: &Range<u64>) -> Vec<Index> {
        let from = self.objects.range(Index::at(range.start)..).map(|(&index, _)| index);
        from.take_while(|index| !index.part(range).is_empty()).collect()
    }

    fn open(&self, index: Index) -> io::Result<File> {
        File::open(self.disk.layout.object(self.ino, index))
    }

    fn open_to_change(&mut self, index: Index) -> io::Result<File> {
        let new = !self.objects.contains_key(&index);
        if new && index != Index::FIRST && !self.overflows() {
            fs::create_dir_all(self.disk.layout.overflow(self.ino))?;
        }
        let path = self.disk.layout.object(self.ino, index);
        let file = File::options().write(true).create(new).open(path)?;
        self.objects.entry(index).or_default();
        self.unsynced.objects.insert(index);
        self.unsynced.entries |= new;
        Ok(file)
    }

    fn remove(&mut self, index: Index) -> io::Result<()> {
        present(fs::remove_file(self.disk.layout.object(self.ino, index)))?;
        let before = self.objects.remove(&index).unwrap_or(0);
        self.account(before, 0);
        self.unsynced.objects.remove(&index);
        self.unsynced.entries = true;
        if index != Index::FIRST && !self.overflows() {
            present(fs::remove_dir(self.disk.layout.overflow(self.ino)))?;
        }
        Ok(())
    }

    fn overflows(&self) -> bool {
        self.objects.last_key_value().is_some_and(|(&last, _)| last != Index::FIRST)
    }

    fn measure(&mut self, index: Index, file: &File) -> io::Result<()> {
        let after = allocated(&file.metadata()?);
        let before = self.objects.insert(index, after).unwrap_or(0);
        self.account(before, after);
        Ok(())
    }

    fn account(&mut self, before: u64, after: u64) {
        self.allocated = self.allocated - before + after;
        if let Some(quota) = &self.disk.quota {
            quota.adjust(before, after);
        }
    }
}

/// Makes sure that filling `range` of an object stays within the cap, if there is one.
fn make_room<'a>(
    disk: &'a Disk,
    file: &File,
    range: Range<u64>,
) -> Result<Option<Reservation<'a>>> {
    let Some(quota) = &disk.quota else { return Ok(None) };
    let blocks = range.start / disk.block * disk.block..range.end.next_multiple_of(disk.block);
    if let Some(room) = quota.reserve(blocks.end - blocks.start) {
        return Ok(Some(room));
    }
    // Near the cap it matters whether the range has its space already. Space that was set aside
    // looks like a hole, so the only way to know is to ask the host for it and see what that took.
    let before = file.metadata()?;
    let holes = sparse::holes(file, &blocks)?;
    let filled = sparse::allocate(file, &range);
    let grown = allocated(&file.metadata()?).saturating_sub(allocated(&before));
    if let (Ok(()), Some(room)) = (&filled, quota.reserve(grown)) {
        return Ok(Some(room));
    }
    holes.iter().try_for_each(|hole| sparse::punch(file, hole))?;
    file.set_len(before.len())?;
    filled?;
    Err(ObjectError::NoSpace)
}
