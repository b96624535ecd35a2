//! One mount's connection: messages to the engine, and its outbox to the socket.

use super::{outbox::Outbox, Event};
use crate::accept::{reseat, Tls, UNBUFFERED};
use kinfs_auth::stream::read_message;
use kinfs_mds::{ConnId, Host, Input};
use kinfs_proto::ClientId;
use std::{io, sync::Arc, time::Duration};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc::Sender;

/// How long a connection that the engine has closed may take to send its last replies.
const LINGER: Duration = Duration::from_secs(2);

pub async fn serve(
    mut tls: Tls,
    conn: ConnId,
    client: ClientId,
    host: Host,
    events: Sender<Event>,
) -> io::Result<()> {
    reseat(&mut tls, UNBUFFERED)?;
    let (reader, writer) = tokio::io::split(tls);
    let outbox = Arc::new(Outbox::default());
    events.send(Event::Opened { conn, client, host, outbox: outbox.clone() }).await.ok();
    let overdue = async {
        outbox.closed().await;
        tokio::time::sleep(LINGER).await;
    };
    let ended = tokio::select! {
        biased;
        sent = send(writer, &outbox) => sent,
        received = receive(reader, conn, &events) => received,
        () = overdue => Ok(()),
    };
    events.send(Event::Input(Input::Disconnected { conn })).await.ok();
    ended
}

async fn receive(
    mut reader: impl AsyncRead + Unpin,
    conn: ConnId,
    events: &Sender<Event>,
) -> io::Result<()> {
    loop {
        let (id, body) = read_message(&mut reader).await?;
        // While the engine is behind, this waits and the socket is not read.
        if events.send(Event::Input(Input::Message { conn, id, body })).await.is_err() {
            return Ok(());
        }
    }
}

async fn send(mut writer: impl AsyncWrite + Unpin, outbox: &Outbox) -> io::Result<()> {
    while let Some(bytes) = outbox.take().await {
        writer.write_all(&bytes).await?;
        writer.flush().await?;
    }
    Ok(())
}
