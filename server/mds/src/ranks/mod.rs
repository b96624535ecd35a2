//! Which metadata server has an inode.
//!
//! The root's rank has all that is not pinned, and a *stub* for the top of each subtree that is.
//! Another rank has its subtrees, and *replicas* of the directories above them. Either kind of inode
//! is `away`: it makes each store one whole tree, and no client ever holds it. Pins do not nest, and
//! a top is neither moved nor removed, so no change ever needs two servers.
//!
//! `pin` gets a subtree ready to leave, and `transfer` moves its records. `above` describes what
//! the replicas are, and `upstream` keeps them true.

mod above;
mod pin;
pub mod transfer;
mod upstream;

pub use pin::Export;

use crate::engine::call::{require, Call, Origin};
use crate::records::{Inode, Pin, Table};
use crate::Engine;
use kinfs_proto::meta::{Kept, Notice, Request};
use kinfs_proto::{Error, Ino, Rank, Ranks};
use std::collections::BTreeMap;

/// This server's place among the others.
#[derive(Default)]
pub struct Layout {
    /// The tops of its subtrees, or at the root's rank those of everybody's.
    pins: BTreeMap<Ino, Rank>,
    replicas: usize,
    /// The ranks that have a server.
    pub served: Ranks,
    pub pinning: pin::Pinning,
    upstream: upstream::Upstream,
}

impl Engine {
    pub(crate) fn load_layout(&mut self) -> Result<(), Error> {
        let pins = self.db.all::<Pin>(&Table::Pins.key([]))?;
        self.layout.pins = pins.into_iter().map(|pin| (pin.top, pin.rank)).collect();
        self.note_replicas()
    }

    pub(crate) fn is_root_rank(&self) -> bool {
        self.config.rank == Rank::ROOT
    }

    /// Whether it has never given or taken a subtree, and so has every inode that it is asked for.
    pub(crate) fn is_alone(&self) -> bool {
        self.superblock.transfers == 0
    }

    /// The ranks that have subtrees, as far as this one knows.
    pub(crate) fn ranks_in_use(&self) -> Ranks {
        self.layout.pins.values().copied().collect()
    }

    /// Its inodes, without those that are away.
    pub(crate) fn own_inodes(&self) -> u64 {
        let stubs = if self.is_root_rank() { self.layout.pins.len() } else { 0 };
        self.superblock.inodes.saturating_sub((stubs + self.layout.replicas) as u64)
    }

    /// The rank that has `ino`, if that is a stub here.
    pub(crate) fn pinned(&self, ino: Ino) -> Option<Rank> {
        self.layout.pins.get(&ino).copied().filter(|&rank| rank != self.config.rank)
    }

    /// The inode, if it exists and is this rank's.
    pub(crate) fn find_own(&self, ino: Ino) -> Result<Option<Inode>, Error> {
        Ok(self.find(ino)?.filter(|inode| inode.away.is_none()))
    }

    /// The rank to ask for `ino`, if that is known to be another.
    pub(crate) fn whereabouts(&self, ino: Ino) -> Result<Option<Rank>, Error> {
        if self.is_alone() {
            return Ok(None);
        } else if let Some(inode) = self.find(ino)? {
            return Ok(inode.away);
        }
        // Nobody tells us when an inode that has left is removed. Its rank may have gone since.
        let in_use = |&rank: &Rank| self.ranks_in_use().with(Rank::ROOT).contains(rank);
        Ok(self.db.get(&Table::Moved.key([ino.0]))?.filter(in_use))
    }

    /// The rank that is to answer `request`, if that is another.
    pub(crate) fn referral(
        &self,
        from: &Origin,
        request: &Request<'_>,
    ) -> Result<Option<Rank>, Error> {
        match *request {
            _ if self.is_alone() => Ok(None),
            // Its parent is the root rank's.
            Request::Locate { dir } if self.layout.pins.contains_key(&dir) => {
                Ok((!self.is_root_rank()).then_some(Rank::ROOT))
            }
            _ => {
                let subject = self.subject_of_repeat(from, request).or(request.subject());
                subject.map_or(Ok(None), |ino| self.whereabouts(ino))
            }
        }
    }

    /// The inode that the reply must describe, if `request` has already given it a name. That inode
    /// may have left the directory since, and so not have moved with it.
    fn subject_of_repeat(&self, from: &Origin, request: &Request<'_>) -> Option<Ino> {
        let last = self.clients.get(&from.client)?.applied.get(&from.id.slot());
        let last = last.filter(|last| last.id == from.id)?;
        if let Request::Link { ino, .. } = *request {
            return Some(ino);
        }
        last.made
    }

    /// Refuses a change whose second directory, or whose file, another rank has.
    pub(crate) fn check_same_rank(&self, call: &Call<'_>, ino: Ino) -> Result<(), Error> {
        let here = self.is_alone() || self.held(call, ino).is_ok() || self.find_own(ino)?.is_some();
        require(here, Error::CrossRank)
    }

    /// Refuses to move or remove a name of `ino` if that is the top of a subtree.
    pub(crate) fn check_unpinned(&self, ino: Ino) -> Result<(), Error> {
        require(self.pinned(ino).is_none(), Error::Boundary)
    }

    /// Sends on a client that has kept an inode of another rank. False if it is not that.
    pub(crate) fn forward(&mut self, from: &Origin, kept: Kept) -> bool {
        let ino = kept.ino;
        let Ok(Some(rank)) = self.db.tolerating(|| self.whereabouts(ino)) else { return false };
        if kept.grant.is_some() {
            self.tell(from.client, Notice::Revoked { ino });
        }
        self.tell(from.client, Notice::Moved { ino, rank });
        true
    }

    /// Keeps an inode that its client believes to be elsewhere, if it is here.
    pub(crate) fn trace(&mut self, from: &Origin, kept: Kept) -> Result<(), Error> {
        let (id, ino) = (from.client, kept.ino);
        let Ok(Some(_)) = self.db.tolerating(|| self.keepable(id, from.credential.view, ino))
        else {
            return Ok(());
        };
        self.tell(id, Notice::Moved { ino, rank: self.config.rank });
        // No grant has come along.
        if kept.grant.is_some() {
            self.tell(id, Notice::Revoked { ino });
        }
        self.keep(from, Kept { grant: None, ..kept })
    }
}
