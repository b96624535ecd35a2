// SPDX-License-Identifier: GPL-2.0

//! The connections to the metadata servers, and the cache that they keep in step.
//!
//! One lock covers both, and the closures here run under it. They must not wait, drop an inode or a
//! dentry, or take a lock that sleeps: see the [lock order](crate#lock-order).

use super::watchdog::{Pulse, Reading};
use super::{backlog::Backlog, meta_call::Call, slots::Slots, Endpoint, Priority, Server};
use crate::clock;
use crate::convert::ToKernel;
use crate::heap::{Cache, Shared};
use kinfs_proto::limits::{MAX_RANKS, MIN_HEADROOM, SLOTS};
use kinfs_proto::{meta::Anchor, Instant, PerRank, Rank, Ranks, RequestId};
use sys::memory::{self, GFP_NOFS};
use sys::prelude::*;
use sys::socket::Socket;
use sys::wait::{Event, Sleep};

/// Tasks wait for their replies on this many queues, so that one reply wakes few of them.
const QUEUES: usize = 32;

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
    pub(super) backlog: Backlog,
    pub(super) lines: KBox<PerRank<Line>>,
    /// Those whose threads run.
    pub(super) started: Ranks,
    /// From the first session.
    pub(super) anchor: Option<Anchor>,
    /// Whether anyone waits for `changed`.
    watched: bool,
}

impl State {
    /// Whether there should be a connection to `rank`.
    pub(super) fn wants(&self, rank: Rank) -> bool {
        self.cache.ranks_in_use().contains(rank)
            || self.cache.links[rank].log.count() > 0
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
    pub(crate) fn new(endpoint: Endpoint, shared: Arc<Shared>) -> Result<Arc<Self>> {
        let (cache, calls) = (Cache::new(shared), Slots::new(SLOTS)?);
        let lines = KBox::new(PerRank::default(), GFP_NOFS)?;
        let (backlog, started, anchor, watched) = Default::default();
        let state = State { cache, calls, backlog, lines, started, anchor, watched };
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
        self.clear_backlog(state);
        state.cache.limit_growth(|| memory::headroom() < MIN_HEADROOM);
        if state.cache.has_work() {
            self.work.wake();
        }
        let State { cache, calls, lines, started, .. } = state;
        for rank in started.iter() {
            let Line { online: true, sender_wakes: Some(wakes), .. } = lines[rank] else {
                continue;
            };
            let urgent = cache.links[rank].owes_ack()
                || cache.links[rank].delegation.owes_return()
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

    pub(super) fn watch<R>(
        &self,
        (sleep, priority): (Sleep, Priority),
        deadline: Option<Instant>,
        mut ready: impl FnMut(&mut State) -> Option<Result<R>>,
    ) -> Result<R> {
        let mut patience = self.endpoint.client.outages.patience(Server::Meta, priority);
        let waited =
            self.changed.wait(&self.state, sleep, deadline.map(Instant::to_kernel), |state| {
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
                || state.cache.links[rank].log.count() > 0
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
        state.cache.links.ranks().iter().filter(lacking).collect()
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
        let ranks = state.cache.links.ranks();
        drop(state);
        ranks.iter().for_each(|rank| self.hang_up(rank));
    }
}
