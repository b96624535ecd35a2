//! What is known of each mount, and the stream of messages to it.

use crate::coherence::Unacked;
use crate::data::peers::Offer;
use crate::delegation::gate::Tenure;
use crate::records::{Applied, Log, Mount, MountBoot, Standing, Table, View};
use crate::session::access::Credential;
use crate::session::outbox::Needs;
use crate::session::parking::Ticket;
use crate::store::db::Db;
use crate::{ConnId, Effect, Engine, Host};
use kinfs_proto::meta::Notice;
use kinfs_proto::{to_frame, ClientId, Ino, Instant, Position, RequestId, Wire};
use std::collections::{BTreeMap, BTreeSet, VecDeque};

/// A store that makes nothing stable for this part of a lease is stuck.
const STUCK: u32 = 10;

/// A connection.
pub struct Conn {
    pub client: ClientId,
    pub host: Host,
    pub phase: Phase,
    /// The position of the last message.
    pub sent: Position,
    /// From its `Attach`.
    pub credential: Credential,
    pub root: Ino,
    /// Its `Attach`, while that is parked. There may be no session yet to keep it in.
    pub attaching: Option<Ticket>,
    pub offer: Option<Offer>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// Before `Attach`.
    New,
    /// Between `Attach` and `Ready`.
    Keeping,
    Ready,
    /// After `Detach`. Acknowledgements may still be on their way.
    Detached,
}

/// A mount's session, which outlives its connections and the server.
pub struct Client {
    /// The one that last attached.
    pub host: Host,
    pub view: View,
    pub absent: bool,
    pub standing: Standing,
    /// See [`MountBoot::rebooted`].
    pub rebooted: bool,
    /// The connection on which it is attached.
    pub conn: Option<ConnId>,
    /// From then on it trusts nothing, until it gets another reply.
    pub lease_end: Instant,
    pub disconnected_at: Instant,
    pub ready_at: Instant,
    /// By slot.
    pub applied: BTreeMap<usize, Applied>,
    /// By slot.
    pub parked: BTreeMap<usize, Ticket>,
    /// In order of position, and so of deadline.
    pub unacked: VecDeque<Unacked>,
    /// The files on which it has a grant.
    pub grants: BTreeSet<Ino>,
    /// The holds and grants of earlier connections that it has not yet kept on this one.
    pub unkept_holds: BTreeSet<Ino>,
    pub unkept_grants: BTreeSet<Ino>,
    pub log: Log,
    pub tenure: Tenure,
    /// How much of `log.bytes` is set aside: all of it, until the connection ends.
    pub promised: u64,
}

impl Client {
    pub fn new(host: Host, view: View, standing: Standing, now: Instant) -> Self {
        Self {
            host,
            view,
            absent: false,
            standing,
            rebooted: false,
            conn: None,
            lease_end: now,
            disconnected_at: now,
            ready_at: now,
            applied: BTreeMap::new(),
            parked: BTreeMap::new(),
            unacked: VecDeque::new(),
            grants: BTreeSet::new(),
            unkept_holds: BTreeSet::new(),
            unkept_grants: BTreeSet::new(),
            log: Log::default(),
            tenure: Tenure::default(),
            promised: 0,
        }
    }

    pub fn load(mount: &Mount<'_>, boot: Option<MountBoot>, now: Instant) -> Self {
        let Mount { view, absent, standing, host_id: id, read_only, ip, terms, .. } = *mount;
        let (name, subtree, root_squash) = (mount.host.into(), mount.subtree.into(), view.squashed);
        let (rebooted, boot) = (boot.is_some_and(|it| it.rebooted), boot.map(|it| it.boot));
        let host = Host { name, id, subtree, read_only, root_squash, ip, terms, boot };
        Self { absent, rebooted, ..Self::new(host, view, standing, now) }
    }

    pub fn save(&self, client: ClientId, db: &mut Db) {
        let Self { view, absent, standing, .. } = *self;
        let Host { name: ref host, id: host_id, ref subtree, read_only, ip, terms, .. } = self.host;
        let mount =
            Mount { client, host, view, absent, standing, host_id, subtree, read_only, ip, terms };
        db.put(Table::Mounts.key([client.0]), &mount);
        let key = Table::Boots.key([client.0]);
        match self.host.boot {
            Some(boot) => db.put(key, &MountBoot { boot, rebooted: self.rebooted }),
            None => db.remove(key),
        }
    }
}

