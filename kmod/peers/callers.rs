// SPDX-License-Identifier: GPL-2.0

//! The threads that take errands to holders. Each has a *seat*: a queue for one holder at a time.

use super::{errand::Errand, link::Link};
use crate::heap::Tree;
use crate::mount::Mount;
use crate::stats::Count;
use crate::sys::errno::{ENOTCONN, ETIMEDOUT};
use crate::sys::memory::GFP_NOFS;
use crate::sys::wait::{Event, Sleep};
use crate::sys::{clock, socket::Socket};
use crate::transport::Slots;
use crate::SuperBlock;
use core::{net::SocketAddr, time::Duration};
use kernel::init::pin_init_array_from_fn;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};
use kinfs_cache::Map;
use kinfs_proto::limits::{MAX_PEERS, PEER_IDLE};
use kinfs_proto::peer::{PageSet, Peer};
use kinfs_proto::{ClientId, Instant, RequestId};

/// Errands that wait for one holder, beside those that it has been asked for.
const QUEUE: usize = 24;
/// How long a holder is left alone that could not be reached, and one that has kept reads waiting.
const SHUN: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(300));
/// Holders that are remembered as shunned.
const MAX_SHUNNED: usize = 1024;

struct Seat {
    peer: Option<Peer>,
    queue: Slots<Errand>,
    /// Whether its thread is connecting or has errands, so that it cannot go to another holder.
    busy: bool,
    used: Instant,
    socket: Option<Arc<Socket>>,
}

struct State {
    seats: KVec<Seat>,
    /// Holders that no read waits for, each with when to see whether it can be reached again.
    shunned: Tree<ClientId, Instant>,
    /// The seats that have a thread.
    taken: usize,
    closed: bool,
}

impl State {
    /// The seat of `peer`, or else the idle one that has been so for longest.
    fn seat_for(&mut self, peer: &Peer) -> Option<(usize, &mut Seat)> {
        let own = self.seats.iter().position(|seat| seat.peer.as_ref() == Some(peer));
        let idle = self.seats.iter().enumerate().filter(|(_, seat)| !seat.busy);
        let index = own.or_else(|| Some(idle.min_by_key(|(_, seat)| seat.used)?.0))?;
        let seat = self.seats.get_mut(index)?;
        (seat.peer, seat.busy, seat.used) = (Some(*peer), true, clock::now());
        Some((index, seat))
    }

    /// Whether that is news.
    fn shun(&mut self, client: ClientId, span: Duration) -> bool {
        let news = self.shunned.get(&client).is_none();
        if news && self.shunned.count() >= MAX_SHUNNED {
            let any =
                self.shunned.first_from(&client).or_else(|| self.shunned.first_from(&ClientId(0)));
            any.inspect(|any| _ = self.shunned.remove(any));
        }
        let _ = self.shunned.insert(client, clock::now() + span);
        news
    }
}

#[pin_data]
pub(super) struct Callers {
    #[pin]
    state: Mutex<State>,
    /// For each seat: it has an errand, or another holder.
    #[pin]
    wanted: [Event; MAX_PEERS],
    /// An errand has left a queue.
    #[pin]
    room: Event,
}

impl Callers {
    pub(super) fn new() -> Result<impl PinInit<Self>> {
        let mut seats = KVec::with_capacity(MAX_PEERS, GFP_NOFS)?;
        for _ in 0..MAX_PEERS {
            let (queue, used) = (Slots::new(QUEUE + 1)?, Instant(0));
            seats.push(Seat { peer: None, queue, busy: false, used, socket: None }, GFP_NOFS)?;
        }
        let state = State { seats, shunned: Tree::default(), taken: 0, closed: false };
        Ok(pin_init!(Self {
            state <- new_mutex!(state),
            wanted <- pin_init_array_from_fn(|_| Event::new()),
            room <- Event::new(),
        }))
    }

    fn wanted(&self, seat: usize) -> &Event {
        self.wanted.get(seat).unwrap_or(&self.room)
    }

    /// Queues `errand` for `peer`, or gives it back.
    pub(super) fn queue(
        &self,
        peer: &Peer,
        errand: Errand,
        may_wait: bool,
    ) -> Result<Option<Errand>> {
        let place = |state: &mut State| match self.place(state, peer) {
            Some((_, None)) if may_wait => None,
            place => Some(place),
        };
        let (mut state, place) = self.room.wait(&self.state, Sleep::Killable, None, place)?;
        match place.and_then(|(index, id)| state.seats.get_mut(index).zip(id)) {
            Some((seat, id)) => seat.queue.add(id, errand),
            None => return Ok(Some(errand)),
        }
        Ok(None)
    }

    /// The seat at which `peer` can be asked, and the place in its queue if there is one.
    fn place(&self, state: &mut State, peer: &Peer) -> Option<(usize, Option<RequestId>)> {
        let shunned = state.shunned.get(&peer.client).copied();
        if state.closed || shunned.is_some_and(|until| clock::now() < until) {
            return None;
        }
        let (index, seat) = state.seat_for(peer)?;
        let vacancy = seat.queue.vacancy();
        self.wanted(index).wake();
        if shunned.is_some() {
            // The thread connects with no errand, and ends the shunning if it can.
            state.shun(peer.client, SHUN.0);
            return None;
        }
        Some((index, vacancy))
    }

    pub(super) fn close(&self) {
        for index in 0..MAX_PEERS {
            let mut state = self.state.lock();
            state.closed = true;
            let socket = state.seats.get_mut(index).and_then(|seat| seat.socket.take());
            self.wanted(index).wake();
            self.room.wake();
            drop(state);
            socket.inspect(|socket| socket.shut_down());
        }
    }
}

