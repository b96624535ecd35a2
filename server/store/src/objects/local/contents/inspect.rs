//! Verifying all of a file, and writing off what is damaged.

use super::{Contents, Index};
use crate::objects::local::format1::OldManifest;
use crate::objects::local::object::Object;
use crate::objects::local::table::{blocks_of, BLOCKS};
use crate::objects::local::version::{Entry, Version, BLOCK};
use crate::objects::{Inspection, ObjectError, Result};
use std::io;

/// How often a block is read from the disk before its failure is believed.
const ATTEMPTS: usize = 3;

impl Contents {
    pub fn inspect(&mut self) -> io::Result<Inspection> {
        self.count()?;
        let old_manifest = self
            .disk
            .layout
            .old_manifest(self.ino)?
            .and_then(|text| OldManifest::decode(self.ino, &text));
        let mut found = Inspection {
            exists: self.recorded && self.allocated() > 0,
            allocated: self.allocated,
            failed: old_manifest.is_some_and(|old_manifest| old_manifest.failed),
            bad_manifest: self.manifest.lost,
            fence: self.fence,
            ..Inspection::default()
        };
        let mut first_damage = Vec::new();
        for &index in self.objects.keys() {
            let damaged = self.verify(index, &mut found)?;
            found.damaged += damaged.len() as u64;
            first_damage.extend(damaged.first().map(|&block| index.start() + block as u64 * BLOCK));
        }
        for run in self.missing() {
            let border = self.manifest.written_off.clamp(run.start, run.end);
            found.lost += (border - run.start) * BLOCKS as u64;
            found.damaged += (run.end - border) * BLOCKS as u64;
            first_damage.extend((border < run.end).then(|| Index(border).start()));
        }
        found.first_damage = first_damage.into_iter().min();
        Ok(found)
    }

    /// Writes off the damaged blocks and the missing objects. No sync may be under way.
    pub fn repair(&mut self) -> Result<()> {
        // All is read first, so that an error of the disk leaves the file as it was.
        let mut damage = Vec::new();
        for &index in self.objects.keys() {
            damage.push((index, self.verify(index, &mut Inspection::default())?));
        }
        self.begin_repair()?;
        for (index, blocks) in damage.into_iter().filter(|(_, blocks)| !blocks.is_empty()) {
            let object = self.open_object(index)?;
            for block in blocks {
                object.table.entry_mut(block).written_off = true;
            }
            self.finish_repair(index)?;
        }
        self.store_repaired_manifest()?;
        self.disk.layout.remove_old_manifest(self.ino)?;
        self.note_entry(Index::FIRST);
        Ok(())
    }

    /// Writes off the objects in the first `len` bytes that are absent or empty, for a file whose list
    /// of objects is gone. No sync may be under way.
    pub fn write_off(&mut self, len: u64) -> Result<()> {
        let Some(last) = len.checked_sub(1).map(Index::at) else { return Ok(()) };
        self.count()?;
        let is_empty = |index: &Index| self.objects.get(index).is_none_or(|&bytes| bytes == 0);
        // The last object is made, so that only the blocks before `len` are written off.
        let existing = self.existing(Index::FIRST..last).into_iter();
        let mut empty = Vec::from_iter(existing.chain([Index::FIRST, last]).filter(is_empty));
        empty.sort_unstable();
        empty.dedup();
        self.begin_repair()?;
        self.manifest.listed.insert(0..last.0 + 1);
        for index in empty {
            let (part, object) = (index.part(&(0..len)), self.open_object(index)?);
            for block in 0..BLOCKS {
                *object.table.entry_mut(block) = match blocks_of(&part).contains(&block) {
                    true => {
                        let len = (part.end - block as u64 * BLOCK).min(BLOCK) as u16;
                        Entry {
                            written_off: true,
                            ..Entry::new(Version { len, ..Version::UNKNOWN })
                        }
                    }
                    false => Entry::new(Version::hole()),
                };
            }
            self.finish_repair(index)?;
        }
        self.store_repaired_manifest()
    }

    /// Gives the file a record, and a list with at least the objects that it has.
    fn begin_repair(&mut self) -> io::Result<()> {
        self.count()?;
        self.make_record()?;
        if self.manifest.lost || self.has_unlisted() {
            while let Some(&index) = self.unstable.suspect.first() {
                self.recover(index)?;
            }
            for index in self.existing(Index::FIRST..Index::END) {
                self.manifest.list(index);
            }
        }
        self.manifest.lost = false;
        Ok(())
    }

    fn finish_repair(&mut self, index: Index) -> io::Result<()> {
        self.measure(index, None);
        let object = self.open_object(index)?;
        object.store()?;
        object.file.sync()?;
        self.unstable.changed.remove(&index);
        self.close_stable();
        Ok(())
    }

    fn store_repaired_manifest(&mut self) -> Result<()> {
        let missing = self.missing().last().map_or(0, |run| run.end);
        self.manifest.written_off = self.manifest.written_off.max(missing);
        self.store_manifest()
    }

    /// Returns the blocks of an object that are damaged, and not written off.
    fn verify(&self, index: Index, found: &mut Inspection) -> io::Result<Vec<usize>> {
        let verified = self.with_object(index, |object| verify(object, index, found))?;
        verified.unwrap_or_else(|| Ok((0..BLOCKS).collect()))
    }
}

fn verify(object: &Object, index: Index, found: &mut Inspection) -> io::Result<Vec<usize>> {
    let entries = object.table.entries();
    let Some(last) = entries.iter().rposition(|entry| entry.current().len > 0) else {
        return Ok(Vec::new());
    };
    found.end = index.start() + last as u64 * BLOCK + u64::from(entries[last].current().len);
    let mut bytes = vec![0; (last + 1) * BLOCK as usize];
    let mut damaged = Vec::new();
    if object.read(0, &mut bytes).is_err() {
        for (block, bytes) in bytes.chunks_mut(BLOCK as usize).enumerate() {
            if !read_again(object, block, bytes)? {
                match entries[block].written_off {
                    true => found.lost += 1,
                    false => damaged.push(block),
                }
            }
        }
    }
    for (block, (entry, bytes)) in entries.iter().zip(bytes.chunks(BLOCK as usize)).enumerate() {
        let is_older = entry.pending.is_some() && !entry.current().starts(bytes);
        found.interrupted += u64::from(is_older && !entry.written_off && !damaged.contains(&block));
    }
    if let Some(nonzero) = bytes.iter().rposition(|&byte| byte != 0) {
        found.nonzero_end = index.start() + nonzero as u64 + 1;
    }
    Ok(damaged)
}

/// Returns false if the block does not match its checksum. A failure to read it proves nothing.
fn read_again(object: &Object, block: usize, bytes: &mut [u8]) -> io::Result<bool> {
    let (offset, mut outcome) = (block as u64 * BLOCK, Ok(false));
    for _ in 0..ATTEMPTS {
        bytes.fill(0);
        outcome = match object.read(offset, bytes) {
            Ok(_) => return Ok(true),
            Err(ObjectError::Io(error)) => Err(error),
            Err(_) => Ok(false),
        };
        object.evict(offset, bytes.len());
    }
    bytes.fill(0);
    outcome
}
