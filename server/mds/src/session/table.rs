//! All connections and sessions. They are lent out only for reading.

use super::access::Credential;
use super::state::{Connection, Phase, Session, Unkept};
use crate::interface::{ConnId, Host};
use crate::records::{Applied, Scope, SessionState, Table};
use crate::store::{Reader, Store};
use kinfs_proto::{hello::Boot, ClientId, Error, Ino, Instant, Position};
use rustc_hash::FxHashMap;
use std::mem::{replace, take};
use std::time::Duration;

// Whatever walks one of the hash maps sorts what it finds, unless order cannot matter.
#[derive(Default)]
pub struct Sessions {
    conns: FxHashMap<ConnId, Connection>,
    sessions: FxHashMap<ClientId, Session>,
}

fn sorted<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut items = Vec::from_iter(items);
    items.sort_unstable();
    items
}

/// Whether `a` and `b` are the same machine with the same rights, in different boots.
fn is_other_boot(a: &Host, b: &Host) -> bool {
    let (Some(own), Some(theirs)) = (a.boot, b.boot) else { return false };
    let same_machine = a.ip == b.ip && own == Boot { id: own.id, ..theirs };
    same_machine && own.id != theirs.id && a.name == b.name && a.id == b.id
}

impl Sessions {
    /// Reads the stored sessions. The clients that are not absent have a lease until `grace_end`.
    pub fn load(reader: &Reader<'_>, now: Instant, grace_end: Instant) -> Result<Self, Error> {
        let mut all = Self::default();
        for client in reader.numbers(Table::Mounts)?.into_iter().map(ClientId) {
            let mut session = Session::load(reader, client, now)?;
            if !session.absent {
                session.lease_end = grace_end;
            }
            all.sessions.insert(client, session);
        }
        Ok(all)
    }

    pub fn get(&self, client: ClientId) -> Option<&Session> {
        self.sessions.get(&client)
    }

