//! Ends a connection before its TLS keys have been used for too many records.
//!
//! rustls would change keys, which the kernel at the other end cannot follow. A client takes the end
//! like any other break: it connects again, and loses nothing.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{ready, Context, Poll};
use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::TcpStream;

/// A record's type, version and length.
const HEAD: usize = 5;

/// Finds the records in one direction.
#[derive(Default)]
struct Records {
    count: u64,
    head: [u8; HEAD],
    filled: usize,
    /// The bytes that are still to come of the present record.
    rest: usize,
}

impl Records {
    fn pass(&mut self, mut bytes: &[u8]) {
        loop {
            let skipped = self.rest.min(bytes.len());
            self.rest -= skipped;
            let Some((&byte, later)) = bytes[skipped..].split_first() else { return };
            (self.head[self.filled], bytes) = (byte, later);
            self.filled = (self.filled + 1) % HEAD;
            if let (0, [.., high, low]) = (self.filled, self.head) {
                (self.count, self.rest) = (self.count + 1, u16::from_be_bytes([high, low]).into());
            }
        }
    }
}

/// The socket beneath TLS.
pub struct Metered {
    pub socket: BufReader<TcpStream>,
    limit: u64,
    received: Records,
    sent: Records,
}

impl Metered {
    pub fn new(socket: BufReader<TcpStream>, limit: u64) -> Self {
        Self { socket, limit, received: Records::default(), sent: Records::default() }
    }

    /// Lifts the limit, for a connection with rustls at both ends, which must not break.
    pub fn lift_limit(&mut self) {
        self.limit = u64::MAX;
    }

    fn check(&self) -> io::Result<()> {
        if self.received.count.max(self.sent.count) < self.limit {
            return Ok(());
        }
        Err(io::Error::new(ErrorKind::ConnectionAborted, "it is time for new TLS keys"))
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check()?;
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        self.received.pass(&buffer.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.check()?;
        let written = ready!(Pin::new(&mut self.socket).poll_write_vectored(context, slices))?;
        let mut left = written;
        for slice in slices {
            let len = left.min(slice.len());
            self.sent.pass(&slice[..len]);
            left -= len;
        }
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_counted_however_the_stream_is_cut() {
        let record =
            |len: u16| [&[23, 3, 3], &len.to_be_bytes()[..], &vec![23; len.into()]].concat();
        let stream = [0, 1, 300, 0, 17].map(record).concat();
        for piece in 1..=stream.len() {
            let mut records = Records::default();
            stream.chunks(piece).for_each(|bytes| records.pass(bytes));
            assert_eq!((records.count, records.filled, records.rest), (5, 0, 0), "{piece}");
        }
    }
}
