// SPDX-License-Identifier: GPL-2.0

//! The connections to the metadata servers, as tasks use them, and the cache that they keep in step.

use super::watchdog::{Pulse, Reading};
use super::{refusal, slots::Slots, Endpoint, Server};
use crate::heap::{Cache, Seals};
use crate::sys::errno::EPROTO;
use crate::sys::memory::{self, Bytes, GFP_NOFS};
use crate::sys::wait::{Event, Sleep};
use crate::sys::{clock, socket::Socket};
use kernel::init::pin_init_array_from_fn;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};
use kinfs_cache::Mark;
use kinfs_proto::limits::{BLOCKING_SLOTS, MAX_BODY, MAX_RANKS, MIN_HEADROOM, SLOTS};
use kinfs_proto::meta::{Anchor, Outcome, Reply, Request};
use kinfs_proto::{
    decode, encode_frame, frame_len, Header, Instant, PerRank, Rank, Ranks, RequestId,
};

/// Tasks wait for their replies on this many queues, so that one reply wakes few of them.
const QUEUES: usize = 32;

/// Which slots a request may take, and how long it is waited for while a server is out.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Priority {
    /// It may have to wait for another client.
    Normal,
    /// Another client may be waiting for it, so it must get a slot even if all others are stuck.
    Urgent,
    /// Urgent, and the server must hear of it: the wait for a slot outlasts any `timeout`.
    Owed,
    /// Urgent, and not waited for while a server is out. The kernel's own waits for writeback cannot
    /// be killed.
    Writeback,
}

pub(super) enum Progress {
    /// It has no reply, and leaves its slot when it is sent.
    OneWay,
    Awaited,
    Abandoned,
    Replied(Bytes),
}

pub(super) struct Call {
    pub(super) frame: Bytes,
    pub(super) rank: Rank,
    pub(super) queued: Instant,
    /// How much of the log has to leave before it.
    pub(super) after: Mark,
    /// Whether it has left on any connection to that rank.
    pub(super) left: bool,
    pub(super) progress: Progress,
}

impl Call {
    pub(super) fn request(&self) -> Result<Request<'_>> {
        decode(self.frame.get(Header::LEN..).unwrap_or_default()).map_err(|_| EIO)
    }

    pub(super) fn is_unanswered(&self) -> bool {
        !matches!(self.progress, Progress::Replied(_))
    }
}

/// The way to one rank.
#[derive(Default)]
pub(super) struct Line {
    /// The present connection, from before it is greeted.
    pub(super) socket: Option<Arc<Socket>>,
    /// Whether it has been greeted, so that requests may leave.
    pub(super) online: bool,
    /// The unanswered renewal, and when it left. It needs neither a slot nor memory.
    pub(super) renewal: Option<(RequestId, Instant)>,
    pub(super) pulse: Pulse,
    /// If the sender sleeps: until when.
    pub(super) sender_wakes: Option<Instant>,
}

pub(super) struct State {
    pub(super) cache: Cache,
    pub(super) calls: Slots<Call>,
    pub(super) lines: KBox<PerRank<Line>>,
    /// Those whose threads run.
    pub(super) started: Ranks,
    /// From the first session.
    pub(super) anchor: Option<Anchor>,
    /// Whether anyone waits for `changed`.
    watched: bool,
}

impl State {
    /// Takes back a request that has no answer, and will have none.
    fn withdraw(&mut self, id: RequestId) {
        let call = self.calls.remove(id).filter(|call| !matches!(call.progress, Progress::OneWay));
        if let Some((Ok(request), rank)) = call.as_ref().map(|call| (call.request(), call.rank)) {
            self.cache.failed(rank, &request);
        }
    }

    /// Where `request` goes first, unless a `rank` is named. It must not overtake one about the same
    /// inode, which may be on its way by a rank that has given that up.
    fn route(&self, request: &Request<'_>, rank: Option<Rank>) -> Rank {
        let (known, subject) = (self.cache.route(request), request.subject());
        let earlier = |call: &Call| {
            call.is_unanswered() && call.request().is_ok_and(|it| it.subject() == subject)
        };
        let mut others = self.started.iter().filter(|&other| other != known && subject.is_some());
        let detour = || others.find(|other| self.calls.find_on(other.number(), earlier).is_some());
        rank.or_else(detour).unwrap_or(known)
    }

    /// Whether there should be a connection to `rank`.
    pub(super) fn wants(&self, rank: Rank) -> bool {
        self.cache.ranks_in_use().contains(rank)
            || self.cache.log_len_at(rank) > 0
            || self.calls.find_on(rank.number(), Call::is_unanswered).is_some()
    }
}

