//! How two ranks agree that a subtree moves, so that it ends up with one of them whatever crashes.
//!
//! The sender stops its engine, stores the bundle, and *offers* it in the cluster map. The receiver
//! stops its own, and *agrees*. Until then the sender can withdraw. From then on each applies the
//! bundle before it serves again, if need be in another process, and marks its part as done. The
//! cluster map has room for one transfer, since the root's rank is in each.

use super::{Ceph, ClusterMap, Role};
use crate::clock;
use kinfs_mds::{Export, Fault, TransferStore};
use kinfs_proto::{limits::LEADER_LEASE, Error, Rank, Ranks};
use kinfs_rados::{Pool, WhenFull};
use kinfs_store::cache::Class;
use kinfs_store::pools::{missing, read_whole, run_all};
use serde::{Deserialize, Serialize};
use std::{io, path::Path, thread, time::Duration};
use tokio::sync::watch;
use tracing::info;

/// The cluster map's key.
pub const TRANSFER: &str = "transfer";
/// The most bytes of a bundle in one object.
const PIECE: usize = 4 << 20;
/// The time between two looks at the cluster map, while an engine is stopped.
const POLL: Duration = Duration::from_millis(20);

/// The latest transfer.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct Transfer {
    number: u64,
    pub from: u8,
    pub to: u8,
    pieces: usize,
    offered: bool,
    /// The ranks that have agreed to it and not applied it, one bit each.
    due: u16,
}

impl Transfer {
    /// Whether the stores of its ranks may disagree.
    pub fn is_half_done(&self) -> bool {
        self.due != 0
    }

    fn parties(&self) -> Ranks {
        [self.from, self.to].into_iter().filter_map(Rank::new).collect()
    }

    fn objects(&self) -> impl Iterator<Item = String> + '_ {
        (0..self.pieces)
            .map(|piece| format!("rank{}.parcel.{:x}.{piece:x}", self.from, self.number))
    }
}

/// One rank's side of transfers.
#[derive(Clone)]
pub struct SubtreeMover {
    ceph: Ceph,
    map: watch::Receiver<ClusterMap>,
    rank: Rank,
}

impl SubtreeMover {
    pub fn new(ceph: Ceph, map: watch::Receiver<ClusterMap>, rank: Rank) -> Self {
        Self { ceph, map, rank }
    }

    /// The ranks that have a server.
    pub fn served(&self) -> Ranks {
        let map = self.map.borrow();
        let alive = |&(role, _): &(Role, _)| {
            map.holder(role).is_some_and(|it| it.serves()) && map.silence(role) < LEADER_LEASE
        };
        let rank = |(role, _)| if let Role::Rank(number) = role { Rank::new(number) } else { None };
        map.holders().filter(alive).filter_map(rank).collect()
    }

    /// Whether a subtree is being offered to this rank.
    pub fn has_offer(&self) -> bool {
        self.map.borrow().transfer().is_some_and(|it| it.offered && it.to == self.rank.number())
    }

    /// Does all that the latest transfer needs of this rank, and withdraws an offer of its own.
    pub fn settle(&self, store: &mut TransferStore<'_>) -> Result<(), Fault> {
        loop {
            let (last, own) = (self.read()?, self.rank.number());
            let next = match last {
                Transfer { offered: true, to, .. } if to == own => {
                    Transfer { offered: false, due: last.parties().0, ..last }
                }
                Transfer { offered: true, from, .. } if from == own => {
                    Transfer { offered: false, ..last }
                }
                Transfer { due, .. } if Ranks(due).contains(self.rank) => {
                    store.apply(&self.fetch(&last).map_err(|error| self.fault(error))?)?;
                    info!(from = last.from, to = last.to, "a subtree has moved between ranks");
                    Transfer {
                        due: Ranks(due).iter().filter(|&it| it != self.rank).collect::<Ranks>().0,
                        ..last
                    }
                }
                // Clients hear of this rank from the root's, and must have a whole grace period.
                Transfer { due: 1.., to: to @ 1.., .. } if to == own => {
                    thread::sleep(POLL);
                    continue;
                }
                Transfer { offered: false, due: 0, .. } => return self.discard(&last),
                _ => return Ok(()),
            };
            self.swap(&last, &next)?;
        }
    }

    /// Moves a subtree that is ready to leave, or says why it stays.
    pub fn send(
        &self,
        store: &mut TransferStore<'_>,
        export: Export,
    ) -> Result<Result<(), Error>, Fault> {
        let deadline = clock::now() + LEADER_LEASE;
        let offer = loop {
            self.settle(store)?;
            let last = self.read()?;
            if last.offered || last.is_half_done() {
                if clock::now() > deadline {
                    return Ok(Err(Error::NoRank));
                }
                thread::sleep(POLL);
                continue;
            }
            let number = last.number.max(store.transfers()) + 1;
            let bundle = match store.pack(export, number)? {
                Ok(bundle) => bundle,
                Err(error) => return Ok(Err(error)),
            };
            let (from, to) = (self.rank.number(), export.to.number());
            let pieces = bundle.len().div_ceil(PIECE);
            let offer = Transfer { number, from, to, pieces, offered: true, due: 0 };
            if let Err(error) = self.store(&offer, &bundle) {
                self.discard(&offer)?;
                return Ok(Err(if self.fault(error).is_full() {
                    Error::NoSpace
                } else {
                    Error::Io
                }));
            }
            if self.swap(&last, &offer)? {
                break offer;
            }
            self.discard(&offer)?;
        };
        let deadline = clock::now() + LEADER_LEASE;
        while self.read()? == offer && clock::now() < deadline {
            thread::sleep(POLL);
        }
        self.settle(store)?;
        Ok((store.transfers() >= offer.number).then_some(()).ok_or(Error::NoRank))
    }

    fn discard(&self, transfer: &Transfer) -> Result<(), Fault> {
        let removals = transfer.objects().map(|name| (name, self.pool().change().remove()));
        run_all(removals).map_err(|error| self.fault(error))
    }

    fn pool(&self) -> &Pool {
        self.ceph.pools.of(Class::Metadata)
    }

    fn store(&self, transfer: &Transfer, bundle: &[u8]) -> io::Result<()> {
        let mut pieces = transfer.objects().zip(bundle.chunks(PIECE));
        pieces.try_for_each(|(name, it)| {
            self.pool().change().replace(it).run(&name, WhenFull::Fail).map(drop)
        })
    }

    fn fetch(&self, transfer: &Transfer) -> io::Result<Vec<u8>> {
        let mut bundle = Vec::new();
        for name in transfer.objects() {
            bundle.extend(read_whole(self.pool(), &name)?.ok_or_else(|| missing(&name))?);
        }
        Ok(bundle)
    }

    fn read(&self) -> Result<Transfer, Fault> {
        match self.ceph.map_object.read(TRANSFER).map_err(|error| self.fault(error))? {
            value if value.is_empty() => Ok(Transfer::default()),
            value => serde_json::from_slice(&value).map_err(|error| self.fault(error.into())),
        }
    }

    fn swap(&self, old: &Transfer, new: &Transfer) -> Result<bool, Fault> {
        let encode = |it: &Transfer| match it.number {
            0 => Vec::new(),
            _ => serde_json::to_vec(it).expect("it has only numbers"),
        };
        self.ceph
            .map_object
            .swap(TRANSFER, &encode(old), &encode(new))
            .map_err(|error| self.fault(error))
    }

    fn fault(&self, error: io::Error) -> Fault {
        Fault::io(Path::new(&self.ceph.place()), error)
    }
}
