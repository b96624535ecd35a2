//! A request's effects on the cache, from when it is sent until it is answered or fails.

use super::Cache;
use crate::base::{Broken, Memory};
use crate::file::User;
use kinfs_proto::meta::{Changes, Disturbance, Fact, Reply, Request, Written};
use kinfs_proto::{Ino, Instant, Rank};

/// What a request does besides [disturbing](Request::disturbs) rights and names.
#[derive(Clone, Copy)]
pub(super) enum Effect {
    Renew,
    Acquire(Ino),
    Publish(Ino, Written),
    Truncate(Ino, Written),
    Spill(Ino),
    Release(Ino, Option<Written>),
    SetAttrs(Ino, Changes),
    SetLock(Ino),
}

impl Effect {
    pub(super) fn of(request: &Request<'_>) -> Option<Self> {
        use Request::*;
        match *request {
            Renew => Some(Self::Renew),
            Acquire { ino, .. } => Some(Self::Acquire(ino)),
            Publish { ino, written } => Some(Self::Publish(ino, written)),
            Truncate { ino, written } => Some(Self::Truncate(ino, written)),
            Spill { ino } => Some(Self::Spill(ino)),
            Release { ino, written, .. } => Some(Self::Release(ino, written)),
            SetAttrs { ino, changes, .. } => Some(Self::SetAttrs(ino, changes)),
            SetLock { ino, .. } => Some(Self::SetLock(ino)),
            Attach { .. } | Keep { .. } | Trace { .. } | Ready | Detach | Ack { .. } => None,
            GiveBack { .. } | Batch { .. } | ReturnDelegation | Promise { .. } => None,
            Offer { .. } | Report { .. } | Follow { .. } | Pin { .. } | Above { .. } => None,
            Lookup { .. } | Walk { .. } | List { .. } | Prefetch { .. } | Locate { .. } => None,
            GetAttrs { .. } | GetXattrs { .. } | ReadLink { .. } | ReadInline { .. } => None,
            Open { .. } | CountInodes | Explain { .. } | TestLock { .. } | CancelWait { .. } => {
                None
            }
            Create { .. } | CreateUnnamed { .. } | Link { .. } | Remove { .. } => None,
            Rename { .. } | SetXattr { .. } => None,
            Intern { .. } | NameOf { .. } | ListPrincipals { .. } | RenamePrincipal { .. } => None,
        }
    }

    /// The file whose version the request may raise without disturbing a right.
    fn raises(self) -> Option<Ino> {
        match self {
            Self::Acquire(ino) | Self::Spill(ino) => Some(ino),
            Self::Publish(ino, _) | Self::Truncate(ino, _) => Some(ino),
            Self::Renew | Self::Release(..) | Self::SetAttrs(..) | Self::SetLock(_) => None,
        }
    }

    /// What the request tells the server of this client's writes.
    pub(super) fn publishes(self) -> Option<(Ino, Written)> {
        match self {
            Self::Publish(ino, written) | Self::Truncate(ino, written) => Some((ino, written)),
            Self::Release(ino, written) => Some((ino, written?)),
            Self::Renew | Self::Acquire(_) | Self::Spill(_) => None,
            Self::SetAttrs(..) | Self::SetLock(_) => None,
        }
    }
}

