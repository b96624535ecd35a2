//! Unstable writes: those that an I/O server has acknowledged, and would lose with its power.
//!
//! Their pages stay under writeback until a `Sync` has covered them, so to everything else a page that
//! has been written back is stable. If the connection breaks first, the server may have restarted, so
//! the pages become dirty and are written again.

use super::job::{JobRef, Pages};
use crate::base::{Memory, OutOfMemory, Result};
use crate::file::FileState;
use kinfs_proto::{data::Reply, limits::MAX_UNSTABLE, Instant};

/// A file that is still being written back is synced when it has this many unstable bytes, so that the
/// server's disk works while more are on their way.
const WORTH_SYNCING: usize = 16 << 20;

/// A write that awaits its `Sync`.
struct Write<J> {
    job: J,
    /// The bytes that its file took up afterwards.
    allocated: u64,
    /// Until when it waits for the rest of its pass of writeback, to share one `Sync` with that.
    held_until: Instant,
    /// Whether a `Sync` of its file has been queued since it was acknowledged.
    covered: bool,
}

/// A mount's unstable writes.
pub(super) struct Unstable<M: Memory, P> {
    /// The number of places is fixed, so that taking in a reply needs no memory.
    writes: M::Vec<Option<Write<JobRef<M, P>>>>,
    /// The writes are in the first so many places.
    count: usize,
}

impl<M: Memory, P: Pages<M>> Unstable<M, P> {
    pub(super) fn new() -> core::result::Result<Self, OutOfMemory> {
        Ok(Self { writes: M::filled(MAX_UNSTABLE, || None)?, count: 0 })
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn get(&self, index: usize) -> Option<&JobRef<M, P>> {
        self.writes.get(index)?.as_ref().map(|write| &write.job)
    }

    fn of<'a>(
        &'a mut self,
        file: &'a FileState,
    ) -> impl Iterator<Item = &'a mut Write<JobRef<M, P>>> {
        self.writes.iter_mut().take(self.count).flatten().filter(|write| write.job.is_of(file))
    }

    /// Keeps a write that has been answered `Accepted`. Writeback has waited for a place for it.
    pub(super) fn add(&mut self, job: JobRef<M, P>, allocated: u64, held_until: Instant) {
        match self.writes.get_mut(self.count) {
            Some(place) => *place = Some(Write { job, allocated, held_until, covered: false }),
            None => return job.redirty(),
        }
        self.count += 1;
    }

    /// The last write of a pass has been queued, so the earlier writes of `file` wait for no other.
    pub(super) fn release(&mut self, file: &FileState) {
        self.of(file).for_each(|write| write.held_until = Instant(0));
    }

    /// Whether the writes of `file` are worth a `Sync` now. It is `busy` if more are in flight.
    pub(super) fn is_worth_syncing(&mut self, file: &FileState, busy: bool, now: Instant) -> bool {
        self.count >= MAX_UNSTABLE / 2
            || (!busy && self.of(file).any(|write| write.held_until <= now))
            || self.of(file).map(|write| write.job.pages.bytes()).sum::<usize>() >= WORTH_SYNCING
    }

    /// A `Sync` of `file` has been queued.
    pub(super) fn syncing(&mut self, file: &FileState) {
        self.of(file).for_each(|write| write.covered = true);
    }

    /// The `Sync` of `file` has ended, and with it the writes that it covers.
    pub(super) fn synced(&mut self, file: &FileState, result: Result, now: Instant) {
        self.remove(
            |write| write.covered && write.job.is_of(file),
            |Write { job, allocated, .. }| {
                job.record(result.map(|()| Reply::Synced { allocated }), now)
            },
        );
    }

    /// The connection has broken, so the pages of all the writes become dirty again.
    pub(super) fn redirty(&mut self) {
        self.remove(|_| true, |write| write.job.redirty());
    }

    /// Takes out the writes for which `wanted` is true, and gives each to `end`.
    fn remove(
        &mut self,
        wanted: impl Fn(&Write<JobRef<M, P>>) -> bool,
        end: impl Fn(Write<JobRef<M, P>>),
    ) {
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
}
