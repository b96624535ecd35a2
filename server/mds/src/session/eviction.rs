//! Ending a session against its client's will.
//!
//! The client may be cut off, and trusting its cache until its lease ends. So an eviction only
//! closes the connection, after which the lease cannot be renewed. All that the session has stands
//! until the lease ends, or until the client attaches again, which shows that it trusts nothing.
//! Then the session ends as at an unmount, and a client that is back starts a new one.

use crate::engine::call::require;
use crate::records::Standing;
use crate::session::client::Client;
use crate::session::timers::Timer;
use crate::{Engine, Host};
use kinfs_proto::limits::{CONNECT_TIMEOUT, MAX_CLIENTS, RECALL_LEASES, SESSION_LINGER};
use kinfs_proto::meta::Notice;
use kinfs_proto::{ClientId, Error, Instant};

/// For how long others have been waiting, without a break, for something that a client has.
#[derive(Clone, Copy)]
pub struct Wanted {
    since: Instant,
    last: Instant,
}

impl Client {
    /// When its session ends unless it attaches again.
    pub fn lingers_until(&self) -> Instant {
        match self.standing {
            Standing::Evicted => self.lease_end,
            Standing::Good | Standing::Returning if self.rebooted => {
                self.lease_end.max(self.disconnected_at + CONNECT_TIMEOUT)
            }
            Standing::Good | Standing::Returning => self.disconnected_at + SESSION_LINGER,
        }
    }
}

impl Engine {
    pub(crate) fn evict(&mut self, id: ClientId, reason: &'static str) {
        let client = self.clients.get_mut(&id).filter(|c| c.standing != Standing::Evicted);
        let Some(client) = client else { return };
        client.standing = Standing::Evicted;
        client.save(id, &mut self.db);
        self.counters.evictions += 1;
        self.outbox.barrier();
        self.timers.arm(Timer::Linger(id), client.lease_end);
        if let Some(conn) = client.conn {
            self.close(conn, reason);
        }
    }

    /// Notes that somebody is waiting for `holder`, as they may have been `before`. One that has
    /// kept them waiting for too long is evicted.
    pub(crate) fn press(&mut self, holder: ClientId, before: Option<Wanted>) -> Wanted {
        let (now, lease) = (self.now, self.config.lease);
        // Whoever waits is tried again at least once in each lease.
        let since = before.filter(|before| now.since(before.last) <= 2 * lease);
        let since = since.map_or(now, |before| before.since.max(self.io_server_missed));
        if now.since(since) >= RECALL_LEASES * lease {
            self.evict(holder, "the mount renews its lease, but gives up nothing that others want");
        }
        Wanted { since, last: now }
    }

    /// Checks that `host` may attach as `id`, and ends whatever session is in its way.
    pub(crate) fn clear_place(&mut self, id: ClientId, host: &Host) -> Result<(), Error> {
        if let Some(known) = self.clients.get(&id) {
            require(known.host.name == host.name, Error::Denied)?;
            // What was given under other rights is not passed on. Nor can a lesser credential speak
            // for the mount, which may still be trusting its cache.
            if known.host.id != host.id {
                require(self.lease_end(id).is_none(), Error::Denied)?;
                self.evict(id, "the mount has attached with other rights");
            } else if known.standing != Standing::Evicted {
                return Ok(());
            }
            self.end_session(id)?;
        }
        self.make_room_for(host)
    }

    /// A host that keeps crashing is not locked out by the sessions that it has left behind.
    fn make_room_for(&mut self, host: &Host) -> Result<(), Error> {
        let (all, most) = (self.clients.len(), self.config.max_host_mounts);
        let own = || self.clients.iter().filter(|(_, client)| client.host.name == host.name);
        if all < MAX_CLIENTS && (all < most || own().count() < most) {
            return Ok(());
        }
        let dead = own().filter(|(&id, c)| c.conn.is_none() && self.lease_end(id).is_none());
        let oldest = dead.map(|(&id, client)| (client.disconnected_at, id)).min();
        self.end_session(oldest.ok_or(Error::TooMany)?.1)
    }

    /// Voids every ticket between peers. Those who are not attached hear of it when they are.
    pub(crate) fn enter_epoch(&mut self, epoch: u64) {
        if std::mem::replace(&mut self.peer_epoch, epoch) != epoch {
            let mut clients = Vec::from_iter(self.clients.keys().copied());
            clients.sort_unstable();
            clients
                .into_iter()
                .for_each(|client| _ = self.tell(client, Notice::PeerEpoch { epoch }));
        }
    }
}
