//! Moving a subtree's records from one rank's store to another's, while neither has an engine.
//!
//! The one that has it [packs](Party::pack) a parcel, which changes nothing. Once both have agreed on
//! that, first the other and then it [applies](Party::apply) the parcel. That may be done again after
//! a crash at any point: the superblock is changed last, and has the number of the transfer.

mod apply;
mod pack;

use super::above::Rung;
use crate::db::Db;
use crate::records::{Applied, Mount, Superblock};
use crate::{Engine, Fault, Maps};
use kinfs_proto::{wire_struct, ClientId, HashKey, Ino, List, Rank};
use kinfs_store::maps::BlockingAdapter;

wire_struct! {
    /// A record, as it is stored.
    pub struct Pair<'a> {
        pub key: &'a [u8],
        pub value: &'a [u8],
    }
}

wire_struct! {
    /// A change that must not be applied again, wherever its repeat goes.
    pub struct Slot {
        pub client: ClientId,
        pub applied: Applied,
    }
}

wire_struct! {
    /// All that moves.
    pub struct Parcel<'a> {
        pub format: u32,
        pub number: u64,
        pub from: Rank,
        pub to: Rank,
        pub top: Ino,
        /// From the sender's superblock.
        pub key: HashKey,
        pub incarnation: u64,
        pub lease_ms: u32,
        pub next_ino: Ino,
        /// What the superblocks count of the subtree.
        pub inodes: u64,
        pub inline_bytes: u64,
        /// The replicas, afterwards, of the one that is not the root's rank.
        pub above: List<'a, Rung<'a>>,
        /// Everybody who may be trusting what the sender has promised.
        pub mounts: List<'a, Mount<'a>>,
        pub slots: List<'a, Slot>,
        pub records: List<'a, Pair<'a>>,
    }
}

/// The store of one of the two ranks.
pub struct Party<'a> {
    db: Db,
    pace: &'a BlockingAdapter,
    rank: Rank,
    superblock: Superblock,
}

impl Engine {
    /// Ends it, and gives its maps once all that it has done is stable. `pace` is theirs.
    pub fn stop(mut self, pace: &BlockingAdapter) -> Result<Maps, Fault> {
        pace.sync(self.db.maps()?).map(|()| self.db.into_maps())
    }
}

impl<'a> Party<'a> {
    /// `pace` hears of the progress of `maps`.
    pub fn new(maps: Maps, pace: &'a BlockingAdapter, rank: Rank) -> Result<Self, Fault> {
        let mut db = Db::new(maps);
        let superblock = db.superblock().map_err(|_| db.take_fault())?;
        Ok(Self { db, pace, rank, superblock })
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
