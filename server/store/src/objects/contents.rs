//! One file's objects in the local store, and the changes to them.

mod inspect;
mod state;

pub use state::Unsynced;

use super::disk::Disk;
use super::extent::{spanned, split, Index};
use super::layout::{allocated, present};
use super::object::{Object, HEAD};
use super::{sparse, ObjectError, Result};
use kinfs_proto::{limits::OBJECT_SIZE, Generation, Ino};
use state::State;
use std::collections::btree_map::{BTreeMap, Entry};
use std::fs::{self, File};
use std::sync::Arc;
use std::{io, ops::Range};

/// What is known of a file. Unless it is open, it can be dropped whenever nobody uses it.
pub struct Contents {
    disk: Arc<Disk>,
    ino: Ino,
    fence: Generation,
    /// Each object that should exist, with the bytes that it takes up.
    objects: BTreeMap<Index, u64>,
    /// The sum of those.
    allocated: u64,
    state: State,
}

impl Contents {
    pub fn load(disk: Arc<Disk>, ino: Ino) -> io::Result<Self> {
        let mut objects = BTreeMap::from_iter(disk.layout.objects(ino)?);
        let state = State::load(&disk, ino, &mut objects)?;
        let (fence, allocated) = (disk.layout.fence(ino)?, objects.values().sum());
        Ok(Self { disk, ino, fence, objects, allocated, state })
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
            self.state.unsynced.entries = true;
        }
        Ok(())
    }

    /// Reads from one object. With no change under way, a bad sum is damage.
    pub fn read(&self, index: Index, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        match self.open(index)? {
            Some(object) => object.read(offset, buffer),
            None if self.objects.contains_key(&index) => {
                Err(ObjectError::Damaged { ino: self.ino, offset: index.start() + offset })
            }
            None => Ok(0),
        }
    }

    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        let disk = self.disk.clone();
        // Room is made for all of it first, so that a write at the cap changes no byte.
        let mut pieces = Vec::new();
        for (index, start, part) in split(offset, bytes.len()) {
            let object = self.open_to_fill(index)?;
            let room = disk.make_room(&object.file, start..start + part.len() as u64);
            pieces.push((index, object, start, part, room));
        }
        let fits = pieces.iter().all(|(.., room)| room.is_ok());
        let mut result = Ok(());
        for (index, mut object, start, part, room) in pieces {
            if fits && result.is_ok() {
                result = object.write(start, &bytes[part]);
            }
            // Even a failure may have taken space.
            self.measure(index, &object)?;
            result = result.and(room.map(drop));
        }
        result
    }

    /// Makes `bytes` all of the contents. They count against the cap, but it does not stop them.
    pub fn replace(&mut self, bytes: &[u8]) -> Result<()> {
        self.punch(0..u64::MAX)?;
        for (index, start, part) in split(0, bytes.len()) {
            let mut object = self.open_to_change(index)?;
            let written = object.write(start, &bytes[part]);
            self.measure(index, &object)?;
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
            let (object, part) = (self.open_to_fill(index)?, index.part(&range));
            let _room = disk.make_room(&object.file, part.clone())?;
            let done = sparse::allocate(&object.file, &(HEAD + part.start..HEAD + part.end));
            self.measure(index, &object)?;
            done?;
        }
        Ok(())
    }

    pub fn punch(&mut self, range: Range<u64>) -> Result<()> {
        let (whole, partly): (Vec<_>, Vec<_>) =
            self.existing(&range).into_iter().partition(|index| index.part(&range) == Index::ALL);
        for index in partly {
            let mut object = self.open_to_change(index)?;
            let punched = object.punch(index.part(&range));
            self.measure(index, &object)?;
            punched?;
        }
        if !whole.is_empty() {
            self.begin_change()?;
            self.remove(&whole)?;
        }
        Ok(())
    }

    /// Drops everything without first waiting for the seal to open. After a crash it must be redone.
    pub fn clear(&mut self) -> io::Result<()> {
        self.remove(&Vec::from_iter(self.objects.keys().copied()))?;
        self.disk.layout.sweep(self.ino)
    }

    pub fn seek_data(&self, offset: u64) -> io::Result<Option<u64>> {
        for (&index, _) in self.objects.range(Index::at(offset)..) {
            let from = offset.saturating_sub(index.start());
            let object = self.open(index)?;
            if let Some(data) = object.map_or(Ok(Some(from)), |object| object.next_data(from))? {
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
            let (object, from) = (self.open(index)?, offset - index.start());
            let hole = object.map_or(Ok(OBJECT_SIZE), |object| object.next_hole(from))?;
            offset = index.start() + hole;
            if hole < OBJECT_SIZE {
                return Ok(offset);
            }
        }
    }

    fn existing(&self, range: &Range<u64>) -> Vec<Index> {
        let from = self.objects.range(Index::at(range.start)..).map(|(&index, _)| index);
        from.take_while(|index| !index.part(range).is_empty()).collect()
    }

    fn open(&self, index: Index) -> io::Result<Option<Object>> {
        let file = present(File::open(self.disk.layout.object(self.ino, index)))?;
        let mut object = file.map(|file| Object::load(file, self.ino, index)).transpose()?;
        if let Some(object) = object.as_mut().filter(|_| self.state.torn.contains(&index)) {
            object.adopt()?;
        }
        Ok(object)
    }

    /// For a change that may be refused: a new object's checksums take room too.
    fn open_to_fill(&mut self, index: Index) -> Result<Object> {
        if !self.objects.contains_key(&index) && self.disk.host_space()?.free < HEAD {
            return Err(ObjectError::NoSpace);
        }
        Ok(self.open_to_change(index)?)
    }

    /// One that is missing comes back empty, with sums that no block has.
    fn open_to_change(&mut self, index: Index) -> io::Result<Object> {
        self.begin_change()?;
        let path = self.disk.layout.object(self.ino, index);
        let mut options = File::options();
        let file = match present(options.read(true).write(true).open(&path))? {
            Some(file) => file,
            None => {
                if index != Index::FIRST {
                    fs::create_dir_all(self.disk.layout.overflow(self.ino))?;
                }
                self.state.unsynced.entries = true;
                options.create(true).open(&path)?
            }
        };
        if let Entry::Vacant(new) = self.objects.entry(index) {
            new.insert(0);
            self.state.torn.insert(index);
        }
        self.state.unsynced.objects.insert(index);
        let mut object = Object::load(file, self.ino, index)?;
        if self.state.torn.contains(&index) {
            object.adopt()?;
            object.save()?;
            self.state.torn.remove(&index);
            self.write_seal()?;
        }
        Ok(object)
    }

    /// The seal stops listing them first, or a crash would leave them missing.
    fn remove(&mut self, doomed: &[Index]) -> io::Result<()> {
        let mut left = Vec::from_iter(doomed.iter().flat_map(|at| self.objects.remove_entry(at)));
        let mut result = self.write_seal();
        while let (Ok(()), Some(&(index, bytes))) = (&result, left.last()) {
            result = present(fs::remove_file(self.disk.layout.object(self.ino, index))).map(|_| {
                left.pop();
                self.account(bytes, 0);
                self.state.forget(index);
            });
        }
        self.objects.extend(left);
        self.state.unsynced.entries = true;
        result?;
        if self.objects.is_empty() {
            self.state.emptied();
        }
        let overflows = self.objects.last_key_value().is_some_and(|(&at, _)| at != Index::FIRST);
        if !overflows {
            present(fs::remove_dir_all(self.disk.layout.overflow(self.ino)))?;
        }
        Ok(())
    }

    fn measure(&mut self, index: Index, object: &Object) -> io::Result<()> {
        let after = allocated(&object.file.metadata()?);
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
