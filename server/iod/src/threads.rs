//! The threads that may block. Each kind of work has its own, so that none queues behind a slower
//! kind, and one host gets half of them, so that nobody queues behind that host.

use crate::limits::{MAX_HOST_IN_FLIGHT, MAX_HOST_READERS, MAX_HOST_SYNCERS, MAX_HOST_WRITERS};
use kinfs_proto::data::Request;
use std::sync::Arc;
use tokio::sync::Semaphore;

pub struct ThreadLimits {
    readers: Semaphore,
    writers: Semaphore,
    syncers: Semaphore,
}

impl ThreadLimits {
    /// Makes limits for as many threads as this many `hosts` may use.
    pub fn new(hosts: usize) -> Self {
        let (readers, writers, syncers) = (MAX_HOST_READERS, MAX_HOST_WRITERS, MAX_HOST_SYNCERS);
        let limit = |threads| Semaphore::new(hosts * threads);
        Self { readers: limit(readers), writers: limit(writers), syncers: limit(syncers) }
    }

    pub fn of(&self, request: Request) -> &Semaphore {
        match request {
            Request::Read { .. }
            | Request::Seek { .. }
            | Request::Extent { .. }
            | Request::Space
            | Request::Promise { .. } => &self.readers,
            Request::Write { sync: false, .. } => &self.writers,
            Request::Write { sync: true, .. }
            | Request::Punch { .. }
            | Request::Allocate { .. }
            | Request::Copy { .. }
            | Request::Sync { .. }
            | Request::Cut { .. }
            | Request::Remove { .. }
            | Request::Put { .. }
            | Request::Reserve { .. } => &self.syncers,
        }
    }
}

/// The threads and the memory that all the connections of one host draw on.
pub struct HostBudget {
    pub threads: ThreadLimits,
    /// The bytes of contents that may be in memory.
    pub budget: Arc<Semaphore>,
}

impl Default for HostBudget {
    fn default() -> Self {
        Self { threads: ThreadLimits::new(1), budget: Arc::new(Semaphore::new(MAX_HOST_IN_FLIGHT)) }
    }
}
