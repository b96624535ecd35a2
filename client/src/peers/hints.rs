//! Which other mounts may have a file's pages, and what the server is told in return.
//!
//! All of this only saves time, so what finds no room or no memory is dropped.

use crate::session::give_backs::drain;
use crate::{session::links::Link, Cache, Map, Memory};
use core::time::Duration;
use kinfs_proto::limits::{LARGE_FILE, MAX_PEER_FILES, MAX_PEER_HINTS};
use kinfs_proto::meta::{CacheMode, Grant, Request};
use kinfs_proto::peer::{key_in, Opened, PeerHint, PeerStats};
use kinfs_proto::{ClientId, Generation, HashKey, Ino, Instant, List, Rank};

/// Items of each kind in one report. This many are worth a message of their own.
const BATCH: usize = 128;
/// How long a report waits before it goes along with another message.
const LEISURE: Duration = Duration::from_secs(1);
/// After this long without a fetch, the next one begins a new reading of the file.
const PAUSE: Duration = Duration::from_secs(10);

/// The holders of one generation of a file, in the order in which to ask them.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PeerHints([Option<PeerHint>; MAX_PEER_HINTS]);

impl PeerHints {
    /// The one to ask now.
    pub fn first(&self) -> Option<&PeerHint> {
        self.0.iter().flatten().next()
    }

    /// Goes on to the next.
    pub fn advance(&mut self) {
        self.0.iter_mut().find_map(Option::take);
    }

    /// One that began earlier goes first. One that began later has only what it has overtaken us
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

/// Room for one `Report`. Too large for a kernel's stack.
pub struct Sheet<'a> {
    /// Room for the files that have been opened.
    pub opened: &'a mut [Opened],
    /// Room for tallies.
    pub peer_stats: &'a mut [PeerStats],
}

impl Sheet<'_> {
    /// How many items of each kind to make room for.
    pub const ROOM: usize = BATCH;
}

pub(crate) struct Peers<M: Memory> {
    /// None under `peers=off`.
    offer: Option<Request<'static>>,
    epoch: u64,
    hints: M::Map<Ino, PeerHints>,
}

impl<M: Memory> Default for Peers<M> {
    fn default() -> Self {
        Self { offer: None, epoch: 0, hints: Default::default() }
    }
}

/// What one rank has yet to be told.
pub(crate) struct Reports<M: Memory> {
    offered: bool,
    opened: M::Map<Ino, Generation>,
    peer_stats: M::Map<(Ino, ClientId), PeerStats>,
    /// Whether others may be starting on a large file too, and so had better hear of us now.
    urgent: bool,
    /// When [`Cache::report`] first found something here.
    since: Option<Instant>,
}

impl<M: Memory> Default for Reports<M> {
    fn default() -> Self {
        let (offered, opened, peer_stats, urgent, since) = Default::default();
        Self { offered, opened, peer_stats, urgent, since }
    }
}

impl<M: Memory> Peers<M> {
    /// The holders of `ino` may no longer be allowed to write it, and so are not to be believed.
    pub(crate) fn drop_leads(&mut self, ino: Ino) {
        self.hints.remove(&ino);
    }

    /// After a revocation, any lead may be to the host concerned, and no holder takes its ticket.
    pub(crate) fn enter_epoch(&mut self, epoch: u64) {
        if core::mem::replace(&mut self.epoch, epoch) != epoch {
            self.hints = Default::default();
        }
    }
}

impl<M: Memory> Reports<M> {
    pub(crate) fn forget(&mut self, ino: Ino) {
        self.opened.remove(&ino);
    }

    fn open(&mut self, ino: Ino, generation: Generation) {
        if self.opened.count() < MAX_PEER_FILES {
            let _ = self.opened.insert(ino, generation);
        }
    }

    fn largest(&self) -> usize {
        self.opened.count().max(self.peer_stats.count())
    }
}

impl<M: Memory> Cache<M> {
    /// Whether something is to be sent at once.
    pub(crate) fn is_report_due(&self, rank: Rank) -> bool {
        let reports = &self.links.get(rank).reports;
        (self.peers.offer.is_some() && !reports.offered)
            || reports.urgent
            || reports.largest() >= BATCH
    }

    /// Has the server name holders from now on, and name this mount too unless `port` is zero.
    pub fn offer(&mut self, key: HashKey, port: u16, clear: bool) {
        let offer = Request::Offer { key, port, clear };
        if self.peers.offer.replace(offer) != Some(offer) {
            self.ranks().iter().for_each(|rank| self.links.at(rank).reports.offered = false);
        }
    }

