//! What an administrator is shown of the sessions, and of the server.

use crate::records::Standing;
use crate::session::client::Client;
use crate::{Engine, Host};
use kinfs_proto::{ClientId, Instant, Ranks};
use std::time::Duration;

/// One mount's session.
#[derive(Clone, Debug, PartialEq)]
pub struct SessionInfo {
    /// The mount.
    pub client: ClientId,
    /// The host, as it last attached.
    pub host: Host,
    /// For how long it has had no connection, counted from no earlier than the server's start.
    pub away: Option<Duration>,
    /// Whether it has been evicted, and its lease is being waited out.
    pub evicted: bool,
    /// The inodes and names that it holds.
    pub holds: usize,
    /// The files on which it has a grant.
    pub grants: usize,
    /// Its locked ranges, and waits for them.
    pub locks: usize,
}

/// What bears on a server's health.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Condition {
    /// Whether changes wait for clients from before its start.
    pub recovering: bool,
    /// Whether its store is so full that new names are refused.
    pub short: bool,
    /// The ranks that have subtrees, as far as it knows.
    pub ranks: Ranks,
}

impl Engine {
    /// How it is now.
    pub fn condition(&self) -> Condition {
        let (recovering, short) = (self.restart.in_grace(), self.db.is_short());
        Condition { recovering, short, ranks: self.ranks_in_use() }
    }

    /// The name of the host that has the mount `client`.
    pub fn host_of(&self, client: ClientId) -> Option<&str> {
        self.clients.get(&client).map(|known| known.host.name.as_str())
    }

    /// The clients, without the servers of other ranks.
    pub(crate) fn mounts(&self) -> impl Iterator<Item = (&ClientId, &Client)> {
        self.clients.iter().filter(|(id, _)| !id.is_of_rank())
    }

    /// Every session, in order of host and mount.
    pub fn sessions(&self, now: Instant) -> Vec<SessionInfo> {
        let mut all = Vec::from_iter(self.mounts().map(|(&id, client)| SessionInfo {
            client: id,
            host: client.host.clone(),
            away: client.conn.is_none().then(|| now.since(client.disconnected_at)),
            evicted: client.standing == Standing::Evicted,
            holds: self.holds.count(id),
            grants: client.grants.len(),
            locks: self.locks.count(id),
        }));
        all.sort_unstable_by(|a, b| (&a.host.name, a.client).cmp(&(&b.host.name, b.client)));
        all
    }

    /// Whether the session of `client` that was evicted has ended, beyond what a crash can undo.
    pub fn has_left(&self, client: ClientId) -> bool {
        self.clients.get(&client).is_none_or(|client| client.standing != Standing::Evicted)
            && self.outbox.is_past_barriers()
    }
}
