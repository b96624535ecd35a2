//! An object's table: for each block, the version that is stable and the one that is being written.
//!
//! A table is stored as 32 sectors of 512 bytes, which a disk writes atomically. Numbers are little-endian.
//!
//! ```text
//! 0     32 entries of 12 bytes: the stable version, then the pending one
//! 384   in the first sector of a file's first object, the header
//! 508   a checksum of the sector, with its file, object and place
//! ```
//! A version is a checksum of four bytes, and two bytes with 13 bits of length, two of kind, and one
//! that says that the block has been written off.

use super::host::HostFile;
use super::version::{Entry, Kind, Stage, Version, BLOCK, VERSION, WRITTEN_OFF, ZEROS};
use crate::objects::extent::Index;
use kinfs_proto::{limits::OBJECT_SIZE, Ino};
use std::{io, ops::Range};

pub const BLOCKS: usize = (OBJECT_SIZE / BLOCK) as usize;
/// The bytes of a table.
pub const TABLE: u64 = (SECTORS * SECTOR) as u64;

const SECTOR: usize = 512;
const PER_SECTOR: usize = 32;
const SECTORS: usize = BLOCKS / PER_SECTOR;
const HEADER_AT: usize = PER_SECTOR * 2 * VERSION;
const CHECKSUM_AT: usize = SECTOR - 4;

/// What makes a stored checksum good only in its own object.
pub fn salt(ino: Ino, index: Index) -> u32 {
    crc32fast::hash([ino.0, index.0].map(u64::to_le_bytes).as_flattened())
}

/// Where a file's header says that its objects are listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    /// There is no list, since no sync has finished. A file of format 1 has one in its old manifest.
    Nothing,
    /// The file has this many objects, from the first on.
    Dense(u64),
    /// The list is in the file's manifest.
    Sparse,
    /// The list has been lost, so any object may be missing.
    Lost,
}

/// The record that a file has had contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub listing: Listing,
    /// The objects before this index that are missing have been written off.
    pub written_off: u64,
}

impl Header {
    fn encode(self) -> [u64; 3] {
        let (tag, count) = match self.listing {
            Listing::Nothing => (1, 0),
            Listing::Dense(count) => (2, count),
            Listing::Sparse => (3, 0),
            Listing::Lost => (4, 0),
        };
        [tag, count, self.written_off]
    }

    fn decode([tag, count, written_off]: [u64; 3]) -> Option<Self> {
        let listing = match tag {
            1 => Listing::Nothing,
            2 => Listing::Dense(count),
            3 => Listing::Sparse,
            4 => Listing::Lost,
            _ => return None,
        };
        Some(Self { listing, written_off })
    }
}

pub struct Table {
    salt: u32,
    entries: Vec<Entry>,
    header: Option<Header>,
    /// A bit for each sector that was good when the table was read. The others' blocks are unknown.
    good: u32,
    /// The sectors that were all zeros, as a crash leaves those of a new object.
    blank: u32,
    /// The sectors that have changed since they were stored.
    changed: u32,
}

impl Table {
    /// A table that has not been stored, with `entry` for each block.
    pub fn filled(salt: u32, entry: Entry) -> Self {
        Self { salt, entries: vec![entry; BLOCKS], header: None, good: !0, blank: 0, changed: !0 }
    }

    pub fn read(file: &HostFile, offset: u64, salt: u32) -> io::Result<Self> {
        let mut bytes = vec![0; TABLE as usize];
        file.read(offset, &mut bytes)?;
        let unknown = Self::filled(salt, Entry::new(Version::UNKNOWN));
        let mut table = Self { good: 0, changed: 0, ..unknown };
        for (at, sector) in bytes.as_chunks::<SECTOR>().0.iter().enumerate() {
            if sector[..] == ZEROS[..SECTOR] {
                table.blank |= 1 << at;
            } else if sector[CHECKSUM_AT..] == table.checksum(at, sector) {
                table.decode(at, sector);
            }
        }
        Ok(table)
    }

    fn decode(&mut self, at: usize, sector: &[u8; SECTOR]) {
        self.good |= 1 << at;
        let pairs = sector[..HEADER_AT].as_chunks::<VERSION>().0.as_chunks().0;
        for (entry, [stable, pending]) in self.entries[at * PER_SECTOR..].iter_mut().zip(pairs) {
            let (stable, written_off) = Version::decode(stable);
            let pending = Version::decode(pending).0.map(|version| (version, Stage::Found));
            *entry = Entry { stable: stable.unwrap_or(Version::UNKNOWN), pending, written_off };
        }
        if at == 0 {
            let words = sector[HEADER_AT..].as_chunks().0;
            self.header = Header::decode(std::array::from_fn(|at| u64::from_le_bytes(words[at])));
        }
    }

    fn encode(&self, at: usize, sector: &mut [u8; SECTOR]) {
        let places = sector[..HEADER_AT].as_chunks_mut::<VERSION>().0.as_chunks_mut().0;
        for (entry, [stable, pending]) in self.entries[at * PER_SECTOR..].iter().zip(places) {
            let flags = if entry.written_off { WRITTEN_OFF } else { 0 };
            Version::encode(Some(entry.stable), flags, stable);
            Version::encode(entry.pending.map(|(version, _)| version), 0, pending);
        }
        if let Some(header) = self.header.filter(|_| at == 0) {
            let words = header.encode().map(u64::to_le_bytes);
            sector[HEADER_AT..][..size_of_val(&words)].copy_from_slice(words.as_flattened());
        }
        let checksum = self.checksum(at, sector);
        sector[CHECKSUM_AT..].copy_from_slice(&checksum);
    }

