// SPDX-License-Identifier: GPL-2.0

//! The connection to the I/O server, as tasks use it.

use super::{slots::Slots, Endpoint};
use crate::stats::Count;
use crate::sys::memory::GFP_NOFS;
use crate::sys::pages::{Pages, Role};
use crate::sys::socket::Socket;
use crate::sys::wait::{Event, Sleep};
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::{Instant, RequestId};

/// Requests in flight, each of up to a mebibyte. More would only delay reads behind writes.
const DEPTH: usize = 32;

/// What has come of one file's requests. It is apart from the inode, because the receiving thread
/// must not be the one to drop that.
#[derive(Default)]
pub(crate) struct Transfers {
    /// Rises whenever a read ends.
    pub(crate) fetches: AtomicU32,
    /// Under a write grant: the size up to which the server has the file.
    pub(crate) stored: AtomicU64,
    /// The bytes that the file takes up.
    pub(crate) allocated: AtomicU64,
    /// Contents have been logged, and the server has not said since that the grant still stood.
    pub(crate) logged: AtomicBool,
    /// The pages may differ from what the server has.
    pub(crate) spoiled: AtomicBool,
}

/// A request with its payload, or with room for the reply's.
pub(crate) struct Job {
    pub(crate) request: Request,
    pub(crate) pages: Pages,
    pub(crate) file: Option<Arc<Transfers>>,
    /// The part of `pages` that a read fills.
    pub(crate) window: Range<usize>,
}

impl Job {
    /// One that moves all of `pages`.
    pub(crate) fn new(request: Request, pages: Pages, file: Option<Arc<Transfers>>) -> Self {
        Self { request, window: 0..pages.len(), pages, file }
    }

    /// One that moves no contents.
    pub(crate) fn bare(request: Request, file: Option<Arc<Transfers>>) -> Self {
        Self::new(request, Pages::new(Role::Bounce), file)
    }

    pub(super) fn reads(&self) -> bool {
        matches!(self.request, Request::Read { .. })
    }

    /// Whether it is going to fill the page of `file` at `position`.
    fn fills(&self, file: &Arc<Transfers>, position: u64) -> bool {
        let Request::Read { offset, .. } = self.request else { return false };
        let start = offset - self.window.start as u64;
        (start..start + self.pages.len() as u64).contains(&position)
            && self.file.as_ref().is_some_and(|own| Arc::ptr_eq(own, file))
    }

    /// Tells its pages and its file how it has ended.
    pub(crate) fn record(&self, result: Result<Reply>) {
        self.pages.settle(result.map(drop));
        let Some(file) = &self.file else { return };
        match (self.request, result) {
            (Request::Read { .. }, _) => _ = file.fetches.fetch_add(1, Ordering::SeqCst),
            (request, Ok(Reply::Stored { allocated })) => {
                file.allocated.store(allocated, Ordering::Relaxed);
                if let Request::Write { offset, .. } = request {
                    file.stored.fetch_max(offset + self.pages.len() as u64, Ordering::SeqCst);
                }
            }
            (Request::Write { .. }, Err(_)) => file.spoiled.store(true, Ordering::SeqCst),
            _ => {}
        }
    }
}

pub(super) enum Progress {
    Running { job: Arc<Job>, awaited: bool },
    Done(Result<Reply>),
}

impl Progress {
    pub(super) fn job(&self) -> Option<&Arc<Job>> {
        match self {
            Self::Running { job, .. } => Some(job),
            Self::Done(_) => None,
        }
    }
}

pub(super) struct State {
    pub(super) jobs: Slots<Progress>,
    pub(super) socket: Option<Arc<Socket>>,
    /// The mount is ending, and takes no more reads.
    quiescing: bool,
}

/// The connection to the I/O server.
#[pin_data]
pub(crate) struct Data {
    pub(super) endpoint: Endpoint,
    /// How many changes the server has acknowledged, and how many of them are known to be stable.
    stores: AtomicU64,
    synced: AtomicU64,
    #[pin]
    pub(super) state: Mutex<State>,
    /// A request has ended.
    #[pin]
    ended: Event,
    /// There is something to send.
    #[pin]
    pub(super) outbound: Event,
}

impl Data {
    pub(crate) fn new(endpoint: Endpoint) -> Result<Arc<Self>> {
        let state = State { jobs: Slots::new(DEPTH + 1)?, socket: None, quiescing: false };
        let data = pin_init!(Self {
            endpoint,
            stores: AtomicU64::new(0),
            synced: AtomicU64::new(0),
            state <- new_mutex!(state),
            ended <- Event::new(),
            outbound <- Event::new(),
        });
        Arc::pin_init(data, GFP_NOFS)
    }

    fn queue(&self, job: Arc<Job>, awaited: bool) -> Result<RequestId> {
        let (mut state, id) = self.ended.wait(&self.state, Sleep::Killable, None, |state| {
            let refused = self.endpoint.is_closed() || (state.quiescing && job.reads());
            refused.then_some(None).or(state.jobs.vacancy().map(Some))
        })?;
        let Some(id) = id else {
            job.record(Err(EIO));
            return Err(EIO);
        };
        state.jobs.add(id, Progress::Running { job, awaited });
        self.endpoint.client.stats.count(Count::DataRequests);
        self.outbound.wake();
        Ok(id)
    }

