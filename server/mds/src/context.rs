//! The services that every part of the engine uses: time, the store, sessions and the outbox.

use crate::counters::Counters;
use crate::interface::{Config, ConnId, Effect, Host, Signer};
use crate::records::{Inode, Scope};
use crate::schedule::{Needs, Outbox, Task, Tasks, Timer, Timers};
use crate::session::{Parking, Restart, Seq, Sessions};
use crate::store::{Reader, Store};
use kinfs_proto::data::{self, Mac};
use kinfs_proto::limits::RECALL_LEASES;
use kinfs_proto::meta::Notice;
use kinfs_proto::{to_frame, Attrs, ClientId, Error, Generation, Ino, Instant, Kind};
use kinfs_proto::{Position, RequestId, Time, Wire};
use std::time::Duration;

/// A connection that has ended, and that the other parts have yet to hear of.
pub struct Closed {
    pub conn: ConnId,
    /// The client that was attached on the connection.
    pub client: Option<ClientId>,
}

/// For how long others have been waiting, without a break, for something that a client has.
#[derive(Clone, Copy)]
pub struct Contention {
    since: Instant,
    last: Instant,
}

pub struct Context {
    pub config: Config,
    pub now: Instant,
    /// The time of day, which clients take their timestamps from.
    pub time_of_day: Time,
    pub store: Store,
    pub sessions: Sessions,
    pub restart: Restart,
    pub parking: Parking,
    pub timers: Timers,
    pub tasks: Tasks,
    pub outbox: Outbox,
    pub counters: Counters,
    signer: Box<dyn Signer>,
    closed: Vec<Closed>,
    /// The number of the last job for the I/O server.
    last_job: u64,
    /// When a separate I/O server was last found to be out of reach.
    io_server_missed: Instant,
}

/// Encodes a message with its header.
pub fn frame<'a>(id: RequestId, message: &impl Wire<'a>) -> Vec<u8> {
    to_frame(id, message, 0).expect("the protocol's limits keep messages small")
}

impl Context {
    /// Reads the sessions, and starts the grace period if any of them may have a lease.
    pub fn load(
        reader: &Reader<'_>,
        store: Store,
        config: Config,
        signer: Box<dyn Signer>,
        now: Instant,
    ) -> Result<Self, Error> {
        // Clients count on the lease that they were given, whatever it is from now on.
        let old_lease = store.superblock().lease_ms;
        let grace_end = now + Duration::from_millis(old_lease.into());
        let sessions = Sessions::load(reader, now, grace_end)?;
        let mut cx = Self {
            config,
            now,
            time_of_day: Time::default(),
            restart: Restart::new(&sessions, store.superblock().next_ino),
            store,
            sessions,
            parking: Parking::default(),
            timers: Timers::default(),
            tasks: Tasks::default(),
            outbox: Outbox::default(),
            counters: Counters::default(),
            signer,
            closed: Vec::new(),
            last_job: 0,
            io_server_missed: now,
        };
        for client in cx.sessions.clients() {
            cx.arm_linger(client);
        }
        if cx.restart.in_grace() {
            cx.timers.arm(Timer::Grace, grace_end);
        }
        cx.record_lease();
        Ok(cx)
    }

    pub fn lease_ms(&self) -> u32 {
        u32::try_from(self.config.lease.as_millis()).unwrap_or(u32::MAX)
    }

    /// Journals the longest lease that a client may be counting on.
    pub fn record_lease(&mut self) {
        let old = self.store.superblock().lease_ms;
        let new = self.lease_ms().max(if self.restart.in_grace() { old } else { 0 });
        if new != old {
            self.store.superblock_mut().lease_ms = new;
        }
    }

    /// When the lease of `client` ends, unless it has ended.
    pub fn lease_end(&self, client: ClientId) -> Option<Instant> {
        self.sessions.lease_end(client, self.now, self.config.lease)
    }

    /// The place of the latest message in the order of arrival.
    pub fn last_arrival(&self) -> Seq {
        Seq(self.counters.messages_in)
    }

    /// Whether `client` has a session with this `scope`.
    pub fn has_scope(&self, client: ClientId, scope: Scope) -> bool {
        self.sessions.get(client).is_some_and(|session| session.scope == scope)
    }

    /// Sends a message, and returns its position.
    pub fn send(&mut self, conn: ConnId, frame: Vec<u8>, needs: Needs) -> Option<Position> {
        let position = self.sessions.count_sent(conn)?;
        self.counters.messages_out += 1;
        self.outbox.push(needs, Effect::Send { conn, frame });
        Some(position)
    }

