// SPDX-License-Identifier: GPL-2.0

//! The peer server, which gives each reader a slot and limits how many of them get pages at once.

use super::context::Context;
use crate::clock;
use kinfs_proto::limits::{MAX_PEERS, PEER_WAIT};
use kinfs_proto::Instant;
use sys::wait::{Event, Sleep};
use sys::work::{Queue, Work};
use sys::{clock::Deadline, memory::GFP_NOFS, prelude::*, socket::Socket, task};

/// A peer that has connected and authenticated.
pub(super) struct Reader {
    pub(super) socket: Arc<Socket>,
    /// The digest of the identity that it has proved.
    pub(super) host: [u8; 16],
    pub(super) clear: bool,
}

struct Slot {
    work: Work,
    /// The socket of the slot's latest reader, or `None` if the slot is free.
    socket: Option<Arc<Socket>>,
    /// That reader, until the worker has taken it.
    arrived: Option<Reader>,
    /// Since when the reader has had no request, so that it can lose the slot.
    idle_since: Option<Instant>,
}

struct State {
    slots: KVec<Slot>,
    /// The number of workers that are sending pages.
    sending: usize,
}

#[pin_data]
pub(super) struct PeerServer {
    context: Arc<Context>,
    #[pin]
    state: Mutex<State>,
    /// A worker has stopped sending.
    #[pin]
    sent: Event,
}

impl PeerServer {
    pub(super) fn new(context: Arc<Context>, queue: &Arc<Queue>) -> Result<Arc<Self>> {
        let mut slots = KVec::with_capacity(MAX_PEERS, GFP_NOFS)?;
        for _ in 0..MAX_PEERS {
            let work = new_work!(queue)?;
            slots.push(Slot { work, socket: None, arrived: None, idle_since: None }, GFP_NOFS)?;
        }
        let state = State { slots, sending: 0 };
        let server = pin_init!(Self { context, state <- new_mutex!(state), sent <- Event::new() });
        Arc::pin_init(server, GFP_NOFS)
    }

    pub(super) fn context(&self) -> &Context {
        &self.context
    }

    pub(super) fn work(&self, slot: usize) -> Option<Work> {
        Some(self.state.lock().slots.get(slot)?.work.clone())
    }

    /// Gives `reader` a free slot, or else the slot whose reader has been idle for longest.
    pub(super) fn admit(&self, reader: Reader) {
        let (mut state, now) = (self.state.lock(), clock::now());
        let available = state.slots.iter_mut().filter(|slot| {
            slot.socket.is_none() || slot.idle_since.is_some_and(|since| since <= now)
        });
        // A free slot has no `idle_since`, and so comes first.
        let unwanted = match available.min_by_key(|slot| slot.idle_since) {
            Some(slot) if !self.context.is_closed() => {
                let evicted = slot.socket.replace(reader.socket.clone());
                (slot.arrived, slot.idle_since) = (Some(reader), None);
                slot.work.queue();
                evicted
            }
            _ => Some(reader.socket),
        };
        drop(state);
        if let Some(socket) = unwanted {
            socket.shut_down();
        }
    }

    /// Gives the worker of `slot`, which has no reader, the next one. If none has come, the slot is free.
    pub(super) fn take_reader(&self, slot: usize) -> Option<Reader> {
        let mut state = self.state.lock();
        let slot = state.slots.get_mut(slot)?;
        if slot.arrived.is_none() {
            (slot.socket, slot.idle_since) = (None, None);
        }
        slot.arrived.take()
    }

    /// Notes since when the reader of `slot` has been idle, unless it has lost the slot.
    pub(super) fn set_idle(&self, slot: usize, since: Option<Instant>) {
        let mut state = self.state.lock();
        if let Some(slot) = state.slots.get_mut(slot).filter(|slot| slot.arrived.is_none()) {
            slot.idle_since = since;
        }
    }

    /// Waits for a permit to send pages. There is one for every four processors, and at least two.
    pub(super) fn permit(&self) -> Result<Permit<'_>> {
        let (most, deadline) = ((task::processors() / 4).max(2), Deadline::after(PEER_WAIT));
        let free = |state: &mut State| (state.sending < most).then(|| state.sending += 1);
        self.sent.wait(&self.state, Sleep::Idle, Some(deadline), free).map(|_| Permit(self))
    }

    /// Ends the connections, once the context is closed.
    pub(super) fn close(&self) {
        for slot in 0..MAX_PEERS {
            let socket = self.state.lock().slots.get(slot).and_then(|slot| slot.socket.clone());
            if let Some(socket) = socket {
                socket.shut_down();
            }
        }
    }
}

pub(super) struct Permit<'a>(&'a PeerServer);

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.state.lock().sending -= 1;
        self.0.sent.wake();
    }
}
