//! A mount's conversation with the metadata servers, and the cache that it keeps in step.

mod backlog;
mod calls;
mod connection;
mod frames;

pub use calls::Priority;
pub(crate) use calls::{Collected, Submission};
pub use frames::SendBuffer;

use crate::base::{planted, Broken, Event, Host, Memory, OutOfMemory};
use crate::cache::Cache;
use crate::connection::keepalive::Health;
use backlog::Backlog;
use calls::Calls;
use connection::{Connection, OwnRequest};
use core::time::Duration;
use kinfs_proto::limits::BLOCKING_SLOTS;
use kinfs_proto::meta::{Lock, Notice, Outcome, Reply, Request, Rights, Session};
use kinfs_proto::{decode, Header, Ino, Instant, PerRank, Rank, RequestId};

/// Names one socket to one rank.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionId {
    /// The rank at its other end.
    pub rank: Rank,
    serial: u32,
}

/// Why the client has ended a connection. Its socket must be closed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Disconnect {
    /// The cache could not follow the server.
    Broken(Broken),
    /// The client had ended the connection already.
    Outdated,
    /// The server has refused to attach the mount.
    Refused(kinfs_proto::Error),
    /// The path that is being mounted is with this rank.
    Elsewhere(Rank),
}

impl From<Broken> for Disconnect {
    fn from(broken: Broken) -> Self {
        Self::Broken(broken)
    }
}

/// A mount's conversation with the metadata servers.
///
/// Its driver connects to each rank that it [wants](Self::wants), calls [`Self::send`] when that is
/// [due](Self::due), and gives each message that arrives to [`Self::receive`].
pub struct MetaClient<M: Memory> {
    /// What the mount knows of the file system.
    pub cache: Cache<M>,
    calls: Calls<M>,
    backlog: Backlog<M>,
    connections: PerRank<Connection>,
    /// The path that is mounted.
    path: M::Bytes,
    /// The first session, which has found the mount's root.
    session: Option<Session>,
}

impl<M: Memory> MetaClient<M> {
    /// A client that is going to mount `path`.
    pub fn new(shared: M::Shared, path: &[u8]) -> Result<Self, OutOfMemory> {
        Ok(Self {
            cache: Cache::new(shared),
            calls: Calls::new()?,
            backlog: Backlog::new(),
            connections: PerRank::default(),
            path: M::copy(path)?,
            session: None,
        })
    }

    /// The terms of the mount, once a server has attached it.
    pub fn session(&self) -> Option<Session> {
        self.session
    }

    /// Whether there should be a connection to `rank`.
    pub fn wants(&self, rank: Rank) -> bool {
        self.cache.ranks_in_use().contains(rank) || self.awaits(rank)
    }

    fn awaits(&self, rank: Rank) -> bool {
        self.cache.links[rank].log.count() > 0 || self.calls.has_unanswered(rank)
    }

    /// Whether requests can leave for `rank`.
    pub fn is_online(&self, rank: Rank) -> bool {
        self.connections[rank].is_online()
    }

    /// Starts on a new socket to `rank`, which has no other.
    pub fn connected(&mut self, rank: Rank) -> Result<ConnectionId, OutOfMemory> {
        self.cache.open_link(rank)?;
        Ok(ConnectionId { rank, serial: self.connections[rank].connected() })
    }

    /// The socket has broken. All that its server has promised stops being trusted.
    pub fn disconnected(&mut self, ConnectionId { rank, serial }: ConnectionId, host: &impl Host) {
        if self.connections[rank].is_on(serial) {
            self.go_offline(rank, host);
        }
    }

    fn go_offline(&mut self, rank: Rank, host: &impl Host) {
        self.connections[rank].disconnected(&mut self.cache, rank);
        self.calls.disconnected(rank);
        self.cache.disconnected(rank);
        self.cache.tick(host.now());
    }

    fn hang_up(&mut self, rank: Rank, host: &impl Host) {
        self.go_offline(rank, host);
        host.observe(Event::HungUp { rank });
    }

