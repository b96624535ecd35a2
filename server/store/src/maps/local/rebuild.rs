//! Making a store that cannot be opened or read into one that can, from what is left of it.

use super::copy::Copier;
use super::database::Database;
use super::directory::{Directory, CHECKSUMS, DATABASE, JOURNAL};
use super::journal::{Journal, SEGMENT};
use super::{Files, LocalStore};
use crate::cache::StoreCache;
use crate::maps::staged::{buffer, RecordStore};
use crate::maps::Fault;
use std::path::Path;

const NEW_JOURNAL: &str = "journal.new";
/// The bytes of blocks that are cached. Finding the end of some damage reads the same ones often.
const CACHE: usize = 8 << 20;

impl LocalStore {
    /// Copies all that can be read into a new database. The records may then contradict each other.
    ///
    /// A file that is replaced stays, with `.damaged` after its name.
    pub fn rebuild(path: &Path) -> Result<(), Fault> {
        let dir = Directory { path, writable: true, wrap: &|file| file };
        let (locked, is_current) = dir.lock_database()?;
        for name in [JOURNAL].into_iter().chain(is_current.then_some(CHECKSUMS)) {
            if !dir.join(name).exists() {
                dir.create(name)?;
            }
        }
        drop(locked);
        Self::rebuild_from(Files::open_unchanging(path)?)
    }

    pub(super) fn rebuild_from(files: Files) -> Result<(), Fault> {
        let path = &files.dir().to_owned();
        let dir = Directory { path, writable: true, wrap: &|file| file };
        let (journal, source) = files.split(StoreCache::with_budget(CACHE))?;
        let old = Database::open_to_salvage(source)?;
        let first = old.replay_from()?;
        let replayed = match Journal::open(journal, dir.join(JOURNAL)) {
            Ok(mut journal) => Some((journal.salvage(first)?.0, journal.next)),
            Err(Fault::Damaged(_)) => None,
            Err(fault) => return Err(fault),
        };
        let is_journal_lost = replayed.is_none();
        let (payloads, next) = replayed.unwrap_or((Vec::new(), first));
        dir.keep_as_damaged(DATABASE)?;
        dir.prepare_replacement(|new| {
            Copier::new(new, next).salvage(&old)?;
            new.write(buffer::decode(&payloads)?, next, 0)
        })?;
        // A new journal has the current format, so it must not come before the new database.
        if is_journal_lost {
            Journal::create(&*dir.create(NEW_JOURNAL)?, &dir.join(NEW_JOURNAL), SEGMENT)?;
            dir.keep_as_damaged(JOURNAL)?;
            dir.rename(NEW_JOURNAL, JOURNAL)?;
        }
        dir.finish_replacement()
    }
}
