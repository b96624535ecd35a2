//! Who may use the room in the pool for data.
//!
//! RADOS cannot set space aside, and lets a full pool's objects fill their holes. So the servers
//! decide. They promise only what the [`Estimate`] leaves, and once that is used up they take new
//! blocks only as far as they were promised. Those go beyond the quota, or into the OSDs' margin.
//!
//! One process promises and others write, so each keeps its figures on the cluster map.

use super::estimate::{Estimate, Flow};
use super::{report::Report, unless_absent, CLUSTER_MAP};
use crate::{cache::Class, lock, space::Space};
use kinfs_proto::{decode, to_vec};
use kinfs_rados::{Pairs, Pool, WhenFull};
use layout::Figures;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

/// The prefix of a process's address in the cluster map.
const PREFIX: &str = "space.";
/// Figures that have stood still for this many polls, which is a minute, are those of a process
/// that has ended. Until then its promises hold, so that they outlast a restart.
const EXPIRY: u32 = 30;
/// A process tells the others at once when it has written this part of the free space, or if that is
/// less, `PUBLISH_MIN` bytes.
const PUBLISH_FRACTION: u64 = 64;
const PUBLISH_MIN: u64 = 1 << 20;

mod layout {
    kinfs_proto::wire_struct! {
        #[derive(Default)]
        pub struct Figures {
            /// This rises each time that the figures are published.
            pub heartbeat: u64,
            /// The bytes that the process's clients may still write.
            pub promised: u64,
            /// How often the process has made a promise while there was room.
            pub promises: u64,
            /// The bytes that the process has added and removed since it started.
            pub grown: u64,
            pub freed: u64,
        }
    }
}

/// The figures of another process, and the polls for which they have stood still.
struct OtherProcess {
    figures: Figures,
    still: u32,
}

/// What this process has taken beyond the room, since the last promise that had room.
#[derive(Default)]
struct Overdraft {
    /// The sum of all processes' `promises` at that promise.
    promises: u64,
    /// The most that has been promised at once.
    limit: u64,
    used: u64,
}

#[derive(Default)]
struct State {
    /// The estimate for each class.
    estimates: [Estimate; 2],
    own: Figures,
    /// What of `own.grown` the cluster map has.
    published: u64,
    /// The other processes, by key. This is `None` until the cluster map has been read.
    others: Option<HashMap<String, OtherProcess>>,
    overdraft: Overdraft,
}

impl State {
    fn data(&mut self) -> &mut Estimate {
        &mut self.estimates[Class::Data as usize]
    }

    fn sum_of_others(&self, figure: fn(&Figures) -> u64) -> u64 {
        let others = self.others.iter().flat_map(HashMap::values);
        others.fold(0, |sum, other| sum.saturating_add(figure(&other.figures)))
    }

    fn promised(&self) -> u64 {
        self.own.promised.saturating_add(self.sum_of_others(|it| it.promised))
    }

    /// Takes in the figures of the other processes. The writes before the first look are not counted.
    fn observe(&mut self, pairs: Pairs) {
        let (before, mut now) = (self.others.take(), HashMap::new());
        for (key, value) in pairs {
            let Ok(figures) = decode::<Figures>(&value) else { continue };
            let last = before.as_ref().and_then(|before| before.get(&key));
            if before.is_some() {
                let old = last.map_or(Figures::default(), |last| last.figures);
                let grown = figures.grown.saturating_sub(old.grown);
                self.data().count(Flow { grown, freed: figures.freed.saturating_sub(old.freed) });
            }
            let still = last.filter(|last| last.figures == figures).map_or(0, |last| last.still);
            now.insert(key, OtherProcess { figures, still });
        }
        self.others = Some(now);
    }

    /// Counts a poll, and returns the keys that have expired.
    fn age(&mut self) -> Vec<String> {
        let others = self.others.iter_mut().flatten();
        let expired = others.filter_map(|(key, other)| {
            other.still += 1;
            (other.still > EXPIRY).then(|| key.clone())
        });
        expired.collect()
    }

    fn admit(&mut self, growth: u64) -> Option<WhenFull> {
        if growth <= self.data().space().free {
            return Some(WhenFull::Fail);
        }
        let promises = self.own.promises.saturating_add(self.sum_of_others(|it| it.promises));
        if promises != self.overdraft.promises {
            self.overdraft = Overdraft { promises, ..Overdraft::default() };
        }
        let (promised, overdraft) = (self.promised(), &mut self.overdraft);
        overdraft.limit = overdraft.limit.max(promised);
        if growth > promised.min(overdraft.limit - overdraft.used) {
            return None;
        }
        overdraft.used += growth;
        Some(WhenFull::Proceed)
    }
}

/// One process's view of the room in both pools.
pub struct SpaceTracker {
    /// The pool of the cluster map. A store that has no cluster map has only one process.
    pool: Arc<Pool>,
    key: String,
    state: Mutex<State>,
    /// This lock is held while the cluster map is used, so that figures travel in order. It is
    /// taken before `state`.
    exchange: Mutex<()>,
}

