//! One file's objects in the local store, and the changes to them.

mod inspect;
mod removal;
mod search;
mod stability;
mod unstable;

use super::capacity::SpaceGuard;
use super::disk::Disk;
use super::host::HostFile;
use super::manifest::Manifest;
use super::object::{Change, ChangeOutcome, Object};
use super::table::{blocks_of, Header, Listing, TABLE};
use super::version::{Entry, Version, BLOCK};
use crate::objects::extent::Index;
use crate::objects::{ObjectError, Result};
use kinfs_proto::{Generation, Ino};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::{fs, io, ops::Range};
use unstable::Unstable;

/// What is known of a file. It can be dropped whenever [`Self::is_busy`] is false.
pub struct Contents {
    disk: Arc<Disk>,
    ino: Ino,
    fence: Generation,
    /// Whether there is a record that the file has had contents.
    recorded: bool,
    /// What the first object's header says, if it has one.
    header: Option<Header>,
    manifest: Manifest,
    /// The objects that exist, with the bytes that each takes up once `counted` is set.
    objects: BTreeMap<Index, u64>,
    counted: bool,
    /// The bytes that all objects take up.
    allocated: u64,
    /// The objects that are being changed. Each stays open until it has been synced, since the host
    /// forgets a failed writeback when it evicts the inode.
    open: BTreeMap<Index, Object>,
    unstable: Unstable,
}

/// The space that a change takes.
#[derive(Clone, Copy, Default)]
pub struct Need {
    pub bytes: u64,
    /// The bytes for tables, which do not count against the cap.
    pub overhead: u64,
}

impl Contents {
    pub fn load(disk: Arc<Disk>, ino: Ino) -> io::Result<Self> {
        let mut contents = Self::unread(disk, ino)?;
        let first = contents.load_object(Index::FIRST, false)?;
        contents.header = first.as_ref().and_then(|first| first.table.header());
        if first.is_none() {
            contents.objects.remove(&Index::FIRST);
        }
        match Manifest::load(&contents.disk.layout, ino, contents.header)? {
            Some(manifest) => contents.manifest = manifest,
            // Without a finished sync, it is a new file whose record a crash has dropped.
            None if !contents.shows_a_sync()? => {
                (contents.recorded, contents.manifest) = (false, Manifest::default())
            }
            None => {}
        }
        contents.inherit();
        Ok(contents)
    }

    /// A file of which no object has been read. Unless it is loaded, it can only be emptied or removed.
    pub fn unread(disk: Arc<Disk>, ino: Ino) -> io::Result<Self> {
        let damaged = || io::Error::other("its fence is damaged; run \"kinfs check --repair\"");
        let fence = disk.layout.fence(ino)?.ok_or_else(damaged)?;
        let objects = disk.layout.later_objects(ino)?.into_iter().chain([Index::FIRST]);
        Ok(Self {
            ino,
            fence,
            recorded: true,
            header: None,
            manifest: Manifest { lost: true, ..Manifest::default() },
            objects: objects.map(|index| (index, 0)).collect(),
            counted: false,
            allocated: 0,
            open: BTreeMap::new(),
            unstable: Unstable::default(),
            disk,
        })
    }

