//! The operations' requests to the metadata servers, from their slot to their reply.

use super::frames::Frames;
use crate::base::{planted, Broken, Error, Event, Host, Memory, OutOfMemory, Result};
use crate::cache::Cache;
use crate::connection::slots::Slots;
use crate::session::Mark;
use kinfs_proto::limits::{BLOCKING_SLOTS, MAX_BODY, SLOTS};
use kinfs_proto::meta::{Outcome, Reply, Request, Session};
use kinfs_proto::{decode, encode_frame, frame_len, Header, Instant, Rank, RequestId};

/// Which slots a request may take, and how long it is waited for while a server is out of reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Priority {
    /// The request may have to wait for another client.
    Normal,
    /// Another client may be waiting for it, so it must get a slot even if all others are stuck.
    Urgent,
    /// It is urgent, and the server must hear of it: the wait for a slot outlasts any timeout.
    Owed,
    /// It is urgent, and is not waited for while a server is out of reach. The kernel's own waits for
    /// writeback cannot be killed, nor can a task that is exiting.
    Writeback,
}

enum Progress<B> {
    /// The request has no reply, and leaves its slot when it is sent.
    OneWay,
    Awaited,
    /// Nobody waits for the reply, which only the cache takes in.
    Abandoned,
    Replied(B),
}

/// A request that is ready for a slot. Its memory is allocated before the lock is taken.
pub(crate) struct Submission<'a, M: Memory> {
    request: &'a Request<'a>,
    /// The rank to send it to first, whatever its subject.
    rank: Option<Rank>,
    frame: M::Bytes,
    progress: Progress<M::Bytes>,
}

impl<'a, M: Memory> Submission<'a, M> {
    /// A request whose reply will be waited for.
    pub(crate) fn new(request: &'a Request<'a>, rank: Option<Rank>) -> Result<Self> {
        let len = frame_len(request);
        if len > Header::LEN + MAX_BODY {
            return Err(Error::TooLarge);
        }
        Ok(Self { request, rank, frame: M::zeroed(len)?, progress: Progress::Awaited })
    }

    /// Marks a request that has no reply.
    pub(crate) fn one_way(self) -> Self {
        Self { progress: Progress::OneWay, ..self }
    }

    pub(super) fn abandoned(self) -> Self {
        Self { progress: Progress::Abandoned, ..self }
    }
}

/// How a request has ended.
pub(crate) enum Collected<B> {
    /// The cache has taken in this reply, and keeps what it describes until [`Cache::finished`].
    Reply(B),
    Failed,
}

struct Call<B> {
    frame: B,
    rank: Rank,
    /// A lease that comes with the reply counts from then.
    queued: Instant,
    /// How much of the log has to leave before it.
    after: Mark,
    /// Whether it has left on any connection to its rank.
    left: bool,
    progress: Progress<B>,
}

impl<B: core::ops::Deref<Target = [u8]>> Call<B> {
    fn request(&self) -> Option<Request<'_>> {
        decode(self.frame.get(Header::LEN..)?).ok()
    }

    fn is_unanswered(&self) -> bool {
        !matches!(self.progress, Progress::Replied(_))
    }
}

/// The requests that are queued, unanswered, or answered and not collected yet.
pub(super) struct Calls<M: Memory>(Slots<M, Call<M::Bytes>>);

impl<M: Memory> Calls<M> {
    pub(super) fn new() -> core::result::Result<Self, OutOfMemory> {
        Slots::new(SLOTS).map(Self)
    }

    pub(super) fn used(&self) -> usize {
        self.0.used()
    }

    pub(super) fn own_id(&mut self) -> RequestId {
        self.0.own_id()
    }

    /// The id of a free slot that a request of `priority` may take.
    pub(super) fn vacancy(&self, priority: Priority) -> Option<RequestId> {
        self.0.vacancy().filter(|_| priority != Priority::Normal || self.used() < BLOCKING_SLOTS)
    }

