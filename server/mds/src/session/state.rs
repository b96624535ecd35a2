//! What is known of one connection, and of one session.

use super::access::Credential;
use crate::interface::{ConnId, Host};
use crate::records::{Applied, Mount, MountBoot, Scope, SessionState, Table};
use crate::store::{Reader, Store};
use kinfs_proto::limits::{CONNECT_TIMEOUT, SESSION_LINGER};
use kinfs_proto::{ClientId, Error, Ino, Instant, Position};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    /// The connection has not attached yet.
    New,
    /// The connection is between `Attach` and `Ready`.
    Keeping,
    Ready,
    /// The mount has detached. Acknowledgements may still be on their way.
    Detached,
}

pub struct Connection {
    pub client: ClientId,
    pub host: Host,
    pub phase: Phase,
    /// The position of the last message that was sent.
    pub sent: Position,
    /// The credential and the mount's root come from the `Attach`.
    pub credential: Credential,
    pub root: Ino,
    /// Whether the connection's messages are queued behind one that waits for the store.
    pub backlogged: bool,
}

/// The holds and grants of earlier connections that a client has not yet kept on its present one.
#[derive(Default)]
pub struct Unkept {
    pub holds: BTreeSet<Ino>,
    pub grants: BTreeSet<Ino>,
}

/// A mount's session, which outlives its connections and the server.
pub struct Session {
    /// The host as it last attached.
    pub host: Host,
    pub scope: Scope,
    pub state: SessionState,
    /// The connection on which the client is attached.
    pub conn: Option<ConnId>,
    pub disconnected_at: Instant,
    /// From this time on the client trusts nothing, until it gets another reply.
    pub(super) lease_end: Instant,
    pub(super) ready_at: Instant,
    /// See [`Mount::absent`].
    pub(super) absent: bool,
    /// See [`MountBoot::rebooted`].
    pub(super) rebooted: bool,
    /// The last change in each slot.
    pub(super) applied: BTreeMap<usize, Applied>,
    pub(super) unkept: Unkept,
}

impl Session {
    pub(super) fn new(host: Host, scope: Scope, state: SessionState, now: Instant) -> Self {
        Self {
            host,
            scope,
            state,
            conn: None,
            disconnected_at: now,
            lease_end: now,
            ready_at: now,
            absent: false,
            rebooted: false,
            applied: BTreeMap::new(),
            unkept: Unkept::default(),
        }
    }

    pub(super) fn load(reader: &Reader<'_>, client: ClientId, now: Instant) -> Result<Self, Error> {
        let bytes = reader.bytes(&Table::Mounts.key([client.0]))?;
        let mount = reader.parse::<Mount>(bytes.as_deref().unwrap_or_default())?;
        let Mount { scope, absent, state, host_id: id, read_only, ip, terms, .. } = mount;
        let (name, subtree, root_squash) =
            (mount.host.into(), mount.subtree.into(), scope.squashed);
        let boot = reader.get::<MountBoot>(&Table::Boots.key([client.0]))?;
        let (rebooted, boot) = (boot.is_some_and(|it| it.rebooted), boot.map(|it| it.boot));
        let host = Host { name, id, subtree, read_only, root_squash, ip, terms, boot };
        let slots = reader.all::<Applied>(Table::Slots.key([client.0]))?;
        let applied = slots.into_iter().map(|applied| (applied.id.slot(), applied)).collect();
        Ok(Self { absent, rebooted, applied, ..Self::new(host, scope, state, now) })
    }

    pub(super) fn save(&self, store: &mut Store, client: ClientId) {
        let Self { scope, absent, state, .. } = *self;
        let Host { name: ref host, id: host_id, ref subtree, read_only, ip, terms, .. } = self.host;
        let mount =
            Mount { client, host, scope, absent, state, host_id, subtree, read_only, ip, terms };
        store.put(Table::Mounts.key([client.0]), &mount);
        let key = Table::Boots.key([client.0]);
        match self.host.boot {
            Some(boot) => store.put(key, &MountBoot { boot, rebooted: self.rebooted }),
            None => store.remove(key),
        }
    }

    /// When the session ends unless its client attaches again.
    pub fn lingers_until(&self) -> Instant {
        match self.state {
            SessionState::Evicted => self.lease_end,
            SessionState::Good | SessionState::Returning if self.rebooted => {
                self.lease_end.max(self.disconnected_at + CONNECT_TIMEOUT)
            }
            SessionState::Good | SessionState::Returning => self.disconnected_at + SESSION_LINGER,
        }
    }

    /// The last change that was applied in `slot`.
    pub fn applied(&self, slot: usize) -> Option<Applied> {
        self.applied.get(&slot).copied()
    }

    /// The inodes that the last changes in the slots have made.
    pub fn made(&self) -> impl Iterator<Item = Ino> + '_ {
        self.applied.values().filter_map(|applied| applied.made)
    }

    /// For how long the client has been renewing its lease since it became ready, plus one lease.
    pub fn leased_since_ready(&self) -> std::time::Duration {
        self.lease_end.since(self.ready_at)
    }
}
