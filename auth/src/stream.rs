//! Frames on an asynchronous stream, and the socket options that both ends use.

use kinfs_proto::limits::{MAX_BODY, MAX_SHORT_BODY};
use kinfs_proto::{to_frame, Header, Malformed, RequestId, Wire};
use rustix::net::sockopt;
use std::{io, os::fd::AsFd, time::Duration};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

const KEEP_ALIVE_IDLE: Duration = Duration::from_secs(10);
const KEEP_ALIVE_INTERVAL: Duration = Duration::from_secs(5);
/// Within this time, TCP sends again at least every 4 s. So a host that has restarted is noticed
/// that soon, whether by its reset or by this limit.
const USER_TIMEOUT_MS: u32 = 10_000;

/// Sends small messages at once, and breaks the connection when the peer's host stops answering.
pub fn tune(socket: impl AsFd) -> io::Result<()> {
    sockopt::set_tcp_nodelay(&socket, true)?;
    sockopt::set_socket_keepalive(&socket, true)?;
    sockopt::set_tcp_keepidle(&socket, KEEP_ALIVE_IDLE)?;
    sockopt::set_tcp_keepintvl(&socket, KEEP_ALIVE_INTERVAL)?;
    Ok(sockopt::set_tcp_user_timeout(&socket, USER_TIMEOUT_MS)?)
}

/// The error for a peer that breaks the protocol.
pub fn malformed(error: Malformed) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

/// Reads a header, whose message may have up to `most` bytes.
pub async fn read_header(stream: &mut (impl AsyncRead + Unpin), most: usize) -> io::Result<Header> {
    let mut head = [0; Header::LEN];
    stream.read_exact(&mut head).await?;
    let header = Header::parse(&head).ok().filter(|header| header.body as usize <= most);
    header.ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "a message is too large"))
}

/// Reads the message that follows `header`. The payload is left in the stream.
pub async fn read_body(
    stream: &mut (impl AsyncRead + Unpin),
    header: Header,
) -> io::Result<Vec<u8>> {
    let mut body = vec![0; header.body as usize];
    stream.read_exact(&mut body).await.map(|_| body)
}

/// Reads a header and its message. The payload is left in the stream.
pub async fn read_frame(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<(Header, Vec<u8>)> {
    let header = read_header(stream, MAX_BODY).await?;
    Ok((header, read_body(stream, header).await?))
}

/// Reads a message that must have no payload.
pub async fn read_message(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<(RequestId, Vec<u8>)> {
    read_bare(stream, MAX_BODY).await
}

/// Like [`read_message`], for a message of at most [`MAX_SHORT_BODY`] bytes.
pub async fn read_short_message(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<(RequestId, Vec<u8>)> {
    read_bare(stream, MAX_SHORT_BODY).await
}

async fn read_bare(
    stream: &mut (impl AsyncRead + Unpin),
    most: usize,
) -> io::Result<(RequestId, Vec<u8>)> {
    match read_header(stream, most).await? {
        header @ Header { payload: 0, id, .. } => Ok((id, read_body(stream, header).await?)),
        _ => Err(malformed(Malformed)),
    }
}

/// Sends a message that has no payload.
pub async fn write_message<'a>(
    stream: &mut (impl AsyncWrite + Unpin),
    id: RequestId,
    message: &impl Wire<'a>,
) -> io::Result<()> {
    stream.write_all(&to_frame(id, message, 0).map_err(malformed)?).await?;
    stream.flush().await
}
