//! The steps of a sync of one file.
//!
//! A sync first takes the objects and their directory entries to stable storage. Only then does it
//! promote their pending versions and list the new objects, so neither is ever ahead of the bytes.

use super::Contents;
use crate::objects::extent::Index;
use crate::objects::local::capacity::Purpose;
use crate::objects::local::disk::{in_parallel, Disk};
use crate::objects::local::host::{present, sync_directory, unlink, HostFile};
use crate::objects::local::manifest;
use crate::objects::local::object::Change;
use crate::objects::local::table::{Header, Listing};
use crate::objects::local::version::BLOCK;
use crate::objects::{ObjectError, Result};
use kinfs_proto::Ino;
use std::collections::BTreeSet;
use std::{io, mem, ops::Range, sync::Arc};

/// The part of a sync that waits for the disk, and needs no lock.
pub struct Flush {
    disk: Arc<Disk>,
    ino: Ino,
    files: Vec<Arc<HostFile>>,
    bucket: Option<u64>,
    overflow: bool,
    unlisted: BTreeSet<Index>,
    failures: u64,
}

impl Flush {
    pub fn run(&self) -> io::Result<()> {
        in_parallel(&self.files, |file| file.sync())?;
        if self.overflow {
            present(sync_directory(&self.disk.layout.overflow(self.ino)))?;
        }
        self.bucket.map_or(Ok(()), |number| self.disk.sync_bucket(self.ino, number))
    }
}

/// A list of objects on its way to the disk.
pub struct ManifestUpdate {
    disk: Arc<Disk>,
    ino: Ino,
    header: Header,
    /// The manifest file, if the header alone is not enough.
    bytes: Option<Vec<u8>>,
}

impl ManifestUpdate {
    /// Stores the manifest file, before the header leads to it. It needs no lock.
    pub fn write_file(&self) -> Result<()> {
        let Some(bytes) = &self.bytes else { return Ok(()) };
        // Without that room it may still fit under the floor.
        let _room = self.disk.capacity.take(0, bytes.len() as u64 + BLOCK, Purpose::Write);
        manifest::write(&self.disk.layout, self.ino, bytes)?;
        Ok(sync_directory(&self.disk.layout.overflow(self.ino))?)
    }
}

impl Contents {
    /// Notes what an earlier process may not have synced.
    pub(super) fn inherit(&mut self) {
        let unlisted = self.objects.keys().filter(|&&index| !self.manifest.expects(index));
        self.unstable.unlisted = unlisted.copied().collect();
        self.unstable.overflow = self.recorded;
        self.unstable.bucket = Some(match self.unstable.unlisted.is_empty() {
            true => 1,
            false => self.disk.next_bucket_sync(self.ino),
        });
    }

    /// Whether the file has objects that its manifest lacks.
    pub fn has_unlisted(&self) -> bool {
        !self.unstable.unlisted.is_empty()
    }

    /// Notes a change of the directory that has the object `index`.
    pub(super) fn note_entry(&mut self, index: Index) {
        match index {
            Index::FIRST => self.unstable.bucket = Some(self.disk.next_bucket_sync(self.ino)),
            _ => self.unstable.overflow = true,
        }
    }

    pub(super) fn note_new_object(&mut self, index: Index) {
        self.note_entry(index);
        self.unstable.changed.insert(index);
        if !self.manifest.expects(index) {
            self.unstable.unlisted.insert(index);
        }
    }

    pub(super) fn note_change(&mut self, index: Index, range: Range<u64>, change: Change) {
        if !matches!(change, Change::Allocate) {
            let range = index.start() + range.start..index.start() + range.end;
            self.note_replaced(range.clone());
            self.unstable.written.insert(range);
        }
    }