    /// Every session, in no particular order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (ClientId, &Session)> {
        self.sessions.iter().map(|(&client, session)| (client, session))
    }

    /// Every client that has a session, in order.
    pub fn clients(&self) -> Vec<ClientId> {
        sorted(self.sessions.keys().copied())
    }

    pub fn conn(&self, conn: ConnId) -> Option<&Connection> {
        self.conns.get(&conn)
    }

    /// Every connection, in order.
    pub fn conns(&self) -> Vec<ConnId> {
        sorted(self.conns.keys().copied())
    }

    /// The connection on which `client` is attached.
    pub fn conn_of(&self, client: ClientId) -> Option<ConnId> {
        self.get(client)?.conn
    }

    pub fn is_ready(&self, client: ClientId) -> bool {
        let conn = self.conn_of(client).and_then(|conn| self.conn(conn));
        conn.is_some_and(|conn| conn.phase == Phase::Ready)
    }

    /// The position that the next message on `conn` is going to have.
    pub fn next_position(&self, conn: ConnId) -> Position {
        Position(self.conn(conn).map_or(0, |conn| conn.sent.0) + 1)
    }

    /// Counts a message that is sent on `conn`, and returns its position.
    pub fn count_sent(&mut self, conn: ConnId) -> Option<Position> {
        let conn = self.conns.get_mut(&conn)?;
        conn.sent.0 += 1;
        Some(conn.sent)
    }

    /// Adds a connection, which opens nothing until its `Attach`.
    pub fn connect(&mut self, conn: ConnId, client: ClientId, host: Host) {
        let credential = Credential::new(Scope { top: Scope::NOWHERE, squashed: true }, true);
        let (phase, sent, root, backlogged) = (Phase::New, Position(0), Ino(0), false);
        let state = Connection { client, host, phase, sent, credential, root, backlogged };
        self.conns.insert(conn, state);
    }

    /// Forgets a connection, and returns the client that was attached on it.
    pub fn disconnect(&mut self, conn: ConnId, now: Instant) -> Option<ClientId> {
        let client = self.conns.remove(&conn)?.client;
        let session = self.sessions.get_mut(&client).filter(|it| it.conn == Some(conn))?;
        (session.conn, session.disconnected_at) = (None, now);
        Some(client)
    }

    pub fn set_phase(&mut self, conn: ConnId, phase: Phase) {
        self.conns.entry(conn).and_modify(|conn| conn.phase = phase);
    }

    pub fn set_backlogged(&mut self, conn: ConnId, backlogged: bool) {
        self.conns.entry(conn).and_modify(|conn| conn.backlogged = backlogged);
    }

    /// Extends the lease of the client that is attached on `conn`.
    pub fn renew_lease(&mut self, conn: ConnId, until: Instant) {
        let session = self.conns.get(&conn).and_then(|conn| self.sessions.get_mut(&conn.client));
        if let Some(session) = session.filter(|session| session.conn == Some(conn)) {
            session.lease_end = until;
        }
    }

    /// When the lease of `client` ends, unless it has ended.
    pub fn lease_end(&self, client: ClientId, now: Instant, lease: Duration) -> Option<Instant> {
        let session = self.get(client)?;
        // The client's renewals are waiting here, and so may the log be that others want.
        let waiting = session.conn.and_then(|conn| self.conn(conn)).is_some_and(|it| it.backlogged);
        Some(if waiting { now + lease } else { session.lease_end }).filter(|&end| end > now)
    }

    /// Adds `extra` to the leases that had not ended at `time`.
    pub fn extend_leases(&mut self, time: Instant, extra: Duration) {
        for session in self.sessions.values_mut().filter(|session| session.lease_end > time) {
            session.lease_end = session.lease_end + extra;
        }
    }

    /// Binds the session of the client on `conn` to that connection, or starts one in `state`.
    pub fn attach(
        &mut self,
        store: &mut Store,
        conn: ConnId,
        credential: Credential,
        root: Ino,
        state: SessionState,
        now: Instant,
    ) {
        let Some(connection) = self.conns.get_mut(&conn) else { return };
        (connection.phase, connection.credential) = (Phase::Keeping, credential);
        connection.root = root;
        let (client, host, scope) = (connection.client, &connection.host, credential.scope);
        let known = self.sessions.contains_key(&client);
        let new = || Session::new(host.clone(), scope, state, now);
        let session = self.sessions.entry(client).or_insert_with(new);
        let presumed_dead = take(&mut session.absent) | take(&mut session.rebooted);
        if !known || presumed_dead || session.scope != scope || session.host != *host {
            (session.scope, session.host) = (scope, host.clone());
            session.save(store, client);
        }
        session.conn = Some(conn);
    }

    pub fn unkept(&mut self, client: ClientId) -> Option<&mut Unkept> {
        self.sessions.get_mut(&client).map(|session| &mut session.unkept)
    }

    /// Notes that `client` is ready, and returns what it has not kept.
    pub fn ready(&mut self, store: &mut Store, client: ClientId, now: Instant) -> Option<Unkept> {
        let session = self.sessions.get_mut(&client)?;
        session.ready_at = now;
        if replace(&mut session.state, SessionState::Good) != SessionState::Good {
            session.save(store, client);
        }
        Some(take(&mut session.unkept))
    }

    /// Journals a change's outcome along with the change, and returns the slot's earlier one.
    pub fn record(&mut self, store: &mut Store, client: ClientId, new: Applied) -> Option<Applied> {
        let (session, slot) = (self.sessions.get_mut(&client)?, new.id.slot());
        store.put(Table::Slots.key([client.0, slot as u64]), &new);
        session.applied.insert(slot, new)
    }

    /// Returns false if `client` has no session, or has been evicted before.
    pub fn mark_evicted(&mut self, store: &mut Store, client: ClientId) -> bool {
        let session = self.sessions.get_mut(&client).filter(|it| it.state != SessionState::Evicted);
        let Some(session) = session else { return false };
        session.state = SessionState::Evicted;
        session.save(store, client);
        true
    }

    /// Has later restarts not wait for `client`, unless it is attached.
    pub fn mark_absent(&mut self, store: &mut Store, client: ClientId) {
        if let Some(session) = self.sessions.get_mut(&client).filter(|it| it.conn.is_none()) {
            session.absent = true;
            session.save(store, client);
        }
    }

    /// Marks and returns the sessions that the machine of `host` has left behind in other boots.
    ///
    /// A machine that crashes closes no connection, and its sessions would keep removed files for
    /// an hour. A marked session ends once its lease has run out and it has had time to connect
    /// again. So if two live machines look alike, the marked one attaches again and loses nothing.
    pub fn mark_rebooted(
        &mut self,
        store: &mut Store,
        new: ClientId,
        host: &Host,
    ) -> Vec<ClientId> {
        // A mount that only attaches again marks nobody, or two machines that look alike would
        // mark each other for ever.
        if self.get(new).is_some_and(|session| session.host.boot == host.boot) {
            return Vec::new();
        }
        let earlier = self.iter().filter(|&(id, it)| id != new && is_other_boot(&it.host, host));
        let earlier = sorted(earlier.map(|(client, _)| client));
        for &client in &earlier {
            self.sessions.entry(client).and_modify(|session| {
                session.rebooted = true;
                session.save(store, client);
            });
        }
        earlier
    }

    pub fn remove(&mut self, store: &mut Store, client: ClientId) {
        let Some(session) = self.sessions.remove(&client) else { return };
        for slot in session.applied.into_keys() {
            store.remove(Table::Slots.key([client.0, slot as u64]));
        }
        store.remove(Table::Mounts.key([client.0]));
        store.remove(Table::Boots.key([client.0]));
    }
}
