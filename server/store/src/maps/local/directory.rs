//! The files of a store in its directory, and replacing the database safely across a crash.
//!
//! A new database is two files, so one rename cannot put it in place. They are written under other
//! names, and a rename to [`READY`] says that both are complete. The replacement counts from when
//! the journal also has the current format. Whoever opens the store after that finishes it.

use super::database::{Database, Source};
use super::file::{HostFile, StoreFile};
use super::journal::{Journal, FORMAT};
use crate::cache::StoreCache;
use crate::maps::Fault;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind::NotFound};
use std::os::unix::fs::{fchown, MetadataExt};
use std::path::{Path, PathBuf};

pub const JOURNAL: &str = "journal";
pub const DATABASE: &str = "maps.redb";
pub const CHECKSUMS: &str = "maps.sums";
pub const RESERVE: &str = "reserve";
const NEW_DATABASE: &str = "maps.redb.new";
const NEW_CHECKSUMS: &str = "maps.sums.new";
const READY: &str = "maps.redb.ready";

/// Puts a layer over each file that is opened.
pub type Wrap<'a> = &'a dyn Fn(Box<dyn StoreFile>) -> Box<dyn StoreFile>;

/// A store's directory.
pub(super) struct Directory<'a> {
    pub path: &'a Path,
    pub writable: bool,
    pub wrap: Wrap<'a>,
}

impl Directory<'_> {
    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    fn open_host_file(&self, name: &str) -> Result<File, Fault> {
        let path = self.join(name);
        File::options().read(true).write(self.writable).open(&path).map_err(|error| {
            match error.kind() {
                NotFound if name == DATABASE => Fault::Missing(self.path.into()),
                NotFound => Fault::Damaged(format!("{} is missing", path.display())),
                _ => Fault::io(&path, error),
            }
        })
    }

    pub fn open(&self, name: &str) -> Result<Box<dyn StoreFile>, Fault> {
        Ok((self.wrap)(Box::new(HostFile::cached(self.open_host_file(name)?))))
    }

    /// Opens a database, and keeps other processes off it, redb's own writers included.
    fn lock(&self, name: &str) -> Result<Box<dyn StoreFile>, Fault> {
        let file = self.open_host_file(name)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Fault::InUse(self.path.into()),
            TryLockError::Error(error) => Fault::io(&self.join(name), error),
        })?;
        Ok((self.wrap)(Box::new(HostFile::uncached(file))))
    }

    /// Locks the store. Returns its database, and whether that has the current format.
    pub fn lock_database(&self) -> Result<(Box<dyn StoreFile>, bool), Fault> {
        let database = self.lock(DATABASE)?;
        let format = self.journal()?.map(|journal| journal.format());
        let is_current = format == Some(FORMAT) || self.join(CHECKSUMS).exists();
        if !is_current || !self.join(READY).exists() {
            return Ok((database, is_current));
        }
        let replacement = self.lock(READY)?;
        if self.writable {
            self.finish_replacement()?;
        }
        Ok((replacement, true))
    }

    /// Opens the checksums of the database that [`Self::lock_database`] returns.
    pub fn open_checksums(&self) -> Result<Box<dyn StoreFile>, Fault> {
        let is_replaced = self.join(READY).exists() && self.join(NEW_CHECKSUMS).exists();
        self.open(if is_replaced { NEW_CHECKSUMS } else { CHECKSUMS })
    }

    /// The journal, unless it is missing or its label is damaged.
    fn journal(&self) -> Result<Option<Journal>, Fault> {
        match self.open(JOURNAL).and_then(|file| Journal::open(file, self.join(JOURNAL))) {
            Err(Fault::Damaged(_)) => Ok(None),
            opened => opened.map(Some),
        }
    }

    /// Makes an empty file that belongs to the store's user, even if root runs the command.
    pub fn create(&self, name: &str) -> Result<Box<dyn StoreFile>, Fault> {
        let create = || {
            let (file, store) = (File::create(self.join(name))?, self.path.metadata()?);
            let _ = fchown(&file, Some(store.uid()), Some(store.gid()));
            io::Result::Ok(())
        };
        create().map_err(|error| Fault::io(&self.join(name), error))?;
        self.open(name)
    }

    /// Has `fill` write a new database. [`Self::finish_replacement`] then puts that in place.
    pub fn prepare_replacement(
        &self,
        fill: impl FnOnce(&Database) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let prepare = || {
            self.remove(READY)?;
            let (database, checksums) = (self.create(NEW_DATABASE)?, self.create(NEW_CHECKSUMS)?);
            let path = self.join(NEW_DATABASE);
            let source = Source::new(path, database, checksums, StoreCache::with_budget(0));
            let mut database = Database::open(source)?;
            fill(&database)?;
            database.close()?;
            self.sync()
        };
        if let Err(fault) = prepare() {
            let _ = self.remove(NEW_DATABASE).and(self.remove(NEW_CHECKSUMS));
            return Err(fault);
        }
        self.rename(NEW_DATABASE, READY)
    }

    /// Puts the prepared database in place. After a crash this is done again.
    pub fn finish_replacement(&self) -> Result<(), Fault> {
        if let Some(journal) = self.journal()? {
            journal.raise_format()?;
        }
        if self.join(NEW_CHECKSUMS).exists() {
            self.rename(NEW_CHECKSUMS, CHECKSUMS)?;
        }
        self.rename(READY, DATABASE)
    }

    /// Returns a file that is about to be replaced a second name, which ends in `.damaged`.
    pub fn keep_as_damaged(&self, name: &str) -> Result<(), Fault> {
        let kept = format!("{name}.damaged");
        self.remove(&kept)?;
        fs::hard_link(self.join(name), self.join(&kept))
            .map_err(|error| Fault::io(&self.join(&kept), error))
    }

    pub fn rename(&self, from: &str, to: &str) -> Result<(), Fault> {
        fs::rename(self.join(from), self.join(to))
            .map_err(|error| Fault::io(&self.join(to), error))?;
        self.sync()
    }

    fn remove(&self, name: &str) -> Result<(), Fault> {
        match fs::remove_file(self.join(name)) {
            Ok(()) => self.sync(),
            Err(error) if error.kind() == NotFound => Ok(()),
            Err(error) => Err(Fault::io(&self.join(name), error)),
        }
    }

    fn sync(&self) -> Result<(), Fault> {
        let synced = File::open(self.path).and_then(|dir| dir.sync_all());
        synced.map_err(|error| Fault::io(self.path, error))
    }
}
