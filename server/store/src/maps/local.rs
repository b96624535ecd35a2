//! A store in a local directory: a journal in front of a redb database.

use super::changes::{scan_over, Changes};
use super::journal::Journal;
use super::{Fault, Maps, Visitor};
use kinfs_proto::{decode, to_vec, List};
use layout::Change;
use redb::{Database, DatabaseError, ReadOnlyTable, ReadableDatabase, ReadableTable};
use redb::{ReadTransaction, TableDefinition};
use std::collections::BTreeSet;
use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

const JOURNAL: &str = "journal";
const DATABASE: &str = "maps.redb";
const MAPS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("maps");
/// The number of the first journal record that the database does not have.
const REPLAY_FROM: TableDefinition<(), u64> = TableDefinition::new("replay_from");
/// Bytes of the database that redb may cache.
const CACHE: usize = 128 << 20;

mod layout {
    kinfs_proto::wire_struct! {
        /// A journal record is a list of these.
        pub struct Change<'a> {
            pub key: &'a [u8],
            pub value: Option<&'a [u8]>,
        }
    }
}

/// A store in a local directory. A commit costs one write and one `fdatasync`. Changed keys stay in
/// memory until the journal is full, and then go to the database in one checkpoint.
pub struct LocalStore {
    /// The maps as of the last checkpoint.
    snapshot: ReadOnlyTable<&'static [u8], &'static [u8]>,
    database: Database,
    path: PathBuf,
    journal: Journal,
    since_checkpoint: Changes,
    uncommitted: BTreeSet<Vec<u8>>,
}

impl LocalStore {
    /// Makes an empty store in `dir`, which need not exist, and opens it.
    pub fn create(dir: &Path) -> Result<Self, Fault> {
        let path = dir.join(DATABASE);
        if path.exists() || dir.join(JOURNAL).exists() {
            return Err(Fault::Exists(dir.to_owned()));
        }
        let io = |error| Fault::io(dir, error);
        DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(io)?;
        let database = Database::create(&path).map_err(|error| Fault::io(&path, error))?;
        write(&database, &Changes::new(), 1).map_err(|error| Fault::io(&path, error))?;
        drop(database);
        Journal::create(&dir.join(JOURNAL))?;
        for holder in [dir, &dir.join("..")] {
            File::open(holder).and_then(|holder| holder.sync_all()).map_err(io)?;
        }
        Self::open(dir)
    }

    /// Opens the store in `dir` for this process alone, and recovers what was committed.
    pub fn open(dir: &Path) -> Result<Self, Fault> {
        let path = dir.join(DATABASE);
        if !path.try_exists().map_err(|error| Fault::io(&path, error))? {
            return Err(Fault::Missing(dir.to_owned()));
        }
        let mut journal = Journal::open(&dir.join(JOURNAL))?;
        let database = match Database::builder().set_cache_size(CACHE).open(&path) {
            Err(DatabaseError::DatabaseAlreadyOpen) => return Err(Fault::InUse(dir.to_owned())),
            opened => opened.map_err(|error| Fault::io(&path, error))?,
        };
        let reading = database.begin_read().map_err(|error| Fault::io(&path, error))?;
        let first = replay_from(&reading).map_err(|error| Fault::io(&path, error))?;
        let first = first.ok_or_else(|| Fault::Damaged("it has no checkpoint".into()))?;
        let mut since_checkpoint = Changes::new();
        journal.replay(first, |payload| {
            let changes: List<Change> = decode(payload)
                .map_err(|_| Fault::Damaged("a journal record does not decode".into()))?;
            let owned = |change: Change| (change.key.to_vec(), change.value.map(<[u8]>::to_vec));
            since_checkpoint.extend(changes.iter().map(owned));
            Ok(())
        })?;
        let snapshot = reading.open_table(MAPS).map_err(|error| Fault::io(&path, error))?;
        drop(reading);
        let uncommitted = BTreeSet::new();
        let mut store = Self { snapshot, database, path, journal, since_checkpoint, uncommitted };
        // The last record may have been read from the page cache, without ever having been synced.
        store.checkpoint()?;
        Ok(store)
    }

    fn checkpoint(&mut self) -> Result<(), Fault> {
        let renew = || -> Result<_, redb::Error> {
            write(&self.database, &self.since_checkpoint, self.journal.next())?;
            Ok(self.database.begin_read()?.open_table(MAPS)?)
        };
        self.snapshot = renew().map_err(|error| Fault::io(&self.path, error))?;
        self.since_checkpoint.clear();
        self.journal.trim();
        Ok(())
    }
}

fn replay_from(reading: &ReadTransaction) -> Result<Option<u64>, redb::Error> {
    Ok(reading.open_table(REPLAY_FROM)?.get(())?.map(|number| number.value()))
}

fn write(database: &Database, changes: &Changes, replay_from: u64) -> Result<(), redb::Error> {
    let mut writing = database.begin_write()?;
    // Otherwise a start after a crash would walk the whole database.
    writing.set_quick_repair(true);
    let mut maps = writing.open_table(MAPS)?;
    for (key, value) in changes {
        match value {
            Some(value) => maps.insert(key.as_slice(), value.as_slice())?,
            None => maps.remove(key.as_slice())?,
        };
    }
    drop(maps);
    writing.open_table(REPLAY_FROM)?.insert((), replay_from)?;
    Ok(writing.commit()?)
}

impl Maps for LocalStore {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, Fault> {
        if let Some(value) = self.since_checkpoint.get(key) {
            return Ok(value.clone());
        }
        let found = self.snapshot.get(key).map_err(|error| Fault::io(&self.path, error))?;
        Ok(found.map(|value| value.value().to_vec()))
    }

    fn scan(&self, from: &[u8], to: &[u8], visit: &mut Visitor<'_>) -> Result<(), Fault> {
        scan_over(&self.since_checkpoint, (from, to), visit, |visit| {
            let io = |error| Fault::io(&self.path, error);
            for entry in self.snapshot.range(from..to.max(from)).map_err(io)? {
                let (key, value) = entry.map_err(io)?;
                if visit(key.value(), value.value()).is_break() {
                    break;
                }
            }
            Ok(())
        })
    }

    fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.uncommitted.insert(key.clone());
        self.since_checkpoint.insert(key, value);
    }

    fn commit(&mut self) -> Result<bool, Fault> {
        if self.uncommitted.is_empty() {
            return Ok(false);
        }
        let keys = std::mem::take(&mut self.uncommitted);
        let changed = keys.iter().filter_map(|key| self.since_checkpoint.get_key_value(key));
        let changes: Vec<_> =
            changed.map(|(key, value)| Change { key, value: value.as_deref() }).collect();
        let payload = to_vec(&List::new(&changes));
        if self.journal.has_room(&payload) {
            self.journal.append(&payload)?;
        } else {
            self.checkpoint()?;
        }
        Ok(true)
    }
}
