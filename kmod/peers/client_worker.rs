// SPDX-License-Identifier: GPL-2.0

//! The work item of one slot of the peer client.

use super::client::{Next, PeerClient, AVOID_SLOW, AVOID_UNREACHABLE};
use super::outbound::Outbound;
use crate::stats::Count;
use core::time::Duration;
use kinfs_proto::peer::{PageSet, Peer};
use kinfs_proto::{limits::PEER_IDLE, ClientId};
use sys::{clock::Deadline, errno::ETIMEDOUT, prelude::*, work::Work};

/// How often an idle RDMA connection is looked at. The removal of its device waits for its end.
const RDMA_CHECK: Duration = Duration::from_secs(1);

/// A connection that has no request in flight.
struct Idle {
    connection: Outbound,
    /// When to end the connection, which is before the peer would.
    until: Deadline,
}

/// A peer with which RDMA has been tried in vain, and until when it is not tried again.
struct TcpOnly {
    client: ClientId,
    until: Deadline,
}

pub(super) struct ClientWorker {
    client: Arc<PeerClient>,
    slot: usize,
    work: Work,
    idle: Option<Idle>,
    tcp_only: Option<TcpOnly>,
}

impl ClientWorker {
    pub(super) fn new(client: Arc<PeerClient>, slot: usize) -> Result<Self> {
        let work = client.work(slot).ok_or(EINVAL)?;
        Ok(Self { client, slot, work, idle: None, tcp_only: None })
    }

    pub(super) fn work(&self) -> Work {
        self.work.clone()
    }

    /// Takes the slot's reads to its peer, until there are none or the connection ends.
    pub(super) fn run(&mut self) {
        let Some(Idle { mut connection, mut until }) = self.idle.take().or_else(|| self.connect())
        else {
            return;
        };
        while !until.has_passed() && !connection.rdma_has_failed() {
            match self.client.next(self.slot, connection.peer()) {
                Next::Ask(read) => {
                    match connection.ask(read).and_then(|()| self.transfer(&mut connection)) {
                        Ok(()) => until = Deadline::after(PEER_IDLE / 2),
                        Err(error) => return self.disconnect(connection, Err(error)),
                    }
                }
                Next::Idle => {
                    self.work.queue_after(if connection.uses_rdma() {
                        RDMA_CHECK
                    } else {
                        until.left()
                    });
                    self.idle = Some(Idle { connection, until });
                    return;
                }
                Next::Disconnect => break,
            }
        }
        self.disconnect(connection, Ok(()));
    }

    /// Connects to the slot's peer, if the slot needs that.
    fn connect(&mut self) -> Option<Idle> {
        let peer = self.client.wanted_peer(self.slot)?;
        let mut connection = match Outbound::connect(self.client.context(), peer) {
            Ok(connection) => connection,
            Err(error) => {
                self.client.avoid(&peer, error, AVOID_UNREACHABLE);
                self.client.release(self.slot);
                return None;
            }
        };
        if let Err(error) = self.set_up(&peer, &mut connection) {
            self.disconnect(connection, Err(error));
            return None;
        }
        Some(Idle { connection, until: Deadline::after(PEER_IDLE / 2) })
    }

    fn set_up(&mut self, peer: &Peer, connection: &mut Outbound) -> Result {
        self.client.connected(self.slot, peer, connection.socket())?;
        self.client.context().stats().count(Count::PeerConnections);
        if !self.client.context().uses_rdma() {
            return Ok(());
        }
        let tcp_only = self.tcp_only.as_ref().filter(|it| it.client == peer.client);
        if tcp_only.is_none_or(|it| it.until.has_passed()) && !connection.try_rdma()? {
            self.avoid_rdma(peer);
        }
        if !connection.uses_rdma() {
            self.client.context().stats().count(Count::PeerRdmaFallbacks);
        }
        Ok(())
    }

    fn avoid_rdma(&mut self, peer: &Peer) {
        self.tcp_only = Some(TcpOnly { client: peer.client, until: Deadline::after(AVOID_SLOW) });
    }

    /// Keeps `connection` full of requests, until all are answered.
    fn transfer(&self, connection: &mut Outbound) -> Result {
        while !connection.is_idle() {
            while let Some(read) =
                connection.has_room().then(|| self.client.pop(self.slot)).flatten()
            {
                connection.ask(read)?;
            }
            let (read, sent) = connection.receive()?;
            if connection.uses_rdma() {
                self.client.context().stats().add(Count::PeerPagesRdma, sent.count() as usize);
            }
            self.client.answered(read, &sent);
            connection.check_speed()?;
        }
        Ok(())
    }

    /// Ends `connection`, and sends its reads on. The `result` decides whether the peer is avoided.
    fn disconnect(&mut self, mut connection: Outbound, result: Result) {
        let peer = *connection.peer();
        connection.close();
        match result {
            Ok(()) => {}
            Err(_) if connection.uses_rdma() && !connection.has_answered() => {
                self.avoid_rdma(&peer)
            }
            Err(error) if error == ETIMEDOUT || !connection.has_answered() => {
                let span = if error == ETIMEDOUT { AVOID_SLOW } else { AVOID_UNREACHABLE };
                self.client.avoid(&peer, error, span);
                while let Some(read) = connection.take_back() {
                    self.client.answered(read, &PageSet::default());
                }
                return self.client.release(self.slot);
            }
            // The peer may just have needed the slot for another reader.
            Err(_) => {}
        }
        while let Some(read) = connection.take_back() {
            self.client.pass_on(read);
        }
        self.client.disconnected(self.slot, &peer);
        self.work.queue();
    }
}
