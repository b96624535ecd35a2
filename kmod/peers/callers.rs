// SPDX-License-Identifier: GPL-2.0

//! The threads that take errands to holders.

use super::seats::{Seat, Seats, State, SHUN};
use super::{errand::Errand, link::Link};
use crate::clock;
use crate::convert::ToKernel;
use crate::mount::Mount;
use crate::vfs::stats::Count;
use crate::SuperBlock;
use core::{net::SocketAddr, time::Duration};
use kinfs_client::Map;
use kinfs_proto::peer::{PageSet, Peer};
use kinfs_proto::{limits::PEER_IDLE, ClientId, Instant};
use sys::errno::{ENOTCONN, ETIMEDOUT};
use sys::prelude::*;
use sys::wait::Sleep;

/// How often an idle RDMA connection is looked at. The removal of its device waits for its end.
const RDMA_CHECK: Duration = Duration::from_secs(1);

/// One of the threads.
struct Caller<'a> {
    mount: &'a Mount,
    seats: &'a Seats,
    seat: usize,
    /// A holder with which RDMA has been tried in vain, and until when it is not tried again.
    tcp_only: Option<(ClientId, Instant)>,
}

pub(crate) fn work(sb: &SuperBlock) {
    let (mount, seats) = (sb.mount(), &*sb.mount().peers.seats);
    let seat = {
        let mut state = seats.state.lock();
        state.taken += 1;
        state.taken - 1
    };
    let mut caller = Caller { mount, seats, seat, tcp_only: None };
    while let Some(peer) = caller.await_holder() {
        caller.visit(&peer);
    }
    caller.clear_queue();
}

impl Caller<'_> {
    fn with_seat<R>(&self, change: impl FnOnce(&mut Seat) -> Option<R>) -> Option<R> {
        change(self.seats.state.lock().seats.get_mut(self.seat)?)
    }

    /// None once the mount is ending.
    fn await_holder(&self) -> Option<Peer> {
        let wanted = |state: &mut State| {
            let seat = state.seats.get(self.seat).filter(|seat| seat.busy);
            state.closed.then_some(None).or(seat.map(|seat| seat.peer))
        };
        self.seats.wanted(self.seat).wait(&self.seats.state, Sleep::Idle, None, wanted).ok()?.1
    }

    fn pop(&self, seat: &mut Seat) -> Option<Errand> {
        let errand = seat.queue.remove(seat.queue.next_unsent(0)?);
        self.seats.room.wake();
        errand
    }

    /// Waits for an errand to `peer`. None if there is none for long, the seat has gone to another,
    /// or `link` is of no more use.
    fn await_errand(&self, peer: &Peer, link: &Link) -> Option<Errand> {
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
        let (end, wanted) = (clock::now() + PEER_IDLE / 2, self.seats.wanted(self.seat));
        while clock::now() < end && !link.rdma_has_failed() {
            let deadline = if link.uses_rdma() { clock::now() + RDMA_CHECK } else { end };
            if let Ok((_, errand)) =
                wanted.wait(&self.seats.state, Sleep::Idle, Some(deadline.to_kernel()), next)
            {
                return errand;
            }
        }
        None
    }

    /// Counts all errands that wait as unanswered, and frees the seat.
    fn clear_queue(&self) {
        let next = |seat: &mut Seat| {
            let errand = self.pop(seat);
            if errand.is_none() {
                (seat.peer, seat.busy, seat.used) = (None, false, Instant(0));
            }
            errand
        };
        while let Some(errand) = self.with_seat(next) {
            errand.answered(self.mount, &PageSet::default());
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
            Ok(()) => {}
            Err(_) if link.uses_rdma() && !link.has_answered() => self.avoid_rdma(peer),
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
        self.with_seat(|seat| {
            // If it has gone to another holder, that is to be connected to even with no errand.
            seat.busy &= seat.queue.used() > 0 || seat.peer.as_ref() != Some(peer);
            Some(())
        });
    }

    fn avoid_rdma(&mut self, peer: &Peer) {
        self.tcp_only = Some((peer.client, clock::now() + SHUN.1));
    }

    fn choose_transport(&mut self, peer: &Peer, link: &mut Link) -> Result {
        let avoided = |(client, until)| client == peer.client && clock::now() < until;
        if !self.tcp_only.is_some_and(avoided) && !link.try_rdma()? {
            self.avoid_rdma(peer);
        }
        if !link.uses_rdma() {
            self.mount.stats().count(Count::PeerRdmaFallbacks);
        }
        Ok(())
    }

    fn run(&mut self, peer: &Peer, link: &mut Link) -> Result {
        let mut state = self.seats.state.lock();
        // Closing shuts down only the socket that it finds here.
        (!state.closed).then_some(()).ok_or(ENOTCONN)?;
        state.seats.get_mut(self.seat).ok_or(EIO)?.socket = Some(link.socket().clone());
        state.shunned.remove(&peer.client);
        drop(state);
        self.mount.stats().count(Count::PeerConnections);
        if self.mount.peers.rdma {
            self.choose_transport(peer, link)?;
        }
        loop {
            if link.is_idle() {
                let Some(errand) = self.await_errand(peer, link) else { return Ok(()) };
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
        let mut state = self.seats.state.lock();
        let news = state.shun(peer.client, span) && !state.closed;
        self.seats.room.wake();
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
