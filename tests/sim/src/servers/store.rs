//! The store of one rank, which works at its own pace and outlives crashes.

use crate::executor::{Sim, LEASE, MICROSECOND};
use kinfs_host::Signal;
use kinfs_mds::check::{check_part, Part};
use kinfs_mds::{Engine, Maps, MemoryStore, Work};
use kinfs_proto::{ClientId, HashKey, Rank, Time};
use kinfs_store::maps::ThreeQueues;
use std::cell::RefCell;
use std::collections::BTreeMap;

pub struct Store {
    memory: MemoryStore,
    cache_bytes: usize,
    /// For each client, the number of the last change in its log that has ever been stable here.
    applied: RefCell<BTreeMap<ClientId, u64>>,
    /// Raised when the store may have work.
    pub has_work: Signal,
}

impl Store {
    pub fn format(sim: &Sim) -> Self {
        let key = HashKey { k0: sim.within(0..u64::MAX), k1: 0 };
        let memory = Engine::format_in_memory(key, Time::default());
        memory.pause(true);
        let cache_bytes = sim.pick(&[16 << 10, 128 << 10, 16 << 20]);
        Self { memory, cache_bytes, applied: RefCell::default(), has_work: Signal::default() }
    }

    /// Opens the store after a crash.
    pub fn open(&self) -> Maps {
        Maps::new(
            Box::new(self.memory.reopen()),
            Box::new(ThreeQueues::default()),
            self.cache_bytes,
        )
    }

    /// Loses all that is not stable, and checks what is left.
    pub fn crash(&self, rank: Rank) {
        let part = Part { rank, ..Part::default() };
        let checked = check_part(&mut self.memory.reopen(), &part, None, Default::default());
        let problems = checked.expect("the store is readable").report.problems.listed;
        assert!(problems.is_empty(), "a crash of {rank} has left {problems:?}");
    }

    /// Waits until there is work, and then for as long as that takes, which now and then is long.
    pub async fn await_work(&self, sim: &Sim) {
        self.has_work.until(|| self.memory.is_busy()).await;
        let slow = sim.is_faulty() && sim.one_in(200);
        sim.sleep(0..if slow { LEASE / 10 } else { sim.pick(&[1, 100 * MICROSECOND]) }).await;
    }

    /// Does some of each kind of work.
    pub fn work(&self, sim: &Sim) {
        for work in Work::ALL {
            (0..sim.pick(&[0, 1, 4, 64])).all(|_| self.memory.step(work));
        }
        self.note_applied();
    }

    /// Runs `call`, which blocks until the store has done its work.
    pub fn blocking<T>(&self, call: impl FnOnce() -> T) -> T {
        for work in Work::ALL {
            while self.memory.step(work) {}
        }
        self.memory.pause(false);
        let result = call();
        self.memory.pause(true);
        self.note_applied();
        result
    }

    /// Starts to follow the log of `client`.
    pub fn watch_log(&self, client: ClientId) {
        self.applied.borrow_mut().entry(client).or_default();
    }

    fn note_applied(&self) {
        for (&client, applied) in self.applied.borrow_mut().iter_mut() {
            *applied = Engine::stable_log(&self.memory, client).max(*applied);
        }
    }

    /// The number of the last change in the log of `client` that has reached stable storage.
    pub fn applied(&self, client: ClientId) -> u64 {
        self.applied.borrow().get(&client).copied().unwrap_or(0)
    }
}
