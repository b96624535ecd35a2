//! Moving a subtree's records from one rank's store to another's, while neither has an engine.
//!
//! The one that has it [packs](TransferStore::pack) a parcel, which changes nothing. Once both have agreed on
//! that, first the other and then it [applies](TransferStore::apply) the parcel. That may be done again after
//! a crash at any point: the superblock is changed last, and has the number of the transfer.

mod apply;
mod pack;

use crate::records::Superblock;
use crate::store::db::Db;
use crate::{Engine, Fault, Maps};
use kinfs_proto::Rank;
use kinfs_store::maps::BlockingAdapter;

/// The store of one of the two ranks.
pub struct TransferStore<'a> {
    db: Db,
    blocking: &'a BlockingAdapter,
    rank: Rank,
    superblock: Superblock,
}

impl Engine {
    /// Ends it, and gives its maps once all that it has done is stable. `blocking` is theirs.
    pub fn stop(mut self, blocking: &BlockingAdapter) -> Result<Maps, Fault> {
        blocking.sync(self.db.maps()?).map(|()| self.db.into_maps())
    }
}

impl<'a> TransferStore<'a> {
    /// `blocking` hears of the progress of `maps`.
    pub fn new(maps: Maps, blocking: &'a BlockingAdapter, rank: Rank) -> Result<Self, Fault> {
        let mut db = Db::new(maps);
        let superblock = db.superblock().map_err(|_| db.take_fault())?;
        Ok(Self { db, blocking, rank, superblock })
    }

    /// The number of the last transfer that it has applied.
    pub fn transfers(&self) -> u64 {
        self.superblock.transfers
    }

    /// Its maps.
    pub fn into_maps(self) -> Maps {
        self.db.into_maps()
    }
}
