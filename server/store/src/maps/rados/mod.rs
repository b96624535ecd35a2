//! A back end in RADOS, for one rank. All of it is in the pool for metadata.
//!
//! | Object | Has |
//! |---|---|
//! | `rankR.maps` | In its map: the format, the segments to replay, and the first key of each shard |
//! | `rankR.shard.N` | In its map: one range of the keys, with their values |
//! | `rankR.journal.N` | The records of one segment, one after another. In its map: their length |
//! | `rankR.journal.N.K` | A further part of a segment whose one record is too long for a write |
//!
//! An object that must exist and does not is an error, and never counts as empty.
//!
//! Whoever opens it must first have shut out whoever had it before.

mod database;
mod head;
mod journal;
mod shards;
mod snapshot;

use super::staged::{buffer, Base, MakeStages, StagedStore, Wake};
use super::Fault;
use crate::cache::Class;
use crate::pools::{missing, Pools};
use database::Database;
use head::Head;
use journal::Journal;
use kinfs_proto::Rank;
use kinfs_rados::Pool;
use std::{io, path::PathBuf, sync::Arc};

/// Where one rank's objects are.
#[derive(Clone)]
struct Home {
    pools: Arc<Pools>,
    rank: Rank,
}

impl Home {
    fn pool(&self) -> &Pool {
        self.pools.of(Class::Metadata)
    }

    fn head(&self) -> String {
        format!("rank{}.maps", self.rank.number())
    }

    fn object(&self, kind: &str, number: u64) -> String {
        format!("rank{}.{kind}.{number:x}", self.rank.number())
    }

    fn place(&self) -> PathBuf {
        format!("{} in the pool {:?}", self.rank, self.pools.place.metadata).into()
    }

    fn fault(&self, error: io::Error) -> Fault {
        Fault::io(&self.place(), error)
    }
}

/// How often something is read before its damage is believed.
const READINGS: usize = 3;

/// What `read` gives, once that is `sound` or has been damaged at each reading. A repair gives up
/// damaged records for good, so a fault on their way here must not pass for one in the store.
fn reread<T>(mut read: impl FnMut() -> io::Result<T>, sound: impl Fn(&T) -> bool) -> io::Result<T> {
    for _ in 1..READINGS {
        let found = read()?;
        if sound(&found) {
            return Ok(found);
        }
    }
    read()
}

/// A store in RADOS. A flush is one write to one object.
pub struct RadosStore;

impl RadosStore {
    /// Refuses a file system of a newer format, and changes nothing. That of the root's rank stands
    /// for all that is in the pools, so this is for a process that does not open those maps.
    pub fn check_format(pools: Arc<Pools>) -> Result<(), Fault> {
        Head::read(&Home { pools, rank: Rank::ROOT }).map(drop)
    }

    /// Fails if the root's rank has no store, as it has in every finished file system.
    pub fn require_root(pools: Arc<Pools>) -> io::Result<()> {
        let home = Home { pools, rank: Rank::ROOT };
        Head::read(&home).map_err(io::Error::other)?.map(drop).ok_or_else(|| missing(&home.head()))
    }

    /// Recovers all that was stable, and starts the threads. A rank's first store is empty.
    pub fn open(
        pools: Arc<Pools>,
        rank: Rank,
        stages: MakeStages,
        wake: Wake,
    ) -> Result<StagedStore, Fault> {
        let home = Home { pools, rank };
        let head = Head::open(&home)?;
        let database = Arc::new(Database::open(home.clone(), &head)?);
        let replayed = Journal::replay(home.clone(), head.segments());
        let (journal, payloads) = replayed.map_err(|error| home.fault(error))?;
        database.write(buffer::decode(&payloads)?, journal.segment, 0)?;
        StagedStore::start(home.place(), Box::new(journal), database, stages, wake)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_is_believed_only_if_it_lasts_and_an_error_is_never_damage() {
        let verdict = |readings: &[Option<bool>]| {
            let mut readings = readings.iter();
            let read = || readings.next().unwrap().ok_or(io::ErrorKind::TimedOut.into());
            reread(read, |&sound| sound).ok()
        };
        assert_eq!(verdict(&[Some(true)]), Some(true));
        assert_eq!(verdict(&[Some(false), Some(false), Some(true)]), Some(true));
        assert_eq!(verdict(&[Some(false); READINGS]), Some(false));
        assert_eq!(verdict(&[Some(false), None]), None);
    }
}
