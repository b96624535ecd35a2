//! When grants are recalled, and in which order they are returned.
//!
//! Other clients wait for a [`GrantReturn`], so whoever carries one out must never wait for another
//! client. A return that somebody awaits goes before the returns of files that have only been closed,
//! and several can be under way, so that it does not wait for another file's writeback.

use super::hold_times::{HoldTime, HoldTimes};
use crate::base::{ByRank, Memory, OutOfMemory, Subject};
use crate::coherence::{AcquireStep, Inodes, Lane, Node, Queue};
use kinfs_proto::meta::{Grant, Rights};
use kinfs_proto::{data::Mac, Ino, Instant, Rank};

/// How many grant returns can be under way at one rank. Only one of them may be unawaited.
pub const CONCURRENT_RETURNS: usize = 4;

/// A grant to be returned: unmap, write back, send `Release`, and then call
/// [`Cache::grant_returned`](crate::Cache::grant_returned).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GrantReturn {
    /// The file.
    pub ino: Ino,
    /// The kind of grant.
    pub grant: Grant,
    /// The server has taken the grant already, so what is not written back must be dropped.
    pub lost: bool,
    /// Whether the file is still open for writing.
    pub writing: bool,
}

/// One rank's grant returns. They are apart, so that a rank that is out of reach holds up only its own.
struct Returns {
    awaited: Queue,
    unawaited: Queue,
    /// The files whose returns are under way. The first place is the one for an unawaited return.
    under_way: [Option<Ino>; CONCURRENT_RETURNS],
}

impl Returns {
    fn new() -> Self {
        let [awaited, unawaited] = [Lane::GrantReturns; 2].map(Queue::new);
        Self { awaited, unawaited, under_way: Default::default() }
    }

    /// The place in `under_way` for the next return, if one can begin.
    fn next_place(&self) -> Option<usize> {
        if !self.awaited.is_empty() {
            return self.under_way.iter().rposition(Option::is_none);
        }
        (!self.unawaited.is_empty() && matches!(self.under_way, [None, ..])).then_some(0)
    }
}

/// The timers and queues of all grants. The state of each grant lies in its inode.
pub struct Grants<M: Memory> {
    shared: M::Shared,
    hold_times: HoldTimes,
    returns: ByRank<M, Returns>,
    /// How many returns are queued at all ranks.
    queued: usize,
}

impl<M: Memory> Grants<M> {
    pub(crate) fn new(shared: M::Shared) -> Self {
        let returns = ByRank::new(Returns::new());
        Self { shared, hold_times: HoldTimes::default(), returns, queued: 0 }
    }

    pub(crate) fn open(&mut self, rank: Rank) -> Result<(), OutOfMemory> {
        self.returns.open(rank, Returns::new)
    }

    /// Starts a grant, with the reply that brought it as its first user. False if there is one already.
    pub(crate) fn start(&mut self, node: &mut Node, grant: Grant, write: Mac) -> bool {
        let started = node.granted(grant, write);
        if started && node.grant.is_contended() && node.is_write_shared() {
            self.hold_times.begin(node);
        }
        started
    }

    pub(crate) fn begin_use(
        &mut self,
        inodes: &mut Inodes<M>,
        ino: Ino,
        want: Grant,
        now: Instant,
    ) -> AcquireStep {
        let Some(node) = inodes.get_mut(ino) else { return AcquireStep::Wait };
        let step = node.grant.begin_use(want, self.shared.is_leased(node.rank(), now));
        if step == AcquireStep::Wait {
            self.recall(inodes, ino);
        }
        step
    }

    pub(crate) fn join_write(&mut self, inodes: &mut Inodes<M>, ino: Ino) -> Option<AcquireStep> {
        let grant = &mut inodes.get_mut(ino).filter(|node| node.grant.is_write())?.grant;
        if grant.add_user_if(grant.is_held()) {
            return Some(AcquireStep::Ready);
        }
        self.recall(inodes, ino);
        Some(AcquireStep::Wait)
    }

    /// Counts one user less: a system call, or the reply that brought the grant.
    pub(crate) fn end_use(&mut self, inodes: &mut Inodes<M>, ino: Ino, user: User) {
        let Some(node) = inodes.get_mut(ino) else { return };
        let returnable = node.grant.remove_user();
        // Any call starts the hold time: users that overlap could keep a recall unheeded for ever.
        if user != User::Reply || !node.grant.has_users() {
            self.hold_times.call_ended(node);
        }
        let gives_way = user == User::BriefCall && node.is_write_shared() && !returnable;
        if gives_way && !self.hold_times.delay_recall(node) {
            self.recall(inodes, ino);
        } else if returnable || self.stop_if_closed(node) {
            self.enqueue(inodes, ino);
        }
    }

    pub(crate) fn closed_for_writing(&mut self, inodes: &mut Inodes<M>, ino: Ino) {
        let Some(node) = inodes.get_mut(ino) else { return };
        node.grant.count_writers(-1);
        if self.stop_if_closed(node) {
            self.enqueue(inodes, ino);
        }
    }

    /// The last writer has closed the file, and has logged the `Release`. That leaves the grant, and a
    /// pin, as a return that is under way has them.
    pub(crate) fn released_at_close(&mut self, node: &mut Node) {
        node.grant.count_writers(-1);
        self.stop(node);
        node.releasing(&self.shared);
        node.pin();
    }

