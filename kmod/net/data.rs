// SPDX-License-Identifier: GPL-2.0

//! The connections to the I/O servers, as tasks use them.

use super::commit::{Unstable, MAX_SYNCS};
use super::watchdog::{Pulse, Reading};
use super::{slots::Slots, Endpoint, Job, Priority, Server, Transfers};
use crate::convert::ToKernel;
use crate::vfs::stats::Count;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::limits::{MAX_SHARES, MAX_UNSTABLE};
use kinfs_proto::{Instant, RequestId};
use sys::prelude::*;
use sys::wait::{Event, Locked, Sleep};
use sys::{errno::ETIMEDOUT, memory, memory::GFP_NOFS, socket::Socket};

/// Requests in flight, each of up to a mebibyte. More would only delay reads behind writes.
const DEPTH: usize = 32;
/// A file's first so many requests go ahead of those of files that have more in flight, so that a
/// small file does not wait for a large one. There are twice as many further slots for them.
const AHEAD: usize = 4;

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

/// The way to one share.
#[derive(Default)]
pub(super) struct Line {
    pub(super) socket: Option<Arc<Socket>>,
    pub(super) pulse: Pulse,
}

pub(super) struct State {
    pub(super) jobs: Slots<Progress>,
    lines: KVVec<Line>,
    pub(super) unstable: Unstable,
    /// The mount is ending, and takes no more reads.
    quiescing: bool,
}

impl State {
    /// The first job in flight for which `wanted` is true.
    pub(super) fn find(&self, wanted: impl Fn(&Job) -> bool) -> Option<RequestId> {
        self.jobs.find(|progress| progress.job().is_some_and(|job| wanted(job)))
    }

    /// The same among those whose share has no connection.
    fn find_stranded(&self, wanted: impl Fn(&Job) -> bool) -> Option<RequestId> {
        let mut offline = (0..).zip(self.lines.iter()).filter(|(_, line)| line.socket.is_none());
        offline.find_map(|(share, _)| self.find_on(share, &wanted))
    }

    fn find_on(&self, share: u8, wanted: impl Fn(&Job) -> bool) -> Option<RequestId> {
        self.jobs.find_on(share, |progress| progress.job().is_some_and(|job| wanted(job)))
    }

    /// Whether there is room for `job`, and if so whether it goes ahead. It never passes an earlier
    /// request of its own file.
    fn room_for(&self, job: &Job) -> Option<bool> {
        let same_file = |other: &Progress| {
            let other = other.job().filter(|other| other.changes_file() || other.reads());
            other.zip(job.file.as_ref()).is_some_and(|(other, file)| other.is_of(file))
        };
        let ahead = self.jobs.count_ahead(same_file).is_some_and(|count| count < AHEAD);
        let used = self.jobs.used().saturating_sub(self.unstable.syncs());
        let kept = !job.writes_back() || self.unstable.count() + used < MAX_UNSTABLE;
        (kept && used < if ahead { DEPTH + 2 * AHEAD } else { DEPTH }).then_some(ahead)
    }

    pub(super) fn line(&mut self, share: u8) -> Option<&mut Line> {
        self.lines.get_mut(usize::from(share))
    }
}

/// The connections to the I/O servers.
#[pin_data]
pub(crate) struct Data {
    pub(super) endpoint: Endpoint,
    #[pin]
    pub(super) state: Mutex<State>,
    /// A request has ended.
    #[pin]
    ended: Event,
    /// There is something to send to a share.
    #[pin]
    outbound: [Event; MAX_SHARES],
}

impl Data {
    pub(crate) fn new(endpoint: Endpoint) -> Result<Arc<Self>> {
        let lines = memory::filled(endpoint.shares.max(1).into(), Line::default)?;
        // Each share has one more, for the watchdog's probe.
        let jobs = Slots::new(DEPTH + 2 * AHEAD + MAX_SYNCS + lines.len() + 1)?;
        let state = State { jobs, lines, unstable: Unstable::new()?, quiescing: false };
        let data = pin_init!(Self {
            endpoint,
            state <- new_mutex!(state),
            ended <- Event::new(),
            outbound <- pin_init_array_from_fn(|_| Event::new()),
        });
        Arc::pin_init(data, GFP_NOFS)
    }

    pub(crate) fn shares(&self) -> core::ops::Range<u8> {
        0..self.endpoint.shares.max(1)
    }

    pub(super) fn outbound(&self, share: u8) -> &Event {
        self.outbound.get(usize::from(share)).unwrap_or(&self.ended)
    }

