//! When a client has earned a directory. This only advises: the gate keeps things right either way.
//!
//! A *run* is one client's changes in a directory with no request of another client on it in
//! between. One change earns a directory that nobody else has anything on, and [`TO_DISPLACE`] earn
//! the withdrawal of what they have. Each time that proves a mistake, both numbers double.

use kinfs_proto::{ClientId, Ino, Instant};
use rustc_hash::FxHashMap;
use std::time::Duration;

const TO_DISPLACE: u32 = 4;
/// This many removes look like the emptying of a directory.
const TO_SWEEP: u32 = 2;
const MAX_DOUBLINGS: u32 = 10;
/// How long it takes for one doubling to be forgiven.
const DECAY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default)]
struct Run {
    client: Option<ClientId>,
    changes: u32,
    removes: u32,
    /// Whether others have lost something to this run.
    displaced: bool,
    /// The remove at which the children are next looked at, and how many the last look put off.
    next_sweep: u32,
    sweep_gap: u32,
}

#[derive(Clone, Copy, Default)]
struct History {
    run: Run,
    doublings: u32,
    doubled_at: Instant,
}

impl History {
    fn doublings(&self, now: Instant) -> u32 {
        let forgiven = now.since(self.doubled_at).as_secs() / DECAY.as_secs();
        self.doublings.saturating_sub(u32::try_from(forgiven).unwrap_or(u32::MAX))
    }

    /// Ends the run, and doubles if it ended badly.
    fn interrupt(&mut self, recalled: bool, now: Instant) {
        if std::mem::take(&mut self.run).displaced || recalled {
            (self.doublings, self.doubled_at) = ((self.doublings(now) + 1).min(MAX_DOUBLINGS), now);
        }
    }

    fn count(&mut self, client: ClientId, remove: bool, now: Instant) -> Earned {
        let (scale, run) = (1 << self.doublings(now), &mut self.run);
        run.client = Some(client);
        run.changes = run.changes.saturating_add(1);
        run.removes = run.removes.saturating_add(remove.into());
        let due = run.removes >= run.next_sweep.max(TO_SWEEP) || run.removes == TO_DISPLACE * scale;
        Earned {
            delegate: run.changes >= scale,
            displace: run.changes >= TO_DISPLACE * scale,
            sweep: remove && due,
            displace_below: run.removes >= TO_DISPLACE * scale,
        }
    }
}

/// What a run has earned so far.
#[derive(Clone, Copy)]
pub struct Earned {
    /// Whether the inode is delegated, if no other client has anything on it.
    pub delegate: bool,
    /// Whether other clients lose what they have on the inode.
    pub displace: bool,
    /// Whether the directory's children are looked at, to delegate them too.
    pub sweep: bool,
    /// Whether other clients lose what they have on those children.
    pub displace_below: bool,
}

/// The history of each held inode that has one.
#[derive(Default)]
pub struct Runs(FxHashMap<Ino, History>);

impl Runs {
    /// The client that has a run on `ino`.
    pub fn runner(&self, ino: Ino) -> Option<ClientId> {
        self.0.get(&ino)?.run.client
    }

    /// Notes that `client` asks about `ino`, which may have to be `recalled` for that.
    pub fn visited(&mut self, ino: Ino, client: ClientId, recalled: bool, now: Instant) {
        if recalled || self.runner(ino).is_some_and(|runner| runner != client) {
            self.0.entry(ino).or_default().interrupt(recalled, now);
        }
    }

    /// Notes that `client` has passed the gate and changed `ino`, perhaps by a `remove` in it.
    pub fn changed(&mut self, ino: Ino, client: ClientId, remove: bool, now: Instant) -> Earned {
        self.0.entry(ino).or_default().count(client, remove, now)
    }

    /// What one more remove in `dir` would earn, if `client` has a run there.
    pub fn next_remove(&self, dir: Ino, client: ClientId, now: Instant) -> Option<Earned> {
        let mut history = *self.0.get(&dir).filter(|history| history.run.client == Some(client))?;
        Some(history.count(client, true, now))
    }

    pub fn displaced(&mut self, ino: Ino) {
        self.0.entry(ino).and_modify(|history| history.run.displaced = true);
    }

    /// Notes a look at the children of `dir`. Each look in vain puts the next off twice as far.
    pub fn swept(&mut self, dir: Ino, fruitful: bool) {
        let Some(History { run, .. }) = self.0.get_mut(&dir) else { return };
        run.sweep_gap = if fruitful { 1 } else { run.sweep_gap.max(1).saturating_mul(2) };
        run.next_sweep = run.removes.saturating_add(run.sweep_gap);
    }

    /// Notes that more children of `dir` have come to be held, so that it is worth looking again.
    pub fn prefetched(&mut self, dir: Ino) {
        self.0.entry(dir).and_modify(|history| history.run.next_sweep = 0);
    }

    pub fn forget(&mut self, ino: Ino) {
        self.0.remove(&ino);
    }
}
