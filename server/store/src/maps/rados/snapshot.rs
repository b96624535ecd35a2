//! The database as it was, for a backup: what has been replaced since is kept in memory.

use super::{database::Database, Home};
use crate::lock;
use crate::maps::{staged::Base, Fault, Found, Record, Want};
use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included};
use std::{io, sync::Mutex};

/// The bytes of old records, beyond which the past is given up.
const MOST: usize = 256 << 20;
/// What a record takes beside its key and value.
const OVERHEAD: usize = 96;
/// Keys that are read at once.
const CHUNK: usize = 256;

#[derive(Default)]
pub struct Past(Mutex<Old>);

#[derive(Default)]
struct Old {
    /// One that was absent has no value.
    records: BTreeMap<Box<[u8]>, Record>,
    bytes: usize,
}

impl Past {
    /// `keys` are about to change.
    pub fn keep<'a>(
        &self,
        database: &Database,
        keys: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), Fault> {
        let mut old = lock(&self.0);
        let keys =
            Vec::from_iter(keys.filter(|&key| old.bytes <= MOST && !old.records.contains_key(key)));
        for keys in keys.chunks(CHUNK) {
            let mut found = database.get(keys)?;
            for &key in keys {
                let record = found.remove(key).unwrap_or_else(|| Record::new(key, None));
                old.bytes += OVERHEAD + key.len() + record.bytes().len();
                old.records.insert(key.into(), record);
            }
        }
        if old.bytes > MOST {
            old.records.clear();
        }
        Ok(())
    }

    pub fn read(&self, database: &Database, want: Want, home: &Home) -> Result<Found, Fault> {
        // In this order, since a record is kept before it changes.
        let (mut found, old) = (database.read(want.clone())?, lock(&self.0));
        if old.bytes > MOST {
            let text = format!("over {} MiB of it have changed during the backup", MOST >> 20);
            return Err(home.fault(io::Error::other(text)));
        }
        let range = match &want {
            Want::Key(key) => (Included(&key[..]), Included(&key[..])),
            Want::Range(from, to) => {
                (Included(&from[..]), Excluded(found.next.as_deref().unwrap_or(to)))
            }
        };
        let kept = old.records.range::<[u8], _>(range).map(|(_, record)| record.clone());
        let merged =
            found.records.iter().cloned().chain(kept).map(|record| (record.key().to_vec(), record));
        let merged = BTreeMap::from_iter(merged).into_values();
        found.records = merged.filter(|record| record.value().is_some()).collect();
        drop(old);
        match (want, found.next.take_if(|_| found.records.is_empty())) {
            (Want::Range(_, to), Some(next)) => self.read(database, Want::Range(next, to), home),
            _ => Ok(found),
        }
    }
}
