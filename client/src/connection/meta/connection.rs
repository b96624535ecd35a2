//! The connection to one rank: its greeting, and the order in which its messages leave.
//!
//! ```text
//! Offline ─► Connected ─ Attach ─► Attaching ─ reply ─► Replaying ─ log ─► Keeping ─ Ready ─► Online
//! ```

use super::{calls::Calls, frames::Frames};
use crate::base::{planted, Broken, Event, Host, Memory};
use crate::cache::Cache;
use crate::connection::keepalive::{Expecting, Health, Keepalive};
use crate::session::KeepBatch;
use core::time::Duration;
use kinfs_proto::meta::{Reply, Request};
use kinfs_proto::{decode, Ino, Instant, Rank, RequestId};

/// How long a server that has just welcomed the mount may take to answer `Attach`.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(5);
/// How many `Follow`s leave at a time. They take a small part of the room for own messages.
const FOLLOWS: usize = 64;

/// A request of the connection's own. It needs neither a slot nor memory.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct OwnRequest {
    pub(super) id: RequestId,
    pub(super) sent: Instant,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Offline,
    Connected,
    Attaching(OwnRequest),
    /// The log is being sent again. Nothing is added to it meanwhile, since there is no lease.
    Replaying,
    /// The server is being told which inodes are in use, from this one on.
    Keeping(Ino),
    Online,
}

#[derive(Default)]
pub(super) struct Connection {
    phase: Phase,
    /// Counts the connections that there have been, so that an old socket's messages are ignored.
    serial: u32,
    renewal: Option<OwnRequest>,
    /// Whether the server may not have stored the `Ready` of a new session. All else waits for a
    /// renewal to show that it has. Until then the next `Attach` would not be resumed either, and
    /// that fails the changes that have left.
    unconfirmed: bool,
    keepalive: Keepalive,
}

impl Connection {
    /// Starts on a new socket, and returns its serial number.
    pub(super) fn connected(&mut self) -> u32 {
        (self.phase, self.serial) = (Phase::Connected, self.serial.wrapping_add(1));
        self.serial
    }

    pub(super) fn is_on(&self, serial: u32) -> bool {
        self.serial == serial && self.phase != Phase::Offline
    }

    pub(super) fn is_online(&self) -> bool {
        self.phase == Phase::Online
    }

    /// Whether the server may send anything but the reply to `Attach`.
    pub(super) fn is_attached(&self) -> bool {
        matches!(self.phase, Phase::Replaying | Phase::Keeping(_) | Phase::Online)
    }

    pub(super) fn attaching(&self) -> Option<OwnRequest> {
        let Phase::Attaching(attach) = self.phase else { return None };
        Some(attach)
    }

    /// The server has answered `Attach`. `returning` says that it has not resumed a mount that was
    /// attached before, to any rank.
    pub(super) fn attached(&mut self, returning: bool) {
        (self.phase, self.unconfirmed) = (Phase::Replaying, returning);
    }

    pub(super) fn heard(&mut self) {
        self.keepalive.heard();
    }

    pub(super) fn disconnected<M: Memory>(&mut self, cache: &mut Cache<M>, rank: Rank) {
        if self.renewal.take().is_some() {
            cache.failed(rank, &Request::Renew);
        }
        self.phase = Phase::Offline;
    }

    /// Takes in the reply with `id` if it is that of the renewal, and says whether it was.
    pub(super) fn renewed<M: Memory>(
        &mut self,
        cache: &mut Cache<M>,
        rank: Rank,
        id: RequestId,
        body: &[u8],
        host: &impl Host,
    ) -> Result<bool, Broken> {
        let Some(OwnRequest { sent, .. }) = self.renewal.filter(|it| it.id == id) else {
            return Ok(false);
        };
        let reply: Reply<'_> = decode(body).map_err(|_| Broken::Protocol)?;
        let sent = if planted!(host, LeaseFromReply) { host.now() } else { sent };
        cache.replied(rank, &Request::Renew, &reply, sent)?;
        cache.follow_clock(rank, &reply, sent, host.precisely_now());
        cache.finished(&reply);
        (self.renewal, self.unconfirmed) = (None, false);
        host.observe(Event::Replied { rank, id, reply: &reply });
        Ok(true)
    }

    /// Judges the connection. It is `awaited` if the rank has a request or a change to answer.
    pub(super) fn examine(
        &mut self,
        rank: Rank,
        awaited: bool,
        now: Instant,
        limit: Duration,
    ) -> Health {
        let expecting = match self.is_online() {
            false => Expecting::Connection,
            true if awaited || self.renewal.is_some() => Expecting::Answer,
            true => Expecting::Nothing,
        };
        let mut health = self.keepalive.examine(rank.number(), expecting, now, limit);
        let overdue = self.attaching().is_some_and(|attach| attach.sent + ATTACH_TIMEOUT <= now);
        health.hung_shards |= u16::from(overdue) << rank.number();
        health
    }

