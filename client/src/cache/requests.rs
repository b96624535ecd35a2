//! Following the connection: what is sent, what comes back, and breaks.

use crate::work::Pending;
use crate::{Cache, Map, Memory, OutOfMemory};
use kinfs_proto::meta::{
    Changes, Disturbance, Fact, HeldName, Kept, Notice, Reply, Request, Rights,
};
use kinfs_proto::{Attrs, Ino, Instant, Position, Rank};

/// The cache could not follow the server. Close the connection, and call [`Cache::disconnected`]
/// before the cache is used again. The request is still unanswered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broken {
    /// The server said something impossible.
    Protocol,
    /// There was no memory for what it said.
    Memory,
}

impl From<OutOfMemory> for Broken {
    fn from(_: OutOfMemory) -> Self {
        Self::Memory
    }
}

/// The file whose version `request` may raise without disturbing a right, and whether it moves or
/// cuts the contents.
fn raised(request: &Request<'_>) -> Option<(Ino, bool)> {
    match *request {
        Request::Acquire { ino, .. } | Request::Publish { ino, .. } => Some((ino, false)),
        Request::Truncate { ino, .. } | Request::Spill { ino } => Some((ino, true)),
        _ => None,
    }
}

impl<M: Memory> Cache<M> {
    /// Call once for each request that expects a reply, before it can leave. Not for a repeat.
    pub fn sending(&mut self, rank: Rank, request: &Request<'_>) {
        for disturbance in request.disturbs() {
            match disturbance {
                Disturbance::Inode(ino, rights) => {
                    self.pin(ino);
                    self.lose(ino, rights);
                }
                Disturbance::Name(place) => self.doubt_name(self.key_of(place)),
            }
        }
        raised(request).inspect(|&(ino, _)| _ = self.pin(ino));
        self.count_changes(request, 1);
        match *request {
            Request::Renew => self.links.at(rank).lease.renewing = true,
            Request::Release { ino, .. } => self.releasing(ino),
            Request::SetAttrs { ino, changes, .. } => self.setting(ino, changes),
            // Its sender may be gone before it leaves, and only a holder of the inode may unlock.
            Request::SetLock { ino, .. } => _ = self.pin(ino),
            _ => {}
        }
    }

    pub(crate) fn setting(&mut self, ino: Ino, changes: Changes) {
        if let Some(node) = self.nodes.get_mut(&ino).filter(|_| changes.atime.is_some()) {
            node.read_at = None;
        }
    }

    fn count_changes(&mut self, request: &Request<'_>, step: i16) {
        if let Some((node, moving)) =
            raised(request).and_then(|(ino, moving)| Some((self.nodes.get_mut(&ino)?, moving)))
        {
            node.asking = node.asking.saturating_add_signed(step);
            node.moving = node.moving.saturating_add_signed(if moving { step } else { 0 });
        }
        for disturbance in request.disturbs() {
            let Disturbance::Inode(ino, rights) = disturbance else { continue };
            let Some(node) = self.nodes.get_mut(&ino) else { continue };
            node.changing = node.changing.saturating_add_signed(step);
            if rights.contains(Rights::ACCESS) {
                node.changing_access = node.changing_access.saturating_add_signed(step);
            }
        }
    }

    /// Takes in the reply to `request`, which first left at `sent`. The inodes that the reply
    /// describes stay pinned, and its grant in use, until [`Self::finished`].
    pub fn replied(
        &mut self,
        rank: Rank,
        request: &Request<'_>,
        reply: &Reply<'_>,
        sent: Instant,
    ) -> Result<(), Broken> {
        self.links.at(rank).seen.0 += 1;
        self.count_changes(request, -1);
        if let Err(broken) = self.learn(rank, request, reply) {
            self.count_changes(request, 1);
            return Err(broken);
        }
        if !matches!(request, Request::Attach { .. }) {
            self.renew(rank, sent);
            self.links.at(rank).greeted();
        }
        self.conclude(rank, request);
        Ok(())
    }

    /// Takes in the reply `Elsewhere`. The request is still unanswered, and goes on `to` that rank.
    pub fn redirected(
        &mut self,
        rank: Rank,
        request: &Request<'_>,
        to: Rank,
    ) -> Result<(), Broken> {
        self.links.at(rank).seen.0 += 1;
        (request.subject().is_some() && self.may_refer(rank, to))
            .then_some(())
            .ok_or(Broken::Protocol)
    }

    /// `request` will never be answered.
    pub fn failed(&mut self, rank: Rank, request: &Request<'_>) {
        self.count_changes(request, -1);
        self.conclude(rank, request);
    }

    fn conclude(&mut self, rank: Rank, request: &Request<'_>) {
        for disturbance in request.disturbs() {
            if let Disturbance::Inode(ino, _) = disturbance {
                self.unpin(ino);
            }
        }
        match *request {
            Request::Renew => self.links.at(rank).lease.renewing = false,
            Request::Acquire { ino, .. } => self.cancel_acquire(ino),
            Request::SetLock { ino, .. } => self.unpin(ino),
            _ => {}
        }
        raised(request).inspect(|&(ino, _)| self.unpin(ino));
    }

    /// The caller is done with a reply that [`Self::replied`] took in.
    pub fn finished(&mut self, reply: &Reply<'_>) {
        self.let_go(reply, reply.facts.len());
    }

