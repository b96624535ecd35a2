// SPDX-License-Identifier: GPL-2.0

//! The peer client, which routes reads. Each of its slots queues the reads for one peer at a time.

use super::{context::Context, fifo::Fifo, read::PeerRead};
use crate::{clock, heap::Tree, net::Job, stats::Count};
use core::{net::SocketAddr, time::Duration};
use kinfs_client::{Map, PeerHints};
use kinfs_proto::peer::{PageSet, Peer};
use kinfs_proto::{data::Reply, limits::MAX_PEERS, ClientId, Instant};
use sys::wait::{Event, Sleep};
use sys::work::{Queue, Work};
use sys::{clock::Deadline, errno::ENOTCONN, memory::GFP_NOFS, prelude::*, socket::Socket};

/// How many reads may wait for one peer, beside those that it has been asked for.
const QUEUE: usize = 24;
/// How long a peer that could not be reached is avoided.
pub(super) const AVOID_UNREACHABLE: Duration = Duration::from_secs(10);
/// How long a peer that has kept reads waiting is avoided.
pub(super) const AVOID_SLOW: Duration = Duration::from_secs(300);
/// How many peers are remembered as avoided.
const MAX_AVOIDED: usize = 1024;

struct Slot {
    work: Work,
    peer: Option<Peer>,
    queue: Fifo<PeerRead, QUEUE>,
    /// Whether its worker is connecting or has reads, so that it cannot go to another peer.
    busy: bool,
    last_used: Instant,
    socket: Option<Arc<Socket>>,
}

struct State {
    slots: KVec<Slot>,
    /// The peers that no read waits for, each with when to see whether it can be reached again.
    avoided: Tree<ClientId, Deadline>,
}

impl State {
    /// Finds the slot of `peer`, or else the one that has been idle for longest, and has it run.
    fn claim(&mut self, peer: &Peer) -> Option<usize> {
        let own = self.slots.iter().position(|slot| slot.peer.as_ref() == Some(peer));
        let idle = self.slots.iter().enumerate().filter(|(_, slot)| !slot.busy);
        let index = own.or_else(|| Some(idle.min_by_key(|(_, slot)| slot.last_used)?.0))?;
        let slot = self.slots.get_mut(index)?;
        (slot.peer, slot.busy, slot.last_used) = (Some(*peer), true, clock::now());
        slot.work.queue();
        Some(index)
    }

    /// The slot at which `peer` can be asked.
    fn slot_for(&mut self, peer: &Peer) -> Option<&mut Slot> {
        let avoided = self.avoided.get(&peer.client).copied();
        if avoided.is_some_and(|until| !until.has_passed()) {
            return None;
        }
        let index = self.claim(peer)?;
        if avoided.is_some() {
            // The worker connects without a read, and the peer is used again only if that succeeds.
            self.avoid(peer.client, AVOID_UNREACHABLE);
            return None;
        }
        self.slots.get_mut(index)
    }

    /// Keeps reads away from `client` for `span`. Returns whether it was in use until now.
    fn avoid(&mut self, client: ClientId, span: Duration) -> bool {
        let news = self.avoided.get(&client).is_none();
        if news && self.avoided.count() >= MAX_AVOIDED {
            let next = self.avoided.first_from(&client);
            if let Some(any) = next.or_else(|| self.avoided.first_from(&ClientId(0))) {
                self.avoided.remove(&any);
            }
        }
        let _ = self.avoided.insert(client, Deadline::after(span));
        news
    }
}

/// What a slot's worker is to do when its connection has no request in flight.
pub(super) enum Next {
    Ask(PeerRead),
    Idle,
    /// The slot has gone to another peer, or the mount is ending.
    Disconnect,
}

#[pin_data]
pub(super) struct PeerClient {
    context: Arc<Context>,
    #[pin]
    state: Mutex<State>,
    /// A read has left a queue.
    #[pin]
    room: Event,
}

impl PeerClient {
    pub(super) fn new(context: Arc<Context>, queue: &Arc<Queue>) -> Result<Arc<Self>> {
        let mut slots = KVec::with_capacity(MAX_PEERS, GFP_NOFS)?;
        for _ in 0..MAX_PEERS {
            let (work, queue, last_used) = (new_work!(queue)?, Fifo::new(), Instant(0));
            slots.push(
                Slot { work, peer: None, queue, busy: false, last_used, socket: None },
                GFP_NOFS,
            )?;
        }
        let state = State { slots, avoided: Tree::default() };
        let client = pin_init!(Self { context, state <- new_mutex!(state), room <- Event::new() });
        Arc::pin_init(client, GFP_NOFS)
    }

    pub(super) fn context(&self) -> &Context {
        &self.context
    }

    /// Starts the read `job` of a file of `size` bytes, at the peers in `hints`.
    pub(super) fn fetch(&self, job: Job, hints: PeerHints, size: u64) -> Result {
        match PeerRead::new(job, hints, size) {
            Ok(read) => self.dispatch(read, true),
            Err(job) => self.context.start(job),
        }
    }

    /// Hands `read` to the first peer that can be asked, or else to the I/O server. It waits for room
    /// at a peer only with `may_wait`, because the workers must not wait for each other.
    fn dispatch(&self, mut read: PeerRead, may_wait: bool) -> Result {
        while let Some(peer) = read.progress.hints.first().map(|hint| hint.peer) {
            let Some(refused) = self.enqueue(&peer, read, may_wait)? else { return Ok(()) };
            read = refused;
            read.progress.hints.advance();
        }
        let job = read.into_job();
        if may_wait {
            self.context.start(job)
        } else {
            self.context.start_soon(job)
        }
    }