    fn stop_if_closed(&mut self, node: &mut Node) -> bool {
        let grant = &node.grant;
        grant.is_write() && !grant.has_writers() && !grant.has_users() && self.stop(node)
    }

    /// Admits no more users, and says whether that makes the grant ready to be returned.
    pub(crate) fn stop(&mut self, node: &mut Node) -> bool {
        self.hold_times.remove(node);
        let stopped = node.grant.recall();
        if stopped {
            self.shared.invalidate(Subject::Grant(node.ino()));
        }
        stopped && !node.grant.has_users()
    }

    /// Has the grant returned as soon as it has no users, ahead of those that nobody waits for.
    pub(crate) fn recall(&mut self, inodes: &mut Inodes<M>, ino: Ino) {
        let Some(node) = inodes.get_mut(ino).filter(|it| it.grant.kind().is_some()) else { return };
        node.grant.awaited = true;
        if let Some(rank) = node.grant.unawaited_at.take() {
            // The pin moves from one queue to the other.
            node.unpin();
            self.returns.get_mut(rank).unawaited.remove(inodes, ino);
            self.queued -= 1;
            self.enqueue(inodes, ino);
        } else if self.stop(node) {
            self.enqueue(inodes, ino);
        }
    }

    /// Like [`Self::recall`], but waits for the end of the file's minimum hold time.
    pub(crate) fn recall_after_hold_time(&mut self, inodes: &mut Inodes<M>, ino: Ino) {
        if !inodes.get(ino).is_some_and(|node| self.hold_times.delay_recall(node)) {
            self.recall(inodes, ino);
        }
    }

    /// The server of `rank` has taken the grant away.
    pub(crate) fn revoke(&mut self, inodes: &mut Inodes<M>, rank: Rank, ino: Ino) {
        let node = inodes.get_mut(ino).filter(|it| it.rank() == rank && it.grant.kind().is_some());
        if let Some(node) = node {
            node.grant.revoke();
            node.invalidate(Rights::STATUS, &self.shared);
            self.recall(inodes, ino);
        }
    }

    /// Has a `Release` sent for the read grant that went with an earlier copy of this inode. The grant
    /// may have been taken away since, so it protects nothing.
    pub(crate) fn release_dropped(&mut self, inodes: &mut Inodes<M>, ino: Ino) {
        if let Some(node) = inodes.get_mut(ino) {
            node.grant.skip_to_release(Grant::Read);
            node.grant.awaited = true;
            self.enqueue(inodes, ino);
        }
    }

    /// When the next minimum hold time ends.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.hold_times.deadline()
    }

    pub(crate) fn tick(&mut self, inodes: &mut Inodes<M>, now: Instant) {
        while let Some(HoldTime { ino, owed, .. }) = self.hold_times.take_ended(now) {
            if let Some(node) = inodes.get_mut(ino) {
                node.grant.in_hold_time = false;
            }
            if owed {
                self.recall(inodes, ino);
            }
        }
    }

    fn enqueue(&mut self, inodes: &mut Inodes<M>, ino: Ino) {
        let Some(node) = inodes.get_mut(ino) else { return };
        let Returns { awaited, unawaited, .. } = self.returns.get_mut(node.rank());
        node.grant.unawaited_at = (!node.grant.awaited).then_some(node.rank());
        let queue = if node.grant.awaited { awaited } else { unawaited };
        queue.push(inodes, ino);
        self.queued += 1;
    }

    /// Whether any grant return has yet to begin.
    pub fn has_grant_returns(&self) -> bool {
        self.queued > 0
    }

    /// Whether a return is queued at a rank that has room for one more.
    pub fn can_begin_return(&self) -> bool {
        self.next_place().is_some()
    }

    /// A rank at which a return can begin, and the place for that return.
    fn next_place(&self) -> Option<(Rank, usize)> {
        let mut ranks = self.has_grant_returns().then(|| self.returns.ranks().iter())?;
        ranks.find_map(|rank| Some((rank, self.returns.get(rank).next_place()?)))
    }

    /// Begins the next return, which keeps the queue's pin on the file.
    pub(crate) fn begin_return(&mut self, inodes: &mut Inodes<M>) -> Option<GrantReturn> {
        let (rank, place) = self.next_place()?;
        let Returns { awaited, unawaited, under_way } = self.returns.get_mut(rank);
        let ino = awaited.pop(inodes).or_else(|| unawaited.pop(inodes))?;
        self.queued -= 1;
        let state = &mut inodes.get_mut(ino)?.grant;
        state.unawaited_at = None;
        let grant = state.kind()?;
        *under_way.get_mut(place)? = Some(ino);
        Some(GrantReturn { ino, grant, lost: state.is_lost(), writing: state.has_writers() })
    }

    /// Frees the place of the return of `ino`.
    pub(crate) fn end_return(&mut self, ino: Ino) {
        for rank in self.returns.ranks().iter() {
            for place in &mut self.returns.get_mut(rank).under_way {
                place.take_if(|file| *file == ino);
            }
        }
    }
}

/// Who has been using a grant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum User {
    Call,
    /// A call after which the grant on a write-shared file is not kept.
    BriefCall,
    /// The reply that brought the grant.
    Reply,
}
