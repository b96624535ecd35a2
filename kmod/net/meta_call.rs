// SPDX-License-Identifier: GPL-2.0

//! One request to a metadata server, from its place in the queue to the end of its reply's use.

use super::meta::{Meta, State};
use super::{refusal, Server};
use crate::clock;
use crate::convert::ToKernel;
use kinfs_client::Mark;
use kinfs_proto::limits::{BLOCKING_SLOTS, MAX_BODY};
use kinfs_proto::meta::{Outcome, Reply, Request};
use kinfs_proto::{decode, encode_frame, frame_len, Header, Instant, Rank, RequestId};
use sys::memory::{self, Bytes};
use sys::prelude::*;
use sys::{errno::EPROTO, wait::Sleep};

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
    /// be killed, nor can a task that is exiting.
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
        let (known, subject) = (self.cache.inodes.route(request), request.subject());
        let earlier = |call: &Call| {
            call.is_unanswered() && call.request().is_ok_and(|it| it.subject() == subject)
        };
        let mut others = self.started.iter().filter(|&other| other != known && subject.is_some());
        let detour = || others.find(|other| self.calls.find_on(other.number(), earlier).is_some());
        rank.or_else(detour).unwrap_or(known)
    }
}

impl Meta {
    /// Whether a request may keep a slot for longer than it needs one.
    pub(crate) fn has_slots_to_spare(&self) -> bool {
        self.state.lock().calls.used() < BLOCKING_SLOTS / 8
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
        let mut parts = Some((memory::zeroed(len)?, progress));
        self.watch((Sleep::Killable, priority), None, |state| {
            let room = priority != Priority::Normal
                || (state.calls.used() < BLOCKING_SLOTS && !state.is_behind_backlog(request));
            let (id, parts) = (state.calls.vacancy().filter(|_| room)?, parts.take()?);
            Some(self.fill_slot(state, id, (request, rank), parts).map(|()| id))
        })
    }

    /// Puts `request` into the vacant slot `id`.
    pub(super) fn fill_slot(
        &self,
        state: &mut State,
        id: RequestId,
        (request, rank): (&Request<'_>, Option<Rank>),
        (mut frame, progress): (Bytes, Progress),
    ) -> Result {
        let replied = !matches!(progress, Progress::OneWay);
        encode_frame(if replied { id } else { RequestId::NONE }, request, 0, &mut frame)
            .map_err(|_| E2BIG)?;
        let (rank, queued) = (state.route(request, rank), clock::now());
        let after = state.cache.links.flush_log(rank);
        if replied {
            state.cache.sending(rank, request);
        }
        let call = Call { frame, rank, queued, after, left: false, progress };
        state.calls.add(id, rank.number(), call);
        self.endpoint.client.stats.count_request(request);
        Ok(())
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
    pub(crate) fn shard(&self, request: Request<'_>) -> Result {
        self.queue((&request, None), Priority::Owed, Progress::OneWay).map(drop)
    }

    /// Tells `rank` that the mount is gone, if that can be done by the `deadline`.
    pub(crate) fn detach(&self, rank: Rank, deadline: Instant) -> Result {
        let sleep = (Sleep::Killable, Priority::Urgent);
        self.watch(sleep, Some(deadline), |state| match state.lines[rank].online {
            true => state.cache.links[rank].give_backs.ready_to_detach().then_some(Ok(())),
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
        let waited = meta.replies(id).wait(
            &meta.state,
            Sleep::Killable,
            deadline.map(Instant::to_kernel),
            done,
        );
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