    pub(crate) fn let_go(&mut self, reply: &Reply<'_>, count: usize) {
        for fact in reply.facts.iter().take(count) {
            if let Fact::Granted { ino, .. } = fact {
                self.leave_grant(ino, false);
            }
        }
        for fact in reply.facts.iter().take(count) {
            if let Fact::Inode { attrs: Attrs { ino, .. }, .. } = fact {
                self.unpin(ino);
            }
        }
    }

    /// Takes in a notice. Afterwards look at [`Self::take_ack`] and for surrenders and chores.
    pub fn notice(&mut self, rank: Rank, notice: Notice) -> Result<(), Broken> {
        self.links.at(rank).seen.0 += 1;
        match notice {
            Notice::Invalidate { ino, rights, name } => {
                self.links.at(rank).owes_ack = true;
                self.blame_prefetch(ino, rights, name.is_some());
                self.lose(ino, rights);
                if let Some(hash) = name {
                    self.invalidate_name(HeldName { dir: ino, hash });
                }
                self.consider_following(ino);
                self.return_if_unknown(rank, ino);
            }
            Notice::Changed { attrs, read } => self.changed(rank, attrs, read)?,
            Notice::Renamed => self.shared.outdate_principals(),
            Notice::Recall { ino } if self.nodes.get(&ino).is_none() => {
                self.links.at(rank).returns.granted_inode(ino);
            }
            Notice::Recall { ino } => self.give_way(ino),
            Notice::Revoked { ino } if self.rank_of(ino) != rank => {}
            Notice::Revoked { ino } => self.revoke(ino),
            Notice::Gone { ino } => {
                self.nodes.get_mut(&ino).into_iter().for_each(|node| node.attrs.nlink = 0);
                self.add_chore(ino, Pending::EVICT);
                self.drop_spare(ino);
                self.return_if_unknown(rank, ino);
            }
            Notice::Trim { count } => {
                self.chores.trim = count - self.shed(count as usize) as u32;
            }
            Notice::LockFreed { ino } => self.wake_lock_waiters(ino),
            Notice::LocksLost { ino } => {
                if let Some(node) = self.nodes.get_mut(&ino) {
                    (node.locks, node.locks_lost) = (false, true);
                }
                self.add_chore(ino, Pending::LOCKS_LOST);
            }
            Notice::RecallDelegation { term } => self.end_term(rank, term),
            Notice::PeerHint { hint } => self.learn_lead(hint),
            Notice::PeerEpoch { epoch } => self.peers.enter_epoch(epoch),
            Notice::Applied { upto } => self.applied(rank, upto)?,
            Notice::Moved { ino, rank: to } => self.learn_move(rank, ino, to)?,
            Notice::Promised { bytes } => self.links.at(rank).promise.granted(bytes),
            Notice::NotPromised { error } => self.links.at(rank).promise.refused(error),
            Notice::SpaceShort => self.links.at(rank).promise.recalled(),
            Notice::Reserved { first, count, bytes } => {
                self.links.at(rank).ownership.reserved(first, count, bytes)?;
            }
        }
        Ok(())
    }

    fn blame_prefetch(&mut self, ino: Ino, rights: Rights, name: bool) {
        if name {
            self.charge_invalidation(ino, rights.contains(Rights::LISTING));
        } else if let Some(node) = self.nodes.get(&ino).filter(|node| node.spare != 0) {
            self.charge_invalidation(node.home.dir, false);
        }
    }

    pub(crate) fn return_if_unknown(&mut self, rank: Rank, ino: Ino) {
        if self.nodes.get(&ino).is_none() {
            self.links.at(rank).returns.inode(ino);
        }
    }

    fn wake_lock_waiters(&mut self, ino: Ino) {
        if let Some(node) = self.nodes.get_mut(&ino) {
            node.lock_events = node.lock_events.wrapping_add(1);
        }
    }

    /// Whether [`Self::take_ack`] has something.
    pub fn owes_ack(&self, rank: Rank) -> bool {
        self.links.get(rank).owes_ack
    }

    /// The `Ack` that the server is waiting for, if it is.
    pub fn take_ack(&mut self, rank: Rank) -> Option<Request<'static>> {
        let link = self.links.at(rank);
        core::mem::take(&mut link.owes_ack).then_some(Request::Ack { seen: link.seen })
    }

    /// The connection has broken, and notices may have been lost with it. Versions and generations
    /// stay, so that one small question each brings the inodes and their pages back.
    pub fn disconnected(&mut self, rank: Rank) {
        self.end_lease(rank);
        self.shed(usize::MAX);
        self.for_each_node(rank, |cache, ino| {
            cache.drop_names_in(ino);
            cache.drop_listing(ino);
            if let Some(node) = cache.nodes.get_mut(&ino) {
                (node.rights, node.gaps, node.owned) = (Rights::NONE, 0, None);
            }
            cache.wake_lock_waiters(ino);
        });
        self.shared.spoil_all();
        self.offer_again(rank);
        let link = self.links.at(rank);
        link.log.rewind();
        link.promise.disconnected();
        (link.ownership, link.returns) = Default::default();
        (link.seen, link.owes_ack) = (Position(0), false);
    }

    /// For `Keep` and `Trace`: the first inode in use from `ino` on.
    pub fn kept_from(&mut self, ino: Ino) -> Option<Kept> {
        let ino = self.nodes.first_from(&ino)?;
        let node = self.nodes.get(&ino)?;
        let grant = node.tenure.grant().filter(|_| !node.tenure.lost);
        Some(Kept { ino, grant, generation: node.settled.generation, locks: node.locks })
    }
}
