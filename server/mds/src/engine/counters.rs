//! What the engine counts, and the names under which it is shown.

use crate::Engine;

/// Events since the start.
#[derive(Default)]
pub(crate) struct Counters {
    pub requests: u64,
    pub messages_in: u64,
    pub messages_out: u64,
    pub revalidations: u64,
    pub invalidations: u64,
    pub recalls: u64,
    pub revocations: u64,
    pub replays: u64,
    pub throttles: u64,
    pub fragment_splits: u64,
    pub fragment_merges: u64,
    pub prefetches: u64,
    pub walks: u64,
    pub deferred: u64,
    pub reclaims: u64,
    pub forfeits: u64,
    pub evictions: u64,
    pub metadata_errors: u64,
    pub leads: u64,
    pub peer_pages_asked: u64,
    pub peer_pages_got: u64,
}

impl Engine {
    /// The counters and gauges, by name.
    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        let counters = &self.counters;
        let attached = self.mounts().filter(|(_, client)| client.conn.is_some());
        let own = [
            ("clients", attached.count() as u64),
            ("sessions", self.mounts().count() as u64),
            ("inodes", self.own_inodes()),
            ("holds", self.holds.total() as u64),
            ("locks", self.locks.total() as u64),
            ("parked", self.parking.len() as u64),
            ("requests", counters.requests),
            ("messages_in", counters.messages_in),
            ("messages_out", counters.messages_out),
            ("revalidations", counters.revalidations),
            ("invalidations", counters.invalidations),
            ("recalls", counters.recalls),
            ("revocations", counters.revocations),
            ("replays", counters.replays),
            ("policy_changes", self.chooser.changes()),
            ("files_revalidating", self.chooser.revalidating() as u64),
            ("throttles", counters.throttles),
            ("fragment_splits", counters.fragment_splits),
            ("fragment_merges", counters.fragment_merges),
            ("prefetches", counters.prefetches),
            ("walks", counters.walks),
            ("deferred", counters.deferred),
            ("reclaims", counters.reclaims),
            ("forfeits", counters.forfeits),
            ("evictions", counters.evictions),
            ("metadata_errors", counters.metadata_errors),
            ("transfers", self.superblock.transfers),
            ("inline_bytes", self.superblock.inline_bytes),
            ("holders", self.holders.total() as u64),
            ("leads", counters.leads),
            ("peer_pages_asked", counters.peer_pages_asked),
            ("peer_pages_got", counters.peer_pages_got),
        ];
        own.into_iter().chain(self.activity.stats()).chain(self.db.stats()).collect()
    }
}