    /// Queues `read` for `peer`, or gives it back.
    fn enqueue(&self, peer: &Peer, mut read: PeerRead, may_wait: bool) -> Result<Option<PeerRead>> {
        loop {
            let mut state = self.state.lock();
            let slot = if self.context.is_closed() { None } else { state.slot_for(peer) };
            let Some(slot) = slot else { return Ok(Some(read)) };
            match slot.queue.push(read) {
                Some(refused) if may_wait => read = refused,
                refused => return Ok(refused),
            }
            self.room.sleep(state, Sleep::Killable, None)?;
        }
    }

    /// The first peer of `read` has been asked, and has `sent` these pages.
    pub(super) fn answered(&self, mut read: PeerRead, sent: &PageSet) {
        let (asked, got) = (read.progress.wanted.count(), sent.count());
        self.context.stats().add(Count::PeerPagesAsked, asked as usize);
        self.context.stats().add(Count::PeerPagesGot, got as usize);
        if let Some(hint) = read.progress.hints.first() {
            self.context.count_pages(hint, asked, got);
        }
        read.progress.wanted = read.progress.wanted.without(sent);
        if got < asked {
            return self.pass_on(read);
        }
        read.into_job().record(Ok(Reply::Data), clock::now());
        self.context.read_ended();
    }

    /// Sends `read` on to its next peer.
    pub(super) fn pass_on(&self, mut read: PeerRead) {
        read.progress.hints.advance();
        // Whoever needs a folio that this leaves unread asks for it again, and gets the error then.
        let _ = self.dispatch(read, false);
    }

    fn with_slot<R>(&self, index: usize, change: impl FnOnce(&mut Slot) -> Option<R>) -> Option<R> {
        change(self.state.lock().slots.get_mut(index)?)
    }

    pub(super) fn work(&self, slot: usize) -> Option<Work> {
        self.with_slot(slot, |slot| Some(slot.work.clone()))
    }

    /// The peer to which `slot` needs a connection.
    pub(super) fn wanted_peer(&self, slot: usize) -> Option<Peer> {
        self.with_slot(slot, |slot| slot.peer.filter(|_| slot.busy && !self.context.is_closed()))
    }

    /// Notes that `slot` has reached `peer`.
    pub(super) fn connected(&self, slot: usize, peer: &Peer, socket: &Arc<Socket>) -> Result {
        let mut state = self.state.lock();
        // Closing shuts down only the socket that it finds here.
        (!self.context.is_closed()).then_some(()).ok_or(ENOTCONN)?;
        state.slots.get_mut(slot).ok_or(EIO)?.socket = Some(socket.clone());
        state.avoided.remove(&peer.client);
        Ok(())
    }

    /// Takes the next read of a `slot` that is busy.
    pub(super) fn pop(&self, slot: usize) -> Option<PeerRead> {
        self.with_slot(slot, |slot| self.pop_from(slot))
    }

    fn pop_from(&self, slot: &mut Slot) -> Option<PeerRead> {
        let read = slot.queue.pop()?;
        self.room.wake();
        Some(read)
    }

    /// Says what `slot` is to do with its idle connection to `peer`.
    pub(super) fn next(&self, slot: usize, peer: &Peer) -> Next {
        let next = self.with_slot(slot, |slot| {
            if self.context.is_closed() || slot.peer.as_ref() != Some(peer) {
                return None;
            }
            let read = self.pop_from(slot);
            slot.busy = read.is_some();
            Some(read.map_or(Next::Idle, Next::Ask))
        });
        next.unwrap_or(Next::Disconnect)
    }

    /// Notes that the connection of `slot` to `peer` has ended, and that another may be tried.
    pub(super) fn disconnected(&self, slot: usize, peer: &Peer) {
        self.with_slot(slot, |slot| {
            // If the slot has gone to another peer, that one is connected to even without a read.
            slot.busy &= slot.queue.len() > 0 || slot.peer.as_ref() != Some(peer);
            slot.socket.take()
        });
    }

    /// Keeps reads away from `peer` for `span`, because of `cause`.
    pub(super) fn avoid(&self, peer: &Peer, cause: Error, span: Duration) {
        let news = self.state.lock().avoid(peer.client, span);
        self.room.wake();
        if news && !self.context.is_closed() {
            self.context.stats().count(Count::PeerFailures);
            let address = SocketAddr::new(peer.ip.into(), peer.port);
            pr_info!(
                "the peer at {address} has failed or is slow ({cause:?}); reading elsewhere\n"
            );
        }
    }

    /// Counts all reads that wait in `slot` as unanswered, and frees the slot.
    pub(super) fn release(&self, slot: usize) {
        let next = |slot: &mut Slot| {
            let read = self.pop_from(slot);
            if read.is_none() {
                (slot.peer, slot.busy, slot.last_used) = (None, false, Instant(0));
            }
            read
        };
        self.with_slot(slot, |slot| slot.socket.take());
        while let Some(read) = self.with_slot(slot, next) {
            self.answered(read, &PageSet::default());
        }
    }

    /// Ends the connections, once the context is closed.
    pub(super) fn close(&self) {
        for slot in 0..MAX_PEERS {
            let socket = self.with_slot(slot, |slot| {
                slot.work.queue();
                slot.socket.take()
            });
            if let Some(socket) = socket {
                socket.shut_down();
            }
            // The worker may be stopped before it runs again, and these reads hold folios locked.
            while self.pop(slot).is_some() {}
        }
        self.context.read_ended();
    }
}
