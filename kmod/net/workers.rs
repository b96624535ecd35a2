// SPDX-License-Identifier: GPL-2.0

//! The work queues of the module, and the items with which a mount does what its cache asks for.

use crate::heap::Cache;
use kinfs_client::CONCURRENT_RETURNS;
use sys::prelude::*;
use sys::work::{Queue, Rescuer, Work};

/// The work queues that all the mounts of a host share.
pub(crate) struct Queues {
    /// For connections and watchdogs. Writeback waits for these items, and they wait for nothing.
    pub(super) network: Arc<Queue>,
    /// For undoing mappings, which must be done before a lease ends even if memory is short.
    unmapping: Arc<Queue>,
}

impl Queues {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            network: Queue::new(c_str!("kinfs-net"), Rescuer::With)?,
            unmapping: Queue::new(c_str!("kinfs-unmap"), Rescuer::With)?,
        })
    }
}

/// What a worker does.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Worker {
    /// Returns grants. Other hosts wait for this, so it never waits for another host.
    GrantReturn(u8),
    /// Undoes shared mappings before a lease ends. It never waits for a server.
    Unmap,
    /// Does the cache's work items, for which nobody waits.
    Upkeep,
}

/// Items that take the same kind of work. One more is queued whenever work is left over.
struct Pool {
    items: KVec<Work>,
    /// The items that are in the middle of something, one bit each.
    busy: u16,
    /// Whether an item has been queued, and has not looked for work yet.
    starting: bool,
}

impl Pool {
    fn new(count: usize, make: impl Fn() -> Result<Work>) -> Result<Self> {
        let mut items = KVec::with_capacity(count, GFP_KERNEL)?;
        (0..count).try_for_each(|_| Ok::<_, Error>(items.push(make()?, GFP_KERNEL)?))?;
        Ok(Self { items, busy: 0, starting: false })
    }

    fn wake_one(&mut self) {
        if let Some(idle) = self.items.get(self.busy.trailing_ones() as usize) {
            if !core::mem::replace(&mut self.starting, true) {
                idle.queue();
            }
        }
    }
}

/// A mount's workers. They change under the lock of its cache.
pub(super) struct Workers {
    grant_returns: Pool,
    unmaps: Pool,
    upkeep: Pool,
    /// The mount is ending, so only refused contents are still worth the upkeep.
    stopping: bool,
}

impl Workers {
    pub(super) fn new(queues: &Queues, upkeep: &Arc<Queue>, several_ranks: bool) -> Result<Self> {
        // Three ranks can be out of reach without holding up the others.
        let returns = if several_ranks { 3 * CONCURRENT_RETURNS + 1 } else { CONCURRENT_RETURNS };
        Ok(Self {
            grant_returns: Pool::new(returns, || new_work!(upkeep))?,
            unmaps: Pool::new(1, || new_work!(&queues.unmapping))?,
            upkeep: Pool::new(1, || new_work!(upkeep))?,
            stopping: false,
        })
    }

    /// Each worker with its item.
    pub(super) fn list(&self) -> Result<KVec<(Worker, Work)>> {
        let returns = (0..).map(Worker::GrantReturn).zip(self.grant_returns.items.iter());
        let others = Iterator::chain(self.unmaps.items.iter(), self.upkeep.items.iter());
        let (others, mut all) =
            ([Worker::Unmap, Worker::Upkeep].into_iter().zip(others), KVec::new());
        for (worker, item) in Iterator::chain(returns, others) {
            all.push((worker, item.clone()), GFP_KERNEL)?;
        }
        Ok(all)
    }

    /// Queues an item for each kind of work that `cache` has.
    #[inline]
    pub(super) fn wake(&mut self, cache: &Cache) {
        if cache.grants.can_begin_return() {
            self.grant_returns.wake_one();
        }
        if cache.work.has_unmaps() {
            self.unmaps.wake_one();
        }
        if cache.work.has_items() && self.does_upkeep(cache) {
            self.upkeep.wake_one();
        }
    }

    pub(super) fn does_upkeep(&self, cache: &Cache) -> bool {
        !self.stopping || cache.has_refused()
    }

    /// Records that `worker` has looked for work, and whether it has found any.
    pub(super) fn looked(&mut self, worker: Worker, found: bool) {
        let (pool, index) = match worker {
            Worker::GrantReturn(index) => (&mut self.grant_returns, index),
            Worker::Unmap => (&mut self.unmaps, 0),
            Worker::Upkeep => (&mut self.upkeep, 0),
        };
        pool.busy = (pool.busy & !(1 << index)) | (u16::from(found) << index);
        pool.starting = false;
    }

    pub(super) fn stop(&mut self) {
        self.stopping = true;
    }

    /// Whether every grant has been returned, all refused contents are saved, and no worker is busy.
    pub(super) fn are_done(&self, cache: &Cache) -> bool {
        let idle = self.grant_returns.busy | self.unmaps.busy | self.upkeep.busy == 0;
        idle && !cache.grants.has_grant_returns()
            && !(cache.has_refused() && cache.work.has_items())
    }
}
