// SPDX-License-Identifier: GPL-2.0

//! `flock`, POSIX and open file description locks. The server decides; this host's own table
//! follows, gaining a lock after the server and losing it before.

use crate::block::Block;
use crate::convert::{ToKernel, ToWire};
use crate::{node::Node, File, Inode, Kinfs};
use core::sync::atomic::Ordering;
use kinfs_client::ops::lock::{self, Conflict};
use kinfs_client::{Need, Priority};
use kinfs_proto::meta::{Lock, LockClass, LockMode, Outcome, Request};
use sys::errno::EPROTO;
use sys::prelude::*;
use sys::{lock::LockRequest, ops::LockOps, task};

fn wire_lock(inode: &Inode, request: &mut LockRequest<'_>) -> Result<Lock> {
    request.place_at_end(|| inode.refresh(Need::Status).map(|()| inode.size()))?;
    let lock = request.lock().to_wire();
    Ok(Lock { owner: inode.mount().owner_key.digest(&lock.owner.to_le_bytes()), ..lock })
}

fn unlock(inode: &Inode, lock: Lock) -> Result {
    lock::unlock(inode.client(), inode.ino(), lock, task::is_exiting()).block()
}

/// Asks the server once. If the caller gives up, the range is unlocked.
fn try_lock(inode: &Inode, lock: Lock, request: &mut LockRequest<'_>) -> Result<Option<Conflict>> {
    let (client, wait) = (inode.client(), request.waits());
    let abandon = |error: kinfs_client::Error| {
        let abandoned = error.gave_up() || client.outages.reports_failure(None);
        if abandoned {
            let _ = request.record(LockMode::Unlocked.to_kernel(), false);
        }
        abandoned
    };
    lock::try_lock(client, inode.ino(), lock, wait, abandon).block()
}

impl LockOps for Kinfs {
    fn set_lock(inode: &Inode, request: &mut LockRequest<'_>) -> Result {
        let lock = wire_lock(inode, request)?;
        if lock.mode == LockMode::Unlocked {
            request.record(lock.mode.to_kernel(), false)?;
            return unlock(inode, lock);
        }
        loop {
            let Some(conflict) = try_lock(inode, lock, request)? else {
                // An earlier loss must not be taken for that of this lock.
                inode.report_lost_locks();
                // What is in the way here has just been weakened, unless the server has taken it.
                let may_wait = inode.node().lock_losses.load(Ordering::Relaxed) == 0;
                return request
                    .record(lock.mode.to_kernel(), may_wait)
                    .inspect_err(|_| _ = unlock(inode, lock));
            };
            // As on a local file system, a failed conversion has cost the old lock.
            if lock.class == LockClass::Whole {
                request.record(LockMode::Unlocked.to_kernel(), false)?;
            }
            if !request.waits() {
                return Err(EAGAIN);
            }
            conflict.wait(inode.client()).block()?;
        }
    }

    fn test_lock(inode: &Inode, request: &mut LockRequest<'_>) -> Result {
        let lock = wire_lock(inode, request)?;
        // Only this host's table knows the process behind a lock of this host.
        if request.test_here() || lock.mode == LockMode::Unlocked {
            return Ok(());
        }
        let answer = inode
            .mount()
            .client()
            .call(Request::TestLock { ino: inode.ino(), lock }, Priority::Normal)?;
        match answer.outcome() {
            Outcome::Done => {}
            Outcome::Conflict { lock } => request.report(lock.to_kernel()),
            _ => return Err(EPROTO),
        }
        Ok(())
    }
}

impl Node {
    /// If the server has taken the locks on it away, lets each of its open files hear of that.
    pub(crate) fn report_lost_locks(self: &Inode) {
        // Under the cache's lock, so that whoever finds nothing to report finds the error set.
        self.client().peek(|cache| {
            if cache.inodes.take_lost_locks(self.ino()) && self.has_locks() {
                let ino = self.number();
                pr_err!(
                    "locks on inode {ino} are lost: they were taken while this host was cut off\n"
                );
                self.report_loss();
                self.node().lock_losses.fetch_add(1, Ordering::Relaxed);
            }
        });
    }

    /// Like [`Self::report_lost_locks`], for a system call that has just heard from the server, and may
    /// have overtaken the worker that reports them otherwise.
    pub(crate) fn check_locks(self: &Inode) {
        if self.has_locks() {
            self.report_lost_locks();
        }
    }
}

impl Kinfs {
    /// Whether locks on it have been lost since this was last asked.
    #[inline]
    pub(crate) fn take_lock_loss(self: &File) -> bool {
        let losses = self.inode().node().lock_losses.load(Ordering::Relaxed);
        let [reported, ..] = self.notes();
        losses != 0 && reported.swap(losses, Ordering::Relaxed) != losses
    }
}