    /// Waits, killably, until `ready` gives something.
    fn wait<R>(
        &self,
        priority: Priority,
        mut ready: impl FnMut(&mut State) -> Option<R>,
    ) -> Result<(Locked<'_, State>, R)> {
        let mut patience = self.endpoint.client.outages.patience(Server::Data, priority);
        let over =
            |state: &mut State| ready(state).map(Ok).or_else(|| patience.check().err().map(Err));
        let (state, result) = self.ended.wait(&self.state, Sleep::Killable, None, over)?;
        result.map(|value| (state, value))
    }

    fn queue(&self, job: Arc<Job>, awaited: bool) -> Result<RequestId> {
        let priority = if job.writes_back() { Priority::Writeback } else { Priority::Normal };
        let room = |state: &mut State| {
            let needless = job.is_unwanted() || (state.quiescing && job.reads());
            let refused = self.endpoint.is_closed() || needless;
            let vacancy = state.jobs.vacancy().zip(state.room_for(&job));
            refused.then_some(None).or(vacancy.map(Some))
        };
        let reachable = self.endpoint.check_reach(Server::Data, priority);
        let (mut state, id) =
            reachable.and_then(|()| self.wait(priority, room)).inspect_err(|_| job.put_off())?;
        let Some((id, ahead)) = id else {
            job.record(Err(EIO));
            return Err(EIO);
        };
        let share = job.request.share(self.endpoint.shares);
        state.jobs.add(id, share, Progress::Running { job, awaited });
        if ahead {
            state.jobs.put_ahead(id);
        }
        self.endpoint.client.stats.count(Count::DataRequests);
        self.outbound(share).wake();
        Ok(id)
    }

    /// Starts `job`. Its pages learn how it ends.
    pub(crate) fn start(&self, job: Job) -> Result {
        let room = UniqueArc::new_uninit(GFP_NOFS).inspect_err(|_| job.put_off())?;
        self.queue(room.write(job).into(), false).map(drop)
    }