    fn shows_a_sync(&self) -> io::Result<bool> {
        for &index in self.objects.keys() {
            if self.load_object(index, false)?.is_some_and(|it| it.table.has_stable_bytes()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Reads every object's table, unless that has been done.
    pub fn count(&mut self) -> io::Result<()> {
        if !self.counted {
            for index in Vec::from_iter(self.objects.keys().copied()) {
                self.count_object(index)?;
            }
            self.counted = true;
        }
        Ok(())
    }

    fn count_object(&mut self, index: Index) -> io::Result<()> {
        let Some(object) = self.load_object(index, false)? else { return Ok(()) };
        let before = self.objects.insert(index, object.table.allocated()).unwrap_or(0);
        self.allocated = self.allocated - before + object.table.allocated();
        let unlisted = !self.manifest.expects(index) && !object.is_of_format_1();
        if unlisted || object.table.has_pending() {
            self.unstable.suspect.insert(index);
        }
        Ok(())
    }

    /// The bytes that the file takes up. With none, programs such as `tar` would not read it, so a
    /// file that lacks objects has some.
    pub fn allocated(&self) -> u64 {
        let lacks = || self.manifest.lost || self.missing().next().is_some();
        if self.allocated == 0 && lacks() {
            BLOCK
        } else {
            self.allocated
        }
    }

    /// The runs of objects that are listed and do not exist.
    fn missing(&self) -> impl Iterator<Item = Range<u64>> + '_ {
        self.manifest.listed.iter().flat_map(|run| {
            let existing = self.objects.range(Index(run.start)..Index(run.end));
            let ends = existing.map(|(index, _)| index.0).chain([run.end]);
            let gaps =
                ends.scan(run.start, |start, end| Some(std::mem::replace(start, end + 1)..end));
            gaps.filter(|gap| !gap.is_empty())
        })
    }

    pub fn is_recorded(&self) -> bool {
        self.recorded
    }

    /// Whether the file has an object at `index`, or should have.
    pub fn has(&self, index: Index) -> bool {
        self.objects.contains_key(&index) || self.manifest.expects(index)
    }

    pub fn open_objects(&self) -> usize {
        self.open.len()
    }

    pub fn admit(&self, generation: Generation) -> Result<()> {
        (generation >= self.fence).then_some(()).ok_or(ObjectError::Fenced)
    }

    pub fn raise_fence(&mut self, fence: Generation) -> io::Result<()> {
        if fence > self.fence {
            self.disk.layout.set_fence(self.ino, fence)?;
            self.fence = fence;
        }
        // The fence is synced even if it has not risen, since an earlier attempt may have failed to.
        if fence > Generation(0) {
            self.note_entry(Index::FIRST);
        }
        Ok(())
    }

    fn load_object(&self, index: Index, writable: bool) -> io::Result<Option<Object>> {
        let file = HostFile::open(self.disk.layout.object(self.ino, index), writable)?;
        let Some(file) = file else { return Ok(None) };
        let mut object = Object::load(file, self.ino, index)?;
        if !self.manifest.expects(index) {
            object.table.fill_blanks();
        }
        Ok(Some(object))
    }

    /// Looks at an object, if it exists.
    fn with_object<T>(
        &self,
        index: Index,
        look: impl FnOnce(&Object) -> T,
    ) -> io::Result<Option<T>> {
        match self.open.get(&index) {
            Some(object) => Ok(Some(look(object))),
            None if !self.objects.contains_key(&index) => Ok(None),
            None => Ok(self.load_object(index, false)?.as_ref().map(look)),
        }
    }

    /// Reads from one object. With `recover`, it settles what a crash has interrupted there.
    pub fn read(
        &mut self,
        index: Index,
        offset: u64,
        buffer: &mut [u8],
        recover: bool,
    ) -> Result<usize> {
        let found = match self.with_object(index, |object| object.read(offset, buffer))? {
            Some(found) => found?,
            None if !self.has(index) => return Ok(0),
            None => {
                return Err(ObjectError::Damaged { ino: self.ino, offset: index.start() + offset })
            }
        };
        if found.unsettled && recover && self.recorded && !self.open.contains_key(&index) {
            // What has been read is verified, so a disk that takes no writes does not fail the read.
            if let Err(error) = self.recover(index) {
                tracing::error!(inode = self.ino.0, %error, "cannot settle an interrupted write");
            }
        }
        Ok(found.filled)
    }

    /// What filling `range` of an object takes.
    pub fn need(&self, index: Index, range: &Range<u64>) -> io::Result<Need> {
        let all = Need { bytes: blocks_of(range).len() as u64 * BLOCK, overhead: TABLE };
        let need = |object: &Object| Need {
            bytes: object.table.needs(range),
            overhead: if object.is_of_format_1() { TABLE } else { 0 },
        };
        let Need { bytes, overhead } = self.with_object(index, need)?.unwrap_or(all);
        let record = if self.header.is_none() && index != Index::FIRST { TABLE } else { 0 };
        Ok(Need { bytes, overhead: overhead + record })
    }

    /// The bytes that the objects take up which overlap `range`.
    pub fn held(&self, range: &Range<u64>) -> u64 {
        self.objects
            .range(Index::at(range.start)..=Index::at(range.end))
            .map(|(_, bytes)| bytes)
            .sum()
    }

    /// Changes `range` of one object: see [`Object::change`].
    pub fn change(
        &mut self,
        index: Index,
        range: Range<u64>,
        change: Change,
        room: Option<&mut SpaceGuard>,
    ) -> Result<ChangeOutcome> {
        let syncs = self.unstable.syncs;
        self.open_to_change(index)?;
        let object = self.open.get_mut(&index).expect("it has just been opened");
        let progress = object.change(range.clone(), change, syncs);
        self.unstable.changed.insert(index);
        match progress {
            Ok(ChangeOutcome::Done) => self.note_change(index, range, change),
            Ok(ChangeOutcome::NeedsSync) => {}
            Err(_) => self.abandon_change(index),
        }
        self.measure(index, room);
        progress
    }

    /// Opens an object, and gives the file its record first if it has none.
    fn open_to_change(&mut self, index: Index) -> io::Result<()> {
        self.count()?;
        if index == Index::FIRST {
            // The header is stored along with the change.
            self.add_header()?;
        } else {
            self.make_record()?;
            if self.unstable.suspect.contains(&index) {
                self.stabilize_record()?;
            }
        }
        self.open_object(index).map(drop)
    }

    fn make_record(&mut self) -> io::Result<()> {
        if self.header.is_none() {
            self.add_header()?;
            self.open_object(Index::FIRST)?.store()?;
        }
        Ok(())
    }

    fn add_header(&mut self) -> io::Result<()> {
        if self.header.is_none() {
            // The list in an old manifest of format 1 counts until a sync has stored it anew.
            let listing = if self.manifest.lost { Listing::Lost } else { Listing::Nothing };
            let header = Header { listing, written_off: 0 };
            self.open_object(Index::FIRST)?.table.set_header(header);
            self.unstable.changed.insert(Index::FIRST);
            self.unstable.manifest |= !self.manifest.listed.is_empty();
            (self.header, self.recorded) = (Some(header), true);
        }
        Ok(())
    }

    /// An object that is missing comes back with no block that can be read.
    fn open_object(&mut self, index: Index) -> io::Result<&mut Object> {
        if !self.open.contains_key(&index) {
            let existing = match self.objects.contains_key(&index) {
                true => self.load_object(index, true)?,
                false => None,
            };
            let object = match existing {
                Some(mut object) => {
                    object.prepare(self.unstable.suspect.contains(&index))?;
                    object
                }
                None => self.create_object(index)?,
            };
            self.unstable.suspect.remove(&index);
            self.open.insert(index, object);
            self.measure(index, None);
        }
        Ok(self.open.get_mut(&index).expect("it has just been opened"))
    }

    fn create_object(&mut self, index: Index) -> io::Result<Object> {
        let mut entry =
            Entry::new(if self.has(index) { Version::UNKNOWN } else { Version::hole() });
        entry.written_off = self.has(index) && index.0 < self.manifest.written_off;
        if index != Index::FIRST && self.objects.range(Index(1)..).next().is_none() {
            fs::create_dir_all(self.disk.layout.overflow(self.ino))?;
            self.note_entry(Index::FIRST);
        }
        let file = HostFile::create(self.disk.layout.object(self.ino, index))?;
        let mut object = Object::new(file, self.ino, index, entry);
        if let Some(header) = self.header.filter(|_| index == Index::FIRST) {
            object.table.set_header(header);
        }
        self.note_new_object(index);
        Ok(object)
    }

    /// Brings the count of an open object's bytes up to date.
    fn measure(&mut self, index: Index, room: Option<&mut SpaceGuard>) {
        if let Some(after) = self.open.get(&index).map(|object| object.table.allocated()) {
            let before = self.objects.insert(index, after).unwrap_or(0);
            self.allocated = self.allocated - before + after;
            self.disk.capacity.adjust(before, after, room);
        }
    }

    /// The objects that exist among `indexes`.
    pub fn existing(&self, indexes: Range<Index>) -> Vec<Index> {
        self.objects.range(indexes).map(|(&index, _)| index).collect()
    }
}
