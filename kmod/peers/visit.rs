// SPDX-License-Identifier: GPL-2.0

//! Answering one reader.

use super::{lenders::Arrival, loan::Loan, send, RDMA_TIMEOUT};
use crate::clock;
use crate::net::Inbox;
use crate::vfs::stats::Count;
use crate::SuperBlock;
use core::time::Duration;
use kinfs_proto::limits::{MAX_SHORT_BODY, MAX_TLS_RECORDS, PEER_IDLE, PEER_TIMEOUT, PEER_WAIT};
use kinfs_proto::peer::{self, Fetch, Reply, Request};
use kinfs_proto::{decode, Instant, RequestId};
use sys::clock::Deadline;
use sys::prelude::*;
use sys::rdma::{Connection, Endpoint};
use sys::{errno::EPROTO, memory};

/// After a read of this host has kept a reader waiting in vain, that one waits for none this long.
const STALL: Duration = Duration::from_secs(30);

/// One reader's connection.
pub(super) struct Visit<'a> {
    sb: &'a SuperBlock,
    seat: usize,
    reader: Arrival,
    rdma: Option<Connection>,
    stalled_until: Instant,
    /// No fewer than the TLS records that have gone either way.
    records: u64,
}

impl<'a> Visit<'a> {
    /// Answers the `reader` at `seat` until its connection ends.
    pub(super) fn run(sb: &'a SuperBlock, seat: usize, reader: Arrival) {
        let mut visit =
            Self { sb, seat, reader, rdma: None, stalled_until: Instant(0), records: 0 };
        // However it ends, the reader goes elsewhere.
        let _ = visit.serve();
        visit.reader.socket.shut_down();
    }

    fn serve(&mut self) -> Result {
        let lenders = &self.sb.mount().peers.lenders;
        let mut inbox = Inbox::new(self.reader.socket.clone(), memory::zeroed(MAX_SHORT_BODY)?);
        let mut first = true;
        // The reader then connects again, with a new key.
        while self.reader.clear || self.records < MAX_TLS_RECORDS {
            // It has time to ask before its place can go to the next to arrive.
            lenders.set_idle(
                self.seat,
                Some(clock::now() + if first { PEER_TIMEOUT } else { Duration::ZERO }),
            );
            inbox.socket.set_deadline(Some(Deadline::after(PEER_IDLE)));
            let (header, body) = inbox.message()?;
            lenders.set_idle(self.seat, None);
            match (decode(body), header.payload) {
                (Ok(Request::Fetch { fetch }), 0) => self.lend(header.id, &fetch)?,
                (Ok(Request::Rdma), 0) if first => self.offer_rdma(header.id)?,
                _ => return Err(EPROTO),
            }
            first = false;
        }
        Ok(())
    }

    fn reply(&self, id: RequestId, reply: Reply, payload: usize) -> Result {
        self.reader.socket.set_deadline(Some(Deadline::after(PEER_TIMEOUT)));
        send(&self.reader.socket, id, &reply, payload)
    }

    fn offer_rdma(&mut self, id: RequestId) -> Result {
        let allowed = self.sb.mount().peers.rdma && self.reader.clear;
        let endpoint = allowed.then(|| Endpoint::bind(&self.reader.socket).ok()).flatten();
        let listening = endpoint.and_then(|endpoint| Some((endpoint.listen().ok()?, endpoint)));
        let Some(((port, token), endpoint)) = listening else {
            return self.reply(id, Reply::NoRdma, 0);
        };
        self.reply(id, Reply::Listening { port, token }, 0)?;
        self.rdma = Connection::accept(endpoint, Deadline::after(RDMA_TIMEOUT)).ok();
        Ok(())
    }

    fn lend(&mut self, id: RequestId, fetch: &Fetch) -> Result {
        let (mount, began) = (self.sb.mount(), clock::now());
        let key = mount.meta().peek(|cache| cache.peers.serving_key(mount.peers.key));
        if !peer::verify(&key, &self.reader.host, &fetch.ticket) {
            mount.stats().count(Count::PeerRefusals);
            return Err(EACCES);
        }
        let wait_until = if began < self.stalled_until { began } else { began + PEER_WAIT };
        let mut loan = Loan::gather(self.sb, fetch, wait_until)?;
        if loan.stalled && wait_until > began {
            self.stalled_until = began + STALL;
        }
        let turn = (!loan.runs.is_empty()).then(|| mount.peers.lenders.turn());
        if let Some(Err(_)) = turn {
            loan = Loan::default();
        }
        let waited_ms = clock::now().since(began).min(PEER_WAIT).as_millis() as u16;
        let (Loan { runs, sent, .. }, deadline) = (loan, Deadline::after(PEER_TIMEOUT));
        let reply = Reply::Pages { sent, waited_ms };
        // Before the reader can have them, and look at the count.
        mount.stats().add(Count::PeerPagesServed, sent.count() as usize);
        self.records += u64::from(sent.count()) + 2;
        let Some(key) = fetch.region else {
            self.reply(id, reply, runs.iter().map(|(_, pages)| pages.len()).sum())?;
            return runs.iter().try_for_each(|(_, pages)| self.reader.socket.send_pages(pages));
        };
        let rdma = self.rdma.as_mut().ok_or(EPROTO)?;
        for (start, pages) in runs {
            rdma.write(pages, (key, start as u64), deadline)?;
        }
        self.reply(id, reply, 0)
    }
}
