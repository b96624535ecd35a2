// SPDX-License-Identifier: GPL-2.0

//! Where errands wait. Each of the [callers](super::callers) has a *seat*: a queue for one holder at
//! a time.

use super::errand::Errand;
use crate::clock;
use crate::heap::Tree;
use crate::net::Slots;
use core::time::Duration;
use kinfs_client::Map;
use kinfs_proto::{limits::MAX_PEERS, peer::Peer, ClientId, Instant, RequestId};
use sys::memory::GFP_NOFS;
use sys::prelude::*;
use sys::socket::Socket;
use sys::wait::{Event, Sleep};

/// Errands that wait for one holder, beside those that it has been asked for.
const QUEUE: usize = 24;
/// How long a holder is left alone that could not be reached, and one that has kept reads waiting.
pub(super) const SHUN: (Duration, Duration) = (Duration::from_secs(10), Duration::from_secs(300));
/// Holders that are remembered as shunned.
const MAX_SHUNNED: usize = 1024;

pub(super) struct Seat {
    pub(super) peer: Option<Peer>,
    pub(super) queue: Slots<Errand>,
    /// Whether its thread is connecting or has errands, so that it cannot go to another holder.
    pub(super) busy: bool,
    pub(super) used: Instant,
    pub(super) socket: Option<Arc<Socket>>,
}

pub(super) struct State {
    pub(super) seats: KVec<Seat>,
    /// Holders that no read waits for, each with when to see whether it can be reached again.
    pub(super) shunned: Tree<ClientId, Instant>,
    /// The seats that have a thread.
    pub(super) taken: usize,
    pub(super) closed: bool,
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
    pub(super) fn shun(&mut self, client: ClientId, span: Duration) -> bool {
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
pub(super) struct Seats {
    #[pin]
    pub(super) state: Mutex<State>,
    /// For each seat: it has an errand, or another holder.
    #[pin]
    wanted: [Event; MAX_PEERS],
    /// An errand has left a queue.
    #[pin]
    pub(super) room: Event,
}

impl Seats {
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

    pub(super) fn wanted(&self, seat: usize) -> &Event {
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
            Some((seat, id)) => seat.queue.add(id, 0, errand),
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