    fn owes_probe(&self) -> bool {
        self.keepalive.wants_probe() && self.renewal.is_none()
    }

    /// When [`Self::send`] has something to do, if nothing happens before.
    pub(super) fn due<M: Memory>(
        &self,
        cache: &Cache<M>,
        calls: &Calls<M>,
        rank: Rank,
    ) -> Option<Instant> {
        match self.phase {
            Phase::Offline | Phase::Attaching(_) => None,
            Phase::Connected | Phase::Replaying | Phase::Keeping(_) => Some(Instant(0)),
            Phase::Online if self.unconfirmed => self.renewal.is_none().then_some(Instant(0)),
            Phase::Online => {
                let owed =
                    cache.links[rank].owes_ack() || cache.links[rank].delegation.owes_return();
                let urgent = owed || self.owes_probe() || calls.has_unsent(rank);
                urgent.then_some(Instant(0)).or_else(|| cache.next_due(rank))
            }
        }
    }

    /// Appends the messages that are due. A new connection starts with `attach`.
    pub(super) fn send<M: Memory>(
        &mut self,
        cache: &mut Cache<M>,
        calls: &mut Calls<M>,
        attach: &Request<'_>,
        frames: &mut Frames<'_, impl Host>,
        lists: &mut [u8],
    ) {
        let (rank, now) = (frames.rank, frames.host.now());
        match self.phase {
            Phase::Offline | Phase::Attaching(_) => {}
            Phase::Connected => {
                let id = calls.own_id();
                frames.ask(id, attach);
                self.phase = Phase::Attaching(OwnRequest { id, sent: now });
            }
            Phase::Replaying if cache.links[rank].log.has_unsent() => {
                frames.tell(cache.links[rank].log.batch(lists));
            }
            Phase::Replaying => self.keep(cache, Ino(0), frames, lists),
            Phase::Keeping(from) => self.keep(cache, from, frames, lists),
            Phase::Online if self.unconfirmed && self.renewal.is_some() => {}
            Phase::Online if self.unconfirmed => self.renew(cache, calls, frames),
            Phase::Online => self.send_online(cache, calls, frames, lists),
        }
    }

    /// Appends one batch of the inodes that are in use, and after the last ends the greeting.
    fn keep<M: Memory>(
        &mut self,
        cache: &mut Cache<M>,
        from: Ino,
        frames: &mut Frames<'_, impl Host>,
        lists: &mut [u8],
    ) {
        let rank = frames.rank;
        let KeepBatch { keep, trace, next } = cache.keep(rank, from, lists);
        frames.tell(Some(keep));
        frames.tell(trace);
        self.phase = next.map_or(Phase::Online, Phase::Keeping);
        if next.is_none() {
            frames.tell(cache.links[rank].promise.take_request(frames.host.now(), false));
            frames.tell(Some(Request::Ready));
        }
    }

    fn renew<M: Memory>(
        &mut self,
        cache: &mut Cache<M>,
        calls: &mut Calls<M>,
        frames: &mut Frames<'_, impl Host>,
    ) {
        let id = calls.own_id();
        cache.sending(frames.rank, &Request::Renew);
        self.renewal = Some(OwnRequest { id, sent: frames.host.now() });
        frames.ask(id, &Request::Renew);
    }

    fn send_online<M: Memory>(
        &mut self,
        cache: &mut Cache<M>,
        calls: &mut Calls<M>,
        frames: &mut Frames<'_, impl Host>,
        lists: &mut [u8],
    ) {
        let (rank, now) = (frames.rank, frames.host.now());
        frames.tell(cache.links[rank].take_ack());
        frames.tell(cache.peers.take_offer(rank));
        if planted!(frames.host, EarlyDelegationReturn)
            && cache.links[rank].delegation.take_return()
        {
            frames.tell(Some(Request::ReturnDelegation));
        }
        // Requests go before the log too, so that a long log cannot leave them without room.
        calls.send(cache, frames);
        while cache.links[rank].log.is_due(now) && frames.has_room_for_batch() {
            let Some(batch) = cache.links[rank].log.batch(lists) else { break };
            frames.tell(Some(batch));
        }
        let all_left = calls.send(cache, frames);
        if cache.links[rank].lease.is_renewal_due(now) || self.owes_probe() {
            self.renew(cache, calls, frames);
        }
        frames.tell(cache.links[rank].take_delegation_return(now));
        frames.tell(cache.links[rank].report(now, !frames.is_empty(), lists));
        frames.tell(cache.links[rank].promise.take_request(now, !frames.is_empty()));
        for follow in core::iter::from_fn(|| cache.take_follow(rank)).take(FOLLOWS) {
            frames.tell(Some(follow));
        }
        // A `GiveBack` must not overtake a request that names one of its inodes.
        if all_left {
            frames.tell(cache.links[rank].give_back(now, !frames.is_empty(), lists));
        }
    }
}
