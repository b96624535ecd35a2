//! An authenticated connection, and the buffers that each use of it wants.

use super::meter::Metered;
use std::{io, os::fd::AsFd};
use tokio::{io::BufReader, net::TcpStream};
use tokio_rustls::server::TlsStream;

/// The least that a `BufReader` takes. Every read bypasses a buffer of this size.
pub const UNBUFFERED: usize = 1;
/// rustls asks a socket for 4 KiB at a time, which is too little for file contents.
const TLS_READ_BUFFER: usize = 128 << 10;
/// How much is encrypted for one write.
const TLS_WRITE_BUFFER: usize = 272 << 10;
/// This buffer is enough for several requests. Larger payloads bypass it.
const CLEAR_READ_BUFFER: usize = 8 << 10;

/// An authenticated connection.
pub type Tls = TlsStream<Metered>;

/// Prepares a connection for file contents that travel unencrypted.
pub fn data_stream_clear(tls: Tls) -> BufReader<TcpStream> {
    BufReader::with_capacity(CLEAR_READ_BUFFER, tls.into_inner().0.socket.into_inner())
}

/// Prepares a connection for file contents that travel in TLS.
pub fn data_stream_tls(mut tls: Tls) -> io::Result<Tls> {
    move_to_runtime(&mut tls, TLS_READ_BUFFER)?;
    tls.get_mut().1.set_buffer_limit(Some(TLS_WRITE_BUFFER));
    Ok(tls)
}

/// Moves a connection that is still unbuffered to the caller's runtime, with a read buffer.
pub fn move_to_runtime(tls: &mut Tls, buffer: usize) -> io::Result<()> {
    // A TLS stream cannot be rebuilt from its parts, so the socket is swapped for a duplicate.
    let socket = &mut tls.get_mut().0.socket;
    let duplicate = socket.get_ref().as_fd().try_clone_to_owned()?;
    *socket = BufReader::with_capacity(buffer, TcpStream::from_std(duplicate.into())?);
    Ok(())
}
