//! The maps as of the last write-back: a redb database, read and written through the store cache.

use super::Medium;
use crate::cache::{Class, Object, StoreCache};
use crate::lock;
use crate::maps::{Fault, Found, Want};
use redb::{BackendError, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::{fmt, io};

const MAPS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("maps");
/// The number of the first journal record that the database does not have.
const REPLAY_FROM: TableDefinition<(), u64> = TableDefinition::new("replay_from");
/// What redb caches by itself: enough for the top of the tree, and the pages that it is changing.
const OWN_CACHE: usize = 4 << 20;
const OBJECT: Object = Object(Class::Metadata, 0);

/// A key, and its new value.
pub(super) type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// A block is one of redb's pages, and it never writes a page that a reader can reach.
struct Pages {
    medium: Box<dyn Medium>,
    cache: Arc<StoreCache>,
}

impl fmt::Debug for Pages {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Pages")
    }
}

impl redb::StorageBackend for Pages {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.medium.size()?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let fetch = |at, span: &mut [u8]| self.medium.read(at, span).map(|()| span.len());
        Ok(self.cache.read(OBJECT, offset, out, fetch).map(drop)?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.cache.discard(OBJECT, len..u64::MAX);
        Ok(self.medium.resize(len)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.medium.sync()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.medium.write(offset, data)?;
        self.cache.wrote(OBJECT, offset, data);
        Ok(())
    }
}

struct Snapshot {
    maps: ReadOnlyTable<&'static [u8], &'static [u8]>,
    /// The last transaction in it.
    upto: u64,
}

pub(super) struct Database {
    /// None until the first write.
    snapshot: Mutex<Option<Arc<Snapshot>>>,
    redb: redb::Database,
    path: PathBuf,
}

impl Database {
    /// An empty medium gets an empty database.
    pub fn open(
        medium: Box<dyn Medium>,
        path: PathBuf,
        cache: Arc<StoreCache>,
    ) -> Result<Self, Fault> {
        cache.discard(OBJECT, 0..u64::MAX);
        let pages = Pages { medium, cache };
        let redb = redb::Database::builder().set_cache_size(OWN_CACHE).create_with_backend(pages);
        let redb = redb.map_err(|error| Fault::io(&path, error))?;
        Ok(Self { snapshot: Mutex::default(), redb, path })
    }

    pub fn replay_from(&self) -> Result<u64, Fault> {
        let read = || -> Result<_, redb::Error> {
            Ok(self.redb.begin_read()?.open_table(REPLAY_FROM)?.get(())?.map(|n| n.value()))
        };
        let number = read().map_err(|error| Fault::io(&self.path, error))?;
        number.ok_or_else(|| Fault::Damaged("it has no checkpoint".into()))
    }

    /// Applies `changes`, which are in the order in which they were made, and makes that stable.
    ///
    /// They are written in order of key, and so one fragment of a directory after another.
    pub fn write(
        &self,
        mut changes: Vec<Change<'_>>,
        replay_from: u64,
        upto: u64,
    ) -> Result<(), Fault> {
        changes.reverse();
        changes.sort_by_key(|&(key, _)| key);
        changes.dedup_by_key(|&mut (key, _)| key);
        let write = || -> Result<_, redb::Error> {
            let mut writing = self.redb.begin_write()?;
            // Otherwise a start after a crash would walk the whole database.
            writing.set_quick_repair(true);
            let mut maps = writing.open_table(MAPS)?;
            for (key, value) in changes {
                match value {
                    Some(value) => maps.insert(key, value)?,
                    None => maps.remove(key)?,
                };
            }
            drop(maps);
            writing.open_table(REPLAY_FROM)?.insert((), replay_from)?;
            writing.commit()?;
            Ok(self.redb.begin_read()?.open_table(MAPS)?)
        };
        let maps = write().map_err(|error| Fault::io(&self.path, error))?;
        *lock(&self.snapshot) = Some(Arc::new(Snapshot { maps, upto }));
        Ok(())
    }

    pub fn read(&self, want: Want) -> Result<Found, Fault> {
        let snapshot = lock(&self.snapshot).clone();
        let unread = || Fault::io(&self.path, io::Error::from(io::ErrorKind::NotFound));
        let Snapshot { maps, upto } = &*snapshot.ok_or_else(unread)?;
        let mut found = Found::new(want.clone(), *upto);
        let io = |error| Fault::io(&self.path, error);
        match want {
            Want::Key(key) => {
                maps.get(&key[..]).map_err(io)?.map(|value| found.add(&key, value.value()));
            }
            Want::Range(from, to) => {
                for entry in maps.range(&from[..]..&to[..]).map_err(io)? {
                    let (key, value) = entry.map_err(io)?;
                    if !found.add(key.value(), value.value()) {
                        break;
                    }
                }
            }
        }
        Ok(found)
    }
}
