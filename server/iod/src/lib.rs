//! The I/O server: answers [`kinfs_proto::data`] requests from a store of objects.
//!
//! It knows nothing of names or sizes. A host may use the files for which it has tickets, and only
//! a server may cut, remove or replace them, or reserve space.

mod buffers;
mod connection;
mod counters;
mod execute;
mod mounts;

use buffers::{Buffer, Pool};
use counters::Counters;
use execute::{Answer, Peer};
use kinfs_auth::{Identity, TicketKey};
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::Ino;
use kinfs_store::objects::Objects;
use mounts::Mounts;
use std::sync::{Arc, OnceLock};
use tokio::sync::Semaphore;

/// Threads that may be reading at once.
const READERS: usize = 64;
/// Threads that may be changing contents at once.
const WRITERS: usize = 32;
/// Threads that may be waiting for stable storage at once.
const SYNCERS: usize = 64;

/// One I/O server.
pub struct Iod {
    objects: Box<dyn Objects>,
    tickets: TicketKey,
    mounts: Mounts,
    buffers: Arc<Pool>,
    counters: Counters,
    on_damage: OnceLock<Box<dyn Fn(Ino) + Send + Sync>>,
    // Each kind of work has threads of its own, so that none queues behind a slower kind.
    readers: Semaphore,
    writers: Semaphore,
    syncers: Semaphore,
}

impl Iod {
    /// Serves `objects` to those whose tickets were signed with `tickets`.
    pub fn new(objects: Box<dyn Objects>, tickets: TicketKey) -> Arc<Self> {
        Arc::new(Self {
            objects,
            tickets,
            mounts: Mounts::default(),
            buffers: Arc::default(),
            counters: Counters::default(),
            on_damage: OnceLock::new(),
            readers: Semaphore::new(READERS),
            writers: Semaphore::new(WRITERS),
            syncers: Semaphore::new(SYNCERS),
        })
    }

    /// Answers a request of the metadata server in this same process.
    pub async fn store(self: Arc<Self>, request: Request, payload: &[u8]) -> Reply {
        let peer = Peer::new(&Identity::Server);
        let mut buffer = self.buffers.take(payload.len());
        buffer.copy_from_slice(payload);
        self.run(peer, request, buffer).await.reply
    }

    /// Has `tell` called for each file that is found damaged. Only the first such call counts.
    pub fn on_damage(&self, tell: impl Fn(Ino) + Send + Sync + 'static) {
        self.on_damage.get_or_init(|| Box::new(tell));
    }

    /// The counters, by name.
    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        self.counters.list()
    }

    /// Answers a request on a thread that may block.
    async fn run(self: Arc<Self>, peer: Peer, request: Request, payload: Buffer) -> Answer {
        let lane = match request {
            Request::Read { .. } | Request::Seek { .. } | Request::Space => &self.readers,
            Request::Write { .. }
            | Request::Punch { .. }
            | Request::Allocate { .. }
            | Request::Copy { .. } => &self.writers,
            Request::Sync { .. }
            | Request::SyncAll
            | Request::Cut { .. }
            | Request::Remove { .. }
            | Request::Put { .. }
            | Request::Reserve { .. } => &self.syncers,
        };
        let _thread = lane.acquire().await;
        let iod = self.clone();
        let work = tokio::task::spawn_blocking(move || iod.execute(peer, request, &payload));
        work.await.unwrap_or_else(|_| Reply::Failed { error: kinfs_proto::Error::Io }.into())
    }
}
