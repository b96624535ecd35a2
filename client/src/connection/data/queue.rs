//! The requests to the I/O servers that are queued or unanswered, and the `Sync`s that follow writes.

use super::job::{Job, JobRef, Pages};
use super::unstable::Unstable;
use crate::base::{Event, Host, Memory, OutOfMemory, Result};
use crate::connection::slots::Slots;
use crate::file::FileState;
use core::time::Duration;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::{limits::MAX_UNSTABLE, Instant, RequestId};

/// Requests in flight, each of up to a mebibyte. More would only delay reads behind writes.
const DEPTH: usize = 32;
/// A file's first so many requests go ahead of those of files that have more in flight, so that a
/// small file does not wait for a large one. There are twice as many further slots for them.
const AHEAD: usize = 4;
/// `Sync`s in flight. The server's file system commits them together.
const MAX_SYNCS: usize = 16;
/// How long a write waits for the rest of its pass of writeback, which may have failed or got stuck.
const HOLD: Duration = Duration::from_millis(500);

/// Who is told how a request ends, apart from its pages and its file.
#[derive(Clone, Copy, PartialEq)]
pub enum Delivery {
    /// A task waits for the reply.
    Awaited,
    /// Nobody waits for the reply.
    Background,
    /// Nobody waits for it, and the same pass of writeback is about to queue another write.
    MoreToCome,
}

/// Whom the driver has to wake after it has used a [`DataClient`](super::DataClient).
#[derive(Clone, Copy, Default)]
pub struct Wakeups {
    /// The shares for which there is something to send, one bit each.
    pub senders: u16,
    /// Whether a request has ended, so that the tasks that wait should look again.
    pub waiters: bool,
}

enum Progress<J> {
    Running { job: J, delivery: Delivery },
    Done(Result<Reply>),
}

impl<J> Progress<J> {
    fn job(&self) -> Option<&J> {
        let Self::Running { job, .. } = self else { return None };
        Some(job)
    }
}

pub(super) struct Queue<M: Memory, P> {
    slots: Slots<M, Progress<JobRef<M, P>>>,
    unstable: Unstable<M, P>,
    /// The `Sync`s that are in flight.
    syncs: usize,
    /// See [`Request::share`].
    shares: u8,
    wakeups: Wakeups,
}

impl<M: Memory, P: Pages<M>> Queue<M, P> {
    pub(super) fn new(shares: u8) -> core::result::Result<Self, OutOfMemory> {
        // Each share has one more slot, for its probe.
        let slots = Slots::new(DEPTH + 2 * AHEAD + MAX_SYNCS + usize::from(shares.max(1)) + 1)?;
        Ok(Self {
            slots,
            unstable: Unstable::new()?,
            syncs: 0,
            shares,
            wakeups: Wakeups::default(),
        })
    }

    pub(super) fn take_wakeups(&mut self) -> Wakeups {
        core::mem::take(&mut self.wakeups)
    }

    pub(super) fn wake_sender(&mut self, share: u8) {
        self.wakeups.senders |= 1 << share;
    }

    pub(super) fn is_empty(&self) -> bool {
        self.slots.used() == 0
    }

    /// The first job in flight for which `wanted` is true.
    pub(super) fn find(&self, wanted: impl Fn(&Job<M, P>) -> bool) -> Option<RequestId> {
        self.slots.find(|progress| progress.job().is_some_and(|job| wanted(job)))
    }

    /// The first job in flight at `share` for which `wanted` is true.
    pub(super) fn find_at(
        &self,
        share: u8,
        wanted: impl Fn(&Job<M, P>) -> bool,
    ) -> Option<RequestId> {
        self.slots.find_at(share, |progress| progress.job().is_some_and(|job| wanted(job)))
    }

    /// Queues `job`, if there is room. It never passes an earlier request of its own file.
    pub(super) fn add(
        &mut self,
        job: &JobRef<M, P>,
        delivery: Delivery,
        host: &impl Host,
    ) -> Option<RequestId> {
        let same_file = |other: &Progress<JobRef<M, P>>| {
            let other = other.job().filter(|other| other.changes_file() || other.reads());
            other.zip(job.file.as_deref()).is_some_and(|(other, file)| other.is_of(file))
        };
        let ahead = self.slots.count_ahead(same_file).is_some_and(|count| count < AHEAD);
        let (used, writes_back) = (self.slots.used() - self.syncs, job.pages.is_writeback());
        let room = used < if ahead { DEPTH + 2 * AHEAD } else { DEPTH }
            && (!writes_back || self.unstable.count() + used < MAX_UNSTABLE);
        let id = self.slots.vacancy().filter(|_| room)?;
        if let Some(file) = job.file.as_deref().filter(|_| writes_back) {
            if delivery != Delivery::MoreToCome {
                self.end_pass(file);
            }
        }
        let share = self.put(id, job.clone(), delivery, ahead);
        host.observe(Event::DataQueued {
            share,
            id,
            request: &job.request,
            payload: job.payload(),
        });
        Some(id)
    }

    fn end_pass(&mut self, file: &FileState) {
        self.unstable.release(file);
        for progress in self.slots.items_mut() {
            if let Progress::Running { job, delivery: delivery @ Delivery::MoreToCome } = progress {
                if job.is_of(file) {
                    *delivery = Delivery::Background;
                }
            }
        }
    }

