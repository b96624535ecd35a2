//! The database as it was, for a backup: what has been replaced since is kept in memory.

use super::{database::Database, RankObjects};
use crate::lock;
use crate::maps::{staged::RecordStore, Fault, Found, Record, Want};
use std::collections::BTreeMap;
use std::ops::Bound::Excluded;
use std::{io, sync::Mutex};

/// The bytes of old records beyond which the snapshot is given up.
const MAX_BYTES: usize = 256 << 20;
/// What a record takes beside its key and value.
const OVERHEAD: usize = 96;
/// The most keys that are read at once.
const CHUNK: usize = 256;

#[derive(Default)]
pub struct OldRecords(Mutex<Saved>);

#[derive(Default)]
struct Saved {
    /// The record of a key that was absent has no value.
    records: BTreeMap<Box<[u8]>, Record>,
    bytes: usize,
}

impl OldRecords {
    /// Saves the records of `keys`, which are about to change.
    pub fn keep<'a>(
        &self,
        database: &Database,
        keys: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(), Fault> {
        let mut old = lock(&self.0);
        let keys = Vec::from_iter(
            keys.filter(|&key| old.bytes <= MAX_BYTES && !old.records.contains_key(key)),
        );
        for keys in keys.chunks(CHUNK) {
            let mut found = database.get(keys)?;
            for &key in keys {
                let record = found.remove(key).unwrap_or_else(|| Record::new(key, None));
                old.bytes += OVERHEAD + key.len() + record.bytes().len();
                old.records.insert(key.into(), record);
            }
        }
        if old.bytes > MAX_BYTES {
            old.records.clear();
        }
        Ok(())
    }

    pub fn read(
        &self,
        database: &Database,
        want: Want,
        rank: &RankObjects,
    ) -> Result<Found, Fault> {
        // The database is read first, since a record is saved before it changes.
        let (mut found, old) = (database.read(want.clone())?, lock(&self.0));
        if old.bytes > MAX_BYTES {
            let text = format!("over {} MiB of it have changed during the backup", MAX_BYTES >> 20);
            return Err(rank.fault(io::Error::other(text)));
        }
        let (start, end) = want.bounds();
        let range = (start, found.next.as_deref().map_or(end, Excluded));
        let kept = old.records.range::<[u8], _>(range).map(|(_, record)| record.clone());
        let merged =
            found.records.iter().cloned().chain(kept).map(|record| (record.key().to_vec(), record));
        let merged = BTreeMap::from_iter(merged).into_values();
        found.records = merged.filter(|record| record.value().is_some()).collect();
        drop(old);
        match (want, found.next.take_if(|_| found.records.is_empty())) {
            (Want::Range(_, to), Some(next)) => self.read(database, Want::Range(next, to), rank),
            _ => Ok(found),
        }
    }
}
