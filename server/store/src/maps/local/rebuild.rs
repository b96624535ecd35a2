//! Making a store that cannot be opened or read into one that can, from what is left of it.

use super::database::Database;
use super::file::HostFile;
use super::journal::Journal;
use super::{no_cache, Files, LocalStore, DATABASE, JOURNAL, SEGMENT};
use crate::maps::staged::{buffer, Base};
use crate::maps::Fault;
use std::fs::{self, File};
use std::{io, path::Path};

impl LocalStore {
    /// Copies all that can be read into a new database. The records may then contradict each other.
    ///
    /// A file that is replaced stays, with `.damaged` after its name.
    pub fn rebuild(dir: &Path) -> Result<(), Fault> {
        let io = |error| Fault::io(dir, error);
        File::options().append(true).create(true).open(dir.join(JOURNAL)).map_err(io)?;
        Self::rebuild_from(Files::open_unchanging(dir)?)
    }

    pub(in crate::maps) fn rebuild_from(files: Files) -> Result<(), Fault> {
        let Files { ref dir, journal, database } = files;
        let old = Database::open_to_salvage(database, dir.join(DATABASE))?;
        let first = old.replay_from()?;
        let (payloads, next) = match Journal::open(journal, dir.join(JOURNAL)) {
            Ok(mut journal) => (journal.salvage(first)?.0, journal.next),
            Err(Fault::Damaged(_)) => {
                replace(dir, JOURNAL, |file, path| Journal::create(&file, path, SEGMENT))?;
                (Vec::new(), first)
            }
            Err(fault) => return Err(fault),
        };
        replace(dir, DATABASE, |file, path| {
            let new = Database::open(Box::new(file), path.into(), no_cache())?;
            old.salvage(|records| new.write(records, next, 0))?;
            let changes = buffer::decode(&payloads)?;
            new.write(changes, next, 0)
        })
    }
}

/// Has `fill` make a new file, which then takes the place of the one called `name`.
fn replace(
    dir: &Path,
    name: &str,
    fill: impl FnOnce(HostFile, &Path) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let [path, new, kept] = ["", ".new", ".damaged"].map(|end| dir.join(format!("{name}{end}")));
    let file = File::options().read(true).write(true).create(true).truncate(true).open(&new);
    let file = file.map_err(|error| Fault::io(&new, error))?;
    fill(HostFile::new(file, false), &new).inspect_err(|_| _ = fs::remove_file(&new))?;
    let swap = || -> io::Result<()> {
        let _ = fs::remove_file(&kept);
        fs::hard_link(&path, &kept)?;
        fs::rename(&new, &path)?;
        File::open(dir)?.sync_all()
    };
    swap().map_err(|error| Fault::io(&path, error))
}