    fn checksum(&self, at: usize, sector: &[u8; SECTOR]) -> [u8; 4] {
        (crc32fast::hash(&sector[..CHECKSUM_AT]) ^ self.salt.wrapping_add(at as u32)).to_le_bytes()
    }

    /// Writes the sectors that have changed.
    pub fn store(&mut self, file: &HostFile, offset: u64) -> io::Result<()> {
        while self.changed != 0 {
            let first = self.changed.trailing_zeros() as usize;
            let count = (self.changed >> first).trailing_ones() as usize;
            let mut sectors = vec![[0; SECTOR]; count];
            (first..).zip(&mut sectors).for_each(|(at, sector)| self.encode(at, sector));
            file.write(offset + (first * SECTOR) as u64, sectors.as_flattened())?;
            self.changed &= u32::MAX.checked_shl((first + count) as u32).unwrap_or(0);
        }
        Ok(())
    }

    /// Writes the first sector alone, at the start of `file`.
    pub fn store_header(&self, file: &HostFile) -> io::Result<()> {
        let mut sector = [0; SECTOR];
        self.encode(0, &mut sector);
        file.write(0, &sector)
    }

    /// Has the next [`Self::store`] write every sector but those that are damaged.
    pub fn rewrite(&mut self) {
        self.changed |= self.good;
    }

    /// Takes the blank sectors for holes. That is right only for an object that was never synced.
    pub fn fill_blanks(&mut self) {
        for (at, entries) in self.entries.chunks_mut(PER_SECTOR).enumerate() {
            if self.blank >> at & 1 == 1 {
                entries.fill(Entry::new(Version::hole()));
            }
        }
        (self.good, self.changed) = (self.good | self.blank, self.changed | self.blank);
        self.blank = 0;
    }

    /// Whether any sector in its first `bytes` was good, which shows that this is a table at all.
    pub fn is_good_before(&self, bytes: u64) -> bool {
        u64::from(self.good.trailing_zeros()) < bytes / SECTOR as u64
    }

    pub fn is_intact(&self) -> bool {
        self.good == !0
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn entry_mut(&mut self, block: usize) -> &mut Entry {
        self.changed |= 1 << (block / PER_SECTOR);
        &mut self.entries[block]
    }

    /// Notes how far a pending version has got, which is not stored.
    pub fn advance(&mut self, block: usize, to: Stage) {
        if let Some((_, stage)) = &mut self.entries[block].pending {
            *stage = to;
        }
    }

    pub fn header(&self) -> Option<Header> {
        self.header
    }

    pub fn set_header(&mut self, header: Header) {
        self.header = Some(header);
        self.changed |= 1;
    }

    /// The bytes that the blocks take up.
    pub fn allocated(&self) -> u64 {
        let blocks = self.entries.iter().filter(|entry| entry.current().kind != Kind::Hole);
        blocks.count() as u64 * BLOCK
    }

    pub fn has_pending(&self) -> bool {
        self.entries.iter().any(|entry| entry.pending.is_some())
    }

    /// Whether the table shows that a sync of the object has finished.
    pub fn has_stable_bytes(&self) -> bool {
        self.entries.iter().any(|entry| entry.stable.kind == Kind::Data && entry.stable.len > 0)
    }

    /// The bytes that filling `range` would take.
    pub fn needs(&self, range: &Range<u64>) -> u64 {
        let entries = self.entries[blocks_of(range)].iter();
        entries.filter(|entry| entry.current().kind == Kind::Hole).count() as u64 * BLOCK
    }

    /// The offset where a block's data ends. A block that is followed by more data counts in whole.
    fn data_end(&self, block: usize) -> u64 {
        let len = |block| self.entries.get(block).map_or(0, |it: &Entry| it.current().len);
        let whole = len(block) > 0 && len(block + 1) > 0;
        block as u64 * BLOCK + if whole { BLOCK } else { len(block).into() }
    }

    /// The first data at or after `offset`. What is damaged is no hole: copies would skip it.
    pub fn next_data(&self, offset: u64) -> Option<u64> {
        let mut starts = (offset / BLOCK..BLOCKS as u64).map(|block| offset.max(block * BLOCK));
        starts.find(|&start| start < self.data_end((start / BLOCK) as usize))
    }

    /// The first hole at or after `offset`, or the object's end.
    pub fn next_hole(&self, offset: u64) -> u64 {
        let mut blocks = (offset / BLOCK) as usize..BLOCKS;
        let last = blocks.find(|&block| self.data_end(block) < (block as u64 + 1) * BLOCK);
        last.map_or(OBJECT_SIZE, |block| self.data_end(block).max(offset))
    }

    /// The run of blocks around `offset` that have their space.
    pub fn extent(&self, offset: u64) -> Option<Range<u64>> {
        let lacks = |entry: &Entry| entry.current().kind != Kind::Data;
        let (before, rest) = self.entries.split_at((offset / BLOCK) as usize);
        let start = before.iter().rposition(lacks).map_or(0, |block| block + 1);
        let end = before.len() + rest.iter().position(lacks).unwrap_or(rest.len());
        (end > before.len()).then(|| start as u64 * BLOCK..end as u64 * BLOCK)
    }
}

/// The blocks that `range` touches.
pub fn blocks_of(range: &Range<u64>) -> Range<usize> {
    (range.start / BLOCK) as usize..range.end.div_ceil(BLOCK) as usize
}
