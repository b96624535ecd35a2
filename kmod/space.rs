// SPDX-License-Identifier: GPL-2.0

//! Free space. A removed file's is freed in the background, but a program that has removed one
//! expects to find the space, so `statfs` and large changes wait for that.

use crate::mount::Mount;
use crate::sys::errno::EPROTO;
use crate::sys::ops::Space;
use crate::sys::wait::Sleep;
use crate::transport::{Job, Priority};
use kernel::prelude::*;
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::{data, Rank};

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
        if self.meta().peek(|cache| cache.unfreed()) > MAX_UNFREED {
            self.count_after_freeing()?;
        }
        Ok(())
    }

    /// The number of inodes, once the servers have freed those that were dropped here.
    fn count_after_freeing(&self) -> Result<u64> {
        // The log keeps the inodes that it names.
        let removed = self.meta().peek(|cache| cache.removed());
        self.store_log(Priority::Normal)?;
        let mut ranks = self.meta().peek(|cache| cache.ranks_in_use()).iter();
        let count = ranks.try_fold(0u64, |sum, rank| {
            self.count_at(rank).map(|count| sum.saturating_add(count))
        })?;
        self.meta().peek(|cache| cache.freed(removed));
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
            let flush = *flushed.get_or_insert_with(|| cache.flush_returns(rank));
            cache.has_returned(flush).then_some(true)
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
