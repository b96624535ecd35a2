//! The maps as of the last write-back: a redb database.

use super::checksums::{tag, Checksummed, TAG};
use super::engine::{EngineFile, OnDamage};
use super::file::StoreFile;
use super::reserve::Reserve;
use crate::cache::StoreCache;
use crate::lock;
use crate::maps::staged::buffer::{net_effect, Change};
use crate::maps::staged::RecordStore;
use crate::maps::{DatabaseSnapshot, Fault, Found, Record, Want};
use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use std::ops::Bound;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

/// The records. Each value is stored between a tag and its checksum.
const MAPS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("maps");
/// The number of the first journal record that the database does not have.
const REPLAY_FROM: TableDefinition<(), u64> = TableDefinition::new("replay_from");
/// What redb caches by itself: enough for the top of the tree, and the pages that it is changing.
const OWN_CACHE: usize = 4 << 20;

/// Where a database is stored.
pub(super) struct Source {
    /// A read of this file fails if the bytes are damaged.
    pub file: Box<dyn StoreFile>,
    /// The bytes of the tag that are stored before each value.
    pub tag_len: usize,
    /// The file's path, for messages.
    pub path: PathBuf,
    pub reserve: Option<Arc<Reserve>>,
}

impl Source {
    pub fn new(
        path: PathBuf,
        database: Box<dyn StoreFile>,
        checksums: Box<dyn StoreFile>,
        cache: Arc<StoreCache>,
    ) -> Self {
        let file = Box::new(Checksummed::new(database, checksums, cache));
        Self { file, tag_len: TAG, path, reserve: None }
    }
}

/// The order in which a scan visits keys.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Direction {
    Forward,
    Backward,
}

struct Snapshot {
    maps: ReadOnlyTable<&'static [u8], &'static [u8]>,
    /// The last transaction that it includes.
    upto: u64,
}

pub(super) struct Database {
    /// What reads see. It is `None` until the first write.
    snapshot: Mutex<Option<Arc<Snapshot>>>,
    /// The library's handle, until the database is closed.
    redb: Option<redb::Database>,
    file: Arc<EngineFile>,
    tag_len: usize,
    reserve: Option<Arc<Reserve>>,
}

impl Database {
    /// An empty file gets an empty database.
    pub fn open(source: Source) -> Result<Self, Fault> {
        Self::open_with(source, OnDamage::Fail, OWN_CACHE)
    }

    /// Opens a database in spite of damage, and has every read of a page go to [`Self::file`].
    pub fn open_to_salvage(source: Source) -> Result<Self, Fault> {
        // redb reads its records of free pages here, and a reader does not need them to be right.
        Self::open_with(source, OnDamage::Believe, 0)
    }

    fn open_with(source: Source, policy: OnDamage, cache_bytes: usize) -> Result<Self, Fault> {
        let Source { file, tag_len, path, reserve } = source;
        let file = EngineFile::new(file, path, policy);
        let redb = Some(file.open(cache_bytes)?);
        Ok(Self { snapshot: Mutex::default(), redb, file, tag_len, reserve })
    }

    pub fn file(&self) -> &EngineFile {
        &self.file
    }

    /// Closes the database as dropping it does, and reports a failure.
    pub fn close(&mut self) -> Result<(), Fault> {
        *lock(&self.snapshot) = None;
        self.redb.take().map_or(Ok(()), |redb| self.file.run(|| Ok(redb.close()?)))
    }

    fn redb(&self) -> Result<&redb::Database, redb::Error> {
        self.redb.as_ref().ok_or(redb::Error::DatabaseClosed)
    }

    pub fn replay_from(&self) -> Result<u64, Fault> {
        let number = self.file.run(|| {
            Ok(self.redb()?.begin_read()?.open_table(REPLAY_FROM)?.get(())?.map(|n| n.value()))
        })?;
        number.ok_or_else(|| Fault::Damaged("it has no checkpoint".into()))
    }