    /// Sends a notice if `client` is attached. If not, the client finds out when it attaches.
    pub fn tell(&mut self, client: ClientId, notice: Notice) -> Option<Position> {
        use Notice::*;
        let needs = match notice {
            // These notices reveal no change, and would hold up the replies behind them.
            Invalidate { .. } | Recall { .. } | RecallDelegation { .. } | Trim { .. } => {
                Needs::UpTo(0)
            }
            PeerHint { .. } | PeerEpoch { .. } => Needs::UpTo(0),
            Promised { .. } | NotPromised { .. } | SpaceShort => Needs::UpTo(0),
            Applied { .. } | Reserved { .. } | Changed { .. } | Renamed => Needs::Everything,
            Revoked { .. } | Gone { .. } | Moved { .. } => Needs::Everything,
            LockFreed { .. } | LocksLost { .. } => Needs::Everything,
        };
        self.send(self.sessions.conn_of(client)?, frame(RequestId::NONE, &notice), needs)
    }

    /// Sends the I/O server a job, and returns the number that the answer will have.
    pub fn ask_io_server(&mut self, request: data::Request, payload: Vec<u8>) -> u64 {
        self.last_job += 1;
        self.outbox.push(Needs::Everything, Effect::Store { job: self.last_job, request, payload });
        self.last_job
    }

    /// Notes that the I/O server is out of reach, so that no client can be writing back.
    pub fn miss_io_server(&mut self) {
        self.io_server_missed = self.now;
    }

    /// Signs a ticket for the host on `conn`. Generation zero only reads.
    pub fn sign(&self, conn: ConnId, ino: Ino, generation: Generation) -> Mac {
        let conn = self.sessions.conn(conn);
        conn.map(|conn| self.signer.sign(&conn.host.id, ino, generation)).unwrap_or_default()
    }

    /// Signs a ticket for reading a file, if the credential of `conn` allows that.
    pub fn read_ticket(&self, conn: ConnId, attrs: &Attrs) -> Mac {
        let credential = self.sessions.conn(conn).map(|conn| conn.credential);
        let readable =
            credential.filter(|it| attrs.kind == Kind::File && it.may_read(attrs).is_ok());
        readable.map(|_| self.sign(conn, attrs.ino, Generation(0))).unwrap_or_default()
    }

    /// Has `inode` purged if it has no link, and has just lost its last user.
    pub fn review_orphan(&mut self, inode: &Inode) {
        if inode.is_removed() {
            self.tasks.add(Task::Purge(inode.ino()));
        }
    }

    pub fn close(&mut self, conn: ConnId, reason: &'static str) {
        self.outbox.push(Needs::Everything, Effect::Close { conn, reason });
        self.disconnect(conn);
    }

    /// Closes the connection on which `client` is attached, if there is one.
    pub fn close_conn_of(&mut self, client: ClientId, reason: &'static str) {
        if let Some(conn) = self.sessions.conn_of(client) {
            self.close(conn, reason);
        }
    }

    /// Forgets a connection. The client's rights, grants and locks stand: it may not have noticed.
    pub fn disconnect(&mut self, conn: ConnId) {
        self.parking.abandon(conn);
        let client = self.sessions.disconnect(conn, self.now);
        if let Some(client) = client {
            self.arm_linger(client);
        }
        self.closed.push(Closed { conn, client });
    }

    pub fn next_closed(&mut self) -> Option<Closed> {
        self.closed.pop()
    }

    /// Sets the timer for the end of a session that has no connection.
    pub fn arm_linger(&mut self, client: ClientId) {
        if let Some(session) = self.sessions.get(client) {
            self.timers.arm(Timer::Linger(client), session.lingers_until());
        }
    }

    /// Starts to end a session against its client's will.
    ///
    /// The client may be cut off, and trusting its cache until its lease ends. So an eviction only
    /// closes the connection, after which the lease cannot be renewed. All that the session has
    /// stands until the lease ends, or until the client attaches again, which shows that it trusts
    /// nothing. Then the session ends as at an unmount, and a client that is back starts a new one.
    pub fn evict(&mut self, client: ClientId, reason: &'static str) {
        if self.sessions.mark_evicted(&mut self.store, client) {
            self.counters.evictions += 1;
            self.outbox.barrier();
            self.close_conn_of(client, reason);
            self.arm_linger(client);
        }
    }

    /// Notes that a request is waiting for `holder`, as one may have been `before`. A holder that
    /// has kept others waiting for too long is evicted.
    pub fn contend(&mut self, holder: ClientId, before: Option<Contention>) -> Contention {
        let (now, lease) = (self.now, self.config.lease);
        // A request that waits is tried again at least once in each lease.
        let since = before.filter(|before| now.since(before.last) <= 2 * lease);
        let since = since.map_or(now, |before| before.since.max(self.io_server_missed));
        if now.since(since) >= RECALL_LEASES * lease {
            self.evict(holder, "the mount renews its lease, but gives up nothing that others want");
        }
        Contention { since, last: now }
    }

    /// Disconnects the sessions from earlier boots of `host`, which is attaching as `client`.
    pub fn note_boot(&mut self, client: ClientId, host: &Host) {
        for earlier in self.sessions.mark_rebooted(&mut self.store, client, host) {
            self.close_conn_of(earlier, "its host has mounted again after a reboot");
            self.arm_linger(earlier);
        }
    }
}
