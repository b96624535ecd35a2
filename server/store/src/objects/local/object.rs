//! One object's host file: a table of checksums, and then the bytes.
//!
//! A loss of power may keep any of the pages that were not synced. Each block must then match one of
//! the two versions in its entry, so a change follows these rules:
//!
//! - A change that keeps the stable version as a prefix, such as an append or the filling of a hole,
//!   is made at once. If its entry is lost, the bytes beyond the stable length are ignored.
//! - Any other change *announces* its version in the table, and waits for a sync of that.
//! - A pending version becomes the stable one after a sync of its bytes. Until then the block takes
//!   no other change.

use super::format1;
use super::host::HostFile;
use super::placement::{find_table, Placement};
use super::table::{blocks_of, salt, Header, Table, BLOCKS};
use super::version::{Entry, Kind, Stage, Version, BLOCK, ZEROS};
use crate::objects::extent::Index;
use crate::objects::{ObjectError, Result};
use crate::pieces::pieces;
use kinfs_proto::{limits::OBJECT_SIZE, Ino};
use std::{io, ops::Range, sync::Arc};

#[derive(Clone, Copy)]
pub enum Change<'a> {
    Write(&'a [u8]),
    Punch,
    Allocate,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ChangeOutcome {
    Done,
    /// No byte has changed. The same change must be made again after a sync of the file.
    NeedsSync,
}

/// The syncs of a file, which are numbered from one.
#[derive(Clone, Copy, Default)]
pub struct Syncs {
    pub begun: u64,
    /// The last sync that has succeeded.
    pub finished: u64,
}

/// What a read has found.
pub struct ReadOutcome {
    /// The bytes that the read has filled in. The rest of the range is zeros.
    pub filled: usize,
    /// Whether the read has met a change that is under way, or that a crash has interrupted.
    pub unsettled: bool,
}

pub struct Object {
    pub file: Arc<HostFile>,
    pub table: Table,
    ino: Ino,
    index: Index,
    placement: Placement,
    /// Before this offset, a crash may have left bytes beyond the lengths that the table has.
    unchecked: u64,
    /// Whether a sync has failed. The host says so only once, and the next would succeed.
    failed: bool,
}

impl Object {
    /// Makes `file` an object with `entry` for each block. Nothing is written yet.
    pub fn new(file: HostFile, ino: Ino, index: Index, entry: Entry) -> Self {
        let (file, table) = (Arc::new(file), Table::filled(salt(ino, index), entry));
        Self {
            file,
            table,
            ino,
            index,
            placement: Placement::TableFirst,
            unchecked: 0,
            failed: false,
        }
    }

    pub fn load(file: HostFile, ino: Ino, index: Index) -> io::Result<Self> {
        let (mut table, mut placement) = find_table(&file, salt(ino, index))?;
        if !table.is_intact() {
            // Bytes that were garbled on their way from the disk are no damage.
            file.evict(0, 0);
            (table, placement) = find_table(&file, salt(ino, index))?;
        }
        let file = Arc::new(file);
        Ok(Self { file, table, ino, index, placement, unchecked: OBJECT_SIZE, failed: false })
    }

    pub fn is_of_format_1(&self) -> bool {
        self.placement == Placement::Format1
    }

    pub fn starts_with_header(&self) -> bool {
        self.placement == Placement::TableFirst && self.table.header().is_some()
    }

    /// Makes an object that was loaded ready for changes. With `suspect`, it may not be stable.
    pub fn prepare(&mut self, suspect: bool) -> io::Result<()> {
        self.unchecked = self.file.metadata()?.len().saturating_sub(self.placement.bytes());
        if self.has_old_head()? {
            // The old head counts until all of the new table is stable. After an attempt that was
            // interrupted, the host's cache may show a table that the disk lacks.
            self.table.rewrite();
            self.store()?;
            self.file.sync()?;
            self.placement = Placement::TableLast;
            self.file.punch(0..format1::HEAD)?;
        }
        if suspect || self.table.has_pending() {
            self.recover()?;
        }
        Ok(())
    }

    fn has_old_head(&self) -> io::Result<bool> {
        match self.placement {
            Placement::TableFirst => Ok(false),
            Placement::TableLast => format1::has_head(&self.file),
            Placement::Format1 => Ok(true),
        }
    }

    pub fn store(&mut self) -> io::Result<()> {
        self.table.store(&self.file, self.placement.table())
    }

    pub fn set_header(&mut self, header: Header) -> io::Result<()> {
        self.table.set_header(header);
        self.store()
    }

    /// Has the host drop its copy of a range, so that it is next read from the disk.
    pub fn evict(&self, offset: u64, len: usize) {
        self.file.evict(self.placement.bytes() + offset, len as u64);
    }

    /// Fills the start of `buffer` with bytes that have been verified.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<ReadOutcome> {
        let skipped = (offset % BLOCK) as usize;
        if skipped > 0 || !buffer.len().is_multiple_of(BLOCK as usize) {
            let mut blocks = vec![0; (skipped + buffer.len()).next_multiple_of(BLOCK as usize)];
            let found = self.read(offset - skipped as u64, &mut blocks)?;
            buffer.copy_from_slice(&blocks[skipped..][..buffer.len()]);
            let filled = found.filled.saturating_sub(skipped).min(buffer.len());
            return Ok(ReadOutcome { filled, ..found });
        }
        let read = self.file.read(self.placement.bytes() + offset, buffer)?;
        let mut found = ReadOutcome { filled: 0, unsettled: false };
        for (block, _, part) in pieces(BLOCK, offset, buffer.len()) {
            let entry = &self.table.entries()[block as usize];
            let bytes = &mut buffer[part.start.min(read)..part.end.min(read)];
            let version = entry.identify(bytes).ok_or_else(|| self.damage(block))?;
            let exceeded = version.is_exceeded_by(bytes);
            if exceeded {
                bytes[version.end()..].fill(0);
            }
            found.unsettled |= exceeded || entry.pending.is_some();
            if version.len > 0 {
                found.filled = part.start + version.end();
            }
        }
        buffer[read.min(found.filled)..found.filled].fill(0);
        Ok(found)
    }

    /// Changes `range`, which is not empty. No other change may touch its blocks until this is done.
    pub fn change(
        &mut self,
        range: Range<u64>,
        change: Change,
        syncs: Syncs,
    ) -> Result<ChangeOutcome> {
        if self.has_leftovers(blocks_of(&range))? {
            self.recover()?;
        }
        let mut versions = Vec::new();
        let mut waits = false;
        for (block, inside, part) in pieces(BLOCK, range.start, (range.end - range.start) as usize)
        {
            let entry = self.table.entries()[block as usize];
            let (new, extends) = match change {
                Change::Write(bytes) => self.after_write(block, inside, &bytes[part])?,
                Change::Punch => self.after_punch(block, inside)?,
                Change::Allocate if entry.current().kind == Kind::Hole => (Version::of(&[]), true),
                Change::Allocate => continue,
            };
            match entry.pending {
                _ if new == entry.current() => continue,
                Some((_, Stage::Found | Stage::Written(_))) => waits = true,
                Some((version, Stage::Announced(at))) if version == new => {
                    waits |= at >= syncs.finished
                }
                _ if extends => {}
                _ => {
                    let pending = Some((new, Stage::Announced(syncs.begun)));
                    (self.table.entry_mut(block as usize).pending, waits) = (pending, true);
                }
            }
            versions.push((block as usize, new));
        }
        if waits {
            self.store()?;
            // Otherwise a crash could keep the new bytes of the last block, cut off at the old length.
            if matches!(change, Change::Write(_)) {
                self.file.extend_to(self.placement.bytes() + range.end)?;
            }
            return Ok(ChangeOutcome::NeedsSync);
        }

        let (start, end) =
            (self.placement.bytes() + range.start, self.placement.bytes() + range.end);
        if let Change::Allocate = change {
            self.file.allocate(start..end)?;
        }
        let old_end = self.table.entries()[(range.start / BLOCK) as usize].current().len;
        let gap = (range.start % BLOCK).saturating_sub(old_end.into());
        if gap > 0 && matches!(change, Change::Write(_)) {
            // The new sum counts on zeros there, and after a crash the disk may have other bytes.
            self.file.write(start - gap, &ZEROS[..gap as usize])?;
        }
        let stage = Stage::Written(syncs.begun);
        for (block, new) in versions {
            match change {
                // No byte changes, so either version is right after a crash.
                Change::Allocate => self.table.entry_mut(block).settle(new),
                _ if self.table.entries()[block].pending.is_some_and(|(it, _)| it == new) => {
                    self.table.advance(block, stage)
                }
                _ => self.table.entry_mut(block).pending = Some((new, stage)),
            }
        }
        self.store()?;
        match change {
            Change::Write(bytes) => self.file.write(start, bytes)?,
            Change::Punch => self.file.punch(start..end)?,
            Change::Allocate => {}
        }
        Ok(ChangeOutcome::Done)
    }

    /// A block's version once it has `bytes` at `inside`, and whether that extends its current one.
    /// It fails if part of a damaged block would stay, which a new sum would make look good.
    fn after_write(
        &self,
        block: u64,
        inside: Range<usize>,
        bytes: &[u8],
    ) -> Result<(Version, bool)> {
        let old = self.table.entries()[block as usize].current();
        if inside.start == 0 && inside.end >= old.end() {
            return Ok((Version::of(bytes), old.starts(bytes)));
        }
        let mut merged = self.block(block)?;
        merged[inside.clone()].copy_from_slice(bytes);
        let merged = &merged[..inside.end.max(old.end())];
        Ok((Version::of(merged), old.starts(merged)))
    }

    /// Like [`Self::after_write`], for zeros. A damaged block that keeps some bytes stays damaged.
    fn after_punch(&self, block: u64, inside: Range<usize>) -> Result<(Version, bool)> {
        let old = self.table.entries()[block as usize].current();
        if old.kind == Kind::Hole || inside.len() == BLOCK as usize {
            return Ok((Version::hole(), old.starts(&[])));
        }
        let len = if inside.end >= old.end() { inside.start.min(old.end()) } else { old.end() };
        match if len == 0 { Ok(ZEROS) } else { self.block(block) } {
            Ok(mut merged) => {
                merged[inside].fill(0);
                Ok((Version::of(&merged[..len]), old.starts(&merged)))
            }
            Err(ObjectError::Damaged { .. }) => Ok((Version { len: len as u16, ..old }, false)),
            Err(error) => Err(error),
        }
    }

    fn block(&self, block: u64) -> Result<[u8; BLOCK as usize]> {
        let mut bytes = ZEROS;
        if self.table.entries()[block as usize].current().len > 0 {
            self.read(block * BLOCK, &mut bytes)?;
        }
        Ok(bytes)
    }

    /// Whether a crash has left bytes in `blocks` that the table knows nothing of. Under a pending
    /// version they would look like damage.
    fn has_leftovers(&self, blocks: Range<usize>) -> io::Result<bool> {
        let entries = self.table.entries();
        let is_unchecked = |&block: &usize| {
            let Entry { stable, pending, .. } = entries[block];
            let rest = block as u64 * BLOCK + u64::from(stable.len);
            pending.is_none() && u64::from(stable.len) < BLOCK && rest < self.unchecked
        };
        let unchecked = Vec::from_iter(blocks.filter(is_unchecked));
        for run in unchecked.chunk_by(|block, next| block + 1 == *next) {
            let mut bytes = vec![0; run.len() * BLOCK as usize];
            self.file.read(self.placement.bytes() + run[0] as u64 * BLOCK, &mut bytes)?;
            let mut blocks = run.iter().zip(bytes.chunks(BLOCK as usize));
            if blocks.any(|(&block, bytes)| entries[block].stable.is_exceeded_by(bytes)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Makes stable the versions that were written before the sync `number` began, which has succeeded.
    pub fn promote(&mut self, number: u64) -> io::Result<()> {
        for block in 0..BLOCKS {
            if let Some((version, Stage::Written(at))) = self.table.entries()[block].pending {
                if at < number {
                    self.table.entry_mut(block).settle(version);
                }
            }
        }
        self.store()
    }

    /// Leaves each block with the one version that the disk has, and makes that stable. No checksum
    /// is computed anew: a block that matches neither version stays damaged.
    pub fn recover(&mut self) -> io::Result<()> {
        self.sync()?;
        // After a failed writeback the host's cache has bytes that the disk lacks.
        self.file.evict(0, 0);
        let mut all = vec![0; OBJECT_SIZE as usize];
        let read = self.file.read(self.placement.bytes(), &mut all)?;
        let (mut blocks, mut older) = (all[..read].chunks(BLOCK as usize), Vec::new());
        for block in 0..BLOCKS {
            let bytes = blocks.next().unwrap_or_default();
            let was_written = |(_, stage)| !matches!(stage, Stage::Announced(_));
            if self.table.entries()[block].pending.is_some_and(was_written) {
                self.table.advance(block, Stage::Found);
            }
            let entry = self.table.entries()[block];
            let mut version = entry.current();
            if entry.pending.is_some() {
                version = entry.identify(bytes).unwrap_or(version);
                self.table.entry_mut(block).settle(version);
            }
            let exceeded = version.is_exceeded_by(bytes);
            let start = self.placement.bytes() + block as u64 * BLOCK;
            match version.kind {
                _ if !exceeded => {}
                Kind::Hole => self.file.punch(start..start + BLOCK)?,
                _ => self
                    .file
                    .write(start + u64::from(version.len), &ZEROS[version.end()..bytes.len()])?,
            }
            if version != entry.current() || (exceeded && entry.pending.is_none()) {
                older.push(self.index.start() + block as u64 * BLOCK);
            }
        }
        if let Some(offset) = older.first() {
            let (inode, blocks) = (self.ino.0, older.len());
            tracing::warn!(inode, blocks, offset, "a write was interrupted; the older bytes stay");
        }
        self.table.rewrite();
        self.store()?;
        self.sync()?;
        self.unchecked = 0;
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        match self.failed {
            true => Err(io::Error::other("an earlier sync has failed")),
            false => self.file.sync().inspect_err(|_| self.failed = true),
        }
    }

    /// The run of blocks around `offset` that have their space. A conversion needs some for the table.
    pub fn extent(&self, offset: u64) -> Option<Range<u64>> {
        self.table.extent(offset).filter(|_| !self.is_of_format_1())
    }

    fn damage(&self, block: u64) -> ObjectError {
        ObjectError::Damaged { ino: self.ino, offset: self.index.start() + block * BLOCK }
    }
}
