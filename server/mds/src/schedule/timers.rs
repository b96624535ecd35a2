//! Things to look at again later. A timer is never cancelled: whoever it wakes checks for itself.

use kinfs_proto::{ClientId, Ino, Instant};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Timer {
    /// The oldest notice that this client has not acknowledged need not be waited for.
    Unacked(ClientId),
    /// The lease of somebody whose grant is recalled ends.
    Recall(Ino),
    /// The lease of somebody whose lock is waited for ends.
    Locks(Ino),
    /// The I/O server failed this file's job, and is asked again.
    Retry(Ino),
    /// This client has had time to send its unanswered requests again.
    Resent(ClientId),
    /// This client has been away for too long.
    Linger(ClientId),
    /// The lease of this client, whose `ReturnDelegation` is waited for, ends.
    Delegate(ClientId),
    /// Some of the work that follows every input has been put off until this time.
    Upkeep,
    /// The root's rank is to be asked again, or has been silent for too long.
    Upstream,
    Grace,
    Policy,
}

#[derive(Default)]
pub struct Timers {
    queue: BTreeSet<(Instant, Timer)>,
    armed: BTreeMap<Timer, Instant>,
}

impl Timers {
    /// Has `timer` go off at `at`, unless it is going off sooner.
    pub fn arm(&mut self, timer: Timer, at: Instant) {
        let armed = self.armed.entry(timer).or_insert(Instant(u64::MAX));
        if at < *armed {
            self.queue.remove(&(*armed, timer));
            self.queue.insert((at, timer));
            *armed = at;
        }
    }

    pub fn next(&self) -> Option<Instant> {
        self.queue.first().map(|&(at, _)| at)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Timer> {
        self.next().filter(|&at| at <= now)?;
        let (_, timer) = self.queue.pop_first()?;
        self.armed.remove(&timer);
        Some(timer)
    }
}
