//! Advisory locks. The server decides; the driver's own table gains a lock after the server does, and
//! loses it before.

use super::call::{post, submit};
use super::driver::{Mount, Wait, WaitFor};
use crate::base::Result;
use crate::connection::Priority;
use core::time::Duration;
use kinfs_proto::meta::{Lock, LockMode, Outcome, Request};
use kinfs_proto::Ino;

/// How long a task that is exiting, and so cannot be killed, waits to hear that it has unlocked.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// Another owner's lock has been in the way of one that was wanted.
pub struct Conflict {
    ino: Ino,
    wanted: Lock,
    /// The inode's count of lock events from before the server was asked.
    events: u32,
}

/// Asks the server for `lock` once. With `wait`, the caller goes on to [`Conflict::wait`].
///
/// A task that gives up may get the lock afterwards, and would never know to give it back. So if
/// `abandon` says that an error is of that kind, the range is unlocked.
pub async fn try_lock(
    mount: &impl Mount,
    ino: Ino,
    lock: Lock,
    wait: bool,
    abandon: impl FnOnce(crate::base::Error) -> bool,
) -> Result<Option<Conflict>> {
    let events = mount.peek(|cache| cache.inodes.lock_events(ino));
    let pending = submit(mount, &Request::SetLock { ino, lock, wait }, Priority::Normal).await?;
    match pending.wait(None).await.map(|answer| answer.outcome() == Outcome::Done) {
        Ok(set) => Ok((!set).then_some(Conflict { ino, wanted: lock, events })),
        Err(error) => {
            if abandon(error) {
                let _ = unlock(mount, ino, lock, false).await;
            }
            Err(error)
        }
    }
}

impl Conflict {
    /// Waits until the lock is worth asking for again. If that fails, the server is told.
    pub async fn wait(self, mount: &impl Mount) -> Result {
        let wait = Wait { what: WaitFor::Lock, ..Wait::change(Priority::Normal) };
        let freed = mount.wait_client(wait, |client| {
            (client.cache.inodes.lock_events(self.ino) != self.events).then_some(())
        });
        let freed = freed.await;
        if freed.is_err() {
            let _ = self.cancel(mount).await;
        }
        freed
    }

    /// Tells the server that the lock is not waited for any more.
    pub async fn cancel(self, mount: &impl Mount) -> Result {
        post(mount, &Request::CancelWait { ino: self.ino, lock: self.wanted }).await
    }
}

/// Unlocks the range of `lock` on the server. That happens even if the caller is killed, or is `exiting`
/// and cannot wait.
pub async fn unlock(mount: &impl Mount, ino: Ino, lock: Lock, exiting: bool) -> Result {
    let lock = Lock { mode: LockMode::Unlocked, ..lock };
    let priority = if exiting { Priority::Writeback } else { Priority::Owed };
    let deadline = exiting.then(|| mount.now() + EXIT_TIMEOUT);
    let pending = submit(mount, &Request::SetLock { ino, lock, wait: false }, priority).await;
    if pending.is_err() && !mount.is_closed() {
        mount.update_client(|client| client.unlock_later(ino, lock, mount));
    }
    pending?.wait(deadline).await.map(drop)
}
