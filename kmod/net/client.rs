// SPDX-License-Identifier: GPL-2.0

//! The client's state under its locks, and the ways in which tasks wait for it.
//!
//! The closures here run under a lock. They must not wait, drop an inode or a dentry, or take a lock
//! that sleeps: see the [lock order](crate#lock-order).

use super::connection::{Failure, Line};
use super::dial::{Dialer, Endpoint};
use super::outage::{Outages, Server};
use super::workers::{Worker, Workers};
use crate::block::{from_errno, to_errno, Block};
use crate::heap::{Cache, Heap, Shared};
use crate::{clock, convert::ToKernel, stats::Stats};
use core::time::Duration;
use kinfs_client::ops::call::{self, Answer};
use kinfs_client::ops::driver::{Mount, Wait, WaitFor};
use kinfs_client::{ops, Delivery, FileState, Priority, Program};
use kinfs_proto::limits::MIN_HEADROOM;
use kinfs_proto::limits::{MAX_COUNTERS, MIN_COUNTERS};
use kinfs_proto::{meta::Request, Instant, Rank, RequestId};
use sys::prelude::*;
use sys::wait::{Event, Sleep};
use sys::{memory, pages::Pages, socket::Socket, task, work::Work};

/// Tasks wait for their replies on this many queues, so that one reply wakes few of them.
const REPLY_QUEUES: usize = 32;

pub(super) type MetaClient = kinfs_client::MetaClient<Heap>;
pub(super) type DataClient = kinfs_client::DataClient<Heap, Pages>;
pub(crate) type Job = kinfs_client::Job<Heap, Pages>;

/// What changes under the lock of the cache.
pub(super) struct Meta {
    pub(super) client: KBox<MetaClient>,
    workers: Workers,
    /// Whether any task waits for `changed`.
    watched: bool,
    /// While the mount is being made: the socket that its task has dialed, and why that has failed.
    pub(super) dialed: Option<(Rank, Socket)>,
    pub(super) failure: Option<Failure>,
}

/// The servers of one mount, as it is made.
pub(super) struct Servers {
    pub(super) meta: Endpoint,
    pub(super) data: Endpoint,
    /// The number of shares, or zero if no server can take over from another.
    pub(super) shares: u8,
    pub(super) rank_lines: KVec<Line>,
    pub(super) share_lines: KVec<Line>,
}

/// One mount's client.
#[pin_data]
pub(crate) struct Client {
    pub(crate) dialer: Dialer,
    pub(crate) outages: Outages,
    pub(crate) shared: Arc<Shared>,
    /// Whether to fetch anything ahead of time but the next pages of a file.
    pub(crate) prefetches: bool,
    pub(super) servers: Servers,
    #[pin]
    meta: Mutex<Meta>,
    #[pin]
    replies: [Event; REPLY_QUEUES],
    /// The cache has changed, or a slot is free.
    #[pin]
    changed: Event,
    #[pin]
    data: Mutex<DataClient>,
    /// A request to an I/O server has ended.
    #[pin]
    ended: Event,
}

// These two values are large, so each gets a stack frame of its own.
#[inline(never)]
fn new_shared() -> Result<Arc<Shared>> {
    let shared = Shared::new(MIN_COUNTERS..=MAX_COUNTERS).map_err(|_| ENOMEM)?;
    Ok(Arc::new(shared, GFP_KERNEL)?)
}

#[inline(never)]
fn new_meta_client(shared: Arc<Shared>, path: &[u8]) -> Result<KBox<MetaClient>> {
    Ok(KBox::new(MetaClient::new(shared, path).map_err(|_| ENOMEM)?, GFP_KERNEL)?)
}