    /// Starts `job`. Its pages learn how it ends.
    pub(crate) fn start(&self, job: Job) -> Result {
        self.queue(Arc::new(job, GFP_NOFS)?, false).map(drop)
    }

    /// Runs `job` to a reply that is no refusal. If the caller is killed, the job goes on.
    pub(crate) fn run(&self, job: &Arc<Job>) -> Result<Reply> {
        let id = self.queue(job.clone(), true)?;
        let done = |state: &mut State| {
            state.jobs.get(id).and_then(|job| job.job()).is_none().then_some(())
        };
        let waited = self.ended.wait(&self.state, Sleep::Killable, None, done);
        let mut state = waited.map_or_else(|_| self.state.lock(), |(state, ())| state);
        if let Some(Progress::Running { awaited, .. }) = state.jobs.get(id) {
            *awaited = false;
            return Err(EINTR);
        }
        self.ended.wake();
        match state.jobs.remove(id) {
            Some(Progress::Done(result)) => result,
            _ => Err(EIO),
        }
    }

    /// Like [`Self::run`], for a job whose pages the caller does not need.
    pub(crate) fn call(&self, job: Job) -> Result<Reply> {
        self.run(&Arc::new(job, GFP_NOFS)?)
    }

    /// Waits until no request that changes `file` is in flight.
    pub(crate) fn drain(&self, file: &Arc<Transfers>) -> Result {
        let changes = |job: &Arc<Job>| {
            !job.reads() && job.file.as_ref().is_some_and(|own| Arc::ptr_eq(own, file))
        };
        let drained = |state: &mut State| {
            state.jobs.find(|job| job.job().is_some_and(changes)).is_none().then_some(())
        };
        self.ended.wait(&self.state, Sleep::Killable, None, drained).map(drop)
    }

    /// Waits until no request is in flight. Reads fail rather than wait for a new connection.
    pub(crate) fn quiesce(&self) -> Result {
        let reads = |job: &Progress| job.job().is_some_and(|job| job.reads());
        let quiet = |state: &mut State| {
            state.quiescing = true;
            while let Some(id) = state.jobs.find(reads).filter(|_| state.socket.is_none()) {
                self.finish(state, id, Err(EIO));
            }
            (state.jobs.used() == 0).then_some(())
        };
        self.ended.wait(&self.state, Sleep::Killable, None, quiet).map(drop)
    }

    /// Waits for a read of `file` at `position` until `ended` says that it has, which must not sleep.
    /// Unless `any`, it waits only for one that the I/O server has been asked for.
    pub(crate) fn await_read(
        &self,
        (file, position): (&Arc<Transfers>, u64),
        any: bool,
        deadline: Instant,
        ended: impl Fn() -> bool,
    ) -> Result {
        let ours = |job: &Progress| job.job().is_some_and(|job| job.fills(file, position));
        let mut worthwhile = any;
        let over = |state: &mut State| {
            worthwhile = worthwhile || state.jobs.find(ours).is_some();
            (!worthwhile || ended()).then_some(())
        };
        self.ended.wait(&self.state, Sleep::Idle, Some(deadline), over).map(drop)
    }

    /// The pages of a read have been unlocked.
    pub(crate) fn read_ended(&self) {
        let _state = self.state.lock();
        self.ended.wake();
    }

    /// Takes all that has been stored to stable storage.
    pub(crate) fn sync_all(&self) -> Result {
        let stores = self.stores.load(Ordering::SeqCst);
        if self.synced.load(Ordering::SeqCst) < stores {
            self.call(Job::bare(Request::SyncAll, None))?;
            self.synced.fetch_max(stores, Ordering::SeqCst);
        }
        Ok(())
    }

    pub(super) fn go_offline(&self) {
        self.state.lock().socket = None;
        self.ended.wake();
    }

    pub(super) fn finish(&self, state: &mut State, id: RequestId, result: Result<Reply>) {
        let Some(progress) = state.jobs.get(id) else { return };
        if let Progress::Running { job, awaited } =
            core::mem::replace(progress, Progress::Done(result))
        {
            if let Ok(Reply::Stored { .. }) = result {
                self.stores.fetch_add(1, Ordering::SeqCst);
            }
            job.record(result);
            state.jobs.mark_sent(id);
            if !awaited {
                state.jobs.remove(id);
            }
        }
        self.ended.wake();
    }

    /// Fails every request and ends the threads, once the client is closed.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        while let Some(id) = state.jobs.find(|job| job.job().is_some()) {
            self.finish(&mut state, id, Err(EIO));
        }
        self.ended.wake();
        self.outbound.wake();
        let socket = state.socket.take();
        drop(state);
        socket.inspect(|socket| socket.shut_down());
    }
}