    pub(super) fn has_unanswered(&self, rank: Rank) -> bool {
        self.0.find_at(rank.number(), Call::is_unanswered).is_some()
    }

    pub(super) fn has_unsent(&self, rank: Rank) -> bool {
        self.0.next_unsent(rank.number()).is_some()
    }

    pub(super) fn rank_of(&mut self, id: RequestId) -> Option<Rank> {
        self.0.get(id).map(|call| call.rank)
    }

    /// The rank to send `request` to first. It must not overtake a request about the same inode, which
    /// may be on its way by a rank that has given the inode up.
    pub(super) fn route(&self, cache: &Cache<M>, request: &Request<'_>) -> Rank {
        let (known, subject) = (cache.inodes.route(request), request.subject());
        let earlier = |call: &Call<M::Bytes>| {
            call.is_unanswered() && call.request().is_some_and(|it| it.subject() == subject)
        };
        let mut others =
            cache.links.ranks().iter().filter(|&other| other != known && subject.is_some());
        others.find(|other| self.0.find_at(other.number(), earlier).is_some()).unwrap_or(known)
    }

    /// Puts a request into the slot that [`Self::vacancy`] has just given.
    pub(super) fn add(
        &mut self,
        cache: &mut Cache<M>,
        id: RequestId,
        Submission { request, rank, mut frame, progress }: Submission<'_, M>,
        host: &impl Host,
    ) -> Result {
        let wire_id = if let Progress::OneWay = progress { RequestId::NONE } else { id };
        encode_frame(wire_id, request, 0, &mut frame).map_err(|_| Error::TooLarge)?;
        let rank = rank.unwrap_or_else(|| self.route(cache, request));
        let after = cache.links.flush_log(rank);
        if wire_id != RequestId::NONE {
            cache.sending(rank, request);
        }
        let call = Call { frame, rank, queued: host.now(), after, left: false, progress };
        self.0.add(id, rank.number(), call);
        host.observe(Event::Queued { rank, id: wire_id, request });
        Ok(())
    }

    /// Copies the queued requests into `frames`, in order, and says whether all could leave.
    pub(super) fn send(&mut self, cache: &Cache<M>, frames: &mut Frames<'_, impl Host>) -> bool {
        let rank = frames.rank;
        while let Some(id) = self.0.next_unsent(rank.number()) {
            let Some(call) = self.0.get(id) else { break };
            if !cache.links.has_sent(call.after) || !frames.copy(&call.frame) {
                return false;
            }
            if core::mem::replace(&mut call.left, true) {
                frames.host.observe(Event::Repeated { rank, id });
            }
            match call.progress {
                Progress::OneWay => drop(self.0.remove(id)),
                Progress::Awaited | Progress::Abandoned | Progress::Replied(_) => {
                    self.0.mark_sent(id)
                }
            }
        }
        true
    }

    /// Takes in the reply with `id`, whose encoding is `body`.
    pub(super) fn replied(
        &mut self,
        cache: &mut Cache<M>,
        rank: Rank,
        id: RequestId,
        body: &[u8],
        host: &impl Host,
    ) -> core::result::Result<(), Broken> {
        let reply: Reply<'_> = decode(body).map_err(|_| Broken::Protocol)?;
        let call = self.0.get_sent(rank.number(), id).filter(|call| call.is_unanswered());
        let call = call.ok_or(Broken::Protocol)?;
        let request = call.request().ok_or(Broken::Protocol)?;
        if let Outcome::Elsewhere { rank: to } = reply.outcome {
            cache.redirected(rank, &request, to)?;
            (call.rank, call.left, call.after) = (to, false, cache.links.flush_log(to));
            self.0.redirect(id, to.number());
        } else {
            let awaited = matches!(call.progress, Progress::Awaited);
            let copy = awaited.then(|| M::copy(body)).transpose()?;
            let sent = if planted!(host, LeaseFromReply) { host.now() } else { call.queued };
            cache.replied(rank, &request, &reply, sent)?;
            cache.follow_clock(rank, &reply, call.queued, host.precisely_now());
            match copy {
                Some(body) => call.progress = Progress::Replied(body),
                None => {
                    cache.finished(&reply);
                    self.0.remove(id);
                }
            }
        }
        host.observe(Event::Replied { rank, id, reply: &reply });
        Ok(())
    }