impl Client {
    #[inline(never)]
    pub(super) fn new(
        dialer: Dialer,
        outages: Outages,
        prefetches: bool,
        servers: Servers,
        workers: Workers,
        path: &[u8],
    ) -> Result<Arc<Self>> {
        let shared = new_shared()?;
        let client = new_meta_client(shared.clone(), path)?;
        let meta = Meta { client, workers, watched: false, dialed: None, failure: None };
        let data = DataClient::new(servers.shares).map_err(|_| ENOMEM)?;
        let client = pin_init!(Self {
            dialer,
            outages,
            shared,
            prefetches,
            servers,
            meta <- new_mutex!(meta),
            replies <- pin_init_array_from_fn(|_| Event::new()),
            changed <- Event::new(),
            data <- new_mutex!(data),
            ended <- Event::new(),
        });
        Arc::pin_init(client, GFP_KERNEL)
    }

    #[inline]
    pub(crate) fn stats(&self) -> &Stats {
        &self.dialer.stats
    }

    /// Reads the cache, or changes it in a way that nothing waits for.
    pub(crate) fn peek<R>(&self, read: impl FnOnce(&mut Cache) -> R) -> R {
        Mount::peek(self, read)
    }

    /// Changes the cache.
    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut Cache) -> R) -> R {
        Mount::update(self, change)
    }

    /// Waits, killably, until `ready` makes something of the cache.
    pub(crate) fn wait<R>(&self, ready: impl FnMut(&mut Cache) -> Option<R>) -> Result<R> {
        Mount::wait(self, Priority::Normal, ready).block()
    }

    /// Sends `request` to a metadata server, and waits for a reply that is no refusal.
    pub(crate) fn call(
        &self,
        request: Request<'_>,
        priority: Priority,
    ) -> Result<Answer<'_, Self>> {
        call::call(self, &request, priority).block()
    }

    /// Starts a request to an I/O server. Its pages learn how it ends.
    pub(crate) fn start(&self, job: Job) -> Result {
        ops::io::start(self, job).block()
    }

    /// Like [`Self::start`], but fails if the queue has no room by the `deadline`.
    pub(crate) fn start_by(&self, job: Job, deadline: Instant) -> Result {
        self.check_data_reach(Priority::Normal).map_err(to_errno)?;
        let job = Arc::new(job, memory::GFP_NOFS)?;
        let submit = |data: &mut DataClient| data.submit(&job, Delivery::Background, self);
        self.watch_data(Sleep::Killable, Some(deadline), submit)?.map(drop).map_err(to_errno)
    }

    pub(super) fn reply_queue(&self, id: RequestId) -> &Event {
        self.replies.get(id.slot() % REPLY_QUEUES).unwrap_or(&self.changed)
    }

    /// Changes the state, and wakes all whom that may concern.
    pub(super) fn update_meta<R>(&self, change: impl FnOnce(&mut Meta) -> R) -> R {
        let mut meta = self.meta.lock();
        let result = change(&mut meta);
        self.announce(&mut meta);
        result
    }

    fn announce(&self, meta: &mut Meta) {
        self.wake_items(meta);
        if core::mem::take(&mut meta.watched) {
            self.changed.wake();
        }
    }

    /// Queues the connections and the workers for which the client has something.
    fn wake_items(&self, Meta { client, workers, .. }: &mut Meta) {
        client.cache.limit_growth(|| memory::headroom() < MIN_HEADROOM);
        workers.wake(&client.cache);
        for rank in client.cache.links.ranks().iter() {
            if let Some((line, due)) = self.servers.rank_line(rank).zip(client.due(rank)) {
                line.send_by(due);
            }
        }
    }

    /// Waits until `ready` makes something of the state.
    pub(super) fn wait_meta<R>(
        &self,
        Wait { what, priority, deadline }: Wait,
        mut ready: impl FnMut(&mut Meta) -> Option<R>,
    ) -> Result<R> {
        let mut timeout = self.outages.timeout_for(Server::Meta, priority);
        let deadline = deadline.map(ToKernel::to_kernel);
        let sleep = if what == WaitFor::Lock { Sleep::Interruptible } else { Sleep::Killable };
        let waited = match what {
            WaitFor::Reply(id) => self.reply_queue(id).wait(&self.meta, sleep, deadline, |meta| {
                let Some(result) = ready(meta) else {
                    return timeout.check_at(meta.client.rank_of_call(id)?).err().map(Err);
                };
                self.announce(meta);
                Some(Ok(result))
            }),
            WaitFor::Change | WaitFor::Lock => {
                self.changed.wait(&self.meta, sleep, deadline, |meta| {
                    let result =
                        if self.is_closed() { Some(Err(EIO)) } else { ready(meta).map(Ok) };
                    let result = result.or_else(|| timeout.check().err().map(Err));
                    meta.watched |= result.is_none();
                    self.wake_items(meta);
                    result
                })
            }
        };
        waited?.1
    }

    /// Has all tasks that wait consider giving up.
    pub(super) fn wake_all(&self) {
        let meta = self.meta.lock();
        self.replies.iter().for_each(Event::wake);
        self.changed.wake();
        drop(meta);
        self.read_ended();
    }

    /// Each worker with its item, for the superblock to start.
    pub(crate) fn workers(&self) -> Result<KVec<(Worker, Work)>> {
        self.meta.lock().workers.list()
    }

    /// What `next` finds in the cache for `worker`, which counts as busy until it asks again.
    pub(crate) fn next_work<W>(
        &self,
        worker: Worker,
        next: impl FnOnce(&mut Cache) -> Option<W>,
    ) -> Option<W> {
        self.update_meta(|Meta { client, workers, .. }| {
            let wanted = worker != Worker::Upkeep || workers.does_upkeep(&client.cache);
            let work = wanted.then(|| next(&mut client.cache)).flatten();
            workers.looked(worker, work.is_some());
            work
        })
    }

    /// Ends the upkeep, and waits until every grant has been returned and all refused contents saved.
    pub(crate) fn drain_workers(&self) -> Result {
        self.wait_meta(Wait::change(Priority::Normal), |Meta { client, workers, .. }| {
            workers.stop();
            workers.are_done(&client.cache).then_some(())
        })
    }

    /// Waits until the workers have nothing left. They must have been drained, or the mount closed, so
    /// that none of them waits for anything.
    pub(crate) fn await_workers(&self) {
        let _ = self.changed.wait(&self.meta, Sleep::Idle, None, |meta| {
            meta.watched = true;
            meta.workers.are_done(&meta.client.cache).then_some(())
        });
    }

    fn wake_data(&self, data: &mut DataClient) {
        let wakeups = data.take_wakeups();
        for (share, line) in self.servers.share_lines.iter().enumerate() {
            if wakeups.senders & (1 << share) != 0 {
                line.send_by(Instant(0));
            }
        }
        if wakeups.waiters {
            self.ended.wake();
        }
    }

    /// Waits until `ready` makes something of the I/O servers' client, whatever their state.
    pub(super) fn watch_data<R>(
        &self,
        sleep: Sleep,
        deadline: Option<Instant>,
        mut ready: impl FnMut(&mut DataClient) -> Option<R>,
    ) -> Result<R> {
        let waited =
            self.ended.wait(&self.data, sleep, deadline.map(ToKernel::to_kernel), |data| {
                let result = ready(data);
                self.wake_data(data);
                result
            });
        Ok(waited?.1)
    }

    /// Waits for a read of `file` at `position` until `ended` says that it has, which must not sleep.
    /// Unless `any`, it waits only for a read that an I/O server has been asked for.
    pub(crate) fn await_read(
        &self,
        file: &FileState,
        position: u64,
        any: bool,
        deadline: Instant,
        ended: impl Fn() -> bool,
    ) -> Result {
        let mut worthwhile = any;
        self.watch_data(Sleep::Idle, Some(deadline), |data| {
            worthwhile = worthwhile || data.is_reading(file, position);
            (!worthwhile || ended()).then_some(())
        })
    }

    /// The pages of a read have been unlocked.
    pub(crate) fn read_ended(&self) {
        let _data = self.data.lock();
        self.ended.wake();
    }

    /// Waits for `span`. Fails once the mount is closed.
    pub(crate) fn pause(&self, span: Duration) -> Result {
        let closed = |_: &mut DataClient| self.is_closed().then_some(());
        self.watch_data(Sleep::Idle, Some(clock::now() + span), closed)
            .map_or(Ok(()), |()| Err(EIO))
    }

    /// Fails every request, now and from now on.
    pub(crate) fn close(&self) {
        self.dialer.close();
        self.update_data(|data| data.close(clock::now()));
        self.update_client(|client| client.close(self));
        self.servers.share_lines.iter().for_each(Line::hang_up);
        self.wake_all();
    }

    fn check_server(&self, server: Server, priority: Priority) -> kinfs_client::Result {
        // A closed mount refuses the request for good.
        match self.is_closed() {
            true => Ok(()),
            false => self.outages.timeout_for(server, priority).check().map_err(from_errno),
        }
    }
}

