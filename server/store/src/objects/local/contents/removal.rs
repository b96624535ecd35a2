//! Dropping some of a file's objects, or all of them.

use super::Contents;
use crate::objects::extent::Index;
use crate::objects::local::host::{unlink, HostFile};
use crate::objects::local::manifest::Manifest;
use crate::objects::local::object::Object;
use crate::objects::local::table::{Header, Listing, TABLE};
use crate::objects::local::version::{Entry, Version};
use crate::objects::Result;
use std::{io, ops::Range};

impl Contents {
    /// Removes objects after the first. No sync may be under way.
    pub fn remove_objects(&mut self, indexes: Range<Index>) -> Result<()> {
        let (run, existing) = (indexes.start.0..indexes.end.0, self.existing(indexes));
        if existing.is_empty() && !self.manifest.listed.overlaps(&run) {
            return Ok(());
        }
        self.count()?;
        self.make_record()?;
        let before = self.manifest.clone();
        self.manifest.listed.remove(run);
        if let Err(error) = self.store_manifest() {
            self.manifest = before;
            return Err(error);
        }
        for index in existing {
            unlink(&self.disk.layout.object(self.ino, index))?;
            self.forget(index);
            self.note_entry(index);
        }
        Ok(())
    }

    fn forget(&mut self, index: Index) {
        let bytes = self.objects.remove(&index).unwrap_or(0);
        self.allocated -= bytes;
        self.disk.capacity.adjust(bytes, 0, None);
        self.open.remove(&index);
        self.unstable.forget(index);
    }

    /// Drops every byte, and keeps the record. It needs no sync first, since it is made again after a
    /// crash. No sync may be under way.
    pub fn clear(&mut self) -> io::Result<()> {
        if !self.recorded {
            return self.remove();
        }
        self.count_readable();
        let (had_first, lost) = (self.objects.contains_key(&Index::FIRST), self.manifest.lost);
        // Until it has succeeded, nothing that is gone may look like a hole.
        self.manifest.lost = true;
        // A full or failing disk must still be emptied.
        let _ = self.move_record_to_front();
        if self.disk.layout.sweep(self.ino)? || !had_first || lost {
            self.note_entry(Index::FIRST);
        }
        let file = HostFile::create(self.disk.layout.object(self.ino, Index::FIRST))?;
        let mut first = Object::new(file, self.ino, Index::FIRST, Entry::new(Version::hole()));
        let header = Header { listing: Listing::Dense(1), written_off: 0 };
        let emptied = first.file.set_len(TABLE).and_then(|()| first.set_header(header));
        emptied.inspect_err(|_| self.fail())?;

        self.reset();
        self.manifest.list(Index::FIRST);
        self.header = Some(header);
        self.objects.insert(Index::FIRST, 0);
        self.open.insert(Index::FIRST, first);
        self.unstable.changed.insert(Index::FIRST);
        Ok(())
    }

    /// A file of format 1 has its record in its old manifest or behind its bytes, which are about
    /// to go.
    fn move_record_to_front(&mut self) -> io::Result<()> {
        if self.with_object(Index::FIRST, Object::starts_with_header)? == Some(true) {
            return Ok(());
        }
        let file = HostFile::create(self.disk.layout.object(self.ino, Index::FIRST))?;
        let mut first = Object::new(file, self.ino, Index::FIRST, Entry::new(Version::UNKNOWN));
        first.table.set_header(Header { listing: Listing::Lost, written_off: 0 });
        // The open objects must go, since the first has its table elsewhere.
        self.fail();
        first.table.store_header(&first.file)?;
        first.file.sync()?;
        self.disk.sync_bucket_now(self.ino)
    }

    /// Drops every byte, and the record. No sync may be under way.
    pub fn remove(&mut self) -> io::Result<()> {
        self.count_readable();
        let layout = &self.disk.layout;
        if layout.sweep(self.ino)? | unlink(&layout.object(self.ino, Index::FIRST))? {
            self.note_entry(Index::FIRST);
        }
        self.reset();
        (self.recorded, self.header) = (false, None);
        Ok(())
    }

    fn reset(&mut self) {
        for index in self.existing(Index::FIRST..Index::END) {
            self.forget(index);
        }
        (self.manifest, self.counted) = (Manifest::default(), true);
        self.unstable.reset();
    }

    /// Counts as much of a file as can be read, before all of it is dropped.
    fn count_readable(&mut self) {
        for index in Vec::from_iter(self.objects.keys().copied().filter(|_| !self.counted)) {
            // The space of an unreadable object stays counted as used until the next start.
            let _ = self.count_object(index);
        }
    }
}
