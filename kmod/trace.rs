// SPDX-License-Identifier: GPL-2.0

//! The trace events under `events/kinfs/` in tracefs. `build/kinfs_events.h` names their fields.
//!
//! Each event has the id of the mount's client, which the server's logs have too. An event that is
//! off costs two loads.

use kinfs_proto::meta::{self, Rights};
use kinfs_proto::{data, ClientId, Ino, NameHash, Rank, RequestId};
use sys::prelude::*;
use sys::trace::emit;

/// The order is that of `trace_sources` in `build/trace.c`.
enum Event {
    MetaRequest,
    MetaReply,
    DataRequest,
    DataReply,
    Invalidation,
    Recall,
    GrantReturn,
}

fn errno(error: Option<Error>) -> u64 {
    error.map_or(0, |error| error.to_errno().unsigned_abs().into())
}

/// A request about the inode `ino` is being sent to a metadata server.
#[inline]
pub(crate) fn meta_request(
    client: ClientId,
    rank: Rank,
    id: RequestId,
    request: &meta::Request<'_>,
    ino: impl FnOnce() -> Option<Ino>,
) {
    emit(Event::MetaRequest as usize, || {
        (
            request.variant_name(),
            [client.0, rank.number().into(), id.0, ino().map_or(0, |ino| ino.0)],
        )
    });
}

/// A metadata server has answered the request `id`. A refusal becomes `error` for the program.
#[inline]
pub(crate) fn meta_reply(
    client: ClientId,
    rank: Rank,
    id: RequestId,
    outcome: &meta::Outcome<'_>,
    error: Option<Error>,
) {
    emit(Event::MetaReply as usize, || {
        (outcome.variant_name(), [client.0, rank.number().into(), id.0, errno(error)])
    });
}

/// A request is being sent to an I/O server, with `payload` bytes after it.
#[inline]
pub(crate) fn data_request(
    client: ClientId,
    share: u8,
    id: RequestId,
    request: &data::Request,
    payload: usize,
) {
    use data::Request::*;
    emit(Event::DataRequest as usize, || {
        let (ino, offset, len) = match *request {
            Read { ticket, offset, len } => (ticket.ino, offset, len.into()),
            Write { ticket, offset, .. } => (ticket.ino, offset, payload as u64),
            Punch { ticket, offset, len }
            | Allocate { ticket, offset, len }
            | Copy { to: ticket, to_offset: offset, len, .. } => (ticket.ino, offset, len),
            Seek { ticket, offset, .. } | Extent { ticket, offset } => (ticket.ino, offset, 0),
            Sync { ticket } => (ticket.ino, 0, 0),
            Cut { ino, .. } | Remove { ino } | Put { ino } => (ino, 0, 0),
            Space | Reserve { .. } | Promise { .. } => (Ino(0), 0, 0),
        };
        (request.variant_name(), [client.0, share.into(), id.0, ino.0, offset, len])
    });
}

/// An I/O server has answered the request `id`. A refusal becomes `error` for the program.
#[inline]
pub(crate) fn data_reply(
    client: ClientId,
    share: u8,
    id: RequestId,
    reply: &data::Reply,
    error: Option<Error>,
) {
    emit(Event::DataReply as usize, || {
        (reply.variant_name(), [client.0, share.into(), id.0, errno(error)])
    });
}

/// A metadata server has withdrawn `rights` on the inode `ino`, and perhaps one `name` in it.
#[inline]
pub(crate) fn invalidation(
    client: ClientId,
    rank: Rank,
    ino: Ino,
    rights: Rights,
    name: Option<NameHash>,
) {
    emit(Event::Invalidation as usize, || {
        let (label, hash) = name.map_or(("Inode", 0), |name| ("Name", name.0));
        (label, [client.0, rank.number().into(), ino.0, rights.bits().into(), hash])
    });
}

/// A metadata server wants the write grant of `file` back, or else a delegation.
#[inline]
pub(crate) fn recall(client: ClientId, rank: Rank, file: Option<Ino>) {
    emit(Event::Recall as usize, || {
        let (label, ino) = file.map_or(("Delegation", 0), |file| ("Grant", file.0));
        (label, [client.0, rank.number().into(), ino])
    });
}

/// A grant on the file `ino` has been returned.
#[inline]
pub(crate) fn grant_return(client: ClientId, ino: Ino) {
    emit(Event::GrantReturn as usize, || ("Grant", [client.0, ino.0]));
}