impl Servers {
    pub(super) fn rank_line(&self, rank: Rank) -> Option<&Line> {
        self.rank_lines.get(usize::from(rank.number()))
    }
}

impl Mount for Client {
    type Memory = Heap;
    type Pages = Pages;

    #[inline]
    fn shared(&self) -> &Shared {
        &self.shared
    }

    fn prefetches(&self) -> bool {
        self.prefetches
    }

    fn is_closed(&self) -> bool {
        self.dialer.is_closed()
    }

    fn program(&self) -> Program {
        Program(task::process())
    }

    fn peek_client<R>(&self, look: impl FnOnce(&mut MetaClient) -> R) -> R {
        look(&mut self.meta.lock().client)
    }

    fn update_client<R>(&self, change: impl FnOnce(&mut MetaClient) -> R) -> R {
        self.update_meta(|meta| change(&mut meta.client))
    }

    async fn wait_client<R>(
        &self,
        wait: Wait,
        mut ready: impl FnMut(&mut MetaClient) -> Option<R>,
    ) -> kinfs_client::Result<R> {
        self.wait_meta(wait, |meta| ready(&mut meta.client)).map_err(from_errno)
    }

    fn check_reach(&self, priority: Priority, rank: impl FnOnce() -> Rank) -> kinfs_client::Result {
        match self.outages.any() && self.outages.is_out(rank()) {
            true => self.check_server(Server::Meta, priority),
            false => Ok(()),
        }
    }

