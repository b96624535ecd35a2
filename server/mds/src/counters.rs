//! What the engine counts. The engine's `stats` has the names under which they are shown.

/// The numbers of events since the start.
#[derive(Default)]
pub struct Counters {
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
    pub delegation_recalls: u64,
    pub delegation_revocations: u64,
    pub evictions: u64,
    pub metadata_errors: u64,
    pub peer_hints: u64,
    pub peer_pages_asked: u64,
    pub peer_pages_got: u64,
}
