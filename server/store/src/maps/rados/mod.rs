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
//! A process that opens the store must first have blocklisted the one that had it before.

mod database;
mod head;
mod journal;
mod shards;
mod snapshot;

use super::staged::{buffer, MakeStages, RecordStore, StagedStore, Wake};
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
struct RankObjects {
    pools: Arc<Pools>,
    rank: Rank,
}

impl RankObjects {
    fn pool(&self) -> &Pool {
        self.pools.of(Class::Metadata)
    }

    fn head(&self) -> String {
        format!("rank{}.maps", self.rank.number())
    }

    fn object(&self, kind: &str, number: u64) -> String {
        format!("rank{}.{kind}.{number:x}", self.rank.number())
    }

    fn location(&self) -> PathBuf {
        format!("{} in the pool {:?}", self.rank, self.pools.place.metadata).into()
    }

    fn fault(&self, error: io::Error) -> Fault {
        Fault::io(&self.location(), error)
    }
}

/// How often something is read before its damage is believed.
const ATTEMPTS: usize = 3;

/// Repeats `read` until its result is intact, or has been damaged each time. A repair gives up
/// damaged records for good, so a fault on their way here must not pass for one in the store.
fn reread<T>(
    mut read: impl FnMut() -> io::Result<T>,
    is_good: impl Fn(&T) -> bool,
) -> io::Result<T> {
    for _ in 1..ATTEMPTS {
        let found = read()?;
        if is_good(&found) {
            return Ok(found);
        }
    }
    read()
}

/// A store in RADOS. A flush is one write to one object.
pub struct RadosStore;

impl RadosStore {
    /// Refuses a file system of a newer format, and changes nothing. The format of the root's rank
    /// stands for all that is in the pools, so this is for a process that does not open those maps.
    pub fn check_format(pools: Arc<Pools>) -> Result<(), Fault> {
        Head::read(&RankObjects { pools, rank: Rank::ROOT }).map(drop)
    }

    /// Fails if the root's rank has no store, as it has in every finished file system.
    pub fn require_root(pools: Arc<Pools>) -> io::Result<()> {
        let rank = RankObjects { pools, rank: Rank::ROOT };
        Head::read(&rank).map_err(io::Error::other)?.map(drop).ok_or_else(|| missing(&rank.head()))
    }

    /// Recovers all that was stable, and starts the threads. A rank's first store is empty.
    pub fn open(
        pools: Arc<Pools>,
        rank: Rank,
        stages: MakeStages,
        wake: Wake,
    ) -> Result<StagedStore, Fault> {
        let rank = RankObjects { pools, rank };
        let head = Head::open(&rank)?;
        let database = Arc::new(Database::open(rank.clone(), &head)?);
        let replayed = Journal::replay(rank.clone(), head.segments());
        let (journal, payloads) = replayed.map_err(|error| rank.fault(error))?;
        database.write(buffer::decode(&payloads)?, journal.segment, 0)?;
        StagedStore::start(rank.location(), Box::new(journal), database, stages, wake)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_is_believed_only_if_it_lasts_and_an_error_is_never_damage() {
        let outcome = |readings: &[Option<bool>]| {
            let mut readings = readings.iter();
            let read = || readings.next().unwrap().ok_or(io::ErrorKind::TimedOut.into());
            reread(read, |&is_good| is_good).ok()
        };
        assert_eq!(outcome(&[Some(true)]), Some(true));
        assert_eq!(outcome(&[Some(false), Some(false), Some(true)]), Some(true));
        assert_eq!(outcome(&[Some(false); ATTEMPTS]), Some(false));
        assert_eq!(outcome(&[Some(false), None]), None);
    }
}
