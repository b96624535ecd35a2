// SPDX-License-Identifier: GPL-2.0

//! Slowing a writer down to the pace of writeback.

use crate::net::Server;
use crate::{node::Node, Inode};
use core::{sync::atomic::Ordering, time::Duration};
use kinfs_client::Priority;
use sys::prelude::*;
use sys::{mapping::WHOLE, task, wait::Sleep};

/// How often a writer that is ahead of writeback looks again, under `timeout=`.
const THROTTLE_STEP: Duration = Duration::from_millis(10);
/// At most one part in so many of a cgroup's memory may be dirty or under writeback.
const DIRTY_FRACTION: u64 = 4;
/// A file is written back for that only when it has this many new bytes. The cgroup's other files may
/// be what is dirty, and one store can need two folios to be writable at once.
const WORTH_FLUSHING: u64 = 1 << 20;

impl Node {
    /// Keeps what a cgroup has dirty within a part of its memory, since reclaim in a cgroup does not
    /// wait for writeback before it kills. The kernel's own throttling looks at a count that may be
    /// seconds old, and takes writeback to be fast until it has measured that.
    pub(crate) fn respect_memory_limit(self: &Inode) -> Result {
        let newly_dirty = &self.node().newly_dirty;
        if newly_dirty.load(Ordering::Relaxed) < WORTH_FLUSHING
            || self.mapping().unwritten_bytes() <= task::memory_budget() / DIRTY_FRACTION
        {
            return Ok(());
        }
        newly_dirty.store(0, Ordering::Relaxed);
        self.flush(&WHOLE)
    }

    /// Waits while the host has too many dirty pages.
    pub(crate) fn throttle(self: &Inode) -> Result {
        self.respect_memory_limit()?;
        let client = self.client();
        let mut timeout = client.outages.timeout_for(Server::Data, Priority::Normal);
        while !self.mapping().throttle(client.outages.timeout().is_none()) {
            timeout.check().and(Sleep::Killable.check())?;
            client.pause(THROTTLE_STEP)?;
        }
        Ok(())
    }
}
