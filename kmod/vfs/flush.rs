// SPDX-License-Identifier: GPL-2.0

//! Waiting for writeback.
//!
//! The kernel's own waits for it can neither be killed nor time out. So no page stays under
//! writeback while a server is out: it becomes dirty again, and whoever needs it stored waits here.

use crate::net::{Priority, Server};
use crate::node::Node;
use crate::Inode;
use core::{ops::Range, sync::atomic::Ordering, time::Duration};
use kinfs_proto::limits::{WRITE_ATTEMPTS, WRITE_RETRY};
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
    /// Writes `range` back, and waits until it is stable. If the server keeps refusing, or has
    /// taken the grant away, this fails and the pages stay dirty.
    pub(crate) fn flush(self: &Inode, range: &Range<u64>) -> Result {
        self.flush_until(range, || self.mapping().wait_writeback(range))
    }

    /// Writes all back, and waits until the server has it. It becomes stable in the background.
    pub(crate) fn flush_to_close(self: &Inode) -> Result {
        let transfers = &self.node().transfers;
        transfers.closing.store(true, Ordering::Relaxed);
        let flushed = self.flush_until(&WHOLE, || match self.mapping().is_clean() {
            true => Ok(()),
            false => self.mount().data().drain(transfers),
        });
        transfers.closing.store(false, Ordering::Relaxed);
        flushed
    }

    fn flush_until(self: &Inode, range: &Range<u64>, wait: impl Fn() -> Result) -> Result {
        let (mapping, transfers) = (self.mapping(), &self.node().transfers);
        let mut attempts = 0;
        loop {
            let before = transfers.put_off.load(Ordering::SeqCst);
            // The kernel would wait for earlier writeback itself, but could not be killed.
            mapping.wait_writeback(range)?;
            mapping.start_writeback(range)?;
            wait()?;
            if transfers.put_off.load(Ordering::SeqCst) == before {
                return Ok(());
            }
            if transfers.fenced.load(Ordering::SeqCst) {
                return Err(EIO);
            }
            Sleep::Killable.check()?;
            if let Some(error) = transfers.failure() {
                attempts += 1;
                if attempts == WRITE_ATTEMPTS {
                    return Err(error);
                }
                let client = &self.mount().client;
                client.helper.pause(WRITE_RETRY, &client.closed).map_err(|_| EIO)?;
            }
            self.mount().data().await_servers()?;
        }
    }

    /// Keeps what a cgroup has dirty within a part of its memory, since reclaim in a cgroup does not
    /// wait for writeback before it kills. The kernel's own throttling looks at a count that may be
    /// seconds old, and takes writeback to be fast until it has measured that.
    pub(crate) fn respect_memory_limit(self: &Inode) -> Result {
        let fresh = &self.node().transfers.fresh;
        if fresh.load(Ordering::Relaxed) < WORTH_FLUSHING
            || self.mapping().unwritten_bytes() <= task::memory_share() / DIRTY_FRACTION
        {
            return Ok(());
        }
        fresh.store(0, Ordering::Relaxed);
        self.flush(&WHOLE)
    }

    /// Slows a writer down to the pace of writeback.
    pub(crate) fn throttle(self: &Inode) -> Result {
        self.respect_memory_limit()?;
        let client = &self.mount().client;
        let mut patience = client.outages.patience(Server::Data, Priority::Normal);
        while !self.mapping().throttle(client.outages.timeout().is_none()) {
            patience.check().and(Sleep::Killable.check())?;
            client.helper.pause(THROTTLE_STEP, &client.closed).map_err(|_| EIO)?;
        }
        Ok(())
    }
}
