// SPDX-License-Identifier: GPL-2.0

//! The work item of one slot of the peer server, and the connection that it answers.

use super::channel::{Channel, RDMA_TIMEOUT};
use super::server::{PeerServer, Reader};
use crate::{clock, stats::Count};
use core::time::Duration;
use kinfs_proto::limits::{MAX_TLS_RECORDS, PEER_IDLE, PEER_TIMEOUT, PEER_WAIT};
use kinfs_proto::peer::{self, Fetch, PageSet, Reply, Request};
use kinfs_proto::{decode, Instant, RequestId};
use sys::errno::{ECONNRESET, EPROTO, ETIMEDOUT};
use sys::rdma::{Connection, Endpoint};
use sys::{clock::Deadline, pages::Pages, prelude::*, work::Work};

/// After a read of this host has kept a reader waiting in vain, that reader waits for none this long.
const STALL: Duration = Duration::from_secs(30);

/// The pages that this host has of one request.
#[derive(Default)]
pub(crate) struct CachedPages {
    /// Runs of adjacent pages, each with its offset in the request.
    pub(crate) runs: KVec<(usize, Pages)>,
    pub(crate) found: PageSet,
    /// Whether a read of this host has been waited for in vain.
    pub(crate) stalled: bool,
}

/// Where the peer server gets its pages.
pub(crate) trait PageCache {
    /// Finds the pages that `fetch` asks for. Nothing is read on its behalf, but pages that this host
    /// is reading anyway are waited for, until the `deadline`.
    fn gather(&self, fetch: &Fetch, deadline: Instant) -> Result<CachedPages>;
}

pub(super) struct ServerWorker {
    server: Arc<PeerServer>,
    slot: usize,
    work: Work,
    connection: Option<Inbound>,
}

impl ServerWorker {
    pub(super) fn new(server: Arc<PeerServer>, slot: usize) -> Result<Self> {
        let work = server.work(slot).ok_or(EINVAL)?;
        Ok(Self { server, slot, work, connection: None })
    }

    pub(super) fn work(&self) -> Work {
        self.work.clone()
    }

    /// Answers the requests that have arrived.
    pub(super) fn run(&mut self, cache: &impl PageCache) {
        loop {
            if let Some(connection) = &mut self.connection {
                if connection.serve(&self.server, self.slot, cache).is_ok() {
                    return self.work.queue_at(connection.expiry);
                }
            }
            // However a connection ends, its reader goes elsewhere.
            self.connection = None;
            let Some(reader) = self.server.take_reader(self.slot) else { return };
            self.connection = Inbound::new(reader, &self.work).ok();
            // The reader has time to ask before its slot can go to the next to arrive.
            self.server.set_idle(self.slot, Some(clock::now() + PEER_TIMEOUT));
        }
    }
}

/// One reader's connection. Dropping it ends it.
struct Inbound {
    channel: Channel,
    host: [u8; 16],
    clear: bool,
    rdma: Option<Connection>,
    has_asked: bool,
    /// When the connection ends, unless a request comes first.
    expiry: Deadline,
    stalled_until: Instant,
    /// An upper bound on the TLS records that have gone either way.
    records: u64,
}

impl Inbound {
    fn new(Reader { socket, host, clear }: Reader, work: &Work) -> Result<Self> {
        socket.watch(work, work)?;
        Ok(Self {
            channel: Channel::new(socket)?,
            host,
            clear,
            rdma: None,
            has_asked: false,
            expiry: Deadline::after(PEER_IDLE),
            stalled_until: Instant(0),
            records: 0,
        })
    }

    /// Answers requests until none is left. An error ends the connection.
    fn serve(&mut self, server: &PeerServer, slot: usize, cache: &impl PageCache) -> Result {
        while let Some((header, body)) = self.channel.try_receive()? {
            server.set_idle(slot, None);
            match (decode(body).map_err(|_| EPROTO)?, header.payload) {
                (Request::Fetch { fetch }, 0) => {
                    self.send_pages(server, cache, header.id, &fetch)?
                }
                (Request::Rdma, 0) if !self.has_asked => self.offer_rdma(server, header.id)?,
                (Request::Fetch { .. } | Request::Rdma, _) => return Err(EPROTO),
            }
            // The reader then connects again, with a new key.
            if !self.clear && self.records >= MAX_TLS_RECORDS {
                return Err(ECONNRESET);
            }
            (self.has_asked, self.expiry) = (true, Deadline::after(PEER_IDLE));
            server.set_idle(slot, Some(clock::now()));
        }
        (!self.expiry.has_passed()).then_some(()).ok_or(ETIMEDOUT)
    }

    fn offer_rdma(&mut self, server: &PeerServer, id: RequestId) -> Result {
        let allowed = server.context().uses_rdma() && self.clear;
        let endpoint = allowed.then(|| Endpoint::bind(self.channel.socket()).ok()).flatten();
        let listening = endpoint.and_then(|endpoint| Some((endpoint.listen().ok()?, endpoint)));
        let Some(((port, token), endpoint)) = listening else {
            return self.channel.send(id, &Reply::NoRdma, 0);
        };
        self.channel.send(id, &Reply::Listening { port, token }, 0)?;
        self.rdma = Connection::accept(endpoint, Deadline::after(RDMA_TIMEOUT)).ok();
        Ok(())
    }

    fn send_pages(
        &mut self,
        server: &PeerServer,
        cache: &impl PageCache,
        id: RequestId,
        fetch: &Fetch,
    ) -> Result {
        let (context, began) = (server.context(), clock::now());
        if !peer::verify(&context.ticket_key(), &self.host, &fetch.ticket) {
            context.stats().count(Count::PeerRefusals);
            return Err(EACCES);
        }
        let wait_until = if began < self.stalled_until { began } else { began + PEER_WAIT };
        let mut cached = cache.gather(fetch, wait_until)?;
        if cached.stalled && wait_until > began {
            self.stalled_until = began + STALL;
        }
        let permit = (!cached.runs.is_empty()).then(|| server.permit());
        if let Some(Err(_)) = permit {
            cached = CachedPages::default();
        }
        let waited_ms = clock::now().since(began).min(PEER_WAIT).as_millis() as u16;
        let (CachedPages { runs, found, .. }, deadline) = (cached, Deadline::after(PEER_TIMEOUT));
        let reply = Reply::Pages { sent: found, waited_ms };
        // The pages are counted before the reader can have them, and look at the count.
        context.stats().add(Count::PeerPagesServed, found.count() as usize);
        self.records += u64::from(found.count()) + 2;
        let Some(key) = fetch.region else {
            self.channel.send(id, &reply, runs.iter().map(|(_, pages)| pages.len()).sum())?;
            return runs.iter().try_for_each(|(_, pages)| self.channel.socket().send_pages(pages));
        };
        let rdma = self.rdma.as_mut().ok_or(EPROTO)?;
        for (start, pages) in runs {
            rdma.write(pages, key, start as u64, deadline)?;
        }
        self.channel.send(id, &reply, 0)
    }
}

impl Drop for Inbound {
    fn drop(&mut self) {
        self.channel.socket().shut_down();
    }
}