/// The connections to the metadata servers.
#[pin_data]
pub(crate) struct Meta {
    pub(super) endpoint: Endpoint,
    #[pin]
    pub(super) state: Mutex<State>,
    #[pin]
    replies: [Event; QUEUES],
    /// The cache has changed, or a slot is free.
    #[pin]
    changed: Event,
    /// There is something to send to a rank.
    #[pin]
    outbound: [Event; MAX_RANKS],
    /// There are surrenders or chores.
    #[pin]
    work: Event,
}

impl Meta {
    pub(crate) fn new(endpoint: Endpoint, seals: Arc<Seals>) -> Result<Arc<Self>> {
        let (cache, calls) = (Cache::new(seals), Slots::new(SLOTS)?);
        let lines = KBox::new(PerRank::default(), GFP_NOFS)?;
        let (started, anchor, watched) = Default::default();
        let state = State { cache, calls, lines, started, anchor, watched };
        let meta = pin_init!(Self {
            endpoint,
            state <- new_mutex!(state),
            replies <- pin_init_array_from_fn(|_| Event::new()),
            changed <- Event::new(),
            outbound <- pin_init_array_from_fn(|_| Event::new()),
            work <- Event::new(),
        });
        Arc::pin_init(meta, GFP_NOFS)
    }

    pub(super) fn replies(&self, id: RequestId) -> &Event {
        self.replies.get(id.slot() % QUEUES).unwrap_or(&self.changed)
    }

    pub(super) fn outbound(&self, rank: Rank) -> &Event {
        self.outbound.get(usize::from(rank.number())).unwrap_or(&self.changed)
    }

    /// Wakes the threads for which the cache has something.
    fn wake_threads(&self, state: &mut State) {
        state.cache.limit_growth(|| memory::headroom() < MIN_HEADROOM);
        if state.cache.has_work() {
            self.work.wake();
        }
        let State { cache, calls, lines, started, .. } = state;
        for rank in started.iter() {
            let Line { online: true, sender_wakes: Some(wakes), .. } = lines[rank] else {
                continue;
            };
            let urgent = cache.owes_ack(rank)
                || cache.owes_yield(rank)
                || calls.next_unsent(rank.number()).is_some();
            if urgent || cache.next_due(rank).is_some_and(|due| due < wakes) {
                lines[rank].sender_wakes = None;
                self.outbound(rank).wake();
            }
        }
    }

    /// Wakes whoever a change of `state` may concern.
    pub(super) fn announce(&self, state: &mut State) {
        self.wake_threads(state);
        if core::mem::take(&mut state.watched) {
            self.changed.wake();
        }
    }

    /// Whether the file system can have more than one rank.
    pub(crate) fn has_ranks(&self) -> bool {
        self.endpoint.shares > 0
    }

    /// Whether a request may keep a slot for longer than it needs one.
    pub(crate) fn has_slots_to_spare(&self) -> bool {
        self.state.lock().calls.used() < BLOCKING_SLOTS / 8
    }

    /// Reads the cache.
    pub(crate) fn peek<R>(&self, read: impl FnOnce(&mut Cache) -> R) -> R {
        read(&mut self.state.lock().cache)
    }

