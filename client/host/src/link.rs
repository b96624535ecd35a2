//! The conversation with the metadata server: request ids, repeats, the log, and attaching.

use crate::Host;
use kinfs_client::{Broken, Cache, Heap, Parcel, Sheet};
use kinfs_proto::limits::{MAX_BATCH, MAX_LOG_BATCH, SLOTS};
use kinfs_proto::meta::{Accessed, Anchor, HeldName, Outcome, Reply, Request};
use kinfs_proto::peer::{Opened, PeerStats};
use kinfs_proto::Rank;
use kinfs_proto::{decode, encode_frame, frame_len, to_vec};
use kinfs_proto::{Header, Ino, Instant, List, Malformed, RequestId};
use std::collections::BTreeMap;

/// Counts of what a mount has sent or is to send.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// Requests that were sent again on a later connection.
    pub repeated: u64,
    /// Changes that were put in the log, and so the number of the last one.
    pub logged: u64,
}

/// Takes the id and the message of the first frame off `bytes`, if all of it is there.
pub fn next_frame<'a>(bytes: &mut &'a [u8]) -> Result<Option<(RequestId, &'a [u8])>, Malformed> {
    let Some((head, rest)) = bytes.split_first_chunk() else { return Ok(None) };
    let header = Header::parse(head)?;
    let Some((body, rest)) = rest.split_at_checked(header.body as usize) else { return Ok(None) };
    *bytes = rest;
    (header.payload == 0).then_some(Some((header.id, body))).ok_or(Malformed)
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Down,
    Attaching(RequestId),
    Up,
}

struct Unanswered {
    request: Vec<u8>,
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

struct Room {
    inodes: [Ino; Parcel::ROOM],
    names: [HeldName; Parcel::ROOM],
    accessed: [Accessed; Parcel::ROOM],
    opened: [Opened; Sheet::ROOM],
    peer_stats: [PeerStats; Sheet::ROOM],
    changes: Vec<u8>,
}

pub(crate) struct Link {
    pub(crate) cache: Cache<Heap>,
    pub(crate) root: Option<Anchor>,
    pub(crate) traffic: Traffic,
    /// Replies that the cache has taken in and their callers have not.
    pub(crate) answers: BTreeMap<RequestId, Vec<u8>>,
    unanswered: BTreeMap<RequestId, Unanswered>,
    phase: Phase,
    sequence: u64,
    outbox: Outbox,
    room: Box<Room>,
}

impl Link {
    pub(crate) fn new(cache: Cache<Heap>) -> Self {
        Self {
            cache,
            root: None,
            traffic: Traffic::default(),
            answers: BTreeMap::new(),
            unanswered: BTreeMap::new(),
            phase: Phase::Down,
            sequence: 0,
            outbox: Outbox::default(),
            room: Box::new(Room {
                inodes: [Ino::default(); Parcel::ROOM],
                names: [HeldName::default(); Parcel::ROOM],
                accessed: [Accessed::default(); Parcel::ROOM],
                opened: [Opened::default(); Sheet::ROOM],
                peer_stats: [PeerStats::default(); Sheet::ROOM],
                changes: Vec::new(),
            }),
        }
    }

    /// Gives `request` the lowest free slot, and sends it now or when the mount is attached.
    pub(crate) fn submit(&mut self, request: &Request<'_>, now: Instant) -> RequestId {
        let slot = (0..SLOTS)
            .find(|&slot| self.unanswered.keys().all(|id| id.slot() != slot))
            .expect("no more requests at once than there are slots");
        self.sequence += 1;
        let id = RequestId::new(self.sequence, slot);
        if !matches!(request, Request::Renew) {
            self.send_log();
        }
        self.cache.sending(Rank::ROOT, request);
        let has_left = self.phase == Phase::Up || matches!(request, Request::Attach { .. });
        if has_left {
            self.outbox.push(id, request);
        }
        let request = to_vec(request);
        self.unanswered.insert(id, Unanswered { request, sent: now, has_left, awaited: true });
        id
    }

    /// Sends a message that has no reply, and means nothing to a later connection.
    pub(crate) fn tell(&mut self, request: &Request<'_>) {
        if !matches!(request, Request::Ack { .. }) {
            self.send_log();
        }
        if self.phase == Phase::Up {
            self.outbox.push(RequestId::NONE, request);
        }
    }

    /// Sends all changes that this connection has not carried yet.
    fn send_log(&mut self) {
        if self.phase != Phase::Up || !self.cache.has_unsent_changes(Rank::ROOT) {
            return;
        }
        self.room.changes.resize(MAX_LOG_BATCH, 0);
        while let Some(batch) = self.cache.batch(Rank::ROOT, &mut self.room.changes) {
            self.outbox.push(RequestId::NONE, &batch);
        }
    }

