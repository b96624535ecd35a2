// SPDX-License-Identifier: GPL-2.0

//! Reading messages from a socket.

use core::ops::Range;
use kinfs_proto::Header;
use sys::errno::EPROTO;
use sys::memory::{self, Bytes};
use sys::prelude::*;
use sys::{pages::Pages, socket::Socket};

/// A connection's receiving end. It reads ahead as far as its buffer goes.
pub(crate) struct Inbox {
    pub(crate) socket: Arc<Socket>,
    buffer: Bytes,
    start: usize,
    end: usize,
}

impl Inbox {
    /// No message may be larger than `buffer`.
    pub(crate) fn new(socket: Arc<Socket>, buffer: Bytes) -> Self {
        Self { socket, buffer, start: 0, end: 0 }
    }

    /// Starts afresh on a new connection. Only the first needs memory, for `room` bytes.
    pub(super) fn renew(
        last: &mut Option<Self>,
        socket: Arc<Socket>,
        room: usize,
    ) -> Result<&mut Self> {
        let buffer = last.take().map_or_else(|| memory::zeroed(room), |last| Ok(last.buffer))?;
        Ok(last.insert(Self::new(socket, buffer)))
    }

    fn take(&mut self, len: usize) -> Result<&[u8]> {
        if len > self.buffer.len() {
            return Err(EPROTO);
        }
        if self.end - self.start < len {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        while self.end - self.start < len {
            self.end += self.socket.receive(self.buffer.get_mut(self.end..).ok_or(EPROTO)?)?;
        }
        self.start += len;
        self.buffer.get(self.start - len..self.start).ok_or(EPROTO)
    }

    /// The next message. Its payload must be taken before the one after it.
    pub(crate) fn message(&mut self) -> Result<(Header, &[u8])> {
        let bytes = self.take(Header::LEN)?.try_into().map_err(|_| EPROTO)?;
        let header = Header::parse(bytes).map_err(|_| EPROTO)?;
        Ok((header, self.take(header.body as usize)?))
    }

    /// Receives the next bytes of a payload into `range` of `pages`.
    pub(crate) fn payload(&mut self, pages: &Pages, range: Range<usize>) -> Result {
        if range.end > pages.len() {
            return Err(EPROTO);
        }
        let buffered = range.len().min(self.end - self.start);
        pages.store(range.start, self.take(buffered)?);
        self.socket.receive_pages(pages, range.start + buffered..range.end)
    }
}
