// SPDX-License-Identifier: GPL-2.0

//! One connection to a holder.

use super::errand::{Errand, Plan};
use super::{send, RDMA_TIMEOUT};
use crate::clock;
use crate::mount::Mount;
use crate::net::{Inbox, Slots};
use core::time::Duration;
use kinfs_proto::limits::{MAX_SHORT_BODY, PEER_TIMEOUT, PEER_WAIT};
use kinfs_proto::peer::{PageSet, Peer, Reply, Request};
use kinfs_proto::upcall::{Answer, Question};
use kinfs_proto::{decode, RequestId};
use sys::clock::Deadline;
use sys::errno::{self, ENOTCONN, EPROTO, ETIMEDOUT};
use sys::memory::{self, GFP_NOFS};
use sys::prelude::*;
use sys::rdma::{Connection, Endpoint};
use sys::{pages::Pages, socket::Socket};

/// Requests in flight. They are small, so sending them never waits for the holder.
const DEPTH: usize = 8;
/// What an answer may take, and each page in it. A holder is slow once its answers have taken
/// [`PEER_TIMEOUT`] more.
const ALLOWANCE: (Duration, Duration) = (Duration::from_millis(50), Duration::from_micros(1500));
/// A kernel that checks each access is itself too slow for that, and must not blame the holder.
const SLOWDOWN: u32 = if cfg!(CONFIG_KASAN) { 10 } else { 1 };

/// An errand that the holder has been asked for.
struct Flight {
    plan: KBox<Plan>,
    /// None while they are exposed to RDMA, in the window that goes with the request's slot.
    pages: Option<Pages>,
}

pub(super) struct Link {
    inbox: Inbox,
    clear: bool,
    rdma: Option<Connection>,
    flights: Slots<Flight>,
    /// By how much the latest answers have exceeded their allowance. None before the first.
    debt: Option<Duration>,
}

fn deadline() -> Deadline {
    Deadline::after(PEER_TIMEOUT)
}

fn window(id: RequestId) -> usize {
    id.slot().wrapping_sub(1)
}

impl Link {
    pub(super) fn connect(mount: &Mount, peer: &Peer) -> Result<Self> {
        let (client, peers) = (&mount.client, &mount.peers);
        mount.helper().is_running().then_some(()).ok_or(ENOTCONN)?;
        let (credential, clear) = (&client.credential, peers.clear);
        let question = Question::Call { peer: *peer, credential, clear, client: client.id };
        let mut answered = mount.helper().ask(question, &peers.closed)?;
        match (answered.socket.take(), answered.answer()?) {
            (Some(socket), Answer::Peer { clear, .. }) => Ok(Self {
                inbox: Inbox::new(Arc::new(socket, GFP_NOFS)?, memory::zeroed(MAX_SHORT_BODY)?),
                clear,
                rdma: None,
                flights: Slots::new(DEPTH + 1)?,
                debt: None,
            }),
            (_, Answer::Failed { errno, .. }) => Err(errno::from_number(errno.into())),
            _ => Err(EPROTO),
        }
    }

    pub(super) fn socket(&self) -> &Arc<Socket> {
        &self.inbox.socket
    }

    pub(super) fn uses_rdma(&self) -> bool {
        self.rdma.is_some()
    }

    pub(super) fn has_answered(&self) -> bool {
        self.debt.is_some()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.flights.used() == 0
    }

    pub(super) fn has_room(&self) -> bool {
        self.flights.used() < DEPTH
    }

    /// Whether RDMA has been set up, and has failed or lost its device since.
    pub(super) fn rdma_has_failed(&self) -> bool {
        self.rdma.as_ref().is_some_and(Connection::has_failed)
    }