    /// Fails every request, and ends every connection.
    pub fn close(&mut self, host: &impl Host) {
        self.calls.close(&mut self.cache, host);
        self.cache.links.ranks().iter().for_each(|rank| self.hang_up(rank, host));
    }

    /// When to call [`Self::send`] for `rank`, if nothing happens before.
    pub fn due(&self, rank: Rank) -> Option<Instant> {
        self.connections[rank].due(&self.cache, &self.calls, rank)
    }

    /// Fills `buffer` with the messages that are due. They must all be sent before the next call.
    pub fn send(&mut self, id: ConnectionId, buffer: &mut SendBuffer<M>, host: &impl Host) {
        let (mut frames, lists) = buffer.start(id.rank, host);
        self.cache.tick(host.now());
        self.clear_backlog(host);
        let attach = attach_request(&self.path, self.session.as_ref());
        let connection = &mut self.connections[id.rank];
        if connection.is_on(id.serial) {
            connection.send(&mut self.cache, &mut self.calls, &attach, &mut frames, lists);
        }
    }

    /// Takes in the next message of a connection. After an error the connection has ended.
    pub fn receive(
        &mut self,
        ConnectionId { rank, serial }: ConnectionId,
        header: Header,
        body: &[u8],
        host: &impl Host,
    ) -> Result<(), Disconnect> {
        if !self.connections[rank].is_on(serial) {
            return Err(Disconnect::Outdated);
        }
        let taken_in = match self.connections[rank].attaching() {
            _ if header.payload != 0 => Err(Broken::Protocol.into()),
            Some(attach) if attach.id == header.id => self.attached(rank, attach, body, host),
            _ => self.take_in(rank, header.id, body, host).map_err(Disconnect::Broken),
        };
        if taken_in == Err(Disconnect::Broken(Broken::Protocol)) {
            self.calls.blame(&mut self.cache, rank, header.id, host);
        }
        match taken_in {
            Ok(()) => self.clear_backlog(host),
            Err(_) => self.go_offline(rank, host),
        }
        taken_in
    }

    fn take_in(
        &mut self,
        rank: Rank,
        id: RequestId,
        body: &[u8],
        host: &impl Host,
    ) -> Result<(), Broken> {
        let (cache, connection) = (&mut self.cache, &mut self.connections[rank]);
        if !connection.is_attached() {
            return Err(Broken::Protocol);
        } else if id == RequestId::NONE {
            let mut notice = decode(body).map_err(|_| Broken::Protocol)?;
            host.observe(Event::Notice { rank, notice: &notice });
            if let Notice::Invalidate { rights, name, .. } = &mut notice {
                if planted!(host, DroppedInvalidation) {
                    (*rights, *name) = (Rights::NONE, None);
                }
            }
            cache.notice(rank, notice)?;
        } else if !connection.renewed(cache, rank, id, body, host)? {
            self.calls.replied(cache, rank, id, body, host)?;
        }
        connection.heard();
        Ok(())
    }

    /// Takes in the reply to `Attach`.
    fn attached(
        &mut self,
        rank: Rank,
        attach: OwnRequest,
        body: &[u8],
        host: &impl Host,
    ) -> Result<(), Disconnect> {
        let mut reply: Reply<'_> = decode(body).map_err(|_| Broken::Protocol)?;
        let Outcome::Attached { session } = reply.outcome else {
            return Err(match reply.outcome {
                Outcome::Failed { error } => Disconnect::Refused(error),
                Outcome::Elsewhere { rank } if self.session.is_none() => {
                    Disconnect::Elsewhere(rank)
                }
                _impossible => Broken::Protocol.into(),
            });
        };
        if planted!(host, LogNotReplayed) {
            reply.outcome = Outcome::Attached { session: Session { applied: u64::MAX, ..session } };
        }
        for other in self.cache.links.outdated_by(rank, &session).iter() {
            if !planted!(host, OldConnectionKept) {
                self.hang_up(other, host);
            }
        }
        let (logged, cache) = (self.cache.links[rank].log.count(), &mut self.cache);
        let request = attach_request(&self.path, self.session.as_ref());
        cache.replied(rank, &request, &reply, attach.sent)?;
        cache.follow_clock(rank, &reply, attach.sent, host.precisely_now());
        let rooted = self.session.is_some() || cache.inodes.pin(session.root);
        cache.finished(&reply);
        rooted.then_some(()).ok_or(Broken::Protocol)?;
        self.connections[rank].attached(self.session.is_some() && !session.resumed);
        self.session.get_or_insert(session);
        self.calls.attached(cache, rank, &session, logged > 0, host);
        let lost = if session.delegation_revoked || !session.resumed { logged } else { 0 };
        host.observe(Event::Attached { rank, session: &session, lost });
        Ok(())
    }

