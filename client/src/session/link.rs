//! The session with one rank, and the messages that it sends of its own accord.

use super::{GiveBacks, Lease};
use crate::base::{ListWriter, Map, Memory, Shared};
use crate::coherence::{Inodes, Node};
use crate::delegation::{Delegation, Log};
use crate::{file::Promise, peers::Reports};
use core::time::Duration;
use kinfs_proto::meta::{Kept, Request, Rights};
use kinfs_proto::{limits::MAX_BATCH, Ino, Instant, Position, Rank};

/// One step of telling a new connection which inodes are in use.
pub struct KeepBatch<'a> {
    /// The `Keep` for the rank's own inodes.
    pub keep: Request<'a>,
    /// The `Trace` for inodes that are believed to be elsewhere, and may have come to the rank.
    pub trace: Option<Request<'a>>,
    /// Where the next batch starts, unless this is the last.
    pub next: Option<Ino>,
}

/// The session with one rank. Wherever a method takes `room`, that has
/// [`MAX_LOG_BATCH`](kinfs_proto::limits::MAX_LOG_BATCH) bytes, and `piggyback` says that another message
/// is about to be sent.
pub struct Link<M: Memory> {
    /// The lease.
    pub lease: Lease,
    /// What may be changed without asking.
    pub delegation: Delegation,
    /// The changes that the server has yet to apply.
    pub log: Log<M>,
    /// The space that is promised for dirty pages.
    pub promise: Promise<M>,
    /// What has been dropped from the cache.
    pub give_backs: GiveBacks<M>,
    pub(crate) reports: Reports<M>,
    rank: Rank,
    /// The inodes for which a `Follow` has yet to be sent.
    to_follow: M::Map<Ino, ()>,
    /// How much of the server's stream has been taken in.
    seen: Position,
    owes_ack: bool,
    /// The number of subtree transfers at the last `Attach`.
    pub(super) transfers: u64,
    /// The number of transfers at the last `Attach` that is known to have found all the rank's inodes.
    traced: Option<u64>,
    /// Whether the rank has claimed an inode, since the last `Attach`, that could not be moved to it yet.
    unclaimed: bool,
}

impl<M: Memory> Link<M> {
    pub(super) fn new(shared: M::Shared, rank: Rank) -> Self {
        Self {
            lease: Lease::default(),
            delegation: Delegation::default(),
            log: Log::new(),
            promise: Promise::new(shared, rank),
            give_backs: GiveBacks::new(),
            reports: Reports::new(),
            rank,
            to_follow: Default::default(),
            seen: Position(0),
            owes_ack: false,
            transfers: 0,
            traced: None,
            unclaimed: false,
        }
    }

    pub(crate) fn attached(&mut self, lease: Duration, transfers: u64) {
        self.lease.set_span(lease);
        (self.transfers, self.unclaimed) = (transfers, false);
    }

    /// Counts a message from the server.
    pub(crate) fn received(&mut self) {
        self.seen.0 += 1;
    }

    /// A request that was `sent` after the greeting has been answered, and so has every `Trace`.
    pub(crate) fn answered(&mut self, sent: Instant, shared: &Shared<M>) {
        self.lease.renew(self.rank, sent, shared);
        self.traced = (!self.unclaimed).then_some(self.transfers);
    }

    /// The rank has claimed an inode that has to stay with another rank for now.
    pub(crate) fn note_unclaimed(&mut self) {
        self.unclaimed = true;
    }

    /// Whether the rank may have inodes that are believed to be elsewhere, and is to be sent `Trace`.
    pub fn needs_trace(&self) -> bool {
        self.traced != Some(self.transfers)
    }

    /// Drops what was for the broken connection alone.
    pub(crate) fn disconnected(&mut self) {
        self.log.rewind();
        self.promise.disconnected();
        (self.delegation, self.give_backs) = (Delegation::default(), GiveBacks::new());
        (self.seen, self.owes_ack) = (Position(0), false);
    }

