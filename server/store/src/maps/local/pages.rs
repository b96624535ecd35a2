//! The database's pages, behind the store cache and a checksum for each.
//!
//! redb believes what it reads, and a bad key or pointer would make records look absent. So each
//! [`GROUP`] of blocks in the file follows one block with their sums. The sum of a leaf leaves out
//! its values: they have their own, so that a damaged one costs no other record.
//!
//! redb never writes a page that a reader or the last commit can reach, and syncs new pages before
//! it commits them. So a block of sums that is torn has the same sums for all that matters.

use super::{leaf, StoreFile};
use crate::cache::{Class, Object, StoreCache};
use crate::{lock, pieces::pieces};
use redb::BackendError;
use std::collections::btree_map::{BTreeMap, Entry};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};
use std::{fmt, io, ops::Range};

const BLOCK: u64 = 4096;
/// The bytes whose sums fill a block.
const GROUP: u64 = BLOCK / 4 * BLOCK;
const OBJECT: Object = Object(Class::Metadata, 0);

/// What becomes of a page that fails its checksum.
#[derive(Clone, Copy)]
pub enum OnDamage {
    Fail,
    /// The same as the next, except that what may be a leaf of redb's own is believed.
    Spare,
    /// See [`leaf::salvage`].
    Salvage,
}

/// What the database and its pages share.
#[derive(Default)]
pub struct Health {
    /// Where in the file the first bad page is. redb does nothing more after one.
    pub bad_page: OnceLock<u64>,
    on_damage: AtomicU8,
}

impl Health {
    pub fn set(&self, on_damage: OnDamage) {
        self.on_damage.store(on_damage as u8, SeqCst);
    }
}

struct Sums {
    bytes: Vec<u8>,
    dirty: bool,
}

pub struct Pages {
    medium: Arc<dyn StoreFile>,
    cache: Arc<StoreCache>,
    health: Arc<Health>,
    /// Those of each group that has been used, and so at most a thousandth of the file.
    sums: Mutex<BTreeMap<u64, Sums>>,
}

/// Where in the file redb's byte at `offset` is.
fn place(offset: u64) -> u64 {
    offset + (offset / GROUP + 1) * BLOCK
}

/// Splits `len` bytes at `offset` by group: each part's place, and its range in the bytes.
fn places(offset: u64, len: usize) -> impl Iterator<Item = (u64, Range<usize>)> {
    pieces(GROUP, offset, len).map(move |(_, _, part)| (place(offset + part.start as u64), part))
}

fn checksum(offset: u64, bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

impl Pages {
    pub fn new(medium: Arc<dyn StoreFile>, cache: Arc<StoreCache>, health: Arc<Health>) -> Self {
        cache.discard(OBJECT, 0..u64::MAX);
        Self { medium, cache, health, sums: Mutex::default() }
    }

    /// Gives the sum that the page at `offset` had, and replaces it if there is a `new` one.
    fn sum(&self, offset: u64, new: Option<[u8; 4]>) -> io::Result<[u8; 4]> {
        let (mut groups, group) = (lock(&self.sums), offset / GROUP);
        let sums = match groups.entry(group) {
            Entry::Occupied(sums) => sums.into_mut(),
            Entry::Vacant(slot) => {
                let mut bytes = vec![0; BLOCK as usize];
                self.medium.read(group * (GROUP + BLOCK), &mut bytes)?;
                slot.insert(Sums { bytes, dirty: false })
            }
        };
        sums.dirty |= new.is_some();
        let sum = &mut sums.bytes.as_chunks_mut().0[(offset % GROUP / BLOCK) as usize];
        Ok(std::mem::replace(sum, new.unwrap_or(*sum)))
    }

    fn verify(&self, offset: u64, page: &mut [u8]) -> io::Result<()> {
        let sum = self.sum(offset, None)?;
        let passes = |bytes| checksum(offset, bytes) == sum;
        if leaf::outline(page).is_some_and(passes) || passes(page) {
            return Ok(());
        }
        match self.health.on_damage.load(SeqCst) {
            way if way == OnDamage::Fail as u8 => {
                self.health.bad_page.get_or_init(|| place(offset));
                return Err(io::ErrorKind::InvalidData.into());
            }
            way if way == OnDamage::Spare as u8 && leaf::is_foreign(page) => {}
            _ => leaf::salvage(page),
        }
        Ok(())
    }
}

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pages")
    }
}

// Each read and write is of one page. The first is the header, which has checksums of its own.
impl redb::StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        let size = self.medium.size()?;
        Ok(size.saturating_sub(size.div_ceil(GROUP + BLOCK) * BLOCK))
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let fetch = |at, span: &mut [u8]| {
            let mut places = places(at, span.len());
            places.try_for_each(|(place, part)| self.medium.read(place, &mut span[part]))?;
            io::Result::Ok(span.len())
        };
        self.cache.read(OBJECT, offset, out, fetch)?;
        if offset >= BLOCK {
            self.verify(offset, out)?;
        }
        Ok(())
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let groups = len.div_ceil(GROUP);
        self.cache.discard(OBJECT, len..u64::MAX);
        lock(&self.sums).split_off(&groups);
        Ok(self.medium.resize(len + groups * BLOCK)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        let mut groups = lock(&self.sums);
        for (group, sums) in groups.iter_mut().filter(|(_, sums)| sums.dirty) {
            self.medium.write(group * (GROUP + BLOCK), &sums.bytes)?;
            sums.dirty = false;
        }
        drop(groups);
        Ok(self.medium.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let mut places = places(offset, data.len());
        places.try_for_each(|(place, part)| self.medium.write(place, &data[part]))?;
        self.cache.wrote(OBJECT, offset, data);
        if offset >= BLOCK {
            let covered = leaf::outline(data).filter(|_| leaf::has_records(data)).unwrap_or(data);
            self.sum(offset, Some(checksum(offset, covered)))?;
        }
        Ok(())
    }
}
