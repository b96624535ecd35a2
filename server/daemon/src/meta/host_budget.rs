//! One host's part of the metadata server's queues. However much it sends, there is room for others.

use crate::limits::{MAX_HOST_QUEUED, MAX_HOST_QUEUED_BYTES};
use std::io;
use std::sync::{atomic::AtomicUsize, Arc};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const BYTES: usize = MAX_HOST_QUEUED_BYTES;
/// The least that a message is charged, which bounds their number.
const MIN_CHARGE: usize = BYTES / MAX_HOST_QUEUED;

/// The room in the queues that all the connections of one host draw on.
pub struct HostBudget {
    queued: Arc<Semaphore>,
    /// The unsent bytes in the outboxes of all those connections.
    pub unsent: AtomicUsize,
}

impl Default for HostBudget {
    fn default() -> Self {
        Self { queued: Arc::new(Semaphore::new(BYTES)), unsent: AtomicUsize::new(0) }
    }
}

/// The room that one connection draws on: half of its host's budget, so that its other mounts are
/// heard.
pub struct ConnectionBudget {
    own: Arc<Semaphore>,
    of_host: Arc<Semaphore>,
}

/// A message's room, until the engine is done with it.
pub type Charge = [OwnedSemaphorePermit; 2];

impl ConnectionBudget {
    pub fn new(host_budget: &HostBudget) -> Self {
        Self { own: Arc::new(Semaphore::new(BYTES / 2)), of_host: host_budget.queued.clone() }
    }

    /// Waits for room for a message of `len` bytes.
    pub async fn charge(&self, len: u32) -> io::Result<Charge> {
        let draw =
            |budget: &Arc<Semaphore>| budget.clone().acquire_many_owned(len.max(MIN_CHARGE as u32));
        let own = draw(&self.own).await.map_err(io::Error::other)?;
        Ok([own, draw(&self.of_host).await.map_err(io::Error::other)?])
    }
}
