//! One mount's connection: messages to the engine, and its outbox to the socket.

use super::host_budget::{ConnectionBudget, HostBudget};
use super::{outbox::Outbox, Event};
use crate::limits::MAX_READ_BURST;
use kinfs_auth::stream::{malformed, read_body, read_header};
use kinfs_mds::{ConnId, Host, Input};
use kinfs_proto::limits::MAX_BODY;
use kinfs_proto::{ClientId, Header, Malformed, RequestId};
use std::{future::Future, io, sync::Arc, time::Duration};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc::Sender;

/// How long a connection that the engine has closed may take to send its last replies.
const LINGER: Duration = Duration::from_secs(2);

pub struct Connection {
    conn: ConnId,
    budget: ConnectionBudget,
    outbox: Arc<Outbox>,
    events: Sender<Event>,
}

impl Connection {
    pub fn new(conn: ConnId, host_budget: Arc<HostBudget>, events: Sender<Event>) -> Self {
        let budget = ConnectionBudget::new(&host_budget);
        Self { conn, budget, outbox: Arc::new(Outbox::new(host_budget)), events }
    }

    /// Carries messages both ways, until the connection ends or the right to it is `lost`.
    pub async fn carry(
        self,
        stream: impl AsyncRead + AsyncWrite,
        client: ClientId,
        host: Option<Host>,
        lost: impl Future<Output = io::Error>,
    ) -> io::Result<()> {
        let ((reader, writer), conn) = (tokio::io::split(stream), self.conn);
        let opened = Event::Opened { conn, client, host, outbox: self.outbox.clone() };
        self.events.send(opened).await.ok();
        let overdue = async {
            self.outbox.closed().await;
            tokio::time::sleep(LINGER).await;
        };
        let ended = tokio::select! {
            // In any other order, a flood would use up the task's time before its end is noticed.
            biased;
            lost = lost => Err(lost),
            () = overdue => Ok(()),
            sent = self.send(writer) => sent,
            received = self.receive(reader) => received,
        };
        self.events.send(Event::Input(Input::Disconnected { conn })).await.ok();
        ended
    }

    async fn receive(&self, mut reader: impl AsyncRead + Unpin) -> io::Result<()> {
        let Self { conn, ref budget, ref outbox, ref events } = *self;
        loop {
            for _ in 0..MAX_READ_BURST {
                let header = read_header(&mut reader, MAX_BODY).await?;
                let Header { id, payload: 0, .. } = header else {
                    return Err(malformed(Malformed));
                };
                // Only requests wait: a mount that is attaching reads nothing until it has sent its log.
                if id != RequestId::NONE {
                    outbox.room().await;
                }
                // While the engine is behind, this waits and the socket is not read.
                let charge = budget.charge(header.body).await?;
                let body = read_body(&mut reader, header).await?;
                if events.send(Event::Message { conn, id, body, charge }).await.is_err() {
                    return Ok(());
                }
            }
            tokio::task::yield_now().await;
        }
    }

    async fn send(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        while let Some(bytes) = self.outbox.take().await {
            writer.write_all(&bytes).await?;
            writer.flush().await?;
            self.outbox.sent(bytes.len());
        }
        Ok(())
    }
}