    /// The `Offer`, if the server has not had it on this connection. Send it before any request.
    pub fn take_offer(&mut self, rank: Rank) -> Option<Request<'static>> {
        self.peers
            .offer
            .filter(|_| !core::mem::replace(&mut self.links.at(rank).reports.offered, true))
    }

    /// What readers' tickets must be signed with now, if this mount has offered `key`.
    pub fn serving_key(&self, key: HashKey) -> HashKey {
        key_in(key, self.peers.epoch)
    }

    pub(crate) fn learn_lead(&mut self, hint: PeerHint) {
        let (ino, hints) = (hint.ticket.ino, &mut self.peers.hints);
        if self.peers.offer.is_none() || self.nodes.get(&ino).is_none() {
            return;
        }
        if hints.get(&ino).is_none() {
            let lowest = hints.first_from(&Ino(0)).filter(|_| hints.count() >= MAX_PEER_FILES);
            lowest.inspect(|lowest| _ = hints.remove(lowest));
            let _ = hints.insert(ino, PeerHints::default());
        }
        hints.get_mut(&ino).into_iter().for_each(|hints| hints.add(hint));
    }

    /// Pages of `ino` are about to be fetched into the cache. Gives whom to ask before the I/O
    /// server, and the size of the generation that they have.
    pub fn fetching(&mut self, ino: Ino, now: Instant) -> Option<(PeerHints, u64)> {
        let node = self.nodes.get_mut(&ino).filter(|_| self.peers.offer.is_some())?;
        let (generation, size) = (node.settled.generation, node.settled.size);
        let writing = node.tenure.grant() == Some(Grant::Write);
        if writing || node.attrs.inline || node.cache_mode == CacheMode::Shared {
            return None;
        }
        let (last_generation, last) = core::mem::replace(&mut node.paged, (generation, now));
        if last_generation != generation || now.since(last) > PAUSE {
            let reports = &mut self.links.at(node.rank).reports;
            reports.open(ino, generation);
            reports.urgent |= size >= LARGE_FILE;
        }
        let hints = self.peers.hints.get(&ino)?;
        (hints.first()?.ticket.generation == generation).then_some((*hints, size))
    }

    /// Whether the pages of `ino`'s [`Snapshot`](crate::Snapshot) are those of `generation`, as the I/O
    /// server has it. If so, gives their lineage. Without a lease nothing is lent, since the reader
    /// may have been revoked.
    pub fn may_serve(&self, ino: Ino, generation: Generation) -> Option<Generation> {
        let node = self.nodes.get(&ino).filter(|node| node.settled.generation == generation)?;
        let leased = !self.links.get(node.rank).lease.lapsed;
        let lendable = node.tenure.grant() != Some(Grant::Write) && leased;
        lendable.then_some(node.settled.data_version)
    }

    /// The holder in `hint` has been `asked` for so many pages, and has sent `got` of them.
    pub fn count_peer_pages(&mut self, hint: &PeerHint, asked: u32, got: u32) {
        let file = Opened { ino: hint.ticket.ino, generation: hint.ticket.generation };
        let key = (file.ino, hint.peer.client);
        let peer_stats = &mut self.links.at(self.rank_of(file.ino)).reports.peer_stats;
        if let Some(tally) = peer_stats.get_mut(&key).filter(|tally| tally.file == file) {
            tally.asked = tally.asked.saturating_add(asked);
            tally.got = tally.got.saturating_add(got);
        } else if peer_stats.count() < MAX_PEER_FILES {
            let _ =
                peer_stats.insert(key, PeerStats { file, holder: hint.peer.client, asked, got });
        }
    }

    /// A `Report`, if one is due. `riding` says that another message is about to be sent.
    pub fn report<'a>(
        &mut self,
        rank: Rank,
        now: Instant,
        riding: bool,
        sheet: Sheet<'a>,
    ) -> Option<Request<'a>> {
        let due = self.is_report_due(rank);
        let Link { reports, lease, .. } = self.links.at(rank);
        if reports.largest() == 0 {
            (reports.since, reports.urgent) = (None, false);
            return None;
        }
        let ripe = lease.renewing || *reports.since.get_or_insert(now) + LEISURE <= now;
        if !(due || (riding && ripe)) {
            return None;
        }
        let opened =
            drain(&mut reports.opened, sheet.opened, |ino, generation| Opened { ino, generation });
        let peer_stats = drain(&mut reports.peer_stats, sheet.peer_stats, |_, tally| tally);
        reports.urgent &= reports.opened.count() > 0;
        reports.since.take_if(|_| reports.opened.count() + reports.peer_stats.count() == 0);
        Some(Request::Report { opened: List::new(opened), peer_stats: List::new(peer_stats) })
    }

    /// The server may have restarted, and then knows of no holder.
    pub(crate) fn offer_again(&mut self, rank: Rank) {
        self.links.at(rank).reports.offered = false;
        self.for_each_node(rank, |cache, ino| {
            let Some(node) = cache.nodes.get(&ino).filter(|node| !node.attrs.inline) else {
                return;
            };
            if cache.peers.offer.is_some() && node.paged.0 == node.settled.generation {
                cache.links.at(rank).reports.open(ino, node.settled.generation);
            }
        });
    }
}
