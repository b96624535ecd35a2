//! One mount's connection: messages to the engine, and its outbox to the socket.

use super::host_budget::{Allowance, Share};
use super::{outbox::Outbox, Event};
use crate::net::accept::{reseat, Tls, UNBUFFERED};
use crate::net::admission::Seat;
use kinfs_auth::stream::{malformed, read_body, read_header};
use kinfs_mds::{ConnId, Host, Input};
use kinfs_proto::limits::{MAX_BODY, MAX_READ_BURST};
use kinfs_proto::{ClientId, Header, Malformed, RequestId};
use std::{future::Future, io, sync::Arc, time::Duration};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc::Sender;

/// How long a connection that the engine has closed may take to send its last replies.
const LINGER: Duration = Duration::from_secs(2);

pub async fn serve(
    mut tls: Tls,
    (seat, share): (Seat, Arc<Share>),
    conn: ConnId,
    client: ClientId,
    host: Host,
    events: Sender<Event>,
) -> io::Result<()> {
    reseat(&mut tls, UNBUFFERED)?;
    carry(tls, (seat.lost(), share), (conn, client, Some(host)), events).await
}

/// Carries messages both ways, until the connection ends or the right to it is `lost`.
pub async fn carry(
    stream: impl AsyncRead + AsyncWrite,
    (lost, share): (impl Future<Output = io::Error>, Arc<Share>),
    (conn, client, host): (ConnId, ClientId, Option<Host>),
    events: Sender<Event>,
) -> io::Result<()> {
    let (reader, writer) = tokio::io::split(stream);
    let (allowance, outbox) = (Allowance::new(&share), Arc::new(Outbox::new(share)));
    events.send(Event::Opened { conn, client, host, outbox: outbox.clone() }).await.ok();
    let overdue = async {
        outbox.closed().await;
        tokio::time::sleep(LINGER).await;
    };
    let ended = tokio::select! {
        // In this order, or a flood would use up each turn before its end is noticed.
        biased;
        lost = lost => Err(lost),
        () = overdue => Ok(()),
        sent = send(writer, &outbox) => sent,
        received = receive(reader, conn, &allowance, &outbox, &events) => received,
    };
    events.send(Event::Input(Input::Disconnected { conn })).await.ok();
    ended
}

async fn receive(
    mut reader: impl AsyncRead + Unpin,
    conn: ConnId,
    allowance: &Allowance,
    outbox: &Outbox,
    events: &Sender<Event>,
) -> io::Result<()> {
    loop {
        for _ in 0..MAX_READ_BURST {
            let header = read_header(&mut reader, MAX_BODY).await?;
            let Header { id, payload: 0, .. } = header else { return Err(malformed(Malformed)) };
            // Only requests wait: a mount that is attaching reads nothing until it has sent its log.
            if id != RequestId::NONE {
                outbox.room().await;
            }
            // While the engine is behind, these wait and the socket is not read.
            let charge = allowance.charge(header.body).await?;
            let body = read_body(&mut reader, header).await?;
            if events.send(Event::Message { conn, id, body, charge }).await.is_err() {
                return Ok(());
            }
        }
        tokio::task::yield_now().await;
    }
}

async fn send(mut writer: impl AsyncWrite + Unpin, outbox: &Outbox) -> io::Result<()> {
    while let Some(bytes) = outbox.take().await {
        writer.write_all(&bytes).await?;
        writer.flush().await?;
        outbox.sent(bytes.len());
    }
    Ok(())
}
