//! The mechanisms of the stores that a benchmark can replace.

use kinfs_store::cache::{Blocks, Partitions};
use kinfs_store::maps::staged::{MakeStages, Pipeline};
use kinfs_store::maps::{Eviction, ThreeQueues};

/// The mechanisms that can be replaced, to measure what each is worth.
#[derive(Clone, Copy)]
pub struct Parts {
    /// Which entry leaves the metadata server's cache.
    pub eviction: fn() -> Box<dyn Eviction>,
    /// How transactions reach the journal.
    pub stages: MakeStages,
    /// Which block leaves the store cache.
    pub blocks: fn() -> Box<dyn Blocks>,
}

impl Default for Parts {
    fn default() -> Self {
        Self {
            eviction: || Box::new(ThreeQueues::default()),
            stages: Pipeline::spawn,
            blocks: || Box::new(Partitions::default()),
        }
    }
}
