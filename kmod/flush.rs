// SPDX-License-Identifier: GPL-2.0

//! Waiting for writeback.
//!
//! The kernel's own waits for it can neither be killed nor time out. So no page stays under
//! writeback while a server is out: it becomes dirty again, and whoever needs it stored waits here.

use crate::sys::wait::Sleep;
use crate::transport::{Priority, Server};
use crate::Inode;
use core::{ops::Range, sync::atomic::Ordering, time::Duration};
use kernel::prelude::*;

/// How often a writer that is ahead of writeback looks again, under `timeout=`.
const THROTTLE_STEP: Duration = Duration::from_millis(10);

impl Inode {
    /// Writes `range` back, and waits for that. The server's refusals go to the open files.
    pub(crate) fn flush(&self, range: &Range<u64>) -> Result {
        let (mount, mapping) = (self.mount(), self.mapping());
        let put_off = || self.node().transfers.put_off.load(Ordering::SeqCst);
        loop {
            let before = put_off();
            // The kernel would wait for earlier writeback itself, but could not be killed.
            mapping.wait_writeback(range)?;
            mapping.start_writeback(range)?;
            mapping.wait_writeback(range)?;
            if put_off() == before {
                return Ok(());
            }
            mount.data().await_servers()?;
        }
    }

    /// Slows a writer down to the pace of writeback.
    pub(crate) fn throttle(&self) -> Result {
        let client = &self.mount().client;
        let mut patience = client.outages.patience(Server::Data, Priority::Normal);
        while !self.mapping().throttle(client.outages.timeout().is_none()) {
            patience.check().and(Sleep::Killable.check())?;
            client.helper.pause(THROTTLE_STEP, &client.closed).map_err(|_| EIO)?;
        }
        Ok(())
    }
}
