//! When a client has earned a directory. This only advises: the gate keeps things right either way.
//!
//! A *run* is one client's changes in a directory with no request of another client on it in
//! between. One change earns a directory that nobody else has anything on, and [`TO_DISPLACE`] earn
//! the withdrawal of what they have. Each time that proves a mistake, both numbers double.

use kinfs_proto::{ClientId, Ino, Instant};
use rustc_hash::FxHashMap;
use std::time::Duration;

const TO_DISPLACE: u32 = 4;
/// Removes that look like the emptying of a directory.
const TO_SWEEP: u32 = 2;
const MAX_DOUBLINGS: u32 = 10;
/// How long it takes for one doubling to be forgiven.
const DECAY: Duration = Duration::from_secs(10);

#[derive(Default)]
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

#[derive(Default)]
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
    fn interrupt(&mut self, reclaimed: bool, now: Instant) {
        if std::mem::take(&mut self.run).displaced || reclaimed {
            (self.doublings, self.doubled_at) = ((self.doublings(now) + 1).min(MAX_DOUBLINGS), now);
        }
    }
}

/// What a run has earned so far.
#[derive(Clone, Copy)]
pub struct Earned {
    /// The inode, if nobody else has anything on it.
    pub own: bool,
    /// That others lose what they have on it.
    pub displace: bool,
    /// A look at the directory's children, to own them too.
    pub sweep: bool,
    /// That others lose what they have on those.
    pub displace_below: bool,
}

/// At most one entry for each held inode.
#[derive(Default)]
pub struct Runs(FxHashMap<Ino, History>);

impl Runs {
    /// `client` asks about `ino`, which may have to be `reclaimed` for that.
    pub fn visited(&mut self, ino: Ino, client: ClientId, reclaimed: bool, now: Instant) {
        if reclaimed {
            self.0.entry(ino).or_default().interrupt(true, now);
        } else if let Some(history) = self.0.get_mut(&ino).filter(|h| h.run.client != Some(client))
        {
            history.interrupt(false, now);
        }
    }

    /// `client` has passed the gate and changed `ino`, perhaps by a `remove` in it.
    pub fn changed(&mut self, ino: Ino, client: ClientId, remove: bool, now: Instant) -> Earned {
        let history = self.0.entry(ino).or_default();
        let (scale, run) = (1 << history.doublings(now), &mut history.run);
        run.client = Some(client);
        run.changes = run.changes.saturating_add(1);
        run.removes = run.removes.saturating_add(remove.into());
        let due = run.removes >= run.next_sweep.max(TO_SWEEP) || run.removes == TO_DISPLACE * scale;
        Earned {
            own: run.changes >= scale,
            displace: run.changes >= TO_DISPLACE * scale,
            sweep: remove && due,
            displace_below: run.removes >= TO_DISPLACE * scale,
        }
    }

    pub fn displaced(&mut self, ino: Ino) {
        self.0.entry(ino).and_modify(|history| history.run.displaced = true);
    }

    /// The children of `dir` have been looked at. Each look in vain puts the next off twice as far.
    pub fn swept(&mut self, dir: Ino, fruitful: bool) {
        let Some(History { run, .. }) = self.0.get_mut(&dir) else { return };
        run.sweep_gap = if fruitful { 1 } else { run.sweep_gap.max(1).saturating_mul(2) };
        run.next_sweep = run.removes.saturating_add(run.sweep_gap);
    }

    /// More children of `dir` have come to be held, so it is worth looking again.
    pub fn prefetched(&mut self, dir: Ino) {
        self.0.entry(dir).and_modify(|history| history.run.next_sweep = 0);
    }

    pub fn forget(&mut self, ino: Ino) {
        self.0.remove(&ino);
    }
}
