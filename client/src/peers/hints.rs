//! The peer hints that the servers have given, and this mount's offer to serve pages.

use super::Reports;
use crate::base::{Map, Memory};
use crate::coherence::{Inodes, Node};
use core::time::Duration;
use kinfs_proto::limits::{LARGE_FILE, MAX_PEER_FILES, MAX_PEER_HINTS};
use kinfs_proto::peer::{key_in, PeerHint};
use kinfs_proto::{meta::Request, Attrs, HashKey, Ino, Instant, Rank, Ranks};

/// After this long without a fetch, the next one begins a new reading of the file.
const PAUSE: Duration = Duration::from_secs(10);

/// The holders of one generation of a file, in the order in which to ask them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PeerHints([Option<PeerHint>; MAX_PEER_HINTS]);

impl PeerHints {
    /// The holder to ask now.
    pub fn first(&self) -> Option<&PeerHint> {
        self.0.iter().flatten().next()
    }

    /// Goes on to the next holder.
    pub fn advance(&mut self) {
        self.0.iter_mut().find_map(Option::take);
    }

    /// A holder that began earlier goes first. One that began later has only what it has overtaken us
    /// with, so it goes last, and takes the place of no more than one other.
    fn add(&mut self, new: PeerHint) {
        let same_generation = |old: &PeerHint| old.ticket.generation == new.ticket.generation;
        let others = self.0.into_iter().flatten().filter(same_generation);
        let others =
            others.filter(|old| old.peer.client != new.peer.client).take(MAX_PEER_HINTS - 1);
        let (before, after) = if new.earlier { (Some(new), None) } else { (None, Some(new)) };
        let mut all = before.into_iter().chain(others).chain(after);
        self.0 = core::array::from_fn(|_| all.next());
    }
}

/// What this mount knows of its peers.
pub struct Peers<M: Memory> {
    /// None under `peers=off`.
    offer: Option<Request<'static>>,
    /// The ranks that have had the offer on their present connection.
    offered: Ranks,
    epoch: u64,
    hints: M::Map<Ino, PeerHints>,
}

impl<M: Memory> Peers<M> {
    pub(crate) fn new() -> Self {
        Self { offer: None, offered: Ranks::default(), epoch: 0, hints: Default::default() }
    }

    /// Has the server name holders from now on, and name this mount too unless `port` is zero.
    pub fn offer(&mut self, key: HashKey, port: u16, clear: bool) {
        let offer = Request::Offer { key, port, clear };
        if self.offer.replace(offer) != Some(offer) {
            self.offered = Ranks::default();
        }
    }

    pub(crate) fn owes_offer(&self, rank: Rank) -> bool {
        self.offer.is_some() && !self.offered.contains(rank)
    }

    /// The `Offer`, if the server has not had it on this connection. Send it before any request.
    pub fn take_offer(&mut self, rank: Rank) -> Option<Request<'static>> {
        let offer = self.offer.filter(|_| self.owes_offer(rank))?;
        self.offered = self.offered.with(rank);
        Some(offer)
    }

    /// The server of `rank` may have restarted, and then knows of no offer.
    pub(crate) fn offer_again(&mut self, rank: Rank) {
        self.offered = self.offered.iter().filter(|&other| other != rank).collect();
    }

    /// Tells a server that may have restarted of a file whose pages this mount has.
    pub(crate) fn report_again(&self, node: &Node, reports: &mut Reports<M>) {
        if self.offer.is_some() && !node.attrs().inline && node.paged == node.settled().generation {
            reports.opened(node.ino(), node.paged, false);
        }
    }

    /// What readers' tickets must be signed with now, if this mount has offered `key`.
    pub fn serving_key(&self, key: HashKey) -> HashKey {
        key_in(key, self.epoch)
    }

    /// After a revocation, any hint may be for the host concerned, and no holder takes its ticket.
    pub(crate) fn enter_epoch(&mut self, epoch: u64) {
        if core::mem::replace(&mut self.epoch, epoch) != epoch {
            self.hints = Default::default();
        }
    }

    pub(crate) fn learn_hint(&mut self, inodes: &Inodes<M>, hint: PeerHint) {
        let ino = hint.ticket.ino;
        if self.offer.is_none() || inodes.get(ino).is_none() {
            return;
        }
        if self.hints.get(&ino).is_none() {
            if self.hints.count() >= MAX_PEER_FILES {
                self.hints.pop_first();
            }
            let _ = self.hints.insert(ino, PeerHints::default());
        }
        if let Some(hints) = self.hints.get_mut(&ino) {
            hints.add(hint);
        }
    }

    pub(crate) fn forget(&mut self, ino: Ino) {
        self.hints.remove(&ino);
    }

    /// After a change of permissions a file's holders may no longer be allowed to write it, and so are
    /// not to be believed.
    pub(crate) fn attrs_changed(&mut self, old: &Attrs, new: &Attrs) {
        let access = |attrs: &Attrs| (attrs.mode, attrs.uid, attrs.gid, attrs.flags);
        if access(old) != access(new) {
            self.forget(new.ino);
        }
    }

    pub(crate) fn fetching(
        &self,
        node: &mut Node,
        reports: &mut Reports<M>,
        now: Instant,
    ) -> Option<(PeerHints, u64)> {
        let (generation, size) = (node.settled().generation, node.settled().size);
        let unfit = node.grant.is_write() || node.attrs().inline || node.is_write_shared();
        if self.offer.is_none() || unfit {
            return None;
        }
        if node.paged != generation || now.since(node.paged_at) > PAUSE {
            reports.opened(node.ino(), generation, size >= LARGE_FILE);
        }
        (node.paged, node.paged_at) = (generation, now);
        let hints = self.hints.get(&node.ino())?;
        (hints.first()?.ticket.generation == generation).then_some((*hints, size))
    }
}