    /// Notes that the bytes which `range` had do not matter any more.
    pub fn note_replaced(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.unstable.lost.remove(range);
        }
    }

    /// A change has failed, and may have done part of its work.
    pub fn abandon_change(&mut self, index: Index) {
        if !self.open.contains_key(&index) {
            return;
        }
        let unrecorded = index != Index::FIRST && self.stabilize_record().is_err();
        if unrecorded || self.open.get_mut(&index).is_some_and(|it| it.recover().is_err()) {
            self.fail();
        }
    }

    /// The host may have dropped what was not stable, and will not say so again.
    pub(super) fn fail(&mut self) {
        let unstable = &mut self.unstable;
        unstable.failures += 1;
        for ranges in [&mut unstable.written, &mut unstable.syncing] {
            unstable.lost.extend(mem::take(ranges));
        }
        for (index, object) in mem::take(&mut self.open) {
            object.file.evict(0, 0);
            unstable.suspect.insert(index);
        }
        unstable.changed.clear();
        // The header may be among what was dropped.
        unstable.manifest |= self.header.is_some();
    }

    /// Whether the file has any state that must stay in memory.
    pub fn is_busy(&self) -> bool {
        !self.open.is_empty() || self.has_lost_writes()
    }

    pub fn has_lost_writes(&self) -> bool {
        !self.unstable.lost.is_empty()
    }

    /// Settles what a crash or a failure has left in an object that is not open.
    pub(super) fn recover(&mut self, index: Index) -> io::Result<()> {
        self.count()?;
        self.unstable.suspect.insert(index);
        self.open_to_change(index)?;
        if !self.unstable.changed.contains(&index) {
            self.open.remove(&index);
        }
        Ok(())
    }

    /// An object with stable bytes and no record counts as damage, so the record goes first.
    pub(super) fn stabilize_record(&mut self) -> io::Result<()> {
        if self.unstable.unlisted.contains(&Index::FIRST) {
            let first = self.open_object(Index::FIRST)?;
            first.store().and_then(|()| first.file.sync()).inspect_err(|_| self.fail())?;
            self.disk.sync_bucket_now(self.ino)?;
        }
        Ok(())
    }

    /// The number of the first sync that will cover the file as it is now.
    pub fn next_sync(&self) -> u64 {
        self.unstable.syncs.begun + 1
    }

    /// Begins a sync. Returns `None` if the sync `number`, or a later one, has succeeded.
    pub fn begin_sync(&mut self, number: u64) -> io::Result<Option<Flush>> {
        if self.unstable.syncs.finished >= number && !self.unstable.manifest {
            return Ok(None);
        }
        self.count()?;
        // Objects with no record are left as they are, in case that is because of damage.
        let mut unlisted = BTreeSet::new();
        if self.recorded {
            while let Some(&index) = self.unstable.suspect.first() {
                self.recover(index)?;
            }
            if self.has_unlisted() {
                self.make_record()?;
            }
            unlisted = self.unstable.unlisted.clone();
        }
        let mut files = Vec::new();
        for index in self.unstable.changed.clone() {
            let object = self.open.get_mut(&index).expect("a changed object is open");
            files.push(object.file.clone());
            object.store().inspect_err(|_| self.fail())?;
        }
        let unstable = &mut self.unstable;
        unstable.syncs.begun += 1;
        unstable.changed.clear();
        unstable.syncing = mem::take(&mut unstable.written);
        let (bucket, overflow) = (unstable.bucket.take(), mem::take(&mut unstable.overflow));
        let (disk, failures) = (self.disk.clone(), unstable.failures);
        Ok(Some(Flush { disk, ino: self.ino, files, bucket, overflow, unlisted, failures }))
    }

    /// Takes the `result` of a flush, and returns the list of objects if that has to be stored now.
    pub fn end_sync(
        &mut self,
        flush: Flush,
        result: io::Result<()>,
    ) -> io::Result<Option<ManifestUpdate>> {
        let has_failed = flush.failures != self.unstable.failures;
        let result = result.and_then(|()| match has_failed {
            true => Err(io::Error::other("the disk has failed during the sync")),
            false => Ok(()),
        });
        if let Err(error) = result {
            self.unstable.bucket = self.unstable.bucket.max(flush.bucket);
            self.unstable.overflow |= flush.overflow;
            self.fail();
            return Err(error);
        }
        let number = self.unstable.syncs.begun;
        self.unstable.syncs.finished = number;
        self.unstable.syncing.clear();
        for index in flush.unlisted {
            self.unstable.unlisted.remove(&index);
            self.manifest.list(index);
            match self.open.get_mut(&index).filter(|_| index == Index::FIRST) {
                // The header itself shows that the first object exists, so this needs no sync.
                Some(first) if self.manifest.header().listing == Listing::Dense(1) => {
                    first.table.set_header(self.manifest.header());
                    self.header = Some(self.manifest.header());
                }
                _ => self.unstable.manifest = true,
            }
        }
        for object in self.open.values_mut() {
            // A version that stays pending on the disk is as stable as one that has been promoted.
            let _ = object.promote(number);
        }
        Ok(self.unstable.manifest.then(|| self.manifest_update()))
    }

    /// Closes the objects that have nothing left to sync.
    pub fn close_stable(&mut self) {
        let changed = &self.unstable.changed;
        self.open.retain(|index, object| changed.contains(index) || object.table.has_pending());
    }

    fn manifest_update(&self) -> ManifestUpdate {
        let header = self.manifest.header();
        let bytes = (header.listing == Listing::Sparse).then(|| self.manifest.encode(self.ino));
        ManifestUpdate { disk: self.disk.clone(), ino: self.ino, header, bytes }
    }

    /// Stores the header of a new list, and gives the file that must be synced for that.
    pub fn write_header(&mut self, list: &ManifestUpdate) -> io::Result<Arc<HostFile>> {
        let first = self.open_object(Index::FIRST)?;
        first.set_header(list.header)?;
        Ok(first.file.clone())
    }

    /// Takes the `result` of the sync that follows [`Self::write_header`].
    pub fn end_manifest_update(
        &mut self,
        list: &ManifestUpdate,
        result: io::Result<()>,
    ) -> io::Result<()> {
        result.inspect_err(|_| self.fail())?;
        let before = self.header.replace(list.header);
        self.unstable.manifest = false;
        if list.bytes.is_none() && before.is_some_and(|it| it.listing == Listing::Sparse) {
            unlink(&self.disk.layout.manifest(self.ino))?;
        }
        Ok(())
    }

    /// Takes the list of objects to stable storage at once. No sync may be under way.
    pub(super) fn store_manifest(&mut self) -> Result<()> {
        self.unstable.manifest = true;
        // An empty list would leave the old manifest of a file of format 1 in force.
        if self.unstable.unlisted.contains(&Index::FIRST) {
            self.stabilize_record()?;
            self.unstable.unlisted.remove(&Index::FIRST);
            self.manifest.list(Index::FIRST);
        }
        let list = self.manifest_update();
        list.write_file()?;
        let result = self.write_header(&list)?.sync();
        self.end_manifest_update(&list, result).map_err(ObjectError::from)
    }
}
