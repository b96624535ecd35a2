//! One host's part of the metadata server's queues. However much it sends, there is room for others.

use kinfs_proto::limits::{MAX_HOST_QUEUED, MAX_HOST_QUEUED_BYTES};
use std::io;
use std::sync::{atomic::AtomicUsize, Arc};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const BYTES: usize = MAX_HOST_QUEUED_BYTES;
/// The least that a message is charged, which bounds their number.
const MIN_CHARGE: usize = BYTES / MAX_HOST_QUEUED;

/// What all the connections of one host draw on.
pub struct Share {
    queued: Arc<Semaphore>,
    /// The sum over their outboxes.
    pub unsent: AtomicUsize,
}

impl Default for Share {
    fn default() -> Self {
        Self { queued: Arc::new(Semaphore::new(BYTES)), unsent: AtomicUsize::new(0) }
    }
}

/// What one connection draws on: half of its host's share, so that its other mounts are heard.
pub struct Allowance([Arc<Semaphore>; 2]);

/// A message's room, until the engine is done with it.
pub type Charge = [OwnedSemaphorePermit; 2];

impl Allowance {
    pub fn new(share: &Share) -> Self {
        Self([Arc::new(Semaphore::new(BYTES / 2)), share.queued.clone()])
    }

    /// Waits for room for a message of `len` bytes.
    pub async fn charge(&self, len: u32) -> io::Result<Charge> {
        let draw =
            |budget: &Arc<Semaphore>| budget.clone().acquire_many_owned(len.max(MIN_CHARGE as u32));
        let own = draw(&self.0[0]).await.map_err(io::Error::other)?;
        Ok([own, draw(&self.0[1]).await.map_err(io::Error::other)?])
    }
}