/// One of the threads.
struct Caller<'a> {
    mount: &'a Mount,
    callers: &'a Callers,
    seat: usize,
    /// A holder with which RDMA connects, and then carries nothing.
    tcp_only: Option<ClientId>,
}

pub(crate) fn work(sb: &SuperBlock) {
    let (mount, callers) = (sb.mount(), &*sb.mount().peers.callers);
    let seat = {
        let mut state = callers.state.lock();
        state.taken += 1;
        state.taken - 1
    };
    let mut caller = Caller { mount, callers, seat, tcp_only: None };
    while let Some(peer) = caller.await_holder() {
        caller.visit(&peer);
    }
    caller.clear_queue();
}

impl Caller<'_> {
    fn with_seat<R>(&self, change: impl FnOnce(&mut Seat) -> Option<R>) -> Option<R> {
        change(self.callers.state.lock().seats.get_mut(self.seat)?)
    }

    /// None once the mount is ending.
    fn await_holder(&self) -> Option<Peer> {
        let wanted = |state: &mut State| {
            let seat = state.seats.get(self.seat).filter(|seat| seat.busy);
            state.closed.then_some(None).or(seat.map(|seat| seat.peer))
        };
        self.callers.wanted(self.seat).wait(&self.callers.state, Sleep::Idle, None, wanted).ok()?.1
    }

    fn pop(&self, seat: &mut Seat) -> Option<Errand> {
        let errand = seat.queue.remove(seat.queue.next_unsent()?);
        self.callers.room.wake();
        errand
    }

    /// Waits for an errand to `peer`. None if there is none for long, or the seat has gone to another.
    fn await_errand(&self, peer: &Peer) -> Option<Errand> {
        let next = |state: &mut State| {
            let seat = state.seats.get_mut(self.seat).filter(|_| !state.closed);
            let Some(seat) = seat.filter(|seat| seat.peer.as_ref() == Some(peer)) else {
                return Some(None);
            };
            let errand = self.pop(seat);
            seat.busy = errand.is_some();
            errand.map(Some)
        };
        // Before the holder would close the connection.
        let deadline = Some(clock::now() + PEER_IDLE / 2);
        let wanted = self.callers.wanted(self.seat);
        wanted.wait(&self.callers.state, Sleep::Idle, deadline, next).ok()?.1
    }

    /// Passes on all errands that wait, and frees the seat.
    fn clear_queue(&self) {
        let next = |seat: &mut Seat| {
            let errand = self.pop(seat);
            if errand.is_none() {
                (seat.peer, seat.busy, seat.used) = (None, false, Instant(0));
            }
            errand
        };
        while let Some(errand) = self.with_seat(next) {
            errand.pass_on(self.mount);
        }
    }

    /// Runs errands to `peer` over one connection.
    fn visit(&mut self, peer: &Peer) {
        let mut link = match Link::connect(self.mount, peer) {
            Ok(link) => link,
            Err(error) => return self.give_up(peer, error, SHUN.0, || None),
        };
        let result = self.run(peer, &mut link);
        self.with_seat(|seat| seat.socket.take());
        link.close();
        match result {
            Ok(()) => return,
            Err(error) if link.uses_rdma() && !link.has_answered() && error != ENOTCONN => {
                self.tcp_only = Some(peer.client)
            }
            Err(error) if error == ETIMEDOUT => {
                return self.give_up(peer, error, SHUN.1, || link.take_back())
            }
            Err(error) if !link.has_answered() => {
                return self.give_up(peer, error, SHUN.0, || link.take_back())
            }
            // It may just have needed the place for another reader.
            Err(_) => {}
        }
        while let Some(errand) = link.take_back() {
            errand.pass_on(self.mount);
        }
    }

    fn run(&self, peer: &Peer, link: &mut Link) -> Result {
        let mut state = self.callers.state.lock();
        // Closing shuts down only the socket that it finds here.
        (!state.closed).then_some(()).ok_or(ENOTCONN)?;
        state.seats.get_mut(self.seat).ok_or(EIO)?.socket = Some(link.socket().clone());
        state.shunned.remove(&peer.client);
        drop(state);
        self.mount.stats().count(Count::PeerConnections);
        if self.mount.peers.rdma && (self.tcp_only == Some(peer.client) || !link.try_rdma()?) {
            self.mount.stats().count(Count::PeerRdmaFallbacks);
        }
        loop {
            if link.is_idle() {
                let Some(errand) = self.await_errand(peer) else { return Ok(()) };
                link.ask(errand)?;
            }
            while let Some(errand) =
                link.has_room().then(|| self.with_seat(|s| self.pop(s))).flatten()
            {
                link.ask(errand)?;
            }
            let (errand, sent) = link.receive()?;
            if link.uses_rdma() {
                self.mount.stats().add(Count::PeerPagesRdma, sent.count() as usize);
            }
            errand.answered(self.mount, &sent);
            link.check_pace()?;
        }
    }

    /// Keeps reads away from `peer` for `span`, and sends on those that it has left `unanswered`.
    fn give_up(
        &self,
        peer: &Peer,
        cause: Error,
        span: Duration,
        mut unanswered: impl FnMut() -> Option<Errand>,
    ) {
        let mut state = self.callers.state.lock();
        let news = state.shun(peer.client, span) && !state.closed;
        self.callers.room.wake();
        drop(state);
        if news {
            self.mount.stats().count(Count::PeerFailures);
            let address = SocketAddr::new(peer.ip.into(), peer.port);
            pr_info!(
                "the peer at {address} has failed or is slow ({cause:?}); reading elsewhere\n"
            );
        }
        while let Some(errand) = unanswered() {
            errand.answered(self.mount, &PageSet::default());
        }
        self.clear_queue();
    }
}