    /// Runs `job` to a reply that is no refusal. If the caller gives up, the job goes on.
    pub(crate) fn run(&self, job: &Arc<Job>) -> Result<Reply> {
        let id = self.queue(job.clone(), true)?;
        let done = |state: &mut State| {
            state.jobs.get(id).and_then(|job| job.job()).is_none().then_some(())
        };
        let (mut state, error) = match self.wait(Priority::Normal, done) {
            Ok((state, ())) => (state, EIO),
            Err(error) => (self.state.lock(), error),
        };
        if let Some(Progress::Running { awaited, .. }) = state.jobs.get(id) {
            *awaited = false;
            return Err(error);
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

    /// Waits until the server has answered each request that changes `file`, stable or not.
    pub(crate) fn drain(&self, file: &Arc<Transfers>) -> Result {
        let changes = |job: &Job| job.changes_file() && job.is_of(file);
        self.wait(Priority::Normal, |state| state.find(changes).is_none().then_some(())).map(drop)
    }

    /// Waits until neither server is out. `EIO` once the mount is closed, or a store has failed.
    pub(crate) fn await_servers(&self) -> Result {
        let outages = &self.endpoint.client.outages;
        let over = |_: &mut State| match self.endpoint.is_closed() || outages.reports_failure(None)
        {
            true => Some(Err(EIO)),
            false => (!outages.any()).then_some(Ok(())),
        };
        self.wait(Priority::Normal, over)?.1
    }

    /// Waits until no request is in flight. Reads fail rather than wait for a new connection.
    pub(crate) fn quiesce(&self) -> Result {
        let needless = |job: &Job| !job.changes_file();
        let quiet = |state: &mut State| {
            state.quiescing = true;
            while let Some(id) = state.find_stranded(needless) {
                self.finish(state, id, Err(EIO));
            }
            (state.jobs.used() == 0).then_some(())
        };
        self.wait(Priority::Normal, quiet).map(drop)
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
        let mut worthwhile = any;
        let over = |state: &mut State| {
            worthwhile = worthwhile || state.find(|job| job.fills(file, position)).is_some();
            (!worthwhile || ended()).then_some(())
        };
        self.ended.wait(&self.state, Sleep::Idle, Some(deadline.to_kernel()), over).map(drop)
    }

    /// The pages of a read have been unlocked.
    pub(crate) fn read_ended(&self) {
        let _state = self.state.lock();
        self.ended.wake();
    }

    /// The watchdog's look at the connections.
    pub(super) fn examine(&self) -> Reading {
        let mut state = self.state.lock();
        self.start_syncs(&mut state);
        let readings = self.shares().filter_map(|share| self.examine_line(&mut state, share));
        readings.fold(Reading::default(), Reading::or)
    }

    fn examine_line(&self, state: &mut State, share: u8) -> Option<Reading> {
        let waiting = state.find_on(share, |_| true).is_some();
        let Line { socket, pulse } = state.line(share)?;
        let reading = pulse.take(&self.endpoint, socket.is_some(), waiting);
        if pulse.wants_probe() {
            self.probe_share(state, share);
        }
        Some(reading)
    }

    /// Asks every share something, so that [`Self::is_silent`] has a reply to wait for.
    pub(crate) fn probe(&self) {
        let mut state = self.state.lock();
        self.shares().for_each(|share| self.probe_share(&mut state, share));
    }

    fn probe_share(&self, state: &mut State, share: u8) {
        let due = state.find_on(share, Job::is_probe).is_none() && !self.endpoint.is_closed();
        if let Some(id) = state.jobs.vacancy().filter(|_| due) {
            // Without memory it is tried again at the next look.
            if let Ok(job) = Arc::new(Job::bare(Request::Space, None), GFP_NOFS) {
                state.jobs.add(id, share, Progress::Running { job, awaited: false });
                self.outbound(share).wake();
            }
        }
    }

    /// Waits until the probes are answered, or else until the `deadline`. Then says whether some share
    /// has been silent, and has not merely had earlier requests to answer.
    pub(crate) fn is_silent(&self, deadline: Instant) -> bool {
        let answered = |state: &mut State| state.find(Job::is_probe).is_none().then_some(());
        self.ended.wait(&self.state, Sleep::Killable, Some(deadline.to_kernel()), answered).is_err()
            && self.state.lock().lines.iter().any(|line| line.pulse.is_silent())
    }

    /// A connection that [`Self::examine`] has given up on.
    pub(super) fn take_hung(&self) -> Option<Arc<Socket>> {
        let hung =
            |line: &mut Line| line.socket.clone().filter(|_| core::mem::take(&mut line.pulse.hung));
        self.state.lock().lines.iter_mut().find_map(hung)
    }

    /// While the server is out, ends the I/O for which the kernel would wait without limit, and has
    /// all tasks that wait consider giving up.
    ///
    /// A write that is taken back may yet arrive, but only before its pages are written again: the
    /// server is done with one connection before it reads from the next.
    pub(super) fn release_pages(&self) {
        let (mut state, outages) = (self.state.lock(), &self.endpoint.client.outages);
        if outages.since(Server::Data).is_some() {
            while let Some(write) =
                state.find_stranded(Job::writes_back).and_then(|id| state.jobs.remove(id))
            {
                write.job().inspect(|job| job.put_off());
            }
            let timed_out = outages.has_timed_out(Server::Data);
            while let Some(id) =
                state.find_stranded(|job| job.is_unwanted() || (timed_out && job.reads()))
            {
                self.finish(&mut state, id, Err(ETIMEDOUT));
            }
        }
        self.ended.wake();
    }

    pub(super) fn go_offline(&self, share: u8) -> Option<Arc<Socket>> {
        let mut state = self.state.lock();
        let socket = state.line(share).and_then(|line| line.socket.take());
        state.unstable.put_off();
        drop(state);
        self.release_pages();
        socket
    }

    pub(super) fn finish(&self, state: &mut State, id: RequestId, result: Result<Reply>) {
        let Some(progress) = state.jobs.get(id) else { return };
        if let Progress::Running { job, awaited } =
            core::mem::replace(progress, Progress::Done(result))
        {
            match (job.request, &job.file, result) {
                (Request::Sync { .. }, Some(file), _) => {
                    state.unstable.synced(file, result.map(drop))
                }
                (.., Ok(Reply::Stored { allocated })) => state.unstable.add(job, allocated),
                _ => job.record(result),
            }
            state.jobs.mark_sent(id);
            if !awaited {
                state.jobs.remove(id);
            }
            self.start_syncs(state);
        }
        self.ended.wake();
    }

    /// Fails every request and ends the threads, once the client is closed.
    pub(crate) fn close(&self) {
        let mut state = self.state.lock();
        while let Some(id) = state.find(|_| true) {
            self.finish(&mut state, id, Err(EIO));
        }
        self.outbound.iter().for_each(Event::wake);
        drop(state);
        self.shares().filter_map(|share| self.go_offline(share)).for_each(|it| it.shut_down());
    }
}