impl Engine {
    /// Sends a message, and returns its position.
    pub(crate) fn send<'a>(
        &mut self,
        conn: ConnId,
        id: RequestId,
        message: &impl Wire<'a>,
        needs: Needs,
    ) -> Option<Position> {
        let state = self.conns.get_mut(&conn)?;
        let frame = to_frame(id, message, 0).expect("the protocol's limits keep messages small");
        state.sent.0 += 1;
        self.counters.messages_out += 1;
        self.outbox.push(needs, Effect::Send { conn, frame });
        Some(state.sent)
    }

    /// Sends a notice if `client` is attached. If not, it finds out when it attaches.
    pub(crate) fn tell(&mut self, client: ClientId, notice: Notice) -> Option<Position> {
        use Notice::*;
        // These reveal no change, and would hold up the replies behind them.
        let asks = matches!(
            notice,
            Invalidate { .. }
                | Recall { .. }
                | RecallDelegation { .. }
                | Trim { .. }
                | PeerHint { .. }
                | PeerEpoch { .. }
                | Promised { .. }
                | NotPromised { .. }
                | SpaceShort
        );
        let needs = if asks { Needs::UpTo(0) } else { Needs::Everything };
        self.send(self.clients.get(&client)?.conn?, RequestId::NONE, &notice, needs)
    }

    /// Gives the client that is attached on `conn`, with a new lease.
    pub(crate) fn renew_lease(&mut self, conn: ConnId) -> Option<&mut Client> {
        let client = self.clients.get_mut(&self.conns.get(&conn)?.client);
        let client = client.filter(|client| client.conn == Some(conn))?;
        client.lease_end = self.now + self.config.lease;
        Some(client)
    }

    pub(crate) fn log_of(&self, client: ClientId) -> Log {
        self.clients.get(&client).map(|client| client.log).unwrap_or_default()
    }

    /// Changes a client's [`Log`], and journals it if that made a difference.
    pub(crate) fn update_log(&mut self, id: ClientId, update: impl FnOnce(&mut Log)) {
        let Some(Client { log, .. }) = self.clients.get_mut(&id) else { return };
        let before = *log;
        update(log);
        if *log != before {
            self.db.put(Table::Logs.key([id.0]), log);
        }
    }

    pub(crate) fn is_attached(&self, conn: ConnId) -> bool {
        self.conns.get(&conn).is_some_and(|conn| conn.phase != Phase::New)
    }

    pub(crate) fn is_ready(&self, client: ClientId) -> bool {
        let conn = self.clients.get(&client).and_then(|client| self.conns.get(&client.conn?));
        conn.is_some_and(|conn| conn.phase == Phase::Ready)
    }

    /// When the lease of `client` ends, unless it has.
    pub(crate) fn lease_end(&self, client: ClientId) -> Option<Instant> {
        let client = self.clients.get(&client)?;
        // Its renewals are waiting here, and so may the log be that others want.
        let waiting = client.conn.is_some_and(|conn| self.intake.has_backlog(conn));
        Some(if waiting { self.now + self.config.lease } else { client.lease_end })
            .filter(|&end| end > self.now)
    }

    /// Takes the time. Leases do not run out while replies wait for a store that is stuck, since
    /// their clients cannot renew.
    pub(crate) fn advance(&mut self, now: Instant) {
        let (before, now) = (self.now, self.now.max(now));
        self.now = now;
        if self.outbox.bytes == 0 && self.intake.bytes == 0 {
            self.store_moved_at = now;
        } else if now.since(self.store_moved_at) > self.config.lease / STUCK {
            let leased = self.clients.values_mut().filter(|client| client.lease_end > before);
            leased.for_each(|client| client.lease_end = client.lease_end + now.since(before));
        }
    }

    pub(crate) fn close(&mut self, conn: ConnId, reason: &'static str) {
        self.outbox.push(Needs::Everything, Effect::Close { conn, reason });
        self.disconnected(conn);
    }
}