    /// Fills the vacant slot `id`, and returns the share that it is for.
    fn put(&mut self, id: RequestId, job: JobRef<M, P>, delivery: Delivery, ahead: bool) -> u8 {
        let share = job.request.share(self.shares);
        self.slots.add(id, share, Progress::Running { job, delivery });
        if ahead {
            self.slots.put_ahead(id);
        }
        self.wake_sender(share);
        share
    }

    /// Asks `share` something that it can answer at once, unless that is under way or memory is short.
    pub(super) fn probe(&mut self, share: u8) {
        let id = self.slots.vacancy().filter(|_| self.find_at(share, Job::is_probe).is_none());
        if let Some((id, Ok(job))) = id.map(|id| (id, M::new_arc(Job::bare(Request::Space, None))))
        {
            self.slots.add(id, share, Progress::Running { job, delivery: Delivery::Background });
            self.wake_sender(share);
        }
    }

    pub(super) fn has_unsent(&self, share: u8) -> bool {
        self.slots.next_unsent(share).is_some()
    }

    /// Takes the request that is to leave next for `share`.
    pub(super) fn take_unsent(&mut self, share: u8) -> Option<(RequestId, JobRef<M, P>)> {
        let id = self.slots.next_unsent(share)?;
        self.slots.mark_sent(id);
        Some((id, self.slots.get(id)?.job()?.clone()))
    }

    /// The request that a reply from `share` with `id` may belong to.
    pub(super) fn sent(&mut self, share: u8, id: RequestId) -> Option<JobRef<M, P>> {
        self.slots.get_sent(share, id)?.job().cloned()
    }

    /// The connection to `share` has broken. Its requests leave again on the next one.
    pub(super) fn disconnected(&mut self, share: u8) {
        self.slots.requeue(share, |progress| progress.job().is_some());
        self.unstable.redirty();
        self.wakeups.waiters = true;
    }

    /// Takes back a write, whose pages become dirty again.
    pub(super) fn redirty(&mut self, id: RequestId) {
        if let Some(Progress::Running { job, .. }) = self.slots.remove(id) {
            job.redirty();
        }
        self.wakeups.waiters = true;
    }

    /// Ends the request `id` with `result`.
    pub(super) fn finish(&mut self, id: RequestId, result: Result<Reply>, now: Instant) {
        let Some(progress) = self.slots.get(id).filter(|it| it.job().is_some()) else { return };
        let Progress::Running { job, delivery } =
            core::mem::replace(progress, Progress::Done(result))
        else {
            return;
        };
        if let (Request::Sync { .. }, Some(file)) = (job.request, job.file.as_deref()) {
            self.syncs -= 1;
            self.unstable.synced(file, result.map(drop), now);
        } else if let Ok(Reply::Accepted { allocated }) = result {
            let held_until = if delivery == Delivery::MoreToCome { now + HOLD } else { Instant(0) };
            self.unstable.add(job, allocated, held_until);
        } else {
            job.record(result, now);
        }
        match delivery {
            Delivery::Awaited => self.slots.mark_sent(id),
            Delivery::Background | Delivery::MoreToCome => drop(self.slots.remove(id)),
        }
        self.wakeups.waiters = true;
    }

    /// Frees the slot of an awaited request that has ended. None while it is unanswered.
    pub(super) fn collect(&mut self, id: RequestId) -> Option<Result<Reply>> {
        let &mut Progress::Done(result) = self.slots.get(id)? else { return None };
        self.slots.remove(id);
        self.wakeups.waiters = true;
        Some(result)
    }

    /// Stops waiting for a reply. The request goes on.
    pub(super) fn abandon(&mut self, id: RequestId) {
        match self.slots.get(id) {
            Some(Progress::Running { delivery, .. }) => *delivery = Delivery::Background,
            Some(Progress::Done(_)) => drop(self.collect(id)),
            None => {}
        }
    }

    /// Has the unstable writes of `file` end with the `Sync` that is in flight for it.
    pub(super) fn cover_writes(&mut self, file: &FileState) {
        self.unstable.syncing(file);
    }

    /// Queues a `Sync` for each file whose unstable writes are worth one, as far as there is room.
    /// Without memory that is left to the next call.
    pub(super) fn start_syncs(&mut self, host: &impl Host) -> Option<()> {
        let mut last: Option<M::Arc<FileState>> = None;
        for index in 0..self.unstable.count() {
            let job = self.unstable.get(index).filter(|_| self.syncs < MAX_SYNCS)?;
            let seen = last.as_deref().is_some_and(|last| job.is_of(last));
            let (Some(file), Request::Write { ticket, .. }, false) = (&job.file, job.request, seen)
            else {
                continue;
            };
            let (file, request) = (&*last.insert(file.clone()), Request::Sync { ticket });
            let syncs = |job: &Job<M, P>| matches!(job.request, Request::Sync { .. });
            let syncing = self.find(|job| syncs(job) && job.is_of(file)).is_some();
            let busy = self.find(|job| job.pages.is_writeback() && job.is_of(file)).is_some();
            if !syncing && self.unstable.is_worth_syncing(file, busy, host.now()) {
                let id = self.slots.vacancy()?;
                let sync = M::new_arc(Job::bare(request, Some(file.clone()))).ok()?;
                let share = self.put(id, sync, Delivery::Background, true);
                self.cover_writes(file);
                self.syncs += 1;
                host.observe(Event::DataQueued { share, id, request: &request, payload: 0 });
            }
        }
        Some(())
    }
}
