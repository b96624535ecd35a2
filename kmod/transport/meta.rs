// SPDX-License-Identifier: GPL-2.0

//! The connection to the metadata server, as tasks use it, and the cache that it keeps in step.

use super::{refusal, slots::Slots, Endpoint};
use crate::heap::{Cache, Seals};
use crate::sys::errno::EPROTO;
use crate::sys::memory::{self, Bytes, GFP_NOFS};
use crate::sys::wait::{Event, Sleep};
use crate::sys::{clock, socket::Socket};
use kernel::init::pin_init_array_from_fn;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};
use kinfs_cache::Mark;
use kinfs_proto::limits::{BLOCKING_SLOTS, MAX_BODY, SLOTS};
use kinfs_proto::meta::{Outcome, Reply, Request};
use kinfs_proto::{decode, encode_frame, frame_len, Header, Instant, RequestId};

/// Tasks wait for their replies on this many queues, so that one reply wakes few of them.
const QUEUES: usize = 32;

/// Which slots a request may take.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Priority {
    /// It may have to wait for another client.
    Normal,
    /// Another client may be waiting for it, so it must get a slot even if all others are stuck.
    Urgent,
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
    pub(super) queued: Instant,
    /// How much of the log has to leave before it.
    pub(super) after: Mark,
    /// Whether it has left on any connection.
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

pub(super) struct State {
    pub(super) cache: Cache,
    pub(super) calls: Slots<Call>,
    /// The present connection, from before it is greeted.
    pub(super) socket: Option<Arc<Socket>>,
    /// Whether it has been greeted, so that requests may leave.
    pub(super) online: bool,
    /// The unanswered renewal, and when it left. It needs neither a slot nor memory.
    pub(super) renewal: Option<(RequestId, Instant)>,
    /// If the sender sleeps: until when.
    pub(super) sender_wakes: Option<Instant>,
    /// Whether anyone waits for `changed`.
    watched: bool,
}

/// The connection to the metadata server.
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
    /// There is something to send.
    #[pin]
    pub(super) outbound: Event,
    /// There are surrenders or chores.
    #[pin]
    work: Event,
}

impl Meta {
    pub(crate) fn new(endpoint: Endpoint, seals: Arc<Seals>) -> Result<Arc<Self>> {
        let (cache, calls) = (Cache::new(seals), Slots::new(SLOTS)?);
        let (socket, renewal, sender_wakes) = (None, None, None);
        let state =
            State { cache, calls, socket, online: false, renewal, sender_wakes, watched: false };
        let meta = pin_init!(Self {
            endpoint,
            state <- new_mutex!(state),
            replies <- pin_init_array_from_fn(|_| Event::new()),
            changed <- Event::new(),
            outbound <- Event::new(),
            work <- Event::new(),
        });
        Arc::pin_init(meta, GFP_NOFS)
    }

    pub(super) fn replies(&self, id: RequestId) -> &Event {
        self.replies.get(id.slot() % QUEUES).unwrap_or(&self.changed)
    }

    /// Wakes the threads for which the cache has something.
    fn wake_threads(&self, state: &mut State) {
        if state.cache.has_work() {
            self.work.wake();
        }
        let urgent = state.cache.owes_ack()
            || state.cache.owes_yield()
            || state.calls.next_unsent().is_some();
        let due = if urgent { Some(Instant(0)) } else { state.cache.next_due() };
        if state.online
            && state.sender_wakes.take_if(|wakes| due.is_some_and(|due| due < *wakes)).is_some()
        {
            self.outbound.wake();
        }
    }

