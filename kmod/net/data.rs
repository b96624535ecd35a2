// SPDX-License-Identifier: GPL-2.0

//! Carrying the messages of one I/O server. File contents go from the page cache to the socket without
//! a copy, and from the socket to the page cache with one.

use super::client::Client;
use super::connection::{Failure, Line, Protocol, Sent};
use super::dial::{Dialer, Endpoint};
use super::{inbox::Inbox, outage::Server};
use crate::{clock, heap::Heap, stats::Count};
use kinfs_client::ops::driver::Mount;
use kinfs_proto::{encode_frame, limits::MAX_SHORT_BODY};
use sys::{pages::Pages, prelude::*, socket::Socket};

/// No request is larger than this, with its header.
const MAX_REQUEST: usize = 160;

/// A request of which some has been sent.
struct Sending {
    request: kinfs_client::Outgoing<Heap, Pages>,
    frame: [u8; MAX_REQUEST],
    frame_len: usize,
    /// How many bytes of the frame and then the payload have left.
    sent: usize,
}

impl Sending {
    /// Sends the rest, and says whether it has all left.
    fn resume(&mut self, socket: &Socket) -> Result<bool> {
        let (job, payload) = (&self.request.job, self.request.job.payload());
        while self.sent < self.frame_len + payload {
            let count = match self.frame.get(self.sent..self.frame_len) {
                Some(rest @ [_, ..]) => socket.try_send(rest, self.request.more || payload > 0)?,
                _ => socket.try_send_pages(&job.pages, self.sent - self.frame_len..payload)?,
            };
            if count == 0 {
                return Ok(false);
            }
            self.sent += count;
        }
        Ok(true)
    }
}

pub(super) struct DataProtocol {
    client: Arc<Client>,
    share: u8,
    dialed: Option<Socket>,
    inbox: Inbox,
    sending: Option<Sending>,
    /// A reply whose payload is being received. The range of that shrinks as it comes.
    receiving: Option<kinfs_client::Incoming<Heap, Pages>>,
}

impl DataProtocol {
    /// `dialed` is the first socket, if there is one already.
    pub(super) fn new(client: Arc<Client>, share: u8, dialed: Option<Socket>) -> Result<Self> {
        let inbox = Inbox::new(MAX_SHORT_BODY)?;
        Ok(Self { client, share, dialed, inbox, sending: None, receiving: None })
    }

    /// Takes the next request, if there is one.
    fn next_request(&self, line: &Line) -> Result<Option<Sending>> {
        let next = self.client.update_data(|data| {
            let next = data.next_request(self.share);
            if !next.as_ref().is_some_and(|next| next.more) {
                line.sending();
            }
            next
        });
        let Some(request) = next else { return Ok(None) };
        let (mut frame, payload) = ([0; MAX_REQUEST], request.job.payload());
        let encoded = encode_frame(request.id, &request.job.request, payload, &mut frame);
        self.client.stats().add(Count::BytesWritten, payload);
        Ok(Some(Sending { request, frame, frame_len: encoded.map_err(|_| E2BIG)?, sent: 0 }))
    }
}

impl Protocol for DataProtocol {
    fn dialer(&self) -> &Dialer {
        &self.client.dialer
    }

    fn endpoint(&self) -> &Endpoint {
        &self.client.servers.data
    }

    fn shard(&self) -> u8 {
        self.share
    }

    fn take_dialed(&mut self) -> Option<Socket> {
        self.dialed.take()
    }

    fn is_wanted(&self) -> bool {
        true
    }

    fn connected(&mut self) -> Result {
        self.client.update_data(|data| data.connected(self.share));
        Ok(())
    }

    fn is_established(&self) -> bool {
        true
    }

    fn send(&mut self, socket: &Socket, line: &Line) -> Result<Sent> {
        if self.sending.is_none() && line.is_due() {
            self.sending = self.next_request(line)?;
        }
        if let Some(sending) = &mut self.sending {
            if !sending.resume(socket)? {
                return Ok(Sent::Blocked);
            }
            self.sending = None;
        }
        Ok(if line.is_due() { Sent::Some } else { Sent::All })
    }

    fn receive(&mut self, socket: &Socket) -> core::result::Result<bool, Failure> {
        let (client, share) = (&*self.client, self.share);
        let reply = match &mut self.receiving {
            Some(reply) => reply,
            none => {
                let message = self.inbox.try_message(socket).map_err(Failure::of_inbox)?;
                let Some((header, body)) = message else { return Ok(false) };
                none.insert(client.update_data(|data| data.begin_reply(share, header, body))?)
            }
        };
        while !reply.payload.is_empty() {
            match self.inbox.try_payload(socket, &reply.job.pages, reply.payload.clone())? {
                0 => return Ok(false),
                count => {
                    reply.payload.start += count;
                    client.stats().add(Count::BytesRead, count);
                }
            }
        }
        reply.job.pages.zero(reply.zeros.clone());
        let (ended, read) =
            (client.update_data(|data| data.end_reply(share, reply, client)), reply.job.reads());
        // This unlocks the pages of a read, which takes too long for the lock.
        self.receiving = None;
        if read {
            client.read_ended();
        }
        Ok(ended.map(|()| true)?)
    }

    fn disconnected(&mut self, _: Failure) -> bool {
        (self.sending, self.receiving) = (None, None);
        self.inbox.clear();
        self.client.update_data(|data| data.disconnected(self.share));
        release_pages(&self.client);
        false
    }
}

/// While an I/O server is out of reach, ends the I/O for which the kernel would wait without limit.
pub(super) fn release_pages(client: &Client) {
    if client.outages.since(Server::Data).is_some() {
        let timed_out = client.outages.has_timed_out(Server::Data);
        client.update_data(|data| data.release_pages(timed_out, clock::now()));
    }
}