impl SpaceTracker {
    pub(super) fn new(pool: Arc<Pool>, address: &str) -> Self {
        let (state, exchange) = Default::default();
        Self { pool, key: format!("{PREFIX}{address}"), state, exchange }
    }

    pub(super) fn space(&self, class: Class) -> Space {
        lock(&self.state).estimates[class as usize].space()
    }

    pub(super) fn revise(&self, reports: [Report; 2]) {
        for (estimate, report) in lock(&self.state).estimates.iter_mut().zip(reports) {
            estimate.revise(report);
        }
    }

    /// Shows that this process lives, and forgets those that do not.
    pub(super) fn keep_alive(&self) -> io::Result<()> {
        let _exchange = lock(&self.exchange);
        self.publish()?;
        self.fetch()?;
        let expired = lock(&self.state).age();
        if !expired.is_empty() {
            self.pool.change().if_exists().unset(&expired).run(CLUSTER_MAP, WhenFull::Proceed)?;
        }
        Ok(())
    }

    /// Takes `bytes` for what this process's clients may write, and says how much of that has room.
    /// They may have been promised it earlier, so all of it will be stored.
    pub fn promise(&self, bytes: u64) -> io::Result<u64> {
        let _exchange = lock(&self.exchange);
        let mut state = lock(&self.state);
        state.own.promises += u64::from(state.data().space().free > 0);
        state.own.promised = bytes;
        drop(state);
        // Publishing comes first, so that of two processes that promise the same space, one sees
        // the other.
        self.publish()?;
        self.fetch()?;
        let mut state = lock(&self.state);
        let others = state.sum_of_others(|it| it.promised);
        Ok(bytes.min(state.data().space().free.saturating_sub(others)))
    }

    /// The free bytes that nobody has been promised.
    pub fn spare(&self) -> u64 {
        let mut state = lock(&self.state);
        state.data().space().free.saturating_sub(state.promised())
    }

    /// How a write that adds `growth` bytes is to be sent, or `None` if there is no room for it.
    pub fn admit(&self, growth: u64) -> io::Result<Option<WhenFull>> {
        if let Some(admitted) = lock(&self.state).admit(growth) {
            return Ok(Some(admitted));
        }
        let _exchange = lock(&self.exchange);
        self.fetch()?;
        Ok(lock(&self.state).admit(growth))
    }

    /// Notes that an OSD has refused a write for lack of space.
    pub fn set_full(&self) {
        lock(&self.state).data().set_full();
    }

    /// Notes that this process has added `grown` bytes to the pool, and removed `freed`.
    pub fn count(&self, grown: u64, freed: u64) {
        let mut state = lock(&self.state);
        state.data().count(Flow { grown, freed });
        state.own.grown += grown;
        state.own.freed += freed;
        let threshold = (state.data().space().free / PUBLISH_FRACTION).max(PUBLISH_MIN);
        let is_due = state.own.grown - state.published >= threshold;
        drop(state);
        if let Some(_exchange) = is_due.then(|| self.exchange.try_lock().ok()).flatten() {
            // The next poll tries again.
            let _ = self.publish();
        }
    }

    fn publish(&self) -> io::Result<()> {
        let mut state = lock(&self.state);
        if state.own == Figures::default() {
            return Ok(());
        }
        state.own.heartbeat += 1;
        state.published = state.own.grown;
        let figures = [(&self.key, to_vec(&state.own))];
        drop(state);
        let change = self.pool.change().if_exists().set(&figures);
        unless_absent(change.run(CLUSTER_MAP, WhenFull::Proceed)).map(drop)
    }

    fn fetch(&self) -> io::Result<()> {
        let mut pairs =
            unless_absent(self.pool.scan_all(CLUSTER_MAP, ("", PREFIX)))?.unwrap_or_default();
        pairs.retain(|(key, _)| *key != self.key);
        lock(&self.state).observe(pairs);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cluster_map(figures: Figures) -> Pairs {
        vec![("other".into(), to_vec(&figures))]
    }

    #[test]
    fn a_full_pool_grows_by_what_was_promised_however_often_that_is_said_again() {
        let mut state = State::default();
        state.data().set_full();
        let admitted = (0..100).filter(|&heartbeat| {
            state.observe(cluster_map(Figures {
                heartbeat,
                promised: 50,
                promises: 1,
                ..Figures::default()
            }));
            state.admit(10).is_some()
        });
        assert_eq!(admitted.count(), 5);
        state.observe(cluster_map(Figures { promised: 50, promises: 2, ..Figures::default() }));
        assert_eq!(state.admit(50), Some(WhenFull::Proceed));
    }

    #[test]
    fn the_figures_of_a_process_expire_only_once_they_stand_still() {
        let mut state = State::default();
        let mut poll = |heartbeat| {
            state.observe(cluster_map(Figures { heartbeat, ..Figures::default() }));
            state.age().len()
        };
        assert_eq!((0..100).map(&mut poll).sum::<usize>(), 0);
        assert_eq!((1..EXPIRY).map(|_| poll(99)).sum::<usize>(), 0);
        assert_eq!(poll(99), 1);
    }
}
