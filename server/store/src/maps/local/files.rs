//! The open files of a local store, for a server, a check or a repair.

use super::database::Source;
use super::directory::{Directory, Wrap, CHECKSUMS, DATABASE, JOURNAL, RESERVE};
use super::file::StoreFile;
use super::migration;
use super::overlay::Overlay;
use super::read_twice::ReadTwice;
use super::reserve::Reserve;
use crate::cache::StoreCache;
use crate::maps::Fault;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// The files that a store is kept in.
pub struct Files {
    /// The directory, for messages.
    dir: PathBuf,
    journal: Box<dyn StoreFile>,
    database: Box<dyn StoreFile>,
    /// A store that has not been migrated has no such file, and cannot be changed.
    checksums: Option<Box<dyn StoreFile>>,
    reserve: Option<Arc<Reserve>>,
}

impl Files {
    /// Uses any three files, such as a test's. `dir` is for messages.
    pub fn new(dir: &Path, [journal, database, checksums]: [Box<dyn StoreFile>; 3]) -> Self {
        Self { dir: dir.into(), journal, database, checksums: Some(checksums), reserve: None }
    }

    /// Opens the files in `dir` for this process alone. A store of an earlier format is migrated.
    pub fn open(dir: &Path) -> Result<Self, Fault> {
        Self::open_through(dir, &|file| file)
    }

    /// Like [`Self::open`], for writing a repair: each read is made twice.
    pub fn open_to_repair(dir: &Path) -> Result<Self, Fault> {
        Self::open_through(dir, &|file| Box::new(ReadTwice(file)))
    }

    /// Like [`Self::open`], with a layer over each file, including those of a migration.
    pub fn open_through(path: &Path, wrap: Wrap<'_>) -> Result<Self, Fault> {
        let dir = Directory { path, writable: true, wrap };
        let (database, is_current) = dir.lock_database()?;
        let reserve =
            Reserve::open(&dir.join(RESERVE)).map_err(|e| Fault::io(&dir.join(RESERVE), e))?;
        if !is_current {
            let wrap = &|file| reserve.back(wrap(file));
            migration::migrate(&Directory { wrap, ..dir }, database)?;
            return Self::open_through(path, dir.wrap);
        }
        let journal = dir.open(JOURNAL)?;
        let files = [journal, reserve.back(database), reserve.back(dir.open_checksums()?)];
        Ok(Self { reserve: Some(reserve), ..Self::new(path, files) })
    }

    /// Like [`Self::open`], but nothing is migrated, and whatever is written stays in memory.
    pub fn open_unchanging(path: &Path) -> Result<Self, Fault> {
        let dir = Directory { path, writable: false, wrap: &|file| file };
        let ((database, is_current), journal) = (dir.lock_database()?, dir.open(JOURNAL)?);
        let checksums = is_current.then(|| dir.open_checksums()).transpose()?;
        Self { dir: path.into(), journal, database, checksums, reserve: None }.unchanging()
    }

    /// Keeps all changes in memory. A repair is planned from these files, so each read is made twice.
    pub(super) fn unchanging(self) -> Result<Self, Fault> {
        let overlay = |file| match Overlay::new(Box::new(ReadTwice(file))) {
            Ok(overlay) => Ok(Box::new(overlay) as Box<dyn StoreFile>),
            Err(error) => Err(Fault::io(&self.dir, error)),
        };
        let journal = overlay(self.journal)?;
        let Some(checksums) = self.checksums else { return Ok(Self { journal, ..self }) };
        Ok(Self::new(&self.dir, [journal, overlay(self.database)?, overlay(checksums)?]))
    }

    pub(super) fn dir(&self) -> &Path {
        &self.dir
    }

    /// Has the next reads come from the disk, and fails if the database is empty.
    pub(super) fn prepare_recovery(&self) -> Result<(), Fault> {
        let checksums = self.checksums.as_ref().map(|file| (file, CHECKSUMS));
        let files = [(&self.journal, JOURNAL), (&self.database, DATABASE)];
        // After a failed sync the page cache goes on showing bytes that it will never write.
        for (file, name) in files.into_iter().chain(checksums) {
            file.sync().map_err(|error| Fault::io(&self.dir.join(name), error))?;
            file.drop_cache();
        }
        let path = self.dir.join(DATABASE);
        match self.database.size().map_err(|error| Fault::io(&path, error))? {
            0 => Err(Fault::Damaged(format!("{} is empty", path.display()))),
            _ => Ok(()),
        }
    }

    /// Returns the journal's file, and where the database is.
    pub(super) fn split(
        self,
        cache: Arc<StoreCache>,
    ) -> Result<(Box<dyn StoreFile>, Source), Fault> {
        let path = self.dir.join(DATABASE);
        let source = match self.checksums {
            Some(checksums) => Source::new(path, self.database, checksums, cache),
            None => migration::source(path, self.database)?,
        };
        Ok((self.journal, Source { reserve: self.reserve, ..source }))
    }
}
