//! File contents: requests to an I/O server, and its replies.
//!
//! The I/O server knows bytes, not sizes: what was never written reads as zeros. Replies may come
//! in any order, and every request may be repeated, so a client simply sends again after a break.
//!
//! # Stable storage
//! A `Write` that is answered `Accepted` is *unstable*: a restart of the server may lose it. The
//! client keeps its pages until a `Sync` that it has sent afterwards, on the same connection, is
//! answered, and writes them again if the connection breaks first. Every other change is stable
//! when answered.

use crate::{limits::OBJECT_SIZE, Error, Generation, Ino, Rank};

wire_newtype! {
    /// The metadata server's signature on a [`Ticket`], good for one host's credential.
    pub struct Mac([u8; 16]);
}

wire_struct! {
    /// Permission to read or write one file.
    pub struct Ticket: Nested {
        /// The file.
        pub ino: Ino,
        /// The generation of the write grant, or zero for a ticket that only reads.
        pub generation: Generation,
        /// The signature over the host and the two fields above.
        pub mac: Mac,
        /// Whether the file is known to have contents at the I/O server. If that server then has no
        /// record of the file, the contents are missing, and the request fails instead of finding a
        /// hole.
        pub stored: bool,
    }
}

wire_enum! {
    /// What a client asks of an I/O server.
    pub enum Request: TopLevel {
        /// Answered by `Data`. `len` is at most [`crate::limits::MAX_IO`].
        1 => Read { ticket: Ticket, offset: u64, len: u32 },
        /// Stores the payload, in space that may have been promised. Answered by `Synced` if it is
        /// stable, which `sync` asks for, or else by `Accepted`; or by `Revoked` behind a fence.
        2 => Write { ticket: Ticket, offset: u64, sync: bool },
        /// Takes the file's acknowledged writes to stable storage. Answered by `Done`.
        3 => Sync { ticket: Ticket },
        /// Answered by `Space`.
        5 => Space,
        /// Makes a range read as zeros and frees its space. Answered by `Synced`.
        6 => Punch { ticket: Ticket, offset: u64, len: u64 },
        /// Sets space aside for a range, and changes no byte. Answered by `Synced`.
        7 => Allocate { ticket: Ticket, offset: u64, len: u64 },
        /// Finds the first hole, or the first data, at or after `offset`. Answered by `Offset` or
        /// `NoData`.
        8 => Seek { ticket: Ticket, offset: u64, hole: bool },
        /// Copies at most [`crate::limits::MAX_COPY`] bytes. Answered by `Synced`, for `to`.
        9 => Copy { from: Ticket, from_offset: u64, to: Ticket, to_offset: u64, len: u64 },
        /// Asks which bytes around `offset` can be written without new space. Answered by `Extent`.
        10 => Extent { ticket: Ticket, offset: u64 },

        // Only the metadata server may send the rest.

        /// Refuses, for good, the writes of tickets below generation `fence` if it is not zero,
        /// waits for those under way, and then drops every byte from `size` on. Answered by
        /// `Accepted` once that is on stable storage. `stored` is as in a [`Ticket`].
        32 => Cut { ino: Ino, size: u64, fence: Generation, stored: bool },
        /// Drops all of a file's contents. The file's fence stays. Answered by `Done`.
        33 => Remove { ino: Ino },
        /// Makes the payload all of a file's contents, whatever its fence and however full the
        /// store: the space was reserved. Answered by `Accepted` once that is on stable storage.
        34 => Put { ino: Ino },
        /// Counts `bytes` as used, for inline files, in place of the last such figure and across
        /// restarts. Answered by `Done`, or by `NoSpace` if that is a rise for which there is no
        /// room.
        35 => Reserve { bytes: u64 },
        /// Sets space aside for `Write`s: what the clients of `rank` have `held` so far, in place
        /// of its last such figure, and up to `wanted` bytes more. Answered by `Promised`.
        36 => Promise { rank: Rank, held: u64, needed: u64, wanted: u64 },
    }
}

impl Request {
    /// Which of so many `shares` the request goes to. A file's objects go to them in rotation.
    ///
    /// With several shares the store is RADOS, where any I/O server can do any request, and has it on
    /// stable storage when it answers. The share keeps a request and its repeat in order.
    pub fn share(&self, shares: u8) -> u8 {
        let (ino, offset) = match *self {
            Self::Read { ticket, offset, .. }
            | Self::Write { ticket, offset, .. }
            | Self::Punch { ticket, offset, .. }
            | Self::Allocate { ticket, offset, .. }
            | Self::Seek { ticket, offset, .. }
            | Self::Extent { ticket, offset }
            | Self::Copy { to: ticket, to_offset: offset, .. } => (ticket.ino, offset),
            Self::Sync { ticket } => (ticket.ino, 0),
            Self::Space
            | Self::Cut { .. }
            | Self::Remove { .. }
            | Self::Put { .. }
            | Self::Reserve { .. }
            | Self::Promise { .. } => return 0,
        };
        (ino.0.wrapping_add(offset / OBJECT_SIZE) % u64::from(shares.max(1))) as u8
    }
}

wire_enum! {
    /// What an I/O server answers.
    pub enum Reply: TopLevel {
        0 => Failed { error: Error },
        1 => Done,
        /// The payload has the range's first bytes. The rest of it is zeros.
        2 => Data,
        /// The file now takes up `allocated` bytes. A `Write` is still unstable, and any other change
        /// is stable.
        3 => Accepted { allocated: u64 },
        /// The store's space, in bytes. What has been promised and not written yet counts as
        /// `free`.
        4 => Space { total: u64, free: u64 },
        5 => Offset { offset: u64 },
        /// Like `Accepted`, and all of the file's acknowledged writes are on stable storage.
        6 => Synced { allocated: u64 },
        /// The bytes from `start` up to `end` have their space. The range is empty if `offset` has
        /// none.
        7 => Extent { start: u64, end: u64 },
        /// This many more bytes are set aside: none, or at least as many as were `needed`.
        8 => Promised { bytes: u64 },
    }
}
