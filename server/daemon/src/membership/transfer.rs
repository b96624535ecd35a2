//! How two ranks agree that a subtree moves, so that it ends up with one of them whatever crashes.
//!
//! The sender stops its engine, stores the parcel, and *offers* it on the board. The receiver stops
//! its own, and *agrees*. Until then the sender can withdraw. From then on each applies the parcel
//! before it serves again, if need be in another process, and marks its part as done. The board has
//! room for one transfer, since the root's rank is in each.

use super::{Ceph, Office, View};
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

/// The board's key.
pub const TRANSFER: &str = "transfer";
/// Bytes of a parcel in one object.
const PIECE: usize = 4 << 20;
/// The time between two looks at the board, while an engine is stopped.
const GLANCE: Duration = Duration::from_millis(20);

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

/// One rank's side.
#[derive(Clone)]
pub struct Mover {
    pub ceph: Ceph,
    pub view: watch::Receiver<View>,
    pub rank: Rank,
}

impl Mover {
    /// The ranks that have a server.
    pub fn served(&self) -> Ranks {
        let view = self.view.borrow();
        let alive = |&(office, _): &(Office, _)| {
            view.holder(office).is_some_and(|it| it.serves()) && view.silence(office) < LEADER_LEASE
        };
        let rank =
            |(office, _)| if let Office::Rank(number) = office { Rank::new(number) } else { None };
        view.holders().filter(alive).filter_map(rank).collect()
    }

    /// Whether a subtree is being offered to it.
    pub fn has_offer(&self) -> bool {
        self.view.borrow().transfer().is_some_and(|it| it.offered && it.to == self.rank.number())
    }

    /// Does all that the latest transfer needs of it, and withdraws an offer of its own.
    pub fn settle(&self, party: &mut TransferStore<'_>) -> Result<(), Fault> {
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
                    party.apply(&self.fetch(&last).map_err(|error| self.fault(error))?)?;
                    info!(from = last.from, to = last.to, "a subtree has moved between ranks");
                    Transfer {
                        due: Ranks(due).iter().filter(|&it| it != self.rank).collect::<Ranks>().0,
                        ..last
                    }
                }
                // Clients hear of this rank from the root's, and must have a whole grace period.
                Transfer { due: 1.., to: to @ 1.., .. } if to == own => {
                    thread::sleep(GLANCE);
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
        party: &mut TransferStore<'_>,
        export: Export,
    ) -> Result<Result<(), Error>, Fault> {
        let deadline = clock::now() + LEADER_LEASE;
        let offer = loop {
            self.settle(party)?;
            let last = self.read()?;
            if last.offered || last.is_half_done() {
                if clock::now() > deadline {
                    return Ok(Err(Error::NoRank));
                }
                thread::sleep(GLANCE);
                continue;
            }
            let number = last.number.max(party.transfers()) + 1;
            let parcel = match party.pack(export, number)? {
                Ok(parcel) => parcel,
                Err(error) => return Ok(Err(error)),
            };
            let (from, to) = (self.rank.number(), export.to.number());
            let pieces = parcel.len().div_ceil(PIECE);
            let offer = Transfer { number, from, to, pieces, offered: true, due: 0 };
            if let Err(error) = self.store(&offer, &parcel) {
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
            thread::sleep(GLANCE);
        }
        self.settle(party)?;
        Ok((party.transfers() >= offer.number).then_some(()).ok_or(Error::NoRank))
    }

    fn discard(&self, transfer: &Transfer) -> Result<(), Fault> {
        let removals = transfer.objects().map(|name| (name, self.pool().change().remove()));
        run_all(removals).map_err(|error| self.fault(error))
    }

    fn pool(&self) -> &Pool {
        self.ceph.pools.of(Class::Metadata)
    }

    fn store(&self, transfer: &Transfer, parcel: &[u8]) -> io::Result<()> {
        let mut pieces = transfer.objects().zip(parcel.chunks(PIECE));
        pieces.try_for_each(|(name, it)| {
            self.pool().change().replace(it).run(&name, WhenFull::Fail).map(drop)
        })
    }

    fn fetch(&self, transfer: &Transfer) -> io::Result<Vec<u8>> {
        let mut parcel = Vec::new();
        for name in transfer.objects() {
            parcel.extend(read_whole(self.pool(), &name)?.ok_or_else(|| missing(&name))?);
        }
        Ok(parcel)
    }

    fn read(&self) -> Result<Transfer, Fault> {
        match self.ceph.board.read(TRANSFER).map_err(|error| self.fault(error))? {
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
            .board
            .swap(TRANSFER, &encode(old), &encode(new))
            .map_err(|error| self.fault(error))
    }

    fn fault(&self, error: io::Error) -> Fault {
        Fault::io(Path::new(&self.ceph.place()), error)
    }
}
