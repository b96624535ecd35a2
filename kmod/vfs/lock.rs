// SPDX-License-Identifier: GPL-2.0

//! `flock`, POSIX and open file description locks. The server decides; this host's own table
//! follows, gaining a lock after the server and losing it before.

use crate::clock;
use crate::convert::{ToKernel, ToWire};
use crate::net::{gave_up, Priority};
use crate::node::Node;
use crate::{File, Inode, Kinfs};
use core::{sync::atomic::Ordering, time::Duration};
use kinfs_client::Need;
use kinfs_proto::meta::{Lock, LockClass, LockMode, Outcome, Request};
use sys::errno::EPROTO;
use sys::prelude::*;
use sys::{lock::LockRequest, ops::LockOps, task, wait::Sleep};

/// How long a task that is exiting, and so cannot be killed, waits to hear that it has unlocked.
const EXIT_PATIENCE: Duration = Duration::from_secs(1);

fn wire_lock(inode: &Inode, request: &mut LockRequest<'_>) -> Result<Lock> {
    request.place_at_end(|| inode.refresh(Need::Status).map(|()| inode.size()))?;
    let lock = request.lock().to_wire();
    Ok(Lock { owner: inode.mount().owner_key.digest(&lock.owner.to_le_bytes()), ..lock })
}

/// Unlocks on the server. That happens even if the caller is being killed.
fn unlock(inode: &Inode, lock: Lock) -> Result {
    let (meta, ino) = (inode.mount().meta(), inode.ino());
    let lock = Lock { mode: LockMode::Unlocked, ..lock };
    let (priority, deadline) = match task::is_exiting() {
        true => (Priority::Writeback, Some(clock::now() + EXIT_PATIENCE)),
        false => (Priority::Owed, None),
    };
    let pending = meta.submit(Request::SetLock { ino, lock, wait: false }, priority);
    pending.inspect_err(|_| meta.unlock_later(ino, lock))?.wait(deadline).map(drop)
}

/// Asks the server once, and says whether the lock was set.
fn try_lock(inode: &Inode, lock: Lock, request: &mut LockRequest<'_>) -> Result<bool> {
    let wait = request.waits();
    let pending = inode
        .mount()
        .meta()
        .submit(Request::SetLock { ino: inode.ino(), lock, wait }, Priority::Normal)?;
    // A task that gives up now may get the lock, and would never know to give it back.
    let answer = pending.wait(None).inspect_err(|error| {
        if gave_up(*error) || inode.mount().client.outages.reports_failure(None) {
            let _ = request.record(LockMode::Unlocked.to_kernel(), false);
            let _ = unlock(inode, lock);
        }
    })?;
    match answer.outcome() {
        Outcome::Done => Ok(true),
        Outcome::Conflict { .. } => Ok(false),
        _ => Err(EPROTO),
    }
}

impl LockOps for Kinfs {
    fn set_lock(inode: &Inode, request: &mut LockRequest<'_>) -> Result {
        let (meta, ino, lock) = (inode.mount().meta(), inode.ino(), wire_lock(inode, request)?);
        if lock.mode == LockMode::Unlocked {
            request.record(lock.mode.to_kernel(), false)?;
            return unlock(inode, lock);
        }
        loop {
            let events = meta.peek(|cache| cache.inodes.lock_events(ino));
            if try_lock(inode, lock, request)? {
                // An earlier loss must not be taken for that of this lock.
                inode.report_lost_locks();
                // What is in the way here has just been weakened, unless the server has taken it.
                let patient = inode.node().lock_losses.load(Ordering::Relaxed) == 0;
                return request
                    .record(lock.mode.to_kernel(), patient)
                    .inspect_err(|_| _ = unlock(inode, lock));
            }
            // As on a local file system, a failed conversion has cost the old lock.
            if lock.class == LockClass::Whole {
                request.record(LockMode::Unlocked.to_kernel(), false)?;
            }
            if !request.waits() {
                return Err(EAGAIN);
            }
            let freed = meta.wait(Sleep::Interruptible, |cache| {
                (cache.inodes.lock_events(ino) != events).then_some(())
            });
            freed.inspect_err(|_| _ = meta.shard(Request::CancelWait { ino, lock }))?;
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
            .meta()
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
        self.mount().meta().peek(|cache| {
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

    /// The same for a system call that has just heard from the server, and may have overtaken the
    /// thread that does it otherwise.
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