    /// Judges the connections. The driver calls this about twice a second, even while it cannot send.
    /// A connection is hung once a probe has gone unanswered for `limit`.
    pub fn examine(&mut self, limit: Duration, host: &impl Host) -> Health {
        let (now, mut health) = (host.now(), Health::default());
        self.cache.tick(now);
        self.clear_backlog(host);
        for rank in self.cache.links.ranks().iter() {
            let (wanted, awaited) = (self.wants(rank), self.awaits(rank));
            let connection = &mut self.connections[rank];
            if wanted || connection.is_online() {
                health = health.or(connection.examine(rank, awaited, now, limit));
            } else {
                connection.heard();
            }
        }
        health
    }

    /// The rank that the request `id` is waiting for.
    pub fn rank_of_call(&mut self, id: RequestId) -> Option<Rank> {
        self.calls.rank_of(id)
    }

    /// The rank that `request` would be sent to first.
    pub(crate) fn route(&self, request: &Request<'_>) -> Rank {
        self.calls.route(&self.cache, request)
    }

    /// Whether a request may keep a slot for longer than it needs one.
    pub(crate) fn has_slots_to_spare(&self) -> bool {
        self.calls.used() < BLOCKING_SLOTS / 8
    }

    /// The id of a slot that `request` may take now.
    pub(crate) fn vacancy(
        &mut self,
        request: &Request<'_>,
        priority: Priority,
    ) -> Option<RequestId> {
        let behind = priority == Priority::Normal && self.backlog.precedes(&self.cache, request);
        self.calls.vacancy(priority).filter(|_| !behind)
    }

    /// Puts a request into the slot that [`Self::vacancy`] has just given.
    pub(crate) fn submit(
        &mut self,
        id: RequestId,
        submission: Submission<'_, M>,
        host: &impl Host,
    ) -> crate::base::Result {
        self.calls.add(&mut self.cache, id, submission, host)
    }

    /// Frees the slot of a request that has ended. None while it is unanswered.
    pub(crate) fn collect(&mut self, id: RequestId) -> Option<Collected<M::Bytes>> {
        self.calls.collect(id)
    }

    /// Stops waiting for a reply. The request goes on.
    pub(crate) fn abandon(&mut self, id: RequestId) {
        self.calls.abandon(&mut self.cache, id);
    }

    /// Takes a request back if it has never left.
    pub(crate) fn withdraw(&mut self, id: RequestId, host: &impl Host) {
        self.calls.withdraw(&mut self.cache, id, host);
    }

    /// Has the unlocking `lock` sent as soon as there is a slot for it.
    pub(crate) fn unlock_later(&mut self, ino: Ino, lock: Lock, host: &impl Host) {
        self.backlog.push(&mut self.cache, ino, lock, host);
        self.clear_backlog(host);
    }

    /// Moves unlocks into slots. A rank that is out of reach gets none, since it would only keep them.
    fn clear_backlog(&mut self, host: &impl Host) {
        let Self { cache, calls, backlog, connections, .. } = self;
        if !backlog.is_empty() {
            for rank in cache.links.ranks().iter().filter(|&rank| connections[rank].is_online()) {
                while backlog.submit_next(cache, calls, rank, host).is_some() {}
            }
        }
    }
}

/// The request that starts a connection. Only the first names the path, which may move afterwards.
fn attach_request<'a>(path: &'a [u8], session: Option<&Session>) -> Request<'a> {
    match session {
        Some(session) => Request::Attach { path: b"", root: Some(session.anchor()) },
        None => Request::Attach { path, root: None },
    }
}
