// SPDX-License-Identifier: GPL-2.0

//! Reading messages from a socket, without waiting for it.

use core::ops::Range;
use kinfs_proto::Header;
use sys::errno::EPROTO;
use sys::memory::{self, Bytes};
use sys::prelude::*;
use sys::{pages::Pages, socket::Socket};

/// A connection's receiving end. It reads ahead as far as its buffer goes.
pub(crate) struct Inbox {
    buffer: Bytes,
    /// The bytes that have been received and not taken.
    start: usize,
    end: usize,
}

impl Inbox {
    /// An inbox for messages of up to `room` bytes.
    pub(crate) fn new(room: usize) -> Result<Self> {
        Ok(Self { buffer: memory::zeroed(Header::LEN + room)?, start: 0, end: 0 })
    }

    /// Drops what is left of a connection.
    pub(crate) fn clear(&mut self) {
        (self.start, self.end) = (0, 0);
    }

    /// The next `len` bytes, if that many have arrived.
    fn peek(&mut self, socket: &Socket, len: usize) -> Result<Option<&[u8]>> {
        if self.start == self.end || self.start + len > self.buffer.len() {
            self.buffer.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        while self.end - self.start < len {
            let room = self.buffer.get_mut(self.end..).filter(|room| !room.is_empty());
            match socket.try_receive(room.ok_or(EPROTO)?)? {
                0 => return Ok(None),
                count => self.end += count,
            }
        }
        Ok(self.buffer.get(self.start..self.start + len))
    }

    /// The next message, if all of it has arrived. Its payload must be taken before the one after it.
    /// Bytes that are no frame give `EPROTO`.
    pub(crate) fn try_message(&mut self, socket: &Socket) -> Result<Option<(Header, &[u8])>> {
        let Some(bytes) = self.peek(socket, Header::LEN)? else { return Ok(None) };
        let header = bytes.first_chunk().and_then(|it| Header::parse(it).ok()).ok_or(EPROTO)?;
        let len = Header::LEN + header.body as usize;
        if len > self.buffer.len() {
            return Err(EPROTO);
        } else if self.peek(socket, len)?.is_none() {
            return Ok(None);
        }
        self.start += len;
        let body = self.buffer.get(self.start - header.body as usize..self.start);
        Ok(body.map(|body| (header, body)))
    }

    /// Receives the next bytes of a payload into the start of `range` of `pages`, and returns how many.
    pub(crate) fn try_payload(
        &mut self,
        socket: &Socket,
        pages: &Pages,
        range: Range<usize>,
    ) -> Result<usize> {
        let buffered = range.len().min(self.end - self.start);
        if buffered == 0 {
            return socket.try_receive_pages(pages, range);
        }
        pages.store(range.start, self.buffer.get(self.start..self.start + buffered).ok_or(EIO)?);
        self.start += buffered;
        Ok(buffered)
    }
}
