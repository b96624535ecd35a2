//! A back end in RADOS, for one rank. All of it is in the pool for metadata.
//!
//! | Object | Has |
//! |---|---|
//! | `rankR.maps` | In its map: the format, the checkpoint, and the first key of each shard |
//! | `rankR.shard.N` | In its map: one range of the keys, with their values |
//! | `rankR.journal.N` | The records of one segment, one after another |
//!
//! Whoever opens it must first have shut out whoever had it before.

mod database;
mod journal;
mod past;
mod shards;

use super::staged::{buffer, Base, MakeStages, StagedStore, Wake};
use super::Fault;
use crate::{cache::Class, pools::Pools};
use database::Database;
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

/// A store in RADOS. A flush is one write to one object.
pub struct RadosStore;

impl RadosStore {
    /// Refuses a file system of a newer format, and changes nothing. That of the root's rank stands
    /// for all that is in the pools, so this is for a process that does not open those maps.
    pub fn check_format(pools: Arc<Pools>) -> Result<(), Fault> {
        Database::open(Home { pools, rank: Rank::ROOT }).map(drop)
    }

    /// Recovers all that was stable, and starts the threads. A rank's first store is empty.
    pub fn open(
        pools: Arc<Pools>,
        rank: Rank,
        stages: MakeStages,
        wake: Wake,
    ) -> Result<StagedStore, Fault> {
        let home = Home { pools, rank };
        let database = Arc::new(Database::open(home.clone())?);
        let (journal, payloads) = Journal::replay(home.clone(), database.checkpoint())?;
        database.write(buffer::decode(&payloads)?, journal.segment, 0)?;
        StagedStore::start(home.place(), Box::new(journal), database, stages, wake)
    }
}
