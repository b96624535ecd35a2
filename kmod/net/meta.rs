// SPDX-License-Identifier: GPL-2.0

//! Carrying the messages of one metadata server.

use super::client::Client;
use super::connection::{Failure, Line, Protocol, Sent};
use super::dial::{Dialer, Endpoint};
use super::inbox::Inbox;
use crate::heap::Heap;
use kinfs_client::ops::driver::Mount;
use kinfs_client::{ConnectionId, Disconnect, SendBuffer};
use kinfs_proto::{limits::MAX_BODY, Error as Refusal, Rank};
use sys::{prelude::*, socket::Socket};

/// The memory of a rank that has been connected to. It is kept, so that reconnecting needs none.
struct Buffers {
    inbox: Inbox,
    outbox: SendBuffer<Heap>,
    /// How many bytes of the outbox have left.
    sent: usize,
}

pub(super) struct MetaProtocol {
    client: Arc<Client>,
    rank: Rank,
    buffers: Option<Buffers>,
    connection: Option<ConnectionId>,
    /// Whether the server has answered `Attach`, which is the first thing that it answers.
    attached: bool,
}

impl MetaProtocol {
    pub(super) fn new(client: Arc<Client>, rank: Rank) -> Self {
        Self { client, rank, buffers: None, connection: None, attached: false }
    }
}

impl Protocol for MetaProtocol {
    fn dialer(&self) -> &Dialer {
        &self.client.dialer
    }

    fn endpoint(&self) -> &Endpoint {
        &self.client.servers.meta
    }

    fn shard(&self) -> u8 {
        self.rank.number()
    }

    fn take_dialed(&mut self) -> Option<Socket> {
        let dialed =
            self.client.update_meta(|meta| meta.dialed.take_if(|(to, _)| *to == self.rank));
        dialed.map(|(_, socket)| socket)
    }

    fn is_wanted(&self) -> bool {
        self.client.peek_client(|client| client.session().is_some() && client.wants(self.rank))
    }

    fn connected(&mut self) -> Result {
        if self.buffers.is_none() {
            let (inbox, outbox) = (Inbox::new(MAX_BODY)?, SendBuffer::new().map_err(|_| ENOMEM)?);
            self.buffers = Some(Buffers { inbox, outbox, sent: 0 });
        }
        let connection = self.client.update_client(|client| client.connected(self.rank));
        self.connection = Some(connection.map_err(|_| ENOMEM)?);
        Ok(())
    }

    fn is_established(&self) -> bool {
        self.attached
    }

    fn send(&mut self, socket: &Socket, line: &Line) -> Result<Sent> {
        let (client, connection) = (&*self.client, self.connection.ok_or(EIO)?);
        let Buffers { outbox, sent, .. } = self.buffers.as_mut().ok_or(EIO)?;
        if *sent == outbox.bytes().len() {
            if !line.is_due() {
                return Ok(Sent::All);
            }
            client.update_client(|meta| {
                line.sending();
                meta.send(connection, outbox, client);
            });
            *sent = 0;
        }
        while let Some(rest @ [_, ..]) = outbox.bytes().get(*sent..) {
            match socket.try_send(rest, false)? {
                0 => return Ok(Sent::Blocked),
                count => *sent += count,
            }
        }
        Ok(if line.is_due() { Sent::Some } else { Sent::All })
    }

    fn receive(&mut self, socket: &Socket) -> core::result::Result<bool, Failure> {
        let (client, connection) = (&*self.client, self.connection.ok_or(EIO)?);
        let inbox = &mut self.buffers.as_mut().ok_or(EIO)?.inbox;
        let Some((header, body)) = inbox.try_message(socket).map_err(Failure::of_inbox)? else {
            return Ok(false);
        };
        let taken_in = client.update_client(|meta| meta.receive(connection, header, body, client));
        taken_in.map_err(Failure::Client)?;
        self.attached = true;
        Ok(true)
    }

    fn disconnected(&mut self, failure: Failure) -> bool {
        let client = &*self.client;
        if let Some(Buffers { inbox, outbox, sent }) = &mut self.buffers {
            inbox.clear();
            outbox.clear();
            *sent = 0;
        }
        if let Failure::Client(Disconnect::Refused(Refusal::Io | Refusal::NoSpace)) = failure {
            client.outages.set_failed(self.rank, true);
            client.wake_all();
        }
        self.attached = false;
        client.update_meta(|meta| {
            if let Some(connection) = self.connection.take() {
                meta.client.disconnected(connection, client);
            }
            meta.failure = meta.client.session().is_none().then_some(failure);
            meta.failure.is_some()
        })
    }
}