    /// Changes the cache.
    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut Cache) -> R) -> R {
        let mut state = self.state.lock();
        let result = change(&mut state.cache);
        self.announce(&mut state);
        result
    }

    fn watch<R>(
        &self,
        (sleep, priority): (Sleep, Priority),
        deadline: Option<Instant>,
        mut ready: impl FnMut(&mut State) -> Option<Result<R>>,
    ) -> Result<R> {
        let mut patience = self.endpoint.client.outages.patience(Server::Meta, priority);
        let waited = self.changed.wait(&self.state, sleep, deadline, |state| {
            let result = if self.endpoint.is_closed() { Some(Err(EIO)) } else { ready(state) };
            let result = result.or_else(|| patience.check().err().map(Err));
            state.watched |= result.is_none();
            self.wake_threads(state);
            result
        });
        waited?.1
    }

    /// Waits until `ready` makes something of the cache.
    pub(crate) fn wait<R>(
        &self,
        sleep: Sleep,
        mut ready: impl FnMut(&mut Cache) -> Option<R>,
    ) -> Result<R> {
        self.watch((sleep, Priority::Normal), None, |state| ready(&mut state.cache).map(Ok))
    }

    /// The same, killably, for as long as a request of `priority` is waited for.
    pub(crate) fn wait_as<R>(
        &self,
        priority: Priority,
        mut ready: impl FnMut(&mut Cache) -> Option<R>,
    ) -> Result<R> {
        self.watch((Sleep::Killable, priority), None, |state| ready(&mut state.cache).map(Ok))
    }

    /// For a thread: waits until `next` gives something. It is asked when the cache has work, and
    /// after [`Self::rouse_workers`].
    pub(crate) fn wait_for_work<R>(
        &self,
        mut next: impl FnMut(&mut Cache) -> Option<R>,
    ) -> Result<R> {
        let waited = self.work.wait(&self.state, Sleep::Idle, None, |state| next(&mut state.cache));
        let (mut state, work) = waited?;
        self.announce(&mut state);
        Ok(work)
    }

    pub(crate) fn rouse_workers(&self) {
        let _state = self.state.lock();
        self.work.wake();
    }

    fn queue(
        &self,
        (request, rank): (&Request<'_>, Option<Rank>),
        priority: Priority,
        progress: Progress,
    ) -> Result<RequestId> {
        let len = frame_len(request);
        if len > Header::LEN + MAX_BODY {
            return Err(E2BIG);
        }
        let outages = &self.endpoint.client.outages;
        if outages.any() && outages.is_out(self.state.lock().route(request, rank)) {
            self.endpoint.check_reach(Server::Meta, priority)?;
        }
        let replied = !matches!(progress, Progress::OneWay);
        let (mut parts, queued) = (Some((memory::zeroed(len)?, progress)), clock::now());
        self.watch((Sleep::Killable, priority), None, |state| {
            let room = priority != Priority::Normal || state.calls.used() < BLOCKING_SLOTS;
            let (id, (frame, progress)) = (state.calls.vacancy().filter(|_| room)?, parts.take()?);
            let rank = state.route(request, rank);
            let after = state.cache.flush_log(rank);
            let mut call = Call { frame, rank, queued, after, left: false, progress };
            if encode_frame(if replied { id } else { RequestId::NONE }, request, 0, &mut call.frame)
                .is_err()
            {
                return Some(Err(E2BIG));
            }
            if replied {
                state.cache.sending(rank, request);
            }
            state.calls.add(id, rank.number(), call);
            self.endpoint.client.stats.count_request(request);
            Some(Ok(id))
        })
    }

    /// Queues `request`. From then on it will reach the server, whatever happens to the caller,
    /// unless it is `Normal` and times out before it has left.
    pub(crate) fn submit(&self, request: Request<'_>, priority: Priority) -> Result<Pending<'_>> {
        self.submit_to(None, request, priority)
    }

    /// The same, first to `rank` if there is one, whatever the request's subject.
    pub(crate) fn submit_to(
        &self,
        rank: Option<Rank>,
        request: Request<'_>,
        priority: Priority,
    ) -> Result<Pending<'_>> {
        let id = self.queue((&request, rank), priority, Progress::Awaited)?;
        let priority = if priority == Priority::Owed { Priority::Urgent } else { priority };
        Ok(Pending { meta: self, id, priority })
    }

    /// Sends `request`, and waits for a reply that is no refusal.
    pub(crate) fn call(&self, request: Request<'_>, priority: Priority) -> Result<Answer<'_>> {
        self.submit(request, priority)?.wait(None)
    }

    /// Queues a request that has no reply.
    pub(crate) fn post(&self, request: Request<'_>) -> Result {
        self.queue((&request, None), Priority::Owed, Progress::OneWay).map(drop)
    }

    /// Tells `rank` that the mount is gone, if that can be done by the `deadline`.
    pub(crate) fn detach(&self, rank: Rank, deadline: Instant) -> Result {
        let sleep = (Sleep::Killable, Priority::Urgent);
        self.watch(sleep, Some(deadline), |state| match state.lines[rank].online {
            true => state.cache.ready_to_detach(rank).then_some(Ok(())),
            false => Some(Err(EIO)),
        })?;
        self.submit_to(Some(rank), Request::Detach, Priority::Urgent)?
            .wait(Some(deadline))
            .map(drop)
    }

    /// Fails the unanswered requests for which `lost` is true.
    pub(super) fn fail_calls(&self, state: &mut State, lost: impl Fn(&Call) -> bool) {
        while let Some(id) = state.calls.find(|call| call.is_unanswered() && lost(call)) {
            state.withdraw(id);
            self.replies(id).wake();
        }
    }

    /// The watchdog's look at the connections.
    pub(super) fn examine(&self) -> Reading {
        let mut locked = self.state.lock();
        let state = &mut *locked;
        // The sender may be stuck in a full socket when the lease ends.
        state.cache.tick(clock::now());
        self.wake_threads(state);
        let (mut worst, mut silent) = (Reading::default(), Ranks::default());
        for rank in state.started.iter() {
            let (wanted, line) = (state.wants(rank), &mut state.lines[rank]);
            if !wanted && !line.online {
                line.pulse.heard();
                continue;
            }
            let waiting = line.renewal.is_some()
                || state.cache.log_len_at(rank) > 0
                || state.calls.find_on(rank.number(), Call::is_unanswered).is_some();
            let reading = line.pulse.take(&self.endpoint, line.online, waiting);
            silent = reading.silent.map_or(silent, |_| silent.with(rank));
            worst = worst.or(reading);
            if line.pulse.wants_probe() {
                self.outbound(rank).wake();
            }
        }
        self.endpoint.client.outages.set_ranks(silent);
        worst
    }

    /// A connection that [`Self::examine`] has given up on.
    pub(super) fn take_hung(&self) -> Option<Arc<Socket>> {
        let mut state = self.state.lock();
        state.started.iter().find_map(|rank| {
            let line = &mut state.lines[rank];
            line.socket.clone().filter(|_| core::mem::take(&mut line.pulse.hung))
        })
    }

    /// The ranks that are wanted, and have no threads.
    pub(super) fn ranks_to_start(&self) -> Ranks {
        let state = self.state.lock();
        let lacking = |&rank: &Rank| !state.started.contains(rank) && state.wants(rank);
        state.cache.ranks().iter().filter(lacking).collect()
    }

    /// Has all tasks that wait consider giving up.
    pub(super) fn wake_all(&self) {
        let _state = self.state.lock();
        self.replies.iter().for_each(Event::wake);
        self.changed.wake();
    }

    /// Fails every request and ends the threads, once the client is closed.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        self.fail_calls(&mut state, |_| true);
        let ranks = state.cache.ranks();
        drop(state);
        ranks.iter().for_each(|rank| self.hang_up(rank));
    }
}

