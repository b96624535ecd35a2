//! A back end in a local directory: a journal in front of a redb database.
//!
//! ```text
//! journal ──────────────────────────────────────────► file `journal`
//! database ─► redb ─► engine ─► checksums ─► reserve ─► files `maps.redb` and `maps.sums`
//! ```

mod bare;
mod checksums;
mod copy;
mod database;
mod directory;
mod engine;
mod file;
mod files;
mod journal;
mod migration;
mod overlay;
mod read_twice;
mod rebuild;
mod reserve;
#[cfg(test)]
pub(crate) mod tests;

pub use bare::BareJournal;
pub use file::StoreFile;
pub use files::Files;
pub use journal::SEGMENT;

use super::staged::{buffer, Buffer, MakeStages, RecordStore, StagedStore, Wake};
use super::{Fault, Record, Transaction};
use crate::cache::StoreCache;
use database::Database;
use directory::{CHECKSUMS, DATABASE, JOURNAL};
use journal::Journal;
use read_twice::ReadTwice;
use std::fs::{DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::{path::Path, sync::Arc};

/// A store that has been read, and not changed yet.
struct Recovered {
    journal: Journal,
    database: Database,
    /// The changes that the journal has and the database lacks.
    payloads: Vec<u8>,
}

impl Files {
    /// Reads the journal and opens the database, as the disk has them.
    fn recover(self, cache: Arc<StoreCache>) -> Result<Recovered, Fault> {
        self.prepare_recovery()?;
        let path = self.dir().join(JOURNAL);
        let (journal, source) = self.split(cache)?;
        let mut journal = Journal::open(Box::new(ReadTwice(journal)), path)?;
        let database = Database::open(source)?;
        let payloads = journal.replay(database.replay_from()?)?;
        Ok(Recovered { journal, database, payloads })
    }

    /// Makes a store of `records` in empty files, with journal segments of `segment` bytes.
    pub fn format(self, segment: usize, records: &[Record]) -> Result<(), Fault> {
        let path = self.dir().join(JOURNAL);
        let (journal, source) = self.split(StoreCache::with_budget(0))?;
        let (database, mut buffer) = (Database::open(source)?, Buffer::new(0));
        buffer.add(&Transaction { number: 0, changes: records.into() });
        database.write(buffer::decode(buffer.payload())?, 1, 0)?;
        Journal::create(&*journal, &path, segment)
    }
}

/// A store in local files. A flush is one write and one `fdatasync`.
pub struct LocalStore;

impl LocalStore {
    /// Makes a store of `records` in `dir`, which need not exist.
    pub fn create(dir: &Path, records: &[Record]) -> Result<(), Fault> {
        let paths = [DATABASE, CHECKSUMS, JOURNAL].map(|name| dir.join(name));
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
        let dir = files.dir().to_owned();
        let Recovered { mut journal, database, payloads } = files.recover(cache)?;
        if let Some(report) = journal.bad_last_flush() {
            tracing::error!("{report}");
            // The checkpoint passes over the bad record's number, so that it is reported once.
            journal.next += 1;
        }
        database.write(buffer::decode(&payloads)?, journal.next, 0)?;
        StagedStore::start(dir, Box::new(journal), Arc::new(database), stages, wake)
    }

    /// Describes the journal's last flush, if it is bad and the next start will drop it.
    pub fn bad_last_flush(dir: &Path) -> Result<Option<String>, Fault> {
        let recovered = Files::open_unchanging(dir)?.recover(StoreCache::with_budget(0))?;
        Ok(recovered.journal.bad_last_flush())
    }
}
