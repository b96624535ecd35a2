//! The maps as of the last write-back: a redb database, read and written through the store cache.

use super::pages::{Health, OnDamage, Pages};
use super::StoreFile;
use crate::cache::StoreCache;
use crate::lock;
use crate::maps::staged::buffer::{net_effect, Change};
use crate::maps::staged::Base;
use crate::maps::{DatabaseSnapshot, Fault, Found, Record, Want};
use redb::{ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

const MAPS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("maps");
/// The number of the first journal record that the database does not have.
const REPLAY_FROM: TableDefinition<(), u64> = TableDefinition::new("replay_from");
/// What redb caches by itself: enough for the top of the tree, and the pages that it is changing.
const OWN_CACHE: usize = 4 << 20;
/// The bytes of records that are salvaged at a time.
const BATCH: usize = 16 << 20;

struct Snapshot {
    maps: ReadOnlyTable<&'static [u8], &'static [u8]>,
    /// The last transaction in it.
    upto: u64,
}

pub(super) struct Database {
    /// None until the first write.
    snapshot: Mutex<Option<Arc<Snapshot>>>,
    redb: redb::Database,
    medium: Arc<dyn StoreFile>,
    health: Arc<Health>,
    path: PathBuf,
}

impl Database {
    /// An empty medium gets an empty database.
    pub fn open(
        medium: Box<dyn StoreFile>,
        path: PathBuf,
        cache: Arc<StoreCache>,
    ) -> Result<Self, Fault> {
        Self::open_with(medium.into(), path, cache, OnDamage::Fail)
    }

    /// For [`Self::salvage`].
    pub fn open_to_salvage(medium: Box<dyn StoreFile>, path: PathBuf) -> Result<Self, Fault> {
        // redb's own records, of free pages for one, are mostly of no use to a reader.
        Self::open_with(medium.into(), path, super::no_cache(), OnDamage::Spare)
    }

    fn open_with(
        medium: Arc<dyn StoreFile>,
        path: PathBuf,
        cache: Arc<StoreCache>,
        on_damage: OnDamage,
    ) -> Result<Self, Fault> {
        let health = Arc::new(Health::default());
        health.set(on_damage);
        let pages = Pages::new(medium.clone(), cache, health.clone());
        let redb = redb::Database::builder().set_cache_size(OWN_CACHE).create_with_backend(pages);
        let redb = redb.map_err(|error| fault(&path, &health, error.into()))?;
        Ok(Self { snapshot: Mutex::default(), redb, medium, health, path })
    }

    fn fault(&self, error: impl Into<redb::Error>) -> Fault {
        fault(&self.path, &self.health, error.into())
    }

    pub fn replay_from(&self) -> Result<u64, Fault> {
        let read = || -> Result<_, redb::Error> {
            Ok(self.redb.begin_read()?.open_table(REPLAY_FROM)?.get(())?.map(|n| n.value()))
        };
        let number = read().map_err(|error| self.fault(error))?;
        number.ok_or_else(|| Fault::Damaged("it has no checkpoint".into()))
    }

    /// Gives `keep` every record whose key can be believed, some at a time.
    pub fn salvage(
        &self,
        mut keep: impl FnMut(Vec<Change<'_>>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let open = || -> Result<_, redb::Error> { Ok(self.redb.begin_read()?.open_table(MAPS)?) };
        let maps = open().map_err(|error| self.fault(error))?;
        self.health.set(OnDamage::Salvage);
        let mut copy = || {
            let mut entries = maps.iter().map_err(|error| self.fault(error))?.peekable();
            while entries.peek().is_some() {
                let (mut batch, mut bytes) = (Vec::new(), 0);
                while let Some(entry) = entries.next_if(|_| bytes < BATCH) {
                    let (key, stored) = entry.map_err(|error| self.fault(error))?;
                    bytes += key.value().len() + stored.value().len();
                    batch.push((key.value().to_vec(), stored.value().to_vec()));
                }
                batch.retain(|(key, _)| !key.is_empty());
                keep(batch.iter().map(|(key, stored)| (&key[..], Some(&stored[..]))).collect())?;
            }
            Ok(())
        };
        let copied = copy();
        self.health.set(OnDamage::Fail);
        copied
    }

    fn latest(&self) -> Result<Arc<Snapshot>, Fault> {
        let unread = || Fault::io(&self.path, io::Error::from(io::ErrorKind::NotFound));
        lock(&self.snapshot).clone().ok_or_else(unread)
    }

    fn read_in(&self, Snapshot { maps, upto }: &Snapshot, want: Want) -> Result<Found, Fault> {
        let mut found = Found::new(want.clone(), *upto);
        let io = |error| self.fault(error);
        match want {
            Want::Key(key) => {
                maps.get(&key[..])
                    .map_err(io)?
                    .map(|value| found.add(Record::stored(&key, value.value())));
            }
            Want::Range(from, to) => {
                for entry in maps.range(&from[..]..&to[..]).map_err(io)? {
                    let (key, value) = entry.map_err(io)?;
                    if !found.add(Record::stored(key.value(), value.value())) {
                        break;
                    }
                }
            }
        }
        Ok(found)
    }
}

impl Base for Database {
    fn write(
        &self,
        mut changes: Vec<Change<'_>>,
        replay_from: u64,
        upto: u64,
    ) -> Result<(), Fault> {
        net_effect(&mut changes);
        let write = || -> Result<_, redb::Error> {
            let mut writing = self.redb.begin_write()?;
            // Otherwise a start after a crash would walk the whole database.
            writing.set_quick_repair(true);
            let mut maps = writing.open_table(MAPS)?;
            let mut growth = 0;
            for (key, value) in changes {
                let old = match value {
                    Some(value) => maps.insert(key, value)?,
                    None => maps.remove(key)?,
                };
                let bytes = |value: &[u8]| (key.len() + value.len()) as i64;
                growth += value.map_or(0, bytes) - old.map_or(0, |old| bytes(old.value()));
            }
            drop(maps);
            writing.open_table(REPLAY_FROM)?.insert((), replay_from)?;
            writing.commit()?;
            self.medium.records_grew(growth);
            Ok(self.redb.begin_read()?.open_table(MAPS)?)
        };
        let maps = write().map_err(|error| self.fault(error))?;
        *lock(&self.snapshot) = Some(Arc::new(Snapshot { maps, upto }));
        Ok(())
    }

    fn read(&self, want: Want) -> Result<Found, Fault> {
        self.read_in(&*self.latest()?, want)
    }

    fn as_of_now(self: Arc<Self>) -> Result<DatabaseSnapshot, Fault> {
        let snapshot = self.latest()?;
        Ok(Box::new(move |want| self.read_in(&snapshot, want)))
    }

    fn is_short(&self) -> bool {
        self.medium.is_short()
    }
}

fn fault(path: &Path, health: &Health, error: redb::Error) -> Fault {
    use io::ErrorKind::{InvalidData, UnexpectedEof};
    let shown = path.display();
    match (health.bad_page.get(), error) {
        (Some(offset), _) => Fault::Damaged(format!("bad checksum at byte {offset} of {shown}")),
        (_, redb::Error::Io(error)) if !matches!(error.kind(), InvalidData | UnexpectedEof) => {
            Fault::io(path, error)
        }
        (_, error @ (redb::Error::Io(_) | redb::Error::Corrupted(_))) => {
            Fault::Damaged(format!("{shown}: {error}"))
        }
        (_, error) => Fault::io(path, error),
    }
}