impl<M: Memory> Cache<M> {
    /// Call once for each request that expects a reply, before it can leave. Not for a repeat.
    pub fn sending(&mut self, rank: Rank, request: &Request<'_>) {
        for disturbance in request.disturbs() {
            match disturbance {
                Disturbance::Inode(ino, rights) => {
                    let Some(node) = self.inodes.get_mut(ino) else { continue };
                    node.pin();
                    node.lose(rights, &self.shared);
                }
                Disturbance::Name(place) => self.doubt_name(self.names.key_of(place)),
            }
        }
        self.count_changes(request, 1);
        let Some(effect) = Effect::of(request) else { return };
        match effect {
            Effect::Renew => self.links[rank].lease.set_renewing(true),
            Effect::Release(ino, _) => {
                if let Some(node) = self.inodes.get_mut(ino) {
                    node.releasing(&self.shared);
                }
            }
            Effect::SetAttrs(ino, changes) => {
                if let Some(node) = self.inodes.get_mut(ino) {
                    node.setting(changes);
                }
            }
            // The sender may be gone before the request leaves, and only a holder of the inode may unlock.
            Effect::SetLock(ino) => _ = self.inodes.pin(ino),
            Effect::Acquire(ino) | Effect::Spill(ino) => _ = self.inodes.pin(ino),
            Effect::Publish(ino, _) | Effect::Truncate(ino, _) => _ = self.inodes.pin(ino),
        }
    }

    fn count_changes(&mut self, request: &Request<'_>, step: i16) {
        let effect = Effect::of(request);
        if let Some(node) = effect.and_then(|effect| self.inodes.get_mut(effect.raises()?)) {
            node.count_raise(matches!(effect, Some(Effect::Truncate(..) | Effect::Spill(_))), step);
        }
        for disturbance in request.disturbs() {
            let Disturbance::Inode(ino, rights) = disturbance else { continue };
            if let Some(node) = self.inodes.get_mut(ino) {
                node.count_change(rights, step);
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
        self.links[rank].received();
        self.count_changes(request, -1);
        if let Err(broken) = self.learn(rank, request, reply) {
            self.count_changes(request, 1);
            return Err(broken);
        }
        if !matches!(request, Request::Attach { .. }) {
            self.links[rank].answered(sent, &self.shared);
        }
        self.conclude(rank, request);
        self.shared.fit_counters(self.entries());
        Ok(())
    }

    /// Takes in the clock of a reply. The servers of several ranks may disagree, so only the root's
    /// is followed, once it has been heard.
    pub fn follow_clock(&self, rank: Rank, reply: &Reply<'_>, sent: Instant, received: Instant) {
        if rank == Rank::ROOT || !self.shared.clock.is_set() {
            self.shared.clock.follow(reply.clock, sent, received);
        }
    }

    /// Takes in the reply `Elsewhere`. The request is still unanswered, and goes on `to` that rank.
    pub fn redirected(
        &mut self,
        rank: Rank,
        request: &Request<'_>,
        to: Rank,
    ) -> Result<(), Broken> {
        self.links[rank].received();
        let possible = request.subject().is_some() && self.links.may_refer(rank, to);
        possible.then_some(()).ok_or(Broken::Protocol)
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
        let Some(effect) = Effect::of(request) else { return };
        match effect {
            Effect::Renew => self.links[rank].lease.set_renewing(false),
            Effect::Acquire(ino) => {
                self.inodes.cancel_acquire(ino);
                self.unpin(ino);
            }
            Effect::SetLock(ino) | Effect::Spill(ino) => self.unpin(ino),
            Effect::Publish(ino, _) | Effect::Truncate(ino, _) => self.unpin(ino),
            Effect::Release(..) | Effect::SetAttrs(..) => {}
        }
    }

    /// The caller is done with a reply that [`Self::replied`] took in.
    pub fn finished(&mut self, reply: &Reply<'_>) {
        self.release_facts(reply, reply.facts.len());
    }

    /// Ends the uses of grants, and the pins, that the first `count` facts of `reply` began.
    pub(super) fn release_facts(&mut self, reply: &Reply<'_>, count: usize) {
        for fact in reply.facts.iter().take(count) {
            if let Fact::Granted { ino, .. } = fact {
                self.grants.end_use(&mut self.inodes, ino, User::Reply);
            }
        }
        for fact in reply.facts.iter().take(count) {
            if let Fact::Inode { attrs, .. } = fact {
                self.unpin(attrs.ino);
            }
        }
    }
}