    /// Frees the slot of a request that has ended. None while it is unanswered.
    pub(super) fn collect(&mut self, id: RequestId) -> Option<Collected<M::Bytes>> {
        if self.0.get(id).is_some_and(|call| call.is_unanswered()) {
            return None;
        }
        match self.0.remove(id).map(|call| call.progress) {
            Some(Progress::Replied(body)) => Some(Collected::Reply(body)),
            _ => Some(Collected::Failed),
        }
    }

    /// Stops waiting for a reply. The request goes on.
    pub(super) fn abandon(&mut self, cache: &mut Cache<M>, id: RequestId) {
        let Some(call) = self.0.get(id) else { return };
        if let Progress::Replied(body) = core::mem::replace(&mut call.progress, Progress::Abandoned)
        {
            self.0.remove(id);
            if let Ok(reply) = decode(&body) {
                cache.finished(&reply);
            }
        }
    }

    /// Takes a request back if it has never left.
    pub(super) fn withdraw(&mut self, cache: &mut Cache<M>, id: RequestId, host: &impl Host) {
        if self.0.get(id).is_some_and(|call| !call.left) {
            self.fail(cache, id, host);
        }
    }

    /// Fails the request that `rank` has given an impossible reply to. If it were sent again, it might
    /// get the same one for ever.
    pub(super) fn blame(
        &mut self,
        cache: &mut Cache<M>,
        rank: Rank,
        id: RequestId,
        host: &impl Host,
    ) {
        if self.0.get_sent(rank.number(), id).is_some_and(|call| call.is_unanswered()) {
            self.fail(cache, id, host);
        }
    }

    /// Has all that `rank` has not answered leave again on the next connection.
    pub(super) fn disconnected(&mut self, rank: Rank) {
        self.0.requeue(rank.number(), Call::is_unanswered);
    }

    /// Fails the requests that are not safe to send in the new `session`. `logged` says whether the
    /// log of `rank` had changes when that began.
    pub(super) fn attached(
        &mut self,
        cache: &mut Cache<M>,
        rank: Rank,
        session: &Session,
        logged: bool,
        host: &impl Host,
    ) {
        self.fail_all(cache, host, |call| {
            let Some(request) = call.request().filter(|_| call.rank == rank) else { return false };
            // A server that has forgotten which changes it has made could make one twice.
            let repeated = !session.resumed && call.left && request.disturbs().next().is_some();
            // A new name might stand for contents that were in the log, and replace good ones.
            let names = matches!(request, Request::Rename { .. } | Request::Link { .. });
            repeated || (names && logged && call.after.follows_a_loss(session))
        });
    }

    pub(super) fn close(&mut self, cache: &mut Cache<M>, host: &impl Host) {
        self.fail_all(cache, host, |_| true);
    }

    fn fail_all(
        &mut self,
        cache: &mut Cache<M>,
        host: &impl Host,
        lost: impl Fn(&Call<M::Bytes>) -> bool,
    ) {
        while let Some(id) = self.0.find(|call| call.is_unanswered() && lost(call)) {
            self.fail(cache, id, host);
        }
    }

    fn fail(&mut self, cache: &mut Cache<M>, id: RequestId, host: &impl Host) {
        let Some(call) = self.0.remove(id) else { return };
        if let Some(request) = call.request().filter(|_| !matches!(call.progress, Progress::OneWay))
        {
            cache.failed(call.rank, &request);
        }
        host.observe(Event::Failed { id });
    }
}
