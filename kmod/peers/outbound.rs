// SPDX-License-Identifier: GPL-2.0

//! One connection of the peer client.

use super::channel::{Channel, RDMA_TIMEOUT};
use super::read::{PeerRead, Progress};
use super::{context::Context, fifo::Fifo};
use crate::clock;
use core::time::Duration;
use kinfs_proto::limits::{MAX_IO, PEER_TIMEOUT, PEER_WAIT};
use kinfs_proto::peer::{PageSet, Peer, Reply, Request};
use kinfs_proto::{decode, upcall::Answer, RequestId};
use sys::errno::{self, EPROTO, ETIMEDOUT};
use sys::rdma::{self, Connection, Endpoint};
use sys::{clock::Deadline, memory::GFP_NOFS, pages::Pages, prelude::*, socket::Socket};

/// How many requests may be in flight. They are small, so sending them never waits for the peer.
const DEPTH: usize = 8;
/// The time that an answer may take. A peer is slow once its answers have taken [`PEER_TIMEOUT`] more.
const TIME_PER_ANSWER: Duration = Duration::from_millis(50);
/// The time that each page adds to [`TIME_PER_ANSWER`].
const TIME_PER_PAGE: Duration = Duration::from_micros(1500);
/// A kernel that checks each access is itself too slow for those times, and must not blame the peer.
const SLOWDOWN: u32 = if cfg!(CONFIG_KASAN) { 10 } else { 1 };

static_assert!(MAX_IO <= rdma::MAX_TRANSFER);

/// A read that the peer has been asked for.
struct InFlight {
    id: RequestId,
    progress: KBox<Progress>,
    /// This is `None` while the pages are exposed to RDMA, in the window that is the slot of `id`.
    pages: Option<Pages>,
}

pub(super) struct Outbound {
    peer: Peer,
    channel: Channel,
    clear: bool,
    rdma: Option<Connection>,
    in_flight: Fifo<InFlight, DEPTH>,
    /// The number of requests so far.
    sequence: u64,
    /// By how much the latest answers have exceeded their time, or `None` before the first.
    delay: Option<Duration>,
}

fn deadline() -> Deadline {
    Deadline::after(PEER_TIMEOUT)
}

impl Outbound {
    pub(super) fn connect(context: &Context, peer: Peer) -> Result<Self> {
        let mut answered = context.connect(peer)?;
        match (answered.socket.take(), answered.answer()?) {
            (Some(socket), Answer::Peer { clear, .. }) => Ok(Self {
                peer,
                channel: Channel::new(Arc::new(socket, GFP_NOFS)?)?,
                clear,
                rdma: None,
                in_flight: Fifo::new(),
                sequence: 0,
                delay: None,
            }),
            (None, Answer::Failed { errno, .. }) => Err(errno::from_number(errno.into())),
            (_, _unexpected) => Err(EPROTO),
        }
    }

    pub(super) fn peer(&self) -> &Peer {
        &self.peer
    }

    pub(super) fn socket(&self) -> &Arc<Socket> {
        self.channel.socket()
    }

    pub(super) fn uses_rdma(&self) -> bool {
        self.rdma.is_some()
    }

    pub(super) fn has_answered(&self) -> bool {
        self.delay.is_some()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.in_flight.len() == 0
    }

    pub(super) fn has_room(&self) -> bool {
        self.in_flight.len() < DEPTH
    }

    /// Whether RDMA has been set up, and has failed or lost its device since.
    pub(super) fn rdma_has_failed(&self) -> bool {
        self.rdma.as_ref().is_some_and(Connection::has_failed)
    }

    /// Requests are answered in order, so those in flight all get different slots.
    fn next_id(&mut self) -> RequestId {
        self.sequence += 1;
        RequestId::new(self.sequence, self.sequence as usize % DEPTH)
    }

