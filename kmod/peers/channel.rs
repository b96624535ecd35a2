// SPDX-License-Identifier: GPL-2.0

//! The messages of a connection between peers.

use core::time::Duration;
use kinfs_proto::limits::{MAX_SHORT_BODY, PEER_TIMEOUT};
use kinfs_proto::{encode_frame, Header, RequestId, Wire};
use sys::memory::{self, Bytes};
use sys::{clock::Deadline, errno::EPROTO, prelude::*, socket::Socket};

/// No message that is sent to a peer is larger than this, with its header.
const MAX_MESSAGE: usize = 128;
/// How long setting RDMA up may take. A peer that waits this long in vain is not yet given up on.
pub(super) const RDMA_TIMEOUT: Duration = Duration::from_secs(2);

/// One end of a connection. Each message, with its payload, has [`PEER_TIMEOUT`] to get through.
///
/// It never reads ahead, so a payload is taken straight from the socket.
pub(super) struct Channel {
    socket: Arc<Socket>,
    body: Bytes,
}

impl Channel {
    pub(super) fn new(socket: Arc<Socket>) -> Result<Self> {
        Ok(Self { socket, body: memory::zeroed(MAX_SHORT_BODY)? })
    }

    pub(super) fn socket(&self) -> &Arc<Socket> {
        &self.socket
    }

    /// Sends a message that `payload` bytes are to follow.
    pub(super) fn send<'a>(
        &self,
        id: RequestId,
        message: &impl Wire<'a>,
        payload: usize,
    ) -> Result {
        let mut frame = [0; MAX_MESSAGE];
        let len = encode_frame(id, message, payload, &mut frame).map_err(|_| E2BIG)?;
        self.socket.set_deadline(Some(Deadline::after(PEER_TIMEOUT)));
        self.socket.send(frame.get(..len).ok_or(E2BIG)?, payload > 0)
    }

    /// Waits for the next message, and returns its header and its body.
    pub(super) fn receive(&mut self) -> Result<(Header, &[u8])> {
        self.receive_rest([0; Header::LEN], 0)
    }

    /// Like [`Self::receive`], but returns `None` at once unless a message has begun to arrive.
    pub(super) fn try_receive(&mut self) -> Result<Option<(Header, &[u8])>> {
        let mut header = [0; Header::LEN];
        match self.socket.try_receive(&mut header)? {
            0 => Ok(None),
            received => self.receive_rest(header, received).map(Some),
        }
    }

    fn receive_rest(
        &mut self,
        mut header: [u8; Header::LEN],
        received: usize,
    ) -> Result<(Header, &[u8])> {
        self.socket.set_deadline(Some(Deadline::after(PEER_TIMEOUT)));
        fill(&self.socket, header.get_mut(received..).unwrap_or_default())?;
        let header = Header::parse(&header).map_err(|_| EPROTO)?;
        let body = self.body.get_mut(..header.body as usize).ok_or(EPROTO)?;
        fill(&self.socket, body)?;
        Ok((header, body))
    }
}

fn fill(socket: &Socket, mut buffer: &mut [u8]) -> Result {
    while !buffer.is_empty() {
        let received = socket.receive(buffer)?;
        buffer = buffer.get_mut(received..).unwrap_or_default();
    }
    Ok(())
}