/// A request that is on its way. Dropping it leaves the reply to the cache alone.
pub(crate) struct Pending<'a> {
    meta: &'a Meta,
    id: RequestId,
    priority: Priority,
}

impl<'a> Pending<'a> {
    /// Waits, killably, for a reply that is no refusal.
    pub(crate) fn wait(self, deadline: Option<Instant>) -> Result<Answer<'a>> {
        let Self { meta, id, priority } = self;
        let mut patience = meta.endpoint.client.outages.patience(Server::Meta, priority);
        let done = |state: &mut State| {
            let Some(call) = state.calls.get(id).filter(|call| call.is_unanswered()) else {
                return Some(Ok(()));
            };
            let error = patience.check_at(call.rank).err()?;
            // A change that has failed should not happen later, where that can be helped.
            if priority == Priority::Normal && !call.left {
                state.withdraw(id);
                meta.announce(state);
            }
            Some(Err(error))
        };
        let waited = meta.replies(id).wait(&meta.state, Sleep::Killable, deadline, done);
        let mut state = waited.and_then(|(state, answered)| answered.map(|()| state))?;
        core::mem::forget(self);
        let call = state.calls.remove(id);
        meta.announce(&mut state);
        drop(state);
        let Some(Call { progress: Progress::Replied(body), .. }) = call else { return Err(EIO) };
        let answer = Answer { meta, body };
        match answer.outcome() {
            Outcome::Failed { error } => Err(refusal(error)),
            _ => Ok(answer),
        }
    }
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        let mut state = self.meta.state.lock();
        let Some(call) = state.calls.get(self.id) else { return };
        if let Progress::Replied(body) = core::mem::replace(&mut call.progress, Progress::Abandoned)
        {
            state.calls.remove(self.id);
            drop(state);
            drop(Answer { meta: self.meta, body });
        }
    }
}

/// A reply that the cache has taken in. The inodes that it describes stay in the cache, and its
/// grant in use, until it is dropped.
pub(crate) struct Answer<'a> {
    meta: &'a Meta,
    body: Bytes,
}

impl Answer<'_> {
    pub(crate) fn reply(&self) -> Result<Reply<'_>> {
        decode(&self.body).map_err(|_| EPROTO)
    }

    pub(crate) fn outcome(&self) -> Outcome<'_> {
        let malformed = Outcome::Failed { error: kinfs_proto::Error::Io };
        kinfs_proto::decode_prefix(&self.body).unwrap_or(malformed)
    }
}

impl Drop for Answer<'_> {
    fn drop(&mut self) {
        let reply = self.reply();
        self.meta.update(|cache| reply.map(|reply| cache.finished(&reply)).ok());
    }
}