    /// Has pages come by RDMA from now on, if there is a path for that. Returns false if both ends
    /// have a device and there is no path, which has taken long to find out.
    pub(super) fn try_rdma(&mut self) -> Result<bool> {
        let Some(Ok(endpoint)) = self.clear.then(|| Endpoint::bind(self.socket())) else {
            return Ok(true);
        };
        let id = self.next_id();
        self.channel.send(id, &Request::Rdma, 0)?;
        match self.reply(id)? {
            (Reply::Listening { port, token }, 0) => {
                let deadline = Deadline::after(RDMA_TIMEOUT);
                self.rdma = Connection::connect(endpoint, port, token, DEPTH, deadline).ok();
                Ok(self.rdma.is_some())
            }
            (Reply::NoRdma, 0) => Ok(true),
            (Reply::Listening { .. } | Reply::NoRdma | Reply::Pages { .. }, _) => Err(EPROTO),
        }
    }

    /// Receives the reply to `id`, and returns it with the size of its payload.
    fn reply(&mut self, id: RequestId) -> Result<(Reply, usize)> {
        let (header, body) = self.channel.receive()?;
        let reply = decode(body).ok().filter(|_| header.id == id).ok_or(EPROTO)?;
        Ok((reply, header.payload as usize))
    }

    /// Asks for what a read lacks. After an error the read can be [taken back](Self::take_back).
    pub(super) fn ask(&mut self, PeerRead { progress, pages }: PeerRead) -> Result {
        self.has_room().then_some(()).ok_or(EBUSY)?;
        let id = self.next_id();
        let (pages, region) = match &mut self.rdma {
            Some(rdma) => {
                // Nothing shows whether a page has been written to. If the peer only said so, what
                // was in that memory before would pass for the file, and be served back to it.
                progress.wanted.runs(progress.len).for_each(|run| pages.zero(run));
                (None, Some(rdma.expose(id.slot(), pages, deadline())))
            }
            None => (Some(pages), None),
        };
        let fetch = region.transpose().and_then(|region| progress.fetch(region).ok_or(EINVAL));
        self.in_flight.push(InFlight { id, progress, pages });
        self.channel.send(id, &Request::Fetch { fetch: fetch? }, 0)
    }

    /// Receives the answer to the oldest request. Returns its read, and the pages that have come.
    pub(super) fn receive(&mut self) -> Result<(PeerRead, PageSet)> {
        let (id, began) = (self.in_flight.first().ok_or(EINVAL)?.id, clock::now());
        let (Reply::Pages { sent, waited_ms }, payload) = self.reply(id)? else {
            return Err(EPROTO);
        };
        let InFlight { progress, pages, .. } = self.in_flight.first().ok_or(EINVAL)?;
        let runs = || sent.runs(progress.len);
        let expected = pages.as_ref().map_or(0, |_| runs().map(|run| run.len()).sum());
        if sent.without(&progress.wanted).count() > 0 || payload != expected {
            return Err(EPROTO);
        }
        if let Some(pages) = pages {
            runs().try_for_each(|run| self.socket().receive_pages(pages, run))?;
        }
        let waited = PEER_WAIT.min(Duration::from_millis(waited_ms.into()));
        let allowed =
            TIME_PER_PAGE.saturating_mul(sent.count()).saturating_add(TIME_PER_ANSWER + waited);
        let delay = self.delay.unwrap_or_default().saturating_add(clock::now().since(began));
        self.delay = Some(delay.saturating_sub(allowed.saturating_mul(SLOWDOWN)));
        Ok((self.take_back().ok_or(EIO)?, sent))
    }

    /// Fails with `ETIMEDOUT` if the peer is slow.
    pub(super) fn check_speed(&self) -> Result {
        (self.delay < Some(PEER_TIMEOUT)).then_some(()).ok_or(ETIMEDOUT)
    }

    /// Makes sure that nothing more arrives.
    pub(super) fn close(&mut self) {
        self.socket().shut_down();
        if let Some(rdma) = &mut self.rdma {
            rdma.cut();
        }
    }

    /// Takes back the read of the oldest request.
    pub(super) fn take_back(&mut self) -> Option<PeerRead> {
        let InFlight { id, progress, pages } = self.in_flight.pop()?;
        let pages = pages.or_else(|| self.rdma.as_mut()?.conceal(id.slot(), deadline()))?;
        Some(PeerRead { progress, pages })
    }
}
