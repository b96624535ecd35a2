//! The buffer in which messages to one metadata server are gathered.

use crate::base::{Event, Host, Memory, OutOfMemory};
use kinfs_proto::limits::{MAX_BODY, MAX_LOG_BATCH};
use kinfs_proto::{encode_frame, meta::Request, Rank, RequestId};

/// Room for the connection's own messages, before the operations' requests and again after them.
const OWN_ROOM: usize = 32 << 10;

/// All the memory that sending needs, so that a shortage never stops it.
pub struct SendBuffer<M: Memory> {
    frames: M::Bytes,
    /// The lists of one message are encoded here before it is framed.
    lists: M::Bytes,
    len: usize,
}

impl<M: Memory> SendBuffer<M> {
    /// An empty buffer.
    pub fn new() -> Result<Self, OutOfMemory> {
        let frames = M::zeroed(MAX_BODY + 2 * OWN_ROOM)?;
        Ok(Self { frames, lists: M::zeroed(MAX_LOG_BATCH)?, len: 0 })
    }

    /// The frames that are to be sent.
    pub fn bytes(&self) -> &[u8] {
        self.frames.get(..self.len).unwrap_or_default()
    }

    /// Drops the frames.
    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Empties the buffer, and returns a writer of frames for `rank` and the room for their lists.
    pub(super) fn start<'a, H: Host>(
        &'a mut self,
        rank: Rank,
        host: &'a H,
    ) -> (Frames<'a, H>, &'a mut [u8]) {
        self.len = 0;
        (Frames { bytes: &mut self.frames, len: &mut self.len, rank, host }, &mut self.lists)
    }
}

/// Appends frames to a [`SendBuffer`].
pub(super) struct Frames<'a, H> {
    bytes: &'a mut [u8],
    len: &'a mut usize,
    pub(super) rank: Rank,
    pub(super) host: &'a H,
}

impl<H: Host> Frames<'_, H> {
    pub(super) fn is_empty(&self) -> bool {
        *self.len == 0
    }

    pub(super) fn has_room_for_batch(&self) -> bool {
        *self.len + MAX_LOG_BATCH <= MAX_BODY
    }

    /// Appends a request of the connection's own, for which there is always room.
    pub(super) fn ask(&mut self, id: RequestId, request: &Request<'_>) {
        let room = self.bytes.get_mut(*self.len..).unwrap_or_default();
        *self.len += encode_frame(id, request, 0, room).unwrap_or(0);
        self.host.observe(Event::Sent { rank: self.rank, id, request });
    }

    /// Appends `message`, which has no reply, if there is one.
    pub(super) fn tell(&mut self, message: Option<Request<'_>>) {
        if let Some(message) = &message {
            self.ask(RequestId::NONE, message);
        }
    }

    /// Appends an operation's `frame`, if that leaves room for the connection's own messages.
    pub(super) fn copy(&mut self, frame: &[u8]) -> bool {
        let (end, limit) = (*self.len + frame.len(), self.bytes.len().saturating_sub(OWN_ROOM));
        let Some(room) = self.bytes.get_mut(*self.len..end).filter(|_| end <= limit) else {
            return false;
        };
        room.copy_from_slice(frame);
        *self.len = end;
        true
    }
}