    /// Wakes whoever a change of `state` may concern.
    pub(super) fn announce(&self, state: &mut State) {
        self.wake_threads(state);
        if core::mem::take(&mut state.watched) {
            self.changed.wake();
        }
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
        sleep: Sleep,
        deadline: Option<Instant>,
        mut ready: impl FnMut(&mut State) -> Option<Result<R>>,
    ) -> Result<R> {
        let waited = self.changed.wait(&self.state, sleep, deadline, |state| {
            let result = if self.endpoint.is_closed() { Some(Err(EIO)) } else { ready(state) };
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
        self.watch(sleep, None, |state| ready(&mut state.cache).map(Ok))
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
        request: &Request<'_>,
        priority: Priority,
        progress: Progress,
    ) -> Result<RequestId> {
        let len = frame_len(request);
        if len > Header::LEN + MAX_BODY {
            return Err(E2BIG);
        }
        let replied = !matches!(progress, Progress::OneWay);
        let (mut parts, queued) = (Some((memory::zeroed(len)?, progress)), clock::now());
        self.watch(Sleep::Killable, None, |state| {
            let room = priority == Priority::Urgent || state.calls.used() < BLOCKING_SLOTS;
            let (id, (frame, progress)) = (state.calls.vacancy().filter(|_| room)?, parts.take()?);
            let after = state.cache.flush_log();
            let mut call = Call { frame, queued, after, left: false, progress };
            if encode_frame(if replied { id } else { RequestId::NONE }, request, 0, &mut call.frame)
                .is_err()
            {
                return Some(Err(E2BIG));
            }
            if replied {
                state.cache.sending(request);
            }
            state.calls.add(id, call);
            self.endpoint.client.stats.count_request(request);
            Some(Ok(id))
        })
    }

    /// Queues `request`. From then on it will reach the server, whatever happens to the caller.
    pub(crate) fn submit(&self, request: Request<'_>, priority: Priority) -> Result<Pending<'_>> {
        Ok(Pending { meta: self, id: self.queue(&request, priority, Progress::Awaited)? })
    }

    /// Sends `request`, and waits for a reply that is no refusal.
    pub(crate) fn call(&self, request: Request<'_>, priority: Priority) -> Result<Answer<'_>> {
        self.submit(request, priority)?.wait(None)
    }

    /// Queues a request that has no reply.
    pub(crate) fn post(&self, request: Request<'_>) -> Result {
        self.queue(&request, Priority::Urgent, Progress::OneWay).map(drop)
    }

    /// Tells the server that the mount is gone, if that can be done by the `deadline`.
    pub(crate) fn detach(&self, deadline: Instant) -> Result {
        self.watch(Sleep::Killable, Some(deadline), |state| match state.online {
            true => state.cache.ready_to_detach().then_some(Ok(())),
            false => Some(Err(EIO)),
        })?;
        self.submit(Request::Detach, Priority::Urgent)?.wait(Some(deadline)).map(drop)
    }

    /// Fails the unanswered requests for which `lost` is true.
    pub(super) fn fail_calls(&self, state: &mut State, lost: impl Fn(&Call) -> bool) {
        while let Some(id) = state.calls.find(|call| call.is_unanswered() && lost(call)) {
            let call =
                state.calls.remove(id).filter(|call| !matches!(call.progress, Progress::OneWay));
            if let Some(Ok(request)) = call.as_ref().map(Call::request) {
                state.cache.failed(&request);
            }
            self.replies(id).wake();
        }
    }

    /// Fails every request and ends the threads, once the client is closed.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        self.fail_calls(&mut state, |_| true);
        let socket = self.go_offline(state);
        socket.inspect(|socket| socket.shut_down());
    }
}

/// A request that is on its way. Dropping it leaves the reply to the cache alone.
pub(crate) struct Pending<'a> {
    meta: &'a Meta,
    id: RequestId,
}

impl<'a> Pending<'a> {
    /// Waits, killably, for a reply that is no refusal.
    pub(crate) fn wait(self, deadline: Option<Instant>) -> Result<Answer<'a>> {
        let Self { meta, id } = self;
        let done = |state: &mut State| {
            state.calls.get(id).is_none_or(|call| !call.is_unanswered()).then_some(())
        };
        let (mut state, ()) =
            meta.replies(id).wait(&meta.state, Sleep::Killable, deadline, done)?;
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
