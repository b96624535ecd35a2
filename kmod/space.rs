// SPDX-License-Identifier: GPL-2.0

//! Free space.
//!
//! No page becomes dirty before the servers have promised space for it, so a full store fails the
//! `write` or the fault, and not the writeback that nobody may hear of.
//!
//! A removed file's is freed in the background, but a program that has removed one
//! expects to find the space, so `statfs` and large changes wait for that.

use crate::clock;
use crate::mount::Mount;
use crate::net::{refusal, Job, Priority};
use crate::node::Node;
use crate::{heap::Cache, Inode};
use core::{ops::Range, sync::atomic::Ordering};
use kinfs_client::SpaceWait;
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::{data, Rank};
use sys::errno::EPROTO;
use sys::ops::Space;
use sys::prelude::*;
use sys::{mapping::WHOLE, wait::Sleep};

/// There is no table of inodes to fill up, so `df -i` counts one for each of these free bytes.
const BYTES_PER_INODE: u64 = 256;
/// Removed bytes that a write does not wait for, since that costs a request.
const MAX_UNFREED: u64 = 4 << 20;

impl Mount {
    pub(crate) fn space(&self) -> Result<Space> {
        let count = self.count_after_freeing()?;
        let space = self.data().call(Job::bare(data::Request::Space, None))?;
        let data::Reply::Space { total, free } = space else { return Err(EPROTO) };
        let free_inodes = free / BYTES_PER_INODE;
        let id = self.session.key.digest(b"statfs");
        Ok(Space { total, free, inodes: count.saturating_add(free_inodes), free_inodes, id })
    }

    /// Comes before a change that may need space.
    pub(crate) fn make_room(&self) -> Result {
        self.make_room_beyond(MAX_UNFREED)
    }

    fn make_room_beyond(&self, unfreed: u64) -> Result {
        if self.shared.unfreed() > unfreed {
            self.count_after_freeing()?;
        }
        Ok(())
    }

    /// The number of inodes, once the servers have freed those that were dropped here.
    fn count_after_freeing(&self) -> Result<u64> {
        // The log keeps the inodes that it names.
        let removed = self.shared.removed();
        self.store_log(Priority::Normal)?;
        let mut ranks = self.meta().peek(|cache| cache.ranks_in_use()).iter();
        let count = ranks.try_fold(0u64, |sum, rank| {
            self.count_at(rank).map(|count| sum.saturating_add(count))
        })?;
        self.shared.freed(removed);
        Ok(count)
    }

    fn count_at(&self, rank: Rank) -> Result<u64> {
        let mut flushed = None;
        let counts = self.meta().wait(Sleep::Killable, |cache| {
            // A rank that is gone costs only its part of the count.
            let out = rank != Rank::ROOT && self.client.outages.is_out(rank);
            if out || !cache.ranks_in_use().contains(rank) {
                return Some(false);
            }
            let flush = *flushed.get_or_insert_with(|| cache.links.flush_returns(rank));
            cache.links.has_returned(flush).then_some(true)
        })?;
        if !counts {
            return Ok(0);
        }
        let counted = self.meta().submit_to(Some(rank), Request::CountInodes, Priority::Normal)?;
        let counted = counted.wait(None)?;
        let Outcome::Count { count } = counted.outcome() else { return Err(EPROTO) };
        Ok(count)
    }
}

// The caller of each of these is using the write grant.
impl Node {
    /// Charges for `range`, which is about to become dirty, unless it lies in `extent`. If this is
    /// false, the caller unlocks its folio, and tries again with what [`Self::find_space`] gives.
    pub(crate) fn try_charge(self: &Inode, range: &Range<u64>, extent: &Range<u64>) -> bool {
        let (ino, bytes) = (self.ino(), range.end - range.start);
        let spent = self.node().transfers.spent.swap(0, Ordering::Relaxed);
        let (charged, due) = self.mount().meta().peek(|cache| {
            cache.spend(ino, spent);
            let exempt = covers(extent, range);
            if exempt {
                cache.exempt(ino, bytes);
            }
            (exempt || cache.try_charge(ino, bytes, clock::now()), cache.owes_promise(ino))
        });
        if charged {
            self.node().transfers.fresh.fetch_add(bytes, Ordering::Relaxed);
        }
        // Waking the sender costs more than all the rest.
        if due {
            self.mount().meta().update(|_| ());
        }
        charged
    }

    /// Charges for `range`, of which the caller has no folio locked.
    pub(crate) fn charge(self: &Inode, range: &Range<u64>) -> Result {
        let mut extent = 0..0;
        while !self.try_charge(range, &extent) {
            extent = self.find_space(range)?;
        }
        Ok(())
    }

    /// Tells the cache of the pages that have been stored, and need no promise any more.
    pub(crate) fn report_spent(self: &Inode) {
        if let spent @ 1.. = self.node().transfers.spent.swap(0, Ordering::Relaxed) {
            self.mount().meta().update(|cache| cache.spend(self.ino(), spent));
        }
    }

    /// Waits until space is available for `range`. In a full store, gives the extent in which the
    /// file has that space already, or fails with `ENOSPC`.
    pub(crate) fn find_space(self: &Inode, range: &Range<u64>) -> Result<Range<u64>> {
        let known = self.node().state.lock().writing.as_ref().map(|it| it.extent.clone());
        if let Some(extent) = known.filter(|extent| covers(extent, range)) {
            return Ok(extent);
        }
        let bytes = range.end - range.start;
        match self.await_space(bytes) {
            Err(error) if error == ENOSPC => {}
            promised => return promised.map(|()| 0..0),
        }
        let extent = self.extent(range.start)?;
        if covers(&extent, range) {
            return Ok(extent);
        }
        // Pages that overwrite others have been charged too, and removed files may not be freed yet.
        self.flush(&WHOLE)?;
        self.report_spent();
        self.mount().make_room_beyond(0)?;
        self.await_space(bytes).map(|()| 0..0)
    }

    fn await_space(self: &Inode, bytes: u64) -> Result {
        let (meta, mut wait) = (self.mount().meta(), SpaceWait::default());
        let promised = |cache: &mut Cache| cache.await_space(self.ino(), bytes, &mut wait);
        meta.wait(Sleep::Killable, promised)?.map_err(refusal)
    }

    /// Asks which bytes around `offset` can be written without new space, and remembers that.
    fn extent(self: &Inode, offset: u64) -> Result<Range<u64>> {
        let transfers = &self.node().transfers;
        if transfers.allocated.load(Ordering::Relaxed) == 0 {
            return Ok(0..0);
        }
        let request =
            data::Request::Extent { ticket: self.write_ticket(Priority::Urgent)?, offset };
        let reply = self.mount().data().call(Job::bare(request, Some(transfers.clone())))?;
        let data::Reply::Extent { start, end } = reply else { return Err(EPROTO) };
        self.node().state.lock().while_writing(|writing| writing.extent = start..end);
        Ok(start..end)
    }

    /// Space of the file has been freed, or is about to be.
    pub(crate) fn forget_extent(self: &Inode) {
        self.node().state.lock().while_writing(|writing| writing.extent = 0..0);
    }

    /// Gives back the space that this mount has been promised and has not used, and waits until the
    /// I/O server knows. It is for requests that cannot use promised space.
    pub(crate) fn return_space(self: &Inode) -> Result {
        self.report_spent();
        self.mount().meta().update(|cache| cache.return_space(self.ino()));
        self.await_space(1)
    }
}

fn covers(extent: &Range<u64>, range: &Range<u64>) -> bool {
    extent.start <= range.start && range.end <= extent.end
}
