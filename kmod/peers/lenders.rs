// SPDX-License-Identifier: GPL-2.0

//! The threads that take readers in and answer them, each one reader at a time.

use super::visit::Visit;
use crate::clock;
use crate::mount::Mount;
use crate::SuperBlock;
use core::{sync::atomic::Ordering, time::Duration};
use kinfs_proto::limits::{MAX_PEERS, PEER_WAIT};
use kinfs_proto::upcall::{Answer, Question};
use kinfs_proto::Instant;
use sys::clock::Deadline;
use sys::prelude::*;
use sys::wait::{Event, Sleep};
use sys::{errno::ETIMEDOUT, memory::GFP_NOFS, socket::Socket, task};

/// The pause before the helper is asked to listen again: as a rule, and after it has failed to.
const PAUSE: (Duration, Duration) = (Duration::from_millis(20), Duration::from_secs(5));

/// A reader that has authenticated.
pub(super) struct Arrival {
    pub(super) socket: Arc<Socket>,
    pub(super) host: [u8; 16],
    pub(super) clear: bool,
}

struct Seat {
    socket: Arc<Socket>,
    /// Since when its reader has had its last answer.
    idle: Option<Instant>,
}

#[derive(Default)]
struct State {
    seats: [Option<Seat>; MAX_PEERS],
    arrival: Option<Arrival>,
    /// The threads that are sending pages.
    sending: usize,
    closed: bool,
}

#[pin_data]
pub(super) struct Lenders {
    #[pin]
    state: Mutex<State>,
    /// A reader has arrived, or has been given a seat.
    #[pin]
    door: Event,
    /// A thread has stopped sending.
    #[pin]
    sent: Event,
}

impl Lenders {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            state <- new_mutex!(State::default()),
            door <- Event::new(),
            sent <- Event::new(),
        })
    }

    /// Finds `arrival` a thread: a free one, or the one whose reader has been idle for longest.
    fn seat(&self, arrival: Arrival) {
        let mut state = self.state.lock();
        let full = state.seats.iter().all(Option::is_some);
        let idle = state
            .seats
            .iter()
            .flatten()
            .filter(|seat| full && seat.idle.is_some_and(|since| since <= clock::now()));
        let evicted = idle.min_by_key(|seat| seat.idle).map(|seat| seat.socket.clone());
        let unwanted = match full && evicted.is_none() {
            true => Some(arrival.socket),
            false => {
                state.arrival = Some(arrival);
                self.door.wake();
                evicted
            }
        };
        drop(state);
        unwanted.inspect(|socket| socket.shut_down());
        let seated = |state: &mut State| (state.closed || state.arrival.is_none()).then_some(());
        let _ = self.door.wait(&self.state, Sleep::Idle, None, seated);
    }

    /// Waits for a reader, and gives it with its seat. None once the mount is ending.
    fn await_reader(&self) -> Option<(usize, Arrival)> {
        let next = |state: &mut State| {
            if state.closed {
                return Some(None);
            }
            let (index, seat) = state.seats.iter_mut().enumerate().find(|(_, s)| s.is_none())?;
            let arrival = state.arrival.take()?;
            *seat = Some(Seat { socket: arrival.socket.clone(), idle: None });
            self.door.wake();
            Some(Some((index, arrival)))
        };
        self.door.wait(&self.state, Sleep::Idle, None, next).ok()?.1
    }

    pub(super) fn set_idle(&self, seat: usize, since: Option<Instant>) {
        if let Some(Some(seat)) = self.state.lock().seats.get_mut(seat) {
            seat.idle = since;
        }
    }

    /// Waits for leave to send, which a quarter of the processors have at a time, or two.
    pub(super) fn turn(&self) -> Result<Turn<'_>> {
        let most = (task::processors() / 4).max(2);
        let free = |state: &mut State| (state.sending < most).then(|| state.sending += 1);
        self.sent
            .wait(&self.state, Sleep::Idle, Some(Deadline::after(PEER_WAIT)), free)
            .map(drop)?;
        Ok(Turn(self))
    }

    pub(super) fn close(&self) {
        for index in 0..MAX_PEERS {
            let mut state = self.state.lock();
            state.closed = true;
            let socket =
                state.seats.get(index).and_then(|seat| Some(seat.as_ref()?.socket.clone()));
            self.door.wake();
            drop(state);
            socket.inspect(|socket| socket.shut_down());
        }
    }
}

pub(super) struct Turn<'a>(&'a Lenders);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.0.state.lock().sending -= 1;
        self.0.sent.wake();
    }
}

/// The thread that has the helper listen, and gets the readers from it.
pub(crate) fn admit(sb: &SuperBlock) {
    let (mount, peers) = (sb.mount(), &sb.mount().peers);
    let mut complained = false;
    while !peers.closed.load(Ordering::Relaxed) {
        let listening = listen(mount, &mut complained);
        // A helper that does not answer is probably being replaced, by one with the same port.
        if listening != Err(ETIMEDOUT) {
            let port = listening.unwrap_or(0);
            mount.meta().update(|cache| cache.peers.offer(peers.key, port, peers.clear));
        }
        while let Some(arrival) = listening.ok().and_then(|_| accept(mount)) {
            peers.lenders.seat(arrival);
        }
        let failed = listening.is_err_and(|error| error != ETIMEDOUT);
        let _ = mount.helper().pause(if failed { PAUSE.1 } else { PAUSE.0 }, &peers.closed);
    }
    // Without memory for this, the helper forgets the mount when a reader next comes for it.
    let _ = mount.helper().tell(Question::Leave { client: mount.client.id });
}

/// Gives the port.
fn listen(mount: &Mount, complained: &mut bool) -> Result<u16> {
    let (peers, credential, client) = (&mount.peers, &mount.client.credential, mount.client.id);
    let question = Question::Listen { ip: peers.local, credential, clear: peers.clear, client };
    match mount.helper().ask(question, &peers.closed)?.answer()? {
        Answer::Listening { port } => {
            *complained = false;
            Ok(port)
        }
        Answer::Failed { reason, .. } if !core::mem::replace(complained, true) => {
            pr_warn!("no peer can read from this host: {reason}\n");
            Err(EIO)
        }
        _ => Err(EIO),
    }
}

fn accept(mount: &Mount) -> Option<Arrival> {
    let question = Question::Accept { client: mount.client.id };
    let mut answered = mount.helper().ask(question, &mount.peers.closed).ok()?;
    let socket = Arc::new(answered.socket.take()?, GFP_NOFS).ok()?;
    let Ok(Answer::Peer { host, clear, .. }) = answered.answer() else { return None };
    Some(Arrival { socket, host, clear })
}

/// A thread that answers readers.
pub(crate) fn work(sb: &SuperBlock) {
    let lenders = &sb.mount().peers.lenders;
    while let Some((seat, reader)) = lenders.await_reader() {
        Visit::run(sb, seat, reader);
        lenders.state.lock().seats.get_mut(seat).and_then(Option::take);
    }
}
