//! Moving a subtree's records from one rank's store to another's, while neither has an engine.
//!
//! The rank that has the subtree packs a bundle, which changes nothing. Once both ranks have agreed
//! on the bundle, the receiver applies it, and then the sender. That may be done again after a
//! crash at any point: the superblock gets the number of the transfer last.

mod apply;
mod pack;

use crate::store::{Db, Store};
use kinfs_proto::Rank;
use kinfs_store::maps::{BlockingAdapter, Fault, Maps};

/// The store of one of the two ranks.
pub struct TransferStore<'a> {
    db: Db,
    store: Store,
    blocking: &'a BlockingAdapter,
    rank: Rank,
}

impl<'a> TransferStore<'a> {
    /// Opens `maps`, whose progress `blocking` hears of.
    pub fn new(maps: Maps, blocking: &'a BlockingAdapter, rank: Rank) -> Result<Self, Fault> {
        let (db, store) = Db::open(maps)?;
        Ok(Self { db, store, blocking, rank })
    }

    /// The number of the last transfer that this rank has applied.
    pub fn transfers(&self) -> u64 {
        self.store.superblock().transfers
    }

    /// Gives the maps back.
    pub fn into_maps(self) -> Maps {
        self.db.into_maps()
    }
}