    fn update_data<R>(&self, change: impl FnOnce(&mut DataClient) -> R) -> R {
        let mut data = self.data.lock();
        let result = change(&mut data);
        self.wake_data(&mut data);
        result
    }

    async fn wait_data<R>(
        &self,
        priority: Priority,
        mut ready: impl FnMut(&mut DataClient) -> Option<R>,
    ) -> kinfs_client::Result<R> {
        let mut timeout = self.outages.timeout_for(Server::Data, priority);
        let over =
            |data: &mut DataClient| ready(data).map(Ok).or_else(|| timeout.check().err().map(Err));
        self.watch_data(Sleep::Killable, None, over).flatten().map_err(from_errno)
    }

    fn check_data_reach(&self, priority: Priority) -> kinfs_client::Result {
        self.check_server(Server::Data, priority)
    }

    async fn await_servers(&self, pause: Duration) -> kinfs_client::Result {
        Sleep::Killable.check().and_then(|()| self.pause(pause)).map_err(from_errno)?;
        let back = self.wait_data(Priority::Normal, |_| {
            match self.is_closed() || self.outages.reports_failure(None) {
                true => Some(Err(kinfs_client::Error::Io)),
                false => (!self.outages.any()).then_some(Ok(())),
            }
        });
        back.await?
    }
}