    /// When a message is due or the lease lapses, if nothing happens before.
    pub(crate) fn next_due(&self) -> Option<Instant> {
        if self.reports.is_due() || self.promise.is_due() || self.to_follow.count() > 0 {
            return Some(Instant(0));
        }
        let (lease, give_backs) = (&self.lease, self.give_backs.deadline());
        let times = [lease.renewal_time(), lease.lapse_time(), give_backs, self.log.deadline()];
        times.into_iter().flatten().min()
    }

    pub(crate) fn owe_ack(&mut self) {
        self.owes_ack = true;
    }

    /// Whether [`Self::take_ack`] has something.
    pub fn owes_ack(&self) -> bool {
        self.owes_ack
    }

    /// The `Ack` that the server is waiting for, if it is.
    pub fn take_ack(&mut self) -> Option<Request<'static>> {
        core::mem::take(&mut self.owes_ack).then_some(Request::Ack { seen: self.seen })
    }

    /// Stops making changes under the delegation of `term`, and has the log sent.
    pub(crate) fn end_delegation(&mut self, term: u32) {
        if self.delegation.end(term) {
            self.log.hurry();
        }
    }

    /// A `ReturnDelegation`, if one is due and the log has been sent. Ask after sending `Renew`.
    pub fn take_delegation_return(&mut self, now: Instant) -> Option<Request<'static>> {
        if self.lease.is_renewing() && self.delegation.is_idle(now) {
            self.end_delegation(self.delegation.term());
        }
        (!self.log.has_unsent() && self.delegation.take_return())
            .then_some(Request::ReturnDelegation)
    }

    /// A `GiveBack`, if one is due.
    pub fn give_back<'a>(
        &mut self,
        now: Instant,
        piggyback: bool,
        room: &'a mut [u8],
    ) -> Option<Request<'a>> {
        // The log goes first: an access time may be for a version that only the log makes.
        let due =
            self.give_backs.is_due(now, piggyback, self.lease.is_renewing()) && !self.log.hurry();
        due.then(|| self.give_backs.take(self.seen, room))
    }

    /// A `Report`, if one is due.
    pub fn report<'a>(
        &mut self,
        now: Instant,
        piggyback: bool,
        room: &'a mut [u8],
    ) -> Option<Request<'a>> {
        self.reports.take(now, piggyback, self.lease.is_renewing(), room)
    }

    pub(crate) fn follow(&mut self, node: &mut Node, size: bool) {
        let Some(rights) = node.unfollowed_rights(size) else { return };
        // Without memory the inode is brought up to date by the next call that reaches the module.
        if self.to_follow.insert(node.ino(), ()).is_ok() {
            node.set_followed(rights);
        }
    }

    pub(crate) fn take_follow(&mut self, inodes: &Inodes<M>) -> Option<Request<'static>> {
        let mut queued = core::iter::from_fn(|| self.to_follow.pop_first());
        let node = queued.find_map(|(ino, ())| inodes.get(ino))?;
        let size = node.followed().contains(Rights::STATUS).then_some(node.attrs().size);
        Some(Request::Follow { ino: node.ino(), access: node.attrs().access_digest(), size })
    }

    pub(crate) fn keep<'a>(
        &self,
        inodes: &mut Inodes<M>,
        from: Ino,
        room: &'a mut [u8],
    ) -> KeepBatch<'a> {
        let ([mut own, mut others], mut next) = (ListWriter::split(room), Some(from));
        let mut add = |node: &Node| {
            let grant = node.grant.kind().filter(|_| !node.grant.is_lost());
            let generation = node.settled().generation;
            let kept = Kept { ino: node.ino(), grant, generation, locks: node.locks.set };
            if node.rank() == self.rank {
                own.push(&kept);
            } else if self.needs_trace() {
                others.push(&kept);
            }
        };
        for _ in 0..MAX_BATCH {
            inodes.read_next(&mut next, &mut add);
        }
        let others = others.finish();
        let trace = (!others.is_empty()).then_some(Request::Trace { inodes: others });
        KeepBatch { keep: Request::Keep { inodes: own.finish() }, trace, next }
    }
}
