//! Advisory locks.

use super::Process;
use crate::check::{LockOp, OwnedLock};
use crate::executor::{LEASE, MILLISECOND};
use crate::kernel::File;
use kinfs_proto::meta::{Lock, LockClass, LockMode, Outcome, Request};
use kinfs_proto::{Error, Ino};

impl Process {
    fn any_lock(&self) -> Lock {
        let sim = self.sim();
        let (owner, mode) = (sim.moment(), sim.pick(&[LockMode::Shared, LockMode::Exclusive]));
        let whole =
            Lock { class: LockClass::Whole, mode, owner, pid: 0, start: 0, end: i64::MAX as u64 };
        let start = sim.within(0..3);
        let (end, pid) = (start + sim.within(0..3), owner as u32);
        sim.pick(&[whole, Lock { class: LockClass::Range, pid, start, end, ..whole }])
    }

    /// Makes a request about a lock, and says whether nothing was in the way. If so, records `done`.
    async fn ask(
        &self,
        ino: Ino,
        lock: Lock,
        request: Request<'_>,
        done: LockOp,
    ) -> Result<bool, Error> {
        let (kernel, start) = (&self.kernel, self.sim().moment());
        let repeats = self.mount().traffic().repeated;
        let free = self.mount().call(&request).await?.outcome() == Outcome::Done;
        let history = &mut kernel.world.history.borrow_mut();
        let spans = history.locks.entry(ino).or_default();
        if matches!(done, LockOp::Take(_)) && self.mount().traffic().repeated > repeats {
            let first = OwnedLock::new(kernel.index, Lock { owner: start, ..lock });
            spans
                .extend([LockOp::Attempt, LockOp::Retract].map(|op| kernel.span(start, op(first))));
        }
        let op = if free { done } else { LockOp::Blocked(OwnedLock::new(kernel.index, lock)) };
        spans.push(kernel.span(start, op));
        Ok(free)
    }

    /// Tests a lock; or takes one, holds it for a while and unlocks.
    pub(super) async fn lock(&self, file: &File) -> Result<(), Error> {
        let (sim, mount, ino, lock) = (self.sim(), self.mount(), file.ino(), self.any_lock());
        let owned = OwnedLock::new(self.kernel.index, lock);
        if sim.one_in(4) {
            let test = Request::TestLock { ino, lock };
            return self.ask(ino, lock, test, LockOp::Free(owned)).await.map(drop);
        }
        let (wait, events) = (sim.one_in(2), || mount.peek(|cache| cache.inodes.lock_events(ino)));
        loop {
            let seen = events();
            if self
                .ask(ino, lock, Request::SetLock { ino, lock, wait }, LockOp::Take(owned))
                .await?
            {
                break;
            }
            if !wait {
                return Ok(());
            }
            if sim.one_in(4) {
                mount.tell(&Request::CancelWait { ino, lock });
                return Ok(());
            }
            sim.count("waits for locks");
            mount.changed.until(|| events() != seen).await;
        }
        sim.sleep(0..sim.pick(&[5 * MILLISECOND, LEASE / 4])).await;
        let unlock = Lock { mode: LockMode::Unlocked, ..lock };
        let request = Request::SetLock { ino, lock: unlock, wait: false };
        self.ask(ino, lock, request, LockOp::Unlock(owned)).await.map(drop)
    }
}
