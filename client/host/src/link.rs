//! The conversation with the metadata server: request ids, repeats, the log, and attaching.

use crate::Host;
use kinfs_client::{Broken, Cache, Heap};
use kinfs_proto::limits::{MAX_LOG_BATCH, SLOTS};
use kinfs_proto::meta::{Anchor, Outcome, Reply, Request};
use kinfs_proto::{decode, encode_frame, frame_len, to_vec};
use kinfs_proto::{Header, Ino, Instant, Malformed, RequestId};
use kinfs_proto::{PerRank, Rank};
use std::collections::BTreeMap;

/// Counts of what a mount has sent or is to send.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// Requests that were sent again on a later connection.
    pub repeated: u64,
}

/// The place of a deferred change in a mount's logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogEntry {
    /// The rank whose log has it.
    pub rank: Rank,
    /// Its number there.
    pub number: u64,
}

/// Takes the id and the message of the first frame off `bytes`, if all of it is there.
pub fn next_frame<'a>(bytes: &mut &'a [u8]) -> Result<Option<(RequestId, &'a [u8])>, Malformed> {
    let Some((head, rest)) = bytes.split_first_chunk() else { return Ok(None) };
    let header = Header::parse(head)?;
    let Some((body, rest)) = rest.split_at_checked(header.body as usize) else { return Ok(None) };
    *bytes = rest;
    (header.payload == 0).then_some(Some((header.id, body))).ok_or(Malformed)
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Phase {
    #[default]
    Down,
    Attaching(RequestId),
    Up,
}

struct Unanswered {
    request: Vec<u8>,
    rank: Rank,
    sent: Instant,
    has_left: bool,
    awaited: bool,
}

#[derive(Default)]
struct Outbox {
    bytes: Vec<u8>,
}

impl Outbox {
    fn push(&mut self, id: RequestId, request: &Request<'_>) {
        let start = self.bytes.len();
        self.bytes.resize(start + frame_len(request), 0);
        encode_frame(id, request, 0, &mut self.bytes[start..]).expect("a request fits a frame");
    }

    fn has_frames(&self) -> bool {
        !self.bytes.is_empty()
    }
}

pub(crate) struct Link {
    pub(crate) cache: Cache<Heap>,
    pub(crate) root: Option<Anchor>,
    pub(crate) traffic: Traffic,
    /// Replies that the cache has taken in and their callers have not.
    pub(crate) answers: BTreeMap<RequestId, Vec<u8>>,
    unanswered: BTreeMap<RequestId, Unanswered>,
    pub(crate) logged: PerRank<u64>,
    phase: PerRank<Phase>,
    sequence: u64,
    outbox: PerRank<Outbox>,
    room: Vec<u8>,
}

impl Link {
    pub(crate) fn new(cache: Cache<Heap>) -> Self {
        Self {
            cache,
            root: None,
            traffic: Traffic::default(),
            answers: BTreeMap::new(),
            unanswered: BTreeMap::new(),
            logged: PerRank::default(),
            phase: PerRank::default(),
            sequence: 0,
            outbox: PerRank::default(),
            room: vec![0; MAX_LOG_BATCH],
        }
    }

    /// The rank for `request`, which must not overtake an earlier one about the same inode.
    pub(crate) fn route(&self, request: &Request<'_>) -> Rank {
        let (known, subject) = (self.cache.inodes.route(request), request.subject());
        let mut calls = self.unanswered.values().zip(self.unanswered());
        let earlier = calls
            .find(|(call, it)| call.rank != known && subject.is_some() && it.subject() == subject);
        earlier.map_or(known, |(call, _)| call.rank)
    }

    pub(crate) fn wants(&self, rank: Rank) -> bool {
        self.cache.ranks_in_use().contains(rank)
            || self.cache.links.ranks().contains(rank) && self.cache.links[rank].log.count() > 0
            || self.unanswered.values().any(|call| call.rank == rank)
    }

    pub(crate) fn is_down(&self, rank: Rank) -> bool {
        self.phase[rank] == Phase::Down
    }

    /// Gives `request` the lowest free slot, and sends it now or when the mount is attached.
    pub(crate) fn submit(&mut self, rank: Rank, request: &Request<'_>, now: Instant) -> RequestId {
        let slot = (0..SLOTS)
            .find(|&slot| self.unanswered.keys().all(|id| id.slot() != slot))
            .expect("no more requests at once than there are slots");
        self.sequence += 1;
        let id = RequestId::new(self.sequence, slot);
        if !matches!(request, Request::Renew) {
            self.send_log(rank);
        }
        self.cache.sending(rank, request);
        let has_left = self.phase[rank] == Phase::Up || matches!(request, Request::Attach { .. });
        if has_left {
            self.outbox[rank].push(id, request);
        }
        let request = to_vec(request);
        self.unanswered
            .insert(id, Unanswered { request, rank, sent: now, has_left, awaited: true });
        id
    }

    /// Sends a message that has no reply, and means nothing to a later connection.
    pub(crate) fn tell(&mut self, rank: Rank, request: &Request<'_>) {
        if !matches!(request, Request::Ack { .. }) {
            self.send_log(rank);
        }
        if self.phase[rank] == Phase::Up {
            self.outbox[rank].push(RequestId::NONE, request);
        }
    }

    /// Sends all changes that this connection has not carried yet.
    fn send_log(&mut self, rank: Rank) {
        if self.phase[rank] != Phase::Up || !self.cache.links[rank].log.has_unsent() {
            return;
        }
        while let Some(batch) = self.cache.links[rank].log.batch(&mut self.room) {
            self.outbox[rank].push(RequestId::NONE, &batch);
        }
    }

    fn send_offer(&mut self, rank: Rank) {
        if let Some(offer) = self.cache.peers.take_offer(rank) {
            self.outbox[rank].push(RequestId::NONE, &offer);
        }
    }

    /// Nobody will collect the reply to `id`. The request goes on.
    pub(crate) fn abandon(&mut self, id: RequestId) {
        if let Some(unanswered) = self.unanswered.get_mut(&id) {
            unanswered.awaited = false;
        } else if let Some(reply) = self.answers.remove(&id) {
            self.cache.finished(&decode(&reply).expect("it was decoded on arrival"));
        }
    }

    pub(crate) fn is_unanswered(&self, id: RequestId) -> bool {
        self.unanswered.contains_key(&id)
    }

    pub(crate) fn unanswered(&self) -> impl Iterator<Item = Request<'_>> {
        self.unanswered.values().map(|call| decode(&call.request).expect("it was encoded here"))
    }

    pub(crate) fn connected(&mut self, rank: Rank, now: Instant) {
        let id = self.submit(rank, &Request::Attach { path: b"/", root: self.root }, now);
        self.abandon(id);
        self.phase[rank] = Phase::Attaching(id);
    }

    pub(crate) fn disconnected(&mut self, rank: Rank) {
        if let Phase::Attaching(id) = self.phase[rank] {
            self.unanswered.remove(&id);
        }
        self.phase[rank] = Phase::Down;
        self.outbox[rank] = Outbox::default();
        self.cache.disconnected(rank);
    }

    pub(crate) fn receive(
        &mut self,
        rank: Rank,
        id: RequestId,
        body: &[u8],
        host: &dyn Host,
    ) -> Result<(), Broken> {
        if id == RequestId::NONE {
            return self.cache.notice(rank, decode(body).map_err(|_| Broken::Protocol)?);
        }
        let reply: Reply<'_> = decode(body).map_err(|_| Broken::Protocol)?;
        let Unanswered { request, sent, awaited, .. } =
            self.unanswered.get(&id).ok_or(Broken::Protocol)?;
        let request = request.clone();
        let (request, awaited) = (decode(&request).expect("it was encoded here"), *awaited);
        let sent = host.lease_start(*sent);
        if let Outcome::Elsewhere { rank: to } = reply.outcome {
            self.cache.redirected(rank, &request, to)?;
            self.send_log(to);
            let has_left = self.phase[to] == Phase::Up;
            if has_left {
                self.outbox[to].push(id, &request);
            }
            self.unanswered
                .entry(id)
                .and_modify(|call| (call.rank, call.has_left) = (to, has_left));
            return Ok(());
        }
        if let Outcome::Attached { session } = reply.outcome {
            for other in self.cache.links.outdated_by(rank, &session).iter() {
                self.disconnected(other);
            }
        }
        self.cache.replied(rank, &request, &reply, sent)?;
        self.unanswered.remove(&id);
        if self.phase[rank] == Phase::Attaching(id) {
            let Outcome::Attached { session } = reply.outcome else { return Err(Broken::Protocol) };
            self.attached(rank, session.anchor());
        }
        if awaited {
            self.answers.insert(id, body.to_vec());
        } else {
            self.cache.finished(&reply);
        }
        Ok(())
    }

    fn attached(&mut self, rank: Rank, anchor: Anchor) {
        if self.root.replace(anchor).is_none() {
            self.cache.inodes.pin(anchor.root);
        }
        self.phase[rank] = Phase::Up;
        self.send_log(rank);
        let mut next = Some(Ino(0));
        while let Some(from) = next {
            let batch = self.cache.keep(rank, from, &mut self.room);
            for request in [Some(batch.keep), batch.trace].iter().flatten() {
                self.outbox[rank].push(RequestId::NONE, request);
            }
            next = batch.next;
        }
        self.tell(rank, &Request::Ready);
        self.send_offer(rank);
        for (&id, unanswered) in self.unanswered.iter_mut().filter(|(_, call)| call.rank == rank) {
            self.outbox[rank].push(id, &decode(&unanswered.request).expect("it was encoded here"));
            self.traffic.repeated += u64::from(std::mem::replace(&mut unanswered.has_left, true));
        }
    }

    /// Moves all that is to be sent to the end of `frames`.
    pub(crate) fn flush(&mut self, rank: Rank, now: Instant, frames: &mut Vec<u8>) {
        self.cache.tick(now);
        if self.phase[rank] == Phase::Up {
            self.add_upkeep(rank, now);
        }
        frames.append(&mut self.outbox[rank].bytes);
    }

    fn add_upkeep(&mut self, rank: Rank, now: Instant) {
        if let Some(ack) = self.cache.links[rank].take_ack() {
            self.tell(rank, &ack);
        }
        self.send_offer(rank);
        while let Some(follow) = self.cache.take_follow(rank) {
            self.tell(rank, &follow);
        }
        if self.cache.links[rank].lease.is_renewal_due(now) {
            let id = self.submit(rank, &Request::Renew, now);
            self.abandon(id);
        }
        if self.cache.links[rank].log.is_due(now) {
            self.send_log(rank);
        }
        if let Some(request) = self.cache.links[rank].take_delegation_return(now) {
            self.tell(rank, &request);
        }
        if let Some(report) =
            self.cache.links[rank].report(now, self.outbox[rank].has_frames(), &mut self.room)
        {
            self.outbox[rank].push(RequestId::NONE, &report);
        }
        loop {
            match self.cache.links[rank].give_back(
                now,
                self.outbox[rank].has_frames(),
                &mut self.room,
            ) {
                Some(request) => self.outbox[rank].push(RequestId::NONE, &request),
                None => return,
            }
        }
    }

    /// When [`Self::flush`] has something to do.
    pub(crate) fn due(&self, rank: Rank) -> Option<Instant> {
        if self.outbox[rank].has_frames() || self.cache.links[rank].owes_ack() {
            return Some(Instant(0));
        }
        let yielding = self.cache.links[rank].delegation.owes_return().then_some(Instant(0));
        yielding.or(self.cache.next_due(rank)).filter(|_| self.phase[rank] == Phase::Up)
    }
}