    /// Shows `visit` each key of `range`, and its value with the checksum, until that returns false.
    pub fn scan(
        &self,
        range: (Bound<&[u8]>, Bound<&[u8]>),
        direction: Direction,
        mut visit: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<(), Fault> {
        self.file.run(|| {
            let maps = self.redb()?.begin_read()?.open_table(MAPS)?;
            let mut entries = maps.range(range)?;
            loop {
                let entry = match direction {
                    Direction::Forward => entries.next(),
                    Direction::Backward => entries.next_back(),
                };
                match entry.transpose()? {
                    Some((key, value)) if visit(key.value(), self.untagged(value.value())) => {}
                    Some(_) | None => return Ok(()),
                }
            }
        })
    }

    fn untagged<'a>(&self, value: &'a [u8]) -> &'a [u8] {
        value.get(self.tag_len..).unwrap_or_default()
    }

    fn latest(&self) -> Result<Arc<Snapshot>, Fault> {
        self.file.run(|| lock(&self.snapshot).clone().ok_or(redb::Error::DatabaseClosed))
    }

    fn read_in(&self, Snapshot { maps, upto }: &Snapshot, want: Want) -> Result<Found, Fault> {
        let mut found = Found::new(want.clone(), *upto);
        self.file.run(|| {
            match want {
                Want::Key(key) => {
                    if let Some(value) = maps.get(&key[..])? {
                        found.add(Record::stored(&key, self.untagged(value.value())));
                    }
                }
                Want::Range(from, to) => {
                    for entry in maps.range(&from[..]..&to[..])? {
                        let (key, value) = entry?;
                        if !found.add(Record::stored(key.value(), self.untagged(value.value()))) {
                            break;
                        }
                    }
                }
            }
            Ok(found)
        })
    }
}

impl RecordStore for Database {
    fn write(
        &self,
        mut changes: Vec<Change<'_>>,
        replay_from: u64,
        upto: u64,
    ) -> Result<(), Fault> {
        net_effect(&mut changes);
        let maps = self.file.run(|| {
            let mut writing = self.redb()?.begin_write()?;
            // This commits in two phases, which the checksums rely on. Without it, a start after a
            // crash would also walk the whole database.
            writing.set_quick_repair(true);
            let mut maps = writing.open_table(MAPS)?;
            let (mut growth, mut tagged) = (0, Vec::new());
            for (key, stored) in changes {
                let bytes = |stored: &[u8]| (key.len() + stored.len()) as i64;
                let old = match stored {
                    Some(stored) => {
                        tagged.clear();
                        tagged.extend_from_slice(&tag(stored)[..self.tag_len]);
                        tagged.extend_from_slice(stored);
                        maps.insert(key, &tagged[..])?
                    }
                    None => maps.remove(key)?,
                };
                growth += stored.map_or(0, bytes);
                growth -= old.map_or(0, |old| bytes(self.untagged(old.value())));
            }
            drop(maps);
            writing.open_table(REPLAY_FROM)?.insert((), replay_from)?;
            writing.commit()?;
            if let Some(reserve) = &self.reserve {
                reserve.records_grew(growth);
            }
            Ok(self.redb()?.begin_read()?.open_table(MAPS)?)
        })?;
        *lock(&self.snapshot) = Some(Arc::new(Snapshot { maps, upto }));
        Ok(())
    }

    fn read(&self, want: Want) -> Result<Found, Fault> {
        self.read_in(&*self.latest()?, want)
    }

    fn snapshot(self: Arc<Self>) -> Result<DatabaseSnapshot, Fault> {
        let snapshot = self.latest()?;
        Ok(Box::new(move |want| self.read_in(&snapshot, want)))
    }

    fn is_short(&self) -> bool {
        self.reserve.as_ref().is_some_and(|reserve| reserve.is_short())
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // Every write is stable already, and the next open recovers from a failure here.
        let _ = self.close();
    }
}
