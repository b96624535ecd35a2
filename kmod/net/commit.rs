// SPDX-License-Identifier: GPL-2.0
//! Unstable writes: those that the I/O server has acknowledged, and would lose with its power.
//!
//! Their folios stay under writeback until a `Sync` has covered them, so to the rest of the module
//! and to the kernel a page that has been written back is stable. If the connection breaks first,
//! the server may have restarted, so they become dirty and are written again.

use super::data::{Data, Progress, State};
use super::{Job, Transfers};
use crate::vfs::stats::Count;
use core::sync::atomic::Ordering::Relaxed;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::limits::MAX_UNSTABLE;
use sys::memory::GFP_NOFS;
use sys::prelude::*;

/// A file that is still being written back is synced when it has this many unstable bytes, so that
/// the server's disk works while more are on their way.
const WORTH_SYNCING: usize = 16 << 20;
/// `Sync`s in flight. The server's file system commits them together.
pub(super) const MAX_SYNCS: usize = 16;

/// A write that awaits its `Sync`.
struct Write {
    job: Arc<Job>,
    /// The bytes that its file took up afterwards.
    allocated: u64,
    /// Whether the `Sync` that is in flight for its file was queued after it was acknowledged.
    covered: bool,
}

/// A mount's unstable writes.
pub(super) struct Unstable {
    /// It has a fixed number of places, so that the receiving thread needs no memory for it.
    writes: KVVec<Option<Write>>,
    /// The writes are in the first so many places.
    count: usize,
    syncs: usize,
}

impl Unstable {
    pub(super) fn new() -> Result<Self> {
        Ok(Self { writes: sys::memory::filled(MAX_UNSTABLE, || None)?, count: 0, syncs: 0 })
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// The `Sync`s that are in flight.
    pub(super) fn syncs(&self) -> usize {
        self.syncs
    }

    fn iter(&mut self) -> impl Iterator<Item = &mut Write> {
        self.writes.iter_mut().take(self.count).flatten()
    }

    /// Takes out the writes for which `wanted` is true, and gives each to `end`.
    fn remove(&mut self, wanted: impl Fn(&Write) -> bool, end: impl Fn(Write)) {
        for index in (0..self.count).rev() {
            let Some(write) = self.writes.get_mut(index).and_then(|it| it.take_if(|it| wanted(it)))
            else {
                continue;
            };
            self.count -= 1;
            self.writes.swap(index, self.count);
            end(write);
        }
    }

    /// The connection has broken: the folios of all of them become dirty again.
    pub(super) fn put_off(&mut self) {
        self.remove(|_| true, |write| write.job.put_off());
    }

    /// Keeps a write that has been answered `Stored`. Writeback has waited for a place for it.
    pub(super) fn add(&mut self, job: Arc<Job>, allocated: u64) {
        match self.writes.get_mut(self.count) {
            Some(place) => *place = Some(Write { job, allocated, covered: false }),
            None => return job.put_off(),
        }
        self.count += 1;
    }

    /// The `Sync` of `file` has ended, and with it the writes that it covers.
    pub(super) fn synced(&mut self, file: &Arc<Transfers>, result: Result) {
        self.syncs = self.syncs.saturating_sub(1);
        file.committing.store(false, Relaxed);
        self.remove(
            |write| write.covered && write.job.is_of(file),
            |Write { job, allocated, .. }| job.record(result.map(|()| Reply::Synced { allocated })),
        );
    }
}

impl Data {
    /// Queues a `Sync` for each file whose unstable writes are worth one, as far as there is room.
    pub(super) fn start_syncs(&self, state: &mut State) {
        let mut last: Option<Arc<Transfers>> = None;
        for index in 0..state.unstable.count {
            if state.unstable.syncs >= MAX_SYNCS || self.endpoint.is_closed() {
                return;
            }
            let Some(Some(Write { job, .. })) = state.unstable.writes.get(index) else { return };
            let seen = last.as_ref().is_some_and(|last| job.is_of(last));
            let (Some(file), Request::Write { ticket, .. }, false) = (&job.file, job.request, seen)
            else {
                continue;
            };
            let file = last.insert(file.clone());
            if !file.committing.load(Relaxed) && Self::is_worth_syncing(state, file) {
                // Without memory it is tried again at the watchdog's next look.
                let _ = self.start_sync(state, file, Request::Sync { ticket });
            }
        }
    }

    fn is_worth_syncing(state: &mut State, file: &Arc<Transfers>) -> bool {
        if state.unstable.count >= MAX_UNSTABLE / 2
            || state.find(|job| job.writes_back() && job.is_of(file)).is_none()
        {
            return true;
        }
        let writes = state.unstable.iter().filter(|write| write.job.is_of(file));
        writes.map(|write| write.job.pages.len()).sum::<usize>() >= WORTH_SYNCING
    }

    fn start_sync(&self, state: &mut State, file: &Arc<Transfers>, request: Request) -> Result {
        let id = state.jobs.vacancy().ok_or(EAGAIN)?;
        let job = Arc::new(Job::bare(request, Some(file.clone())), GFP_NOFS)?;
        let share = request.share(self.endpoint.shares);
        state.jobs.add(id, share, Progress::Running { job, awaited: false });
        state.jobs.put_ahead(id);
        state.unstable.iter().for_each(|write| write.covered |= write.job.is_of(file));
        state.unstable.syncs += 1;
        file.committing.store(true, Relaxed);
        self.endpoint.client.stats.count(Count::DataRequests);
        self.outbound(share).wake();
        Ok(())
    }
}
