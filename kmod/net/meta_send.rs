// SPDX-License-Identifier: GPL-2.0

//! The thread that sends to one metadata server, and keeps the cache's time.

use super::meta::{Meta, State};
use super::meta_call::Progress;
use crate::clock;
use crate::convert::ToKernel;
use crate::vfs::stats::Count;
use kinfs_proto::limits::{MAX_BODY, MAX_LOG_BATCH};
use kinfs_proto::meta::Request;
use kinfs_proto::{encode_frame, Instant, Rank, RequestId};
use sys::memory::{self, Bytes};
use sys::prelude::*;
use sys::{task::Thread, wait::Sleep};

/// Room for the connection's own messages in one send.
const OWN_ROOM: usize = 32 << 10;

/// How many `Follow`s leave in one send. They take a small part of that room.
const FOLLOWS: usize = 64;

/// All the memory that the thread needs, so that a shortage never stops it.
struct Outbox {
    buffer: Bytes,
    len: usize,
    batch: Bytes,
}

fn append(buffer: &mut [u8], len: &mut usize, id: RequestId, request: &Request<'_>) {
    let room = buffer.get_mut(*len..).unwrap_or_default();
    *len += encode_frame(id, request, 0, room).unwrap_or(0);
}

impl Meta {
    pub(super) fn spawn_sender(this: Arc<Self>, rank: Rank) -> Result<Thread> {
        let mut outbox = Outbox {
            buffer: memory::zeroed(MAX_BODY + 2 * OWN_ROOM)?,
            len: 0,
            batch: memory::zeroed(MAX_LOG_BATCH)?,
        };
        Thread::spawn(c_str!("kinfs-meta-tx"), move || while this.send_once(rank, &mut outbox) {})
    }

    /// Sends all that is due, or else sleeps. False when the mount is closed.
    fn send_once(&self, rank: Rank, outbox: &mut Outbox) -> bool {
        let mut state = self.state.lock();
        if self.endpoint.is_closed() {
            return false;
        }
        let now = clock::now();
        state.lines[rank].sender_wakes = None;
        state.cache.tick(now);
        let socket = state.lines[rank].socket.clone().filter(|_| state.lines[rank].online);
        outbox.len = 0;
        if socket.is_some() {
            self.collect(&mut state, rank, outbox, now);
        }
        self.announce(&mut state);
        match (socket, outbox.buffer.get(..outbox.len)) {
            (Some(socket), Some(bytes @ [_, ..])) => {
                drop(state);
                // The receiver then finds the connection broken, and replaces it.
                if socket.send(bytes, false).is_err() {
                    socket.shut_down();
                }
            }
            _ => {
                let due = state.cache.next_due(rank).filter(|_| state.lines[rank].online);
                state.lines[rank].sender_wakes = Some(due.unwrap_or(Instant(u64::MAX)));
                let _ = self.outbound(rank).sleep(state, Sleep::Idle, due.map(ToKernel::to_kernel));
            }
        }
        true
    }

    fn collect(&self, state: &mut State, rank: Rank, outbox: &mut Outbox, now: Instant) {
        let Outbox { buffer, len, batch } = outbox;
        if let Some(ack) = state.cache.links[rank].take_ack() {
            append(buffer, len, RequestId::NONE, &ack);
        }
        if let Some(offer) = state.cache.peers.take_offer(rank) {
            append(buffer, len, RequestId::NONE, &offer);
        }
        let stats = &self.endpoint.client.stats;
        // Before the log too, so that a long one cannot leave them without room.
        Self::collect_calls(state, rank, buffer, len);
        while state.cache.links[rank].log.is_due(now) && *len + MAX_LOG_BATCH <= MAX_BODY {
            let Some(request) = state.cache.links[rank].log.batch(batch) else { break };
            append(buffer, len, RequestId::NONE, &request);
            stats.count(Count::Batches);
        }
        let all_left = Self::collect_calls(state, rank, buffer, len);
        if state.cache.links[rank].lease.is_renewal_due(now)
            || (state.lines[rank].pulse.wants_probe() && state.lines[rank].renewal.is_none())
        {
            let id = state.calls.own_id();
            state.cache.sending(rank, &Request::Renew);
            state.lines[rank].renewal = Some((id, now));
            append(buffer, len, id, &Request::Renew);
            stats.count(Count::Renewals);
        }
        if let Some(request) = state.cache.links[rank].take_delegation_return(now) {
            append(buffer, len, RequestId::NONE, &request);
            stats.count(Count::Yields);
        }
        if let Some(request) = state.cache.links[rank].report(now, *len > 0, batch) {
            append(buffer, len, RequestId::NONE, &request);
        }
        if let Some(request) = state.cache.links[rank].promise.take_request(now, *len > 0) {
            append(buffer, len, RequestId::NONE, &request);
        }
        for request in core::iter::from_fn(|| state.cache.take_follow(rank)).take(FOLLOWS) {
            append(buffer, len, RequestId::NONE, &request);
        }
        // It must not overtake a request that names one of its inodes.
        if all_left {
            if let Some(request) = state.cache.links[rank].give_back(now, *len > 0, batch) {
                append(buffer, len, RequestId::NONE, &request);
            }
        }
    }

    /// Copies queued requests, and says whether all could leave.
    fn collect_calls(state: &mut State, rank: Rank, buffer: &mut [u8], len: &mut usize) -> bool {
        while let Some(id) = state.calls.next_unsent(rank.number()) {
            let Some(call) = state.calls.get(id) else { break };
            let (end, limit) = (*len + call.frame.len(), buffer.len().saturating_sub(OWN_ROOM));
            let Some(room) = buffer
                .get_mut(*len..end)
                .filter(|_| end <= limit && state.cache.links.has_sent(call.after))
            else {
                return false;
            };
            room.copy_from_slice(&call.frame);
            (*len, call.left) = (end, true);
            match call.progress {
                Progress::OneWay => drop(state.calls.remove(id)),
                _ => state.calls.mark_sent(id),
            }
        }
        true
    }
}
