//! The server's end of the connections that carry commands.

use super::protocol::{IOD, MDS, TIMEOUT};
use super::Responder;
use crate::config::RoleSet;
use crate::net::listen::{self, RETRY_ACCEPT};
use anyhow::Result;
use kinfs_proto::limits::MAX_TEXT;
use std::{path::Path, sync::Arc};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::{net::UnixListener, time::timeout};

/// Makes the socket for commands in `dir`.
pub fn bind(dir: &Path, roles: RoleSet) -> Result<UnixListener> {
    listen::unix(dir, if roles == RoleSet::Iod { IOD } else { MDS })
}

pub async fn serve(listener: UnixListener, responder: Arc<Responder>) {
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                let responder = responder.clone();
                tokio::spawn(async move { answer_one(stream, &responder).await });
            }
            Err(_) => tokio::time::sleep(RETRY_ACCEPT).await,
        }
    }
}

pub async fn answer_one(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    responder: &Responder,
) -> Result<()> {
    let mut line = String::new();
    timeout(TIMEOUT, BufReader::new((&mut stream).take(MAX_TEXT)).read_line(&mut line)).await??;
    let answer = responder.answer(&line).await.map_err(|error| format!("{error:#}"));
    let answer = serde_json::to_vec(&answer)?;
    timeout(TIMEOUT, stream.write_all(&answer)).await??;
    Ok(timeout(TIMEOUT, stream.shutdown()).await??)
}
