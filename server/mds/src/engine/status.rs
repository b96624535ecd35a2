//! What an administrator is shown of the sessions, and of the server.

use super::Engine;
use crate::handlers::Parts;
use crate::interface::Host;
use crate::namespace::Tree;
use crate::records::SessionState;
use crate::session::Session;
use crate::store::Damage;
use kinfs_load::TopTable;
use kinfs_proto::{ClientId, Ino, Instant, Ranks};
use std::time::Duration;

/// The number under which paths are fetched. No message has it, so none waits for those fetches.
const PATHS: u64 = 0;

/// One mount's session.
#[derive(Clone, Debug, PartialEq)]
pub struct SessionInfo {
    /// The mount.
    pub client: ClientId,
    /// The host, as it last attached.
    pub host: Host,
    /// For how long the mount has had no connection, counted from no earlier than the server's
    /// start.
    pub away: Option<Duration>,
    /// Whether the mount has been evicted, and its lease is being waited out.
    pub evicted: bool,
    /// The inodes and names that the mount holds.
    pub holds: usize,
    /// The files on which the mount has a grant.
    pub grants: usize,
    /// The mount's locked ranges, and its waits for ranges.
    pub locks: usize,
}

/// What bears on a server's health.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Condition {
    /// Whether changes wait for clients from before the server's start.
    pub recovering: bool,
    /// Whether the store is so full that new names are refused.
    pub short: bool,
    /// The ranks that have subtrees, as far as this server knows.
    pub ranks: Ranks,
}

impl Engine {
    /// The server's present condition.
    pub fn condition(&self) -> Condition {
        let (recovering, short) = (self.parts.cx.restart.in_grace(), self.db.maps().is_short());
        Condition { recovering, short, ranks: self.parts.layout.ranks_in_use() }
    }

    /// The name of the host that has the mount `client`.
    pub fn host_of(&self, client: ClientId) -> Option<&str> {
        self.parts.cx.sessions.get(client).map(|session| session.host.name.as_str())
    }

    /// The sessions, without those of other ranks' servers.
    fn mounts(&self) -> impl Iterator<Item = (ClientId, &Session)> {
        self.parts.cx.sessions.iter().filter(|(client, _)| !client.is_of_rank())
    }

    /// Every session, in order of host and mount.
    pub fn sessions(&self, now: Instant) -> Vec<SessionInfo> {
        let mut all = Vec::from_iter(self.mounts().map(|(client, session)| SessionInfo {
            client,
            host: session.host.clone(),
            away: session.conn.is_none().then(|| now.since(session.disconnected_at)),
            evicted: session.state == SessionState::Evicted,
            holds: self.parts.coherence.holds.count(client),
            grants: self.parts.grants.of(client).count(),
            locks: self.parts.locks.table().count(client),
        }));
        all.sort_unstable_by(|a, b| (&a.host.name, a.client).cmp(&(&b.host.name, b.client)));
        all
    }

    /// Whether the session of `client` that was evicted has ended, beyond what a crash can undo.
    pub fn has_left(&self, client: ClientId) -> bool {
        let cx = &self.parts.cx;
        cx.sessions.get(client).is_none_or(|session| session.state != SessionState::Evicted)
            && cx.outbox.is_past_barriers()
    }

    /// The busiest mounts and files. A change of a name counts for its directory.
    pub fn top_table(&self) -> &TopTable {
        self.activity.top_table()
    }

    /// A path of `ino`, if the cache has all of it. What that lacks is fetched, for the next call.
    pub fn cached_path(&mut self, ino: Ino) -> Option<Vec<u8>> {
        self.db.begin(&mut self.parts.cx.store, PATHS);
        self.db.look(|reader| Tree { reader, store: &self.parts.cx.store }.path_of(ino))
    }

    /// The damage that has been met since the last call.
    pub fn take_damage(&mut self) -> Vec<Damage> {
        let damage = self.db.take_damage();
        self.parts.cx.counters.metadata_errors += damage.len() as u64;
        damage
    }

    /// A path of the inode that has `damage`. It may wait for the store.
    pub fn path_to(&self, damage: &Damage) -> Option<Vec<u8>> {
        self.db.read_in_place(|reader| {
            let tree = Tree { reader, store: &self.parts.cx.store };
            match &damage.place {
                Some((Ino::ROOT, name)) => Some([b"/", &name[..]].concat()),
                Some((dir, name)) => Some([&tree.path_of(*dir)?, &b"/"[..], name].concat()),
                None => tree.path_of(damage.ino?),
            }
        })
    }

    /// The counters and gauges, by name.
    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        let Parts { cx, coherence, locks, layout, peers, .. } = &self.parts;
        let (counters, superblock) = (&cx.counters, cx.store.superblock());
        let attached = self.mounts().filter(|(_, session)| session.conn.is_some());
        let own = [
            ("clients", attached.count() as u64),
            ("sessions", self.mounts().count() as u64),
            ("inodes", layout.own_inodes(&cx.store)),
            ("holds", coherence.holds.total() as u64),
            ("locks", locks.table().total() as u64),
            ("parked", cx.parking.len() as u64),
            ("requests", counters.requests),
            ("messages_in", counters.messages_in),
            ("messages_out", counters.messages_out),
            ("revalidations", counters.revalidations),
            ("invalidations", counters.invalidations),
            ("recalls", counters.recalls),
            ("revocations", counters.revocations),
            ("replays", counters.replays),
            ("policy_changes", coherence.modes.chooser.changes()),
            ("files_revalidating", coherence.modes.chooser.revalidating() as u64),
            ("throttles", counters.throttles),
            ("fragment_splits", counters.fragment_splits),
            ("fragment_merges", counters.fragment_merges),
            ("prefetches", counters.prefetches),
            ("walks", counters.walks),
            ("deferred", counters.deferred),
            ("reclaims", counters.delegation_recalls),
            ("forfeits", counters.delegation_revocations),
            ("evictions", counters.evictions),
            ("metadata_errors", counters.metadata_errors),
            ("transfers", superblock.transfers),
            ("inline_bytes", superblock.inline_bytes),
            ("holders", peers.total() as u64),
            ("leads", counters.peer_hints),
            ("peer_pages_asked", counters.peer_pages_asked),
            ("peer_pages_got", counters.peer_pages_got),
        ];
        own.into_iter().chain(self.activity.stats()).chain(self.db.maps().stats()).collect()
    }
}
