//! A store as it would be after its migration, for a check that must not change it.

use super::{format_of, run, target::Target};
use crate::records::{keys::Key, FORMAT};
use kinfs_store::maps::{Backend, Fault, Found, Record, Want};
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};

/// A back end, and in memory the changes that its migration would make.
pub struct Preview<'a> {
    backend: &'a mut dyn Backend,
    changes: BTreeMap<Box<[u8]>, Record>,
    problems: Vec<String>,
}

impl<'a> Preview<'a> {
    /// Fails on a store of a later format. One whose format is unknown may need the migration.
    pub fn new(backend: &'a mut dyn Backend) -> Result<Self, Fault> {
        let mut preview = Self { backend, changes: BTreeMap::new(), problems: Vec::new() };
        match format_of(&mut preview)? {
            Some(FORMAT) => return Ok(preview),
            Some(found) if found > FORMAT => return Err(Fault::Newer { found, known: FORMAT }),
            Some(_) => {}
            None => preview.problems.push("the record of the format is damaged".into()),
        }
        let dropped = run(&mut preview)?;
        if dropped > 0 {
            preview.problems.push(format!("{dropped} of the records of owners are damaged"));
        }
        Ok(preview)
    }

    /// The damage that the migration would repair, in words.
    pub fn problems(&self) -> &[String] {
        &self.problems
    }

    /// The migration's changes, which must be stored together with any that build on them.
    pub fn changes(&self) -> impl Iterator<Item = Record> + '_ {
        self.changes.values().cloned()
    }

    /// Reads as [`Backend::read`] would after the migration.
    pub fn read(&mut self, want: Want) -> Result<Found, Fault> {
        let mut found = self.backend.read(want)?;
        let covered = match &found.want {
            Want::Key(key) => (Included(&key[..]), Included(&key[..])),
            Want::Range(from, to) => {
                (Included(&from[..]), Excluded(&found.next.as_ref().unwrap_or(to)[..]))
            }
        };
        found.records.retain(|record| !self.changes.contains_key(record.key()));
        let changed = self.changes.range::<[u8], _>(covered).map(|(_, record)| record);
        found.records.extend(changed.filter(|record| record.value().is_some()).cloned());
        found.records.sort_by(|a, b| a.key().cmp(b.key()));
        Ok(found)
    }
}

impl Target for Preview<'_> {
    fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Record>, Fault> {
        let get = |key: &Key| {
            let found = self.read(Want::Key(key.bytes().into()))?.records.pop();
            Ok(found.unwrap_or_else(|| Record::new(key.bytes(), None)))
        };
        keys.iter().map(get).collect()
    }

    fn range(&mut self, from: Box<[u8]>, to: Box<[u8]>) -> Result<Found, Fault> {
        self.read(Want::Range(from, to))
    }

    fn commit(&mut self, changes: Vec<Record>) -> Result<(), Fault> {
        self.changes.extend(changes.into_iter().map(|change| (change.key().into(), change)));
        Ok(())
    }
}