    fn send_offer(&mut self) {
        if let Some(offer) = self.cache.take_offer(Rank::ROOT) {
            self.outbox.push(RequestId::NONE, &offer);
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

    pub(crate) fn connected(&mut self, now: Instant) {
        let id = self.submit(&Request::Attach { path: b"/", root: self.root }, now);
        self.abandon(id);
        self.phase = Phase::Attaching(id);
    }

    pub(crate) fn disconnected(&mut self) {
        if let Phase::Attaching(id) = self.phase {
            self.unanswered.remove(&id);
        }
        self.phase = Phase::Down;
        self.outbox = Outbox::default();
        self.cache.disconnected(Rank::ROOT);
    }

    pub(crate) fn receive(
        &mut self,
        id: RequestId,
        body: &[u8],
        host: &dyn Host,
    ) -> Result<(), Broken> {
        if id == RequestId::NONE {
            return self.cache.notice(Rank::ROOT, decode(body).map_err(|_| Broken::Protocol)?);
        }
        let reply: Reply<'_> = decode(body).map_err(|_| Broken::Protocol)?;
        let Unanswered { request, sent, awaited, .. } =
            self.unanswered.get(&id).ok_or(Broken::Protocol)?;
        let (request, awaited) = (decode(request).expect("it was encoded here"), *awaited);
        self.cache.replied(Rank::ROOT, &request, &reply, host.lease_start(*sent))?;
        self.unanswered.remove(&id);
        if self.phase == Phase::Attaching(id) {
            let Outcome::Attached { session } = reply.outcome else { return Err(Broken::Protocol) };
            self.attached(session.anchor());
        }
        if awaited {
            self.answers.insert(id, body.to_vec());
        } else {
            self.cache.finished(&reply);
        }
        Ok(())
    }

    fn attached(&mut self, anchor: Anchor) {
        if self.root.replace(anchor).is_none() {
            self.cache.pin(anchor.root);
        }
        self.phase = Phase::Up;
        self.send_log();
        let first = self.cache.kept_from(Ino(0));
        let kept: Vec<_> =
            std::iter::successors(first, |last| self.cache.kept_from(Ino(last.ino.0 + 1)))
                .collect();
        for batch in kept.chunks(MAX_BATCH) {
            self.tell(&Request::Keep { inodes: List::new(batch) });
        }
        self.tell(&Request::Ready);
        self.send_offer();
        for (&id, unanswered) in &mut self.unanswered {
            self.outbox.push(id, &decode(&unanswered.request).expect("it was encoded here"));
            self.traffic.repeated += u64::from(std::mem::replace(&mut unanswered.has_left, true));
        }
    }

    /// Moves all that is to be sent to the end of `frames`.
    pub(crate) fn flush(&mut self, now: Instant, frames: &mut Vec<u8>) {
        self.cache.tick(now);
        if self.phase == Phase::Up {
            self.add_upkeep(now);
        }
        frames.append(&mut self.outbox.bytes);
    }

    fn add_upkeep(&mut self, now: Instant) {
        if let Some(ack) = self.cache.take_ack(Rank::ROOT) {
            self.tell(&ack);
        }
        self.send_offer();
        while let Some(follow) = self.cache.take_follow(Rank::ROOT) {
            self.tell(&follow);
        }
        if self.cache.renewal_due(Rank::ROOT, now) {
            let id = self.submit(&Request::Renew, now);
            self.abandon(id);
        }
        if self.cache.log_due(Rank::ROOT, now) {
            self.send_log();
        }
        if let Some(request) = self.cache.take_yield(Rank::ROOT, now) {
            self.tell(&request);
        }
        let Room { opened, peer_stats, .. } = &mut *self.room;
        let sheet = Sheet { opened, peer_stats };
        if let Some(report) = self.cache.report(Rank::ROOT, now, self.outbox.has_frames(), sheet) {
            self.outbox.push(RequestId::NONE, &report);
        }
        loop {
            let Room { inodes, names, accessed, .. } = &mut *self.room;
            let parcel = Parcel { inodes, names, accessed };
            match self.cache.give_back(Rank::ROOT, now, self.outbox.has_frames(), parcel) {
                Some(request) => self.outbox.push(RequestId::NONE, &request),
                None => return,
            }
        }
    }

    /// When [`Self::flush`] has something to do.
    pub(crate) fn due(&self) -> Option<Instant> {
        if self.outbox.has_frames() || self.cache.owes_ack(Rank::ROOT) {
            return Some(Instant(0));
        }
        let yielding = self.cache.owes_yield(Rank::ROOT).then_some(Instant(0));
        yielding.or(self.cache.next_due(Rank::ROOT)).filter(|_| self.phase == Phase::Up)
    }
}
