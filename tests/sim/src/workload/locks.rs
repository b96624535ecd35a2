//! Advisory locks.

use super::Process;
use crate::check::{LockOp, OwnedLock};
use crate::executor::{LEASE, MILLISECOND};
use kinfs_client::ops::{call::call, lock};
use kinfs_client::{Priority, Result};
use kinfs_proto::meta::{Lock, LockClass, LockMode, Outcome, Request};
use kinfs_proto::Ino;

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

    fn record_lock(&self, ino: Ino, start: u64, op: LockOp) {
        let span = self.recorder().span(start, op);
        self.machine.world.history.borrow_mut().locks.entry(ino).or_default().push(span);
    }

    /// Asks for `lock` once.
    async fn try_lock(&self, ino: Ino, lock: Lock, wait: bool) -> Result<Option<lock::Conflict>> {
        let (start, repeats) = (self.sim().moment(), self.recorder().repeats());
        let conflict = lock::try_lock(self.machine.client(), ino, lock, wait, |_| false).await?;
        if self.recorder().repeats() > repeats {
            let first = OwnedLock::new(self.machine.index, Lock { owner: start, ..lock });
            self.record_lock(ino, start, LockOp::Attempt(first));
            self.record_lock(ino, start, LockOp::Retract(first));
        }
        let op = if conflict.is_some() { LockOp::Blocked } else { LockOp::Take };
        self.record_lock(ino, start, op(OwnedLock::new(self.machine.index, lock)));
        Ok(conflict)
    }

    /// Tests a lock; or takes one, holds it for a while and unlocks.
    pub(super) async fn lock(&self, ino: Ino) -> Result {
        let (sim, client, lock) = (self.sim(), self.machine.client(), self.any_lock());
        let owned = OwnedLock::new(self.machine.index, lock);
        if sim.one_in(4) {
            let start = sim.moment();
            let answer = call(client, &Request::TestLock { ino, lock }, Priority::Normal).await?;
            let op = if answer.outcome() == Outcome::Done { LockOp::Free } else { LockOp::Blocked };
            self.record_lock(ino, start, op(owned));
            return Ok(());
        }
        let wait = sim.one_in(2);
        while let Some(conflict) = self.try_lock(ino, lock, wait).await? {
            if !wait {
                return Ok(());
            } else if sim.one_in(4) {
                return conflict.cancel(client).await;
            }
            sim.count("waits for locks");
            conflict.wait(client).await?;
        }
        sim.sleep(0..sim.pick(&[5 * MILLISECOND, LEASE / 4])).await;
        let start = sim.moment();
        let unlocked = lock::unlock(client, ino, lock, false).await;
        unlocked.map(|()| self.record_lock(ino, start, LockOp::Unlock(owned)))
    }
}
