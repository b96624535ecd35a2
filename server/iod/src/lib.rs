//! The I/O server: answers [`kinfs_proto::data`] requests from a store of objects.
//!
//! It knows nothing of names or sizes. A host may use the files for which it has tickets, and only
//! a server may cut, remove or replace them, or reserve space.

mod buffers;
mod connection;
mod counters;
mod execute;
pub mod limits;
mod mounts;
mod promises;
mod threads;

use crate::limits::{MAX_HOST_READERS, MAX_HOST_SYNCERS, MAX_HOST_WRITERS};
use buffers::{Buffer, Pool};
use counters::Counters;
use execute::{Answer, Caller};
use kinfs_auth::{HostId, Identity, PerKey, TicketKey};
use kinfs_load::TopTable;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::{ClientId, Ino};
use kinfs_store::objects::{Objects, Space};
use mounts::Mounts;
use promises::Promises;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use threads::{HostBudget, ThreadLimits};

/// How many hosts can have all their threads at once.
const HOSTS: usize = 2;

/// One I/O server.
pub struct Iod {
    objects: Box<dyn Objects>,
    tickets: TicketKey,
    mounts: Mounts,
    promises: Promises,
    buffers: Arc<Pool>,
    counters: Counters,
    top_table: Mutex<TopTable>,
    on_damage: OnceLock<Box<dyn Fn(Ino) + Send + Sync>>,
    threads: ThreadLimits,
    host_budgets: PerKey<HostId, HostBudget>,
}

impl Iod {
    /// The most threads that its requests block at once.
    pub const THREADS: usize = HOSTS * (MAX_HOST_READERS + MAX_HOST_WRITERS + MAX_HOST_SYNCERS);

    /// Serves `objects` to the hosts whose tickets were signed with `tickets`.
    pub fn new(objects: Box<dyn Objects>, tickets: TicketKey) -> Arc<Self> {
        Arc::new(Self {
            objects,
            tickets,
            mounts: Mounts::default(),
            promises: Promises::default(),
            buffers: Arc::default(),
            counters: Counters::default(),
            top_table: Mutex::default(),
            on_damage: OnceLock::new(),
            threads: ThreadLimits::new(HOSTS),
            host_budgets: PerKey::default(),
        })
    }

    /// Answers a request of the metadata server in this same process.
    pub async fn store(self: Arc<Self>, request: Request, payload: &[u8]) -> Reply {
        let caller = Caller::new(&Identity::Server, ClientId(0));
        let mut buffer = self.buffers.take(payload.len());
        buffer.copy_from_slice(payload);
        self.run(caller, request, buffer).await.reply
    }

    /// Waits until every request is done that came on this server's connections, which must have
    /// ended.
    pub async fn drain(&self) {
        for order_lock in self.mounts.order_locks() {
            drop(order_lock.lock().await);
        }
    }

    /// Has `tell` called for each file that is found damaged. Only the first such call counts.
    pub fn on_damage(&self, tell: impl Fn(Ino) + Send + Sync + 'static) {
        self.on_damage.get_or_init(|| Box::new(tell));
    }

    /// The counters, by name.
    pub fn stats(&self) -> Vec<(&'static str, u64)> {
        self.counters.list()
    }

    /// The busiest mounts and files.
    pub fn top_table(&self) -> TopTable {
        self.lock_top_table().clone()
    }

    fn lock_top_table(&self) -> MutexGuard<'_, TopTable> {
        self.top_table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The space in the store, if the store can say. Unlike a request, this is not counted.
    pub async fn space(self: Arc<Self>) -> Option<Space> {
        let space = tokio::task::spawn_blocking(move || self.objects.space().ok());
        space.await.ok().flatten().filter(|space| space.total > 0)
    }

    /// Answers a request on a thread that may block.
    async fn run(self: Arc<Self>, caller: Caller, request: Request, payload: Buffer) -> Answer {
        let host_budget = self.host_budgets.of(caller.id, HostBudget::default);
        let _own = host_budget.threads.of(request).acquire().await;
        let _thread = self.threads.of(request).acquire().await;
        let iod = self.clone();
        let work = tokio::task::spawn_blocking(move || iod.execute(caller, request, &payload));
        work.await.unwrap_or_else(|_| Reply::Failed { error: kinfs_proto::Error::Io }.into())
    }
}