    /// Has pages come by RDMA from now on, if there is a path for that. False if both ends have a
    /// device and there is none, which has taken long to find out.
    pub(super) fn try_rdma(&mut self) -> Result<bool> {
        let Some(Ok(endpoint)) = self.clear.then(|| Endpoint::bind(self.socket())) else {
            return Ok(true);
        };
        let id = self.flights.own_id();
        self.socket().set_deadline(Some(deadline()));
        send(self.socket(), id, &Request::Rdma, 0)?;
        match self.reply(id)? {
            (Reply::Listening { port, token }, 0) => {
                let deadline = Deadline::after(RDMA_TIMEOUT);
                self.rdma = Connection::connect(endpoint, (port, token), DEPTH, deadline).ok();
                Ok(self.rdma.is_some())
            }
            (Reply::NoRdma, 0) => Ok(true),
            _ => Err(EPROTO),
        }
    }

    /// The reply to `id`, and the size of its payload.
    fn reply(&mut self, id: RequestId) -> Result<(Reply, usize)> {
        let (header, body) = self.inbox.message()?;
        let reply = decode(body).ok().filter(|_| header.id == id).ok_or(EPROTO)?;
        Ok((reply, header.payload as usize))
    }

    /// Asks for what `errand` lacks. After an error it can be [taken back](Self::take_back).
    pub(super) fn ask(&mut self, Errand { plan, pages }: Errand) -> Result {
        let id = self.flights.vacancy().ok_or(EBUSY)?;
        let (pages, region) = match &mut self.rdma {
            Some(rdma) => {
                // Nothing shows whether a page has been written to. If the holder only said so, what
                // was in that memory before would pass for the file, and be served back to it.
                plan.wanted.runs(plan.len).for_each(|run| pages.zero(run));
                (None, Some(rdma.expose(window(id), pages, deadline())))
            }
            None => (Some(pages), None),
        };
        let fetch = region.transpose().and_then(|region| plan.fetch(region).ok_or(EINVAL));
        self.flights.add(id, 0, Flight { plan, pages });
        self.socket().set_deadline(Some(deadline()));
        send(self.socket(), id, &Request::Fetch { fetch: fetch? }, 0)
    }

    /// Takes in the answer to the oldest request. Gives its errand, and the pages that have come.
    pub(super) fn receive(&mut self) -> Result<(Errand, PageSet)> {
        let (id, began) = (self.flights.next_unsent(0).ok_or(EINVAL)?, clock::now());
        self.socket().set_deadline(Some(deadline()));
        let (Reply::Pages { sent, waited_ms }, payload) = self.reply(id)? else {
            return Err(EPROTO);
        };
        let Flight { plan, pages } = self.flights.get(id).ok_or(EINVAL)?;
        let expected = pages.as_ref().map_or(0, |_| sent.runs(plan.len).map(|run| run.len()).sum());
        if sent.without(&plan.wanted).count() > 0 || payload != expected {
            return Err(EPROTO);
        }
        if let Some(pages) = pages {
            sent.runs(plan.len).try_for_each(|run| self.inbox.payload(pages, run))?;
        }
        let waited = PEER_WAIT.min(Duration::from_millis(waited_ms.into()));
        let excused = ALLOWANCE.1.saturating_mul(sent.count()).saturating_add(ALLOWANCE.0 + waited);
        let debt = self.debt.unwrap_or_default().saturating_add(clock::now().since(began));
        self.debt = Some(debt.saturating_sub(excused.saturating_mul(SLOWDOWN)));
        Ok((self.take_back().ok_or(EIO)?, sent))
    }

    /// Fails with `ETIMEDOUT` if the holder is slow.
    pub(super) fn check_pace(&self) -> Result {
        (self.debt < Some(PEER_TIMEOUT)).then_some(()).ok_or(ETIMEDOUT)
    }

    /// Makes sure that nothing more arrives.
    pub(super) fn close(&mut self) {
        self.socket().shut_down();
        self.rdma.iter_mut().for_each(Connection::cut);
    }

    /// The errand of the oldest request.
    pub(super) fn take_back(&mut self) -> Option<Errand> {
        let id = self.flights.next_unsent(0)?;
        let Flight { plan, pages } = self.flights.remove(id)?;
        let pages = pages.or_else(|| self.rdma.as_mut()?.conceal(window(id), deadline()))?;
        Some(Errand { plan, pages })
    }
}

static_assert!(kinfs_proto::limits::MAX_IO <= sys::rdma::MAX_TRANSFER);
