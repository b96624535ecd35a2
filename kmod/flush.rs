// SPDX-License-Identifier: GPL-2.0

//! Waiting for writeback.
//!
//! The kernel's own waits for it can neither be killed nor time out. So no page stays under
//! writeback while a server is out: it becomes dirty again, and whoever needs it stored waits here.

use crate::sys::{mapping::WHOLE, task, wait::Sleep};
use crate::transport::{Priority, Server};
use crate::Inode;
use core::{ops::Range, sync::atomic::Ordering, time::Duration};
use kernel::prelude::*;

/// How often a writer that is ahead of writeback looks again, under `timeout=`.
const THROTTLE_STEP: Duration = Duration::from_millis(10);
/// At most one part in so many of a cgroup's memory may be dirty or under writeback.
const DIRTY_FRACTION: u64 = 4;

impl Inode {
    /// Writes `range` back, and waits until it is stable. The server's refusals go to the open files.
    /// It fails with `EIO` if the grant has been taken away.
    pub(crate) fn flush(&self, range: &Range<u64>) -> Result {
        self.flush_until(range, || self.mapping().wait_writeback(range))
    }

    /// Writes all back, and waits until the server has it. It becomes stable in the background.
    pub(crate) fn flush_to_close(&self) -> Result {
        let transfers = &self.node().transfers;
        transfers.closing.store(true, Ordering::Relaxed);
        let flushed = self.flush_until(&WHOLE, || match self.mapping().is_clean() {
            true => Ok(()),
            false => self.mount().data().drain(transfers),
        });
        transfers.closing.store(false, Ordering::Relaxed);
        flushed
    }

    fn flush_until(&self, range: &Range<u64>, wait: impl Fn() -> Result) -> Result {
        let (mapping, transfers) = (self.mapping(), &self.node().transfers);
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
            self.mount().data().await_servers()?;
        }
    }

    /// Keeps what a cgroup has dirty within a part of its memory, since reclaim in a cgroup does not
    /// wait for writeback before it kills. The kernel's own throttling looks at a count that may be
    /// seconds old, and takes writeback to be fast until it has measured that.
    pub(crate) fn respect_memory_limit(&self) -> Result {
        let (mapping, most) = (self.mapping(), task::memory_limit() / DIRTY_FRACTION);
        if mapping.unwritten_bytes() <= most {
            return Ok(());
        }
        self.flush(&WHOLE)
    }

    /// Slows a writer down to the pace of writeback.
    pub(crate) fn throttle(&self) -> Result {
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
