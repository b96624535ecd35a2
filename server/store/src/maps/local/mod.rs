//! A back end in a local directory: a journal in front of a redb database.

mod bare;
mod confirmed;
mod database;
mod file;
mod journal;
mod leaf;
mod overlay;
mod pages;
mod rebuild;
mod reserve;

pub use bare::BareJournal;
pub use file::StoreFile;
pub use journal::SEGMENT;
pub(super) use reserve::is_full;

use super::staged::{buffer, Base, Buffer, MakeStages, StagedStore, Wake};
use super::{Fault, Record, Transaction};
use crate::cache::{Partitions, StoreCache};
use confirmed::Confirmed;
use database::Database;
use file::HostFile;
use journal::Journal;
use overlay::Overlay;
use reserve::Cushioned;
use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::{io, sync::Arc};

const JOURNAL: &str = "journal";
const DATABASE: &str = "maps.redb";
const RESERVE: &str = "reserve";

/// What a store is kept in.
pub struct Files {
    /// For messages.
    pub dir: PathBuf,
    /// The journal.
    pub journal: Box<dyn StoreFile>,
    /// The database.
    pub database: Box<dyn StoreFile>,
}

impl Files {
    /// The files in `dir`, for this process alone.
    pub fn open(dir: &Path) -> Result<Self, Fault> {
        let (files, path) = (Self::lock(dir, true)?, dir.join(RESERVE));
        let reserve = File::options().write(true).create(true).truncate(false).open(&path);
        let reserve = reserve.map_err(|error| Fault::io(&path, error))?;
        Ok(Self { database: Box::new(Cushioned::new(files.database, reserve)), ..files })
    }

    /// The same, where whatever is written stays in memory.
    pub fn open_unchanging(dir: &Path) -> Result<Self, Fault> {
        Self::lock(dir, false)?.unchanging()
    }

    /// Like [`Self::open`], for writing a repair: each read of the database is made twice.
    pub fn open_to_repair(dir: &Path) -> Result<Self, Fault> {
        let files = Self::open(dir)?;
        Ok(Self { database: Box::new(Confirmed(files.database)), ..files })
    }

    /// A repair is planned from what these files give, so each read is made twice.
    pub(super) fn unchanging(self) -> Result<Self, Fault> {
        let Self { dir, journal, database } = self;
        let overlay =
            |file| Overlay::new(Box::new(Confirmed(file))).map_err(|error| Fault::io(&dir, error));
        let (journal, database) = (Box::new(overlay(journal)?), Box::new(overlay(database)?));
        Ok(Self { dir, journal, database })
    }

    fn lock(dir: &Path, write: bool) -> Result<Self, Fault> {
        let open = |name| {
            let path = dir.join(name);
            File::options().read(true).write(write).open(&path).map_err(|error| {
                match error.kind() {
                    io::ErrorKind::NotFound if name == DATABASE => Fault::Missing(dir.to_owned()),
                    io::ErrorKind::NotFound => {
                        Fault::Damaged(format!("{} is missing", path.display()))
                    }
                    _ => Fault::io(&path, error),
                }
            })
        };
        let (database, journal) = (open(DATABASE)?, open(JOURNAL)?);
        database.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Fault::InUse(dir.to_owned()),
            TryLockError::Error(error) => Fault::io(&dir.join(DATABASE), error),
        })?;
        Ok(Self {
            dir: dir.to_owned(),
            journal: Box::new(HostFile::new(journal, false)),
            database: Box::new(HostFile::new(database, true)),
        })
    }

    /// Reads the journal and opens the database, as the disk has them.
    fn recover(self, cache: Arc<StoreCache>) -> Result<Recovered, Fault> {
        let Self { dir, journal, database } = self;
        // After a failed sync the page cache goes on showing bytes that it will never write.
        for (file, name) in [(&journal, JOURNAL), (&database, DATABASE)] {
            file.sync().map_err(|error| Fault::io(&dir.join(name), error))?;
            file.drop_cache();
        }
        let mut journal = Journal::open(Box::new(Confirmed(journal)), dir.join(JOURNAL))?;
        if database.size().map_err(|error| Fault::io(&dir.join(DATABASE), error))? == 0 {
            return Err(Fault::Damaged(format!("{} is empty", dir.join(DATABASE).display())));
        }
        let database = Database::open(database, dir.join(DATABASE), cache)?;
        let payloads = journal.replay(database.replay_from()?)?;
        Ok(Recovered { journal, database, payloads })
    }

    /// Makes a store of `records` in empty files, with journal segments of `segment` bytes.
    pub fn format(self, segment: usize, records: &[Record]) -> Result<(), Fault> {
        let database = Database::open(self.database, self.dir.join(DATABASE), no_cache())?;
        let mut buffer = Buffer::new(0);
        buffer.add(&Transaction { number: 0, changes: records.into() });
        database.write(buffer::decode(buffer.payload())?, 1, 0)?;
        Journal::create(&*self.journal, &self.dir.join(JOURNAL), segment)
    }
}

/// A store that has been read, and not changed yet.
struct Recovered {
    journal: Journal,
    database: Database,
    /// The changes that the journal has and the database lacks.
    payloads: Vec<u8>,
}

fn no_cache() -> Arc<StoreCache> {
    StoreCache::new(Box::new(Partitions::default()), 0)
}

/// A store in local files. A flush is one write and one `fdatasync`.
pub struct LocalStore;

impl LocalStore {
    /// Makes a store of `records` in `dir`, which need not exist.
    pub fn create(dir: &Path, records: &[Record]) -> Result<(), Fault> {
        let paths = [DATABASE, JOURNAL].map(|name| dir.join(name));
        if paths.iter().any(|path| path.exists()) {
            return Err(Fault::Exists(dir.to_owned()));
        }
        let io = |error| Fault::io(dir, error);
        DirBuilder::new().recursive(true).mode(0o700).create(dir).map_err(io)?;
        paths.iter().try_for_each(|path| File::create_new(path).map(drop)).map_err(io)?;
        Files::open(dir)?.format(SEGMENT, records)?;
        let mut holders = [dir.to_owned(), dir.join("..")].into_iter();
        holders.try_for_each(|holder| File::open(holder)?.sync_all()).map_err(io)
    }

    /// Recovers all that was stable, and starts the threads.
    pub fn open(
        files: Files,
        cache: Arc<StoreCache>,
        stages: MakeStages,
        wake: Wake,
    ) -> Result<StagedStore, Fault> {
        let dir = files.dir.clone();
        let Recovered { mut journal, database, payloads } = files.recover(cache)?;
        if let Some(report) = journal.bad_last_flush() {
            tracing::error!("{report}");
            // The checkpoint passes over its number, so that it is reported once.
            journal.next += 1;
        }
        database.write(buffer::decode(&payloads)?, journal.next, 0)?;
        StagedStore::start(dir, Box::new(journal), Arc::new(database), stages, wake)
    }

    /// Describes the journal's last flush, if it is bad and the next start will drop it.
    pub fn bad_last_flush(dir: &Path) -> Result<Option<String>, Fault> {
        Ok(Files::open_unchanging(dir)?.recover(no_cache())?.journal.bad_last_flush())
    }
}
