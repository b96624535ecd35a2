//! An object's table: for each block, the version that is stable and the one that is being written.
//!
//! It is stored as 32 sectors of 512 bytes, which a disk writes atomically. Numbers are little-endian.
//!
//! ```text
//! 0     32 entries of 12 bytes: the stable version, then the pending one
//! 384   in the first sector of a file's first object, the header
//! 508   a checksum of the sector, with its file, object and place
//! ```
//! A version is a checksum of four bytes, and two bytes with 13 bits of length, two of kind, and one
//! that says that the block has been written off.

use super::extent::Index;
use super::host::HostFile;
use kinfs_proto::{limits::OBJECT_SIZE, Ino};
use std::{io, sync::LazyLock};

/// The bytes under one checksum.
pub const BLOCK: u64 = 4096;
pub const BLOCKS: usize = (OBJECT_SIZE / BLOCK) as usize;
/// The bytes of a table.
pub const TABLE: u64 = (SECTORS * SECTOR) as u64;
pub static ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];

const SECTOR: usize = 512;
const PER_SECTOR: usize = 32;
const SECTORS: usize = BLOCKS / PER_SECTOR;
const VERSION: usize = 6;
const HEADER_AT: usize = PER_SECTOR * 2 * VERSION;
const CHECKSUM_AT: usize = SECTOR - 4;
const KIND_SHIFT: u16 = 13;
const NO_VERSION: u16 = 3 << KIND_SHIFT;
const WRITTEN_OFF: u16 = 1 << 15;

static SUM_OF_ZEROS: LazyLock<u32> = LazyLock::new(|| crc32fast::hash(&ZEROS));

/// The checksum of a block that has `bytes`, and then zeros.
pub fn checksum(bytes: &[u8]) -> u32 {
    if bytes.is_empty() {
        return *SUM_OF_ZEROS;
    }
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(bytes);
    hasher.update(&ZEROS[bytes.len()..]);
    hasher.finalize()
}

/// What makes a stored checksum good only in its own object.
pub fn salt(ino: Ino, index: Index) -> u32 {
    crc32fast::hash([ino.0, index.0].map(u64::to_le_bytes).as_flattened())
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// Zeros that take no space.
    Hole = 0,
    /// Bytes that take a block. With a length of zero, the space has only been set aside.
    Data = 1,
    /// Bytes whose checksum is gone, so that they cannot be read.
    Unknown = 2,
}

/// What a block has at one time: `len` bytes, and then zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub kind: Kind,
    pub len: u16,
    pub sum: u32,
}

impl Version {
    pub const UNKNOWN: Self = Self { kind: Kind::Unknown, len: BLOCK as u16, sum: 0 };

    pub fn hole() -> Self {
        Self { kind: Kind::Hole, ..Self::of(&[]) }
    }

    pub fn of(bytes: &[u8]) -> Self {
        Self { kind: Kind::Data, len: bytes.len() as u16, sum: checksum(bytes) }
    }

    /// Whether a block that has `bytes`, and then zeros, starts with this version.
    pub fn starts(&self, bytes: &[u8]) -> bool {
        self.kind != Kind::Unknown && checksum(&bytes[..bytes.len().min(self.end())]) == self.sum
    }

    /// Whether `bytes` have anything but zeros beyond this version's length.
    pub fn is_exceeded_by(&self, bytes: &[u8]) -> bool {
        bytes.get(self.end()..).is_some_and(|rest| rest != &ZEROS[..rest.len()])
    }

    pub fn end(&self) -> usize {
        self.len.into()
    }

    fn encode(version: Option<Self>, flags: u16, out: &mut [u8]) {
        let word = version.map_or(NO_VERSION, |it| (it.kind as u16) << KIND_SHIFT | it.len);
        out[..4].copy_from_slice(&version.map_or(0, |it| it.sum).to_le_bytes());
        out[4..VERSION].copy_from_slice(&(word | flags).to_le_bytes());
    }

    fn decode(&[a, b, c, d, low, high]: &[u8; VERSION]) -> (Option<Self>, bool) {
        let (sum, word) = (u32::from_le_bytes([a, b, c, d]), u16::from_le_bytes([low, high]));
        let kind = [Kind::Hole, Kind::Data, Kind::Unknown].get(usize::from(word >> KIND_SHIFT & 3));
        let len = (word & ((1 << KIND_SHIFT) - 1)).min(BLOCK as u16);
        (kind.map(|&kind| Self { kind, len, sum }), word & WRITTEN_OFF != 0)
    }
}

/// How far a pending version has got. Each number is that of the file's syncs that had begun then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// It was in the table on the disk, and its bytes may or may not be there.
    Found,
    /// It is in the table, and its bytes wait until that is stable.
    Announced(u64),
    Written(u64),
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub stable: Version,
    pub pending: Option<(Version, Stage)>,
    /// Whether a repair has accepted that the bytes do not match.
    pub written_off: bool,
}

impl Entry {
    pub fn new(stable: Version) -> Self {
        Self { stable, pending: None, written_off: false }
    }

    /// The version that the block has, unless a crash has interrupted its change.
    pub fn current(&self) -> Version {
        match self.pending {
            Some((version, Stage::Found | Stage::Written(_))) => version,
            Some((_, Stage::Announced(_))) | None => self.stable,
        }
    }

    /// The version that a block with `bytes` has. `None` if it is damaged.
    ///
    /// An append may reach the disk without its entry, so bytes beyond a version do not count. But
    /// if its entry is there, they must be the pending version's or zeros, unless the host file has
    /// kept an older length and ends among them.
    pub fn identify(&self, bytes: &[u8]) -> Option<Version> {
        let current = self.current();
        if current.starts(bytes) {
            return Some(current);
        }
        let interrupted = matches!(self.pending, Some((_, Stage::Found)));
        let incomplete = bytes.len() < current.end() || !self.stable.is_exceeded_by(bytes);
        (interrupted && incomplete && self.stable.starts(bytes)).then_some(self.stable)
    }

    /// Makes `version` the block's only one.
    pub fn settle(&mut self, version: Version) {
        let written_off = self.written_off && version.sum == self.stable.sum;
        *self = Self { stable: version, pending: None, written_off };
    }
}

/// Where a file's header says that its objects are listed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Listing {
    /// Nowhere, since no sync has finished. A file of format 1 has its list in its seal.
    Nothing,
    /// It has this many, from the first on.
    Dense(u64),
    /// In its manifest.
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
    /// The sectors that were good when it was read, a bit for each. The others' blocks are unknown.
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

    /// Whether it shows that a sync of the object has finished.
    pub fn has_stable_bytes(&self) -> bool {
        self.entries.iter().any(|entry| entry.stable.kind == Kind::Data && entry.stable.len > 0)
    }
}
