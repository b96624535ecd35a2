//! A checksum for each block of the database, kept in a file of its own.
//!
//! redb believes what it reads, so a damaged key or pointer would make records look absent. Each
//! block is therefore verified before redb sees it. Nothing here knows what is in redb's pages.
//!
//! A damaged value must cost no other record. So each value is stored behind a [`tag`], and a
//! block's checksum leaves out the bytes that a tag announces. It does cover the value's own
//! checksum, so an older version of the block does not pass.
//!
//! Three things are asked of redb, and the tests of damage and crashes fail without them:
//! - It overwrites no block that the last commit can reach, and syncs before it commits. So the two
//!   files need no order between them, and a torn write changes no checksum that is in use.
//! - The one exception is its header, in the first block, which it verifies itself.
//! - It writes all else in whole blocks.

use super::file::StoreFile;
use crate::cache::{Class, Object, StoreCache};
use crate::lock;
use crate::maps::record::SUM;
use memchr::memmem::Finder;
use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::{Arc, LazyLock, Mutex};
use std::{error::Error, fmt, io};

const BLOCK: usize = 4096;
const OBJECT: Object = Object(Class::Metadata, 0);
/// The start of a tag. No name can contain it.
const MARKER: [u8; 5] = *b"\xf5\0/\xc1\x9e";
/// The bytes in a tag: the marker, and the value's length in three bytes.
pub const TAG: usize = 8;

/// A block's checksum, and then how many bytes of a value from an earlier block are still to come.
type Slot = [[u8; 4]; 2];
/// The slots in one block of the file of checksums.
const SLOTS: u64 = (BLOCK / size_of::<Slot>()) as u64;

/// The tag that goes before `stored`, which is a value with its checksum.
pub fn tag(stored: &[u8]) -> [u8; TAG] {
    let len = stored.len().saturating_sub(SUM).min(0xff_ffff) as u32;
    let mut tag = [0; TAG];
    tag[..MARKER.len()].copy_from_slice(&MARKER);
    tag[MARKER.len()..].copy_from_slice(&len.to_le_bytes()[..3]);
    tag
}

/// Computes the slot of a block that starts with `skip` bytes of a value. Also returns how many
/// bytes of a value follow the block.
fn summarize(number: u64, mut block: [u8; BLOCK], skip: usize) -> (Slot, usize) {
    static FINDER: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(&MARKER));
    let mut value = 0..skip;
    loop {
        block[value.start..value.end.min(BLOCK)].fill(0);
        let rest = block.get(value.end..).unwrap_or_default();
        let Some(at) = FINDER.find(rest) else { break };
        let Some(&[a, b, c]) = rest[at + MARKER.len()..].first_chunk() else { break };
        let start = value.end + at + TAG;
        value = start..start + u32::from_le_bytes([a, b, c, 0]) as usize;
    }
    let skip = (skip as u32).to_le_bytes();
    let mut hasher = crc32fast::Hasher::new();
    for part in [&number.to_le_bytes()[..], &skip, &block] {
        hasher.update(part);
    }
    ([hasher.finalize().to_le_bytes(), skip], value.end.saturating_sub(BLOCK))
}

/// The error of a read whose bytes fail the checksum at this offset. The buffer has those bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BadBlock(pub u64);

impl BadBlock {
    pub fn of(error: &io::Error) -> Option<Self> {
        error.get_ref()?.downcast_ref().copied()
    }
}

impl fmt::Display for BadBlock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "bad checksum at byte {}", self.0)
    }
}

impl Error for BadBlock {}

impl From<BadBlock> for io::Error {
    fn from(bad: BadBlock) -> Self {
        Self::new(io::ErrorKind::InvalidData, bad)
    }
}

/// One block of the file of checksums.
struct Group {
    bytes: Vec<u8>,
    dirty: bool,
}

/// The database's file, verified and cached.
pub struct Checksummed {
    database: Box<dyn StoreFile>,
    checksums: Box<dyn StoreFile>,
    /// The cache holds only blocks that have been verified.
    cache: Arc<StoreCache>,
    /// The groups that have been used, which come to at most 0.2% of the database.
    groups: Mutex<BTreeMap<u64, Group>>,
}

impl Checksummed {
    pub fn new(
        database: Box<dyn StoreFile>,
        checksums: Box<dyn StoreFile>,
        cache: Arc<StoreCache>,
    ) -> Self {
        cache.discard(OBJECT, 0..u64::MAX);
        Self { database, checksums, cache, groups: Mutex::default() }
    }

    /// Returns the slot of a block, and replaces it if there is a `new` one.
    fn slot(&self, block: u64, new: Option<Slot>) -> io::Result<Slot> {
        let mut groups = lock(&self.groups);
        let group = match groups.entry(block / SLOTS) {
            Entry::Occupied(group) => group.into_mut(),
            Entry::Vacant(vacant) => {
                let (mut bytes, offset) = (vec![0; BLOCK], vacant.key() * BLOCK as u64);
                if offset + BLOCK as u64 <= self.checksums.size()? {
                    self.checksums.read(offset, &mut bytes)?;
                }
                vacant.insert(Group { bytes, dirty: false })
            }
        };
        group.dirty |= new.is_some();
        let slot = &mut group.bytes.as_chunks_mut().0.as_chunks_mut().0[(block % SLOTS) as usize];
        Ok(std::mem::replace(slot, new.unwrap_or(*slot)))
    }

    /// Reads whole blocks from the disk, and verifies them.
    fn fetch(&self, offset: u64, blocks: &mut [u8]) -> io::Result<usize> {
        self.database.read(offset, blocks)?;
        for (number, block) in numbered(offset, blocks) {
            let slot @ [_, skip] = self.slot(number, None)?;
            if summarize(number, *block, u32::from_le_bytes(skip) as usize).0 != slot {
                return Err(BadBlock(number * BLOCK as u64).into());
            }
        }
        Ok(blocks.len())
    }
}

/// The whole blocks of `bytes` that have checksums, each with its number in the file.
fn numbered(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8; BLOCK])> {
    (offset / BLOCK as u64..).zip(bytes.as_chunks().0).filter(|&(number, _)| number > 0)
}

impl StoreFile for Checksummed {
    fn size(&self) -> io::Result<u64> {
        self.database.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.cache.discard(OBJECT, size..u64::MAX);
        self.database.resize(size)
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let read = self.cache.read(OBJECT, offset, buffer, |at, blocks| self.fetch(at, blocks));
        if read.as_ref().is_err_and(|error| BadBlock::of(error).is_some()) {
            self.database.read(offset, buffer)?;
        }
        read.map(drop)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let is_aligned = offset.is_multiple_of(BLOCK as u64) && bytes.len().is_multiple_of(BLOCK);
        if !is_aligned && offset + bytes.len() as u64 > BLOCK as u64 {
            return Err(io::Error::other("this version of redb writes parts of blocks"));
        }
        self.database.write(offset, bytes)?;
        self.cache.wrote(OBJECT, offset, bytes);
        let mut skip = 0;
        for (number, block) in numbered(offset, bytes) {
            let (slot, rest) = summarize(number, *block, skip);
            self.slot(number, Some(slot))?;
            skip = rest;
        }
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut changed = false;
        for (index, group) in lock(&self.groups).iter_mut().filter(|(_, group)| group.dirty) {
            self.checksums.write(index * BLOCK as u64, &group.bytes)?;
            (group.dirty, changed) = (false, true);
        }
        if changed {
            self.checksums.sync()?;
        }
        self.database.sync()
    }
}
