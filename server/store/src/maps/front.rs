//! The maps as their one user sees them: reads through the cache, and changes in transactions.

use super::entries::Entries;
use super::fetches::Fetches;
use super::{Backend, Eviction, Fault, Progress, Record, Snapshot, Transaction, Visitor, Want};
use std::collections::VecDeque;
use std::ops::ControlFlow;

/// Trimming starts when less than the first percentage of the budget is free, and ends at the second.
const TRIM_BELOW: usize = 1;
const TRIM_UP_TO: usize = 3;
/// The most entries that are evicted, or made clean, between two rounds of requests.
const STEP: usize = 1024;
/// The bytes of transactions that may wait to be stable: the journal's two buffers.
const MAX_UNSTABLE: usize = 8 << 20;

/// What a read does about an entry that is not cached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnMiss {
    /// The entry is read in place, which holds up everything else.
    Stall,
    /// The entry is fetched in the background. [`Maps::next_fetched`] will name the request.
    Fetch,
}

/// Why a read has no answer.
#[derive(Debug)]
pub enum Unavailable {
    /// The entry is being fetched.
    Fetching,
    /// The store has failed.
    Failed(Fault),
}

impl Unavailable {
    /// The fault of a read that was made with [`OnMiss::Stall`].
    pub fn into_fault(self) -> Fault {
        match self {
            Self::Failed(fault) => fault,
            Self::Fetching => unreachable!("it is read in place"),
        }
    }
}

/// Maps on a back end. Reads see every change, whether it is stable or not.
pub struct Maps {
    backend: Box<dyn Backend>,
    entries: Entries,
    fetches: Fetches,
    budget: usize,
    trimming: bool,
    used_after_trim: usize,
    /// The last transaction that has been given to the back end, that is stable, that it has been
    /// asked to write back, and that it has written back.
    committed: u64,
    stable: u64,
    write_back_requested: u64,
    written_back: u64,
    /// The bytes of each transaction that is not stable, and their sum.
    unstable: VecDeque<usize>,
    unstable_bytes: usize,
    misses: u64,
    stalls: u64,
    flushes: u64,
}

impl Maps {
    /// Makes maps with a cache of `budget` bytes.
    pub fn new(backend: Box<dyn Backend>, eviction: Box<dyn Eviction>, budget: usize) -> Self {
        Self {
            backend,
            entries: Entries::new(eviction),
            fetches: Fetches::default(),
            budget,
            trimming: false,
            used_after_trim: 0,
            committed: 0,
            stable: 0,
            write_back_requested: 0,
            written_back: 0,
            unstable: VecDeque::new(),
            unstable_bytes: 0,
            misses: 0,
            stalls: 0,
            flushes: 0,
        }
    }

    /// Starts an attempt at `request`, which has not read anything yet.
    pub fn begin(&mut self, request: u64) {
        (self.entries.request, self.entries.observed) = (request, 0);
    }

    /// The latest transaction whose changes the request has read or made. That may be the open one.
    pub fn observed(&self) -> u64 {
        self.entries.observed
    }

    /// Notes that the request has used a copy of the value of `key`.
    pub fn observe(&mut self, key: &[u8]) {
        self.entries.observe(key);
    }

    /// The record of `key`.
    pub fn get(&mut self, key: &[u8], on_miss: OnMiss) -> Result<Record, Unavailable> {
        loop {
            match self.entries.get(key) {
                Some(record) => return Ok(record),
                None => self.miss(Want::Key(key.into()), on_miss)?,
            }
        }
    }

    /// Visits the entries with `from <= key < to`, in order. A miss may come after some visits.
    pub fn scan(
        &mut self,
        (from, to): (&[u8], &[u8]),
        on_miss: OnMiss,
        visit: &mut Visitor<'_>,
    ) -> Result<(), Unavailable> {
        let mut next: Box<[u8]> = from.into();
        while *next < *to {
            match self.entries.scan((&next, to), visit) {
                Some(ControlFlow::Break(())) => break,
                Some(ControlFlow::Continue(key)) => next = key,
                None => self.miss(Want::Range(next.clone(), to.into()), on_miss)?,
            }
        }
        Ok(())
    }

    fn miss(&mut self, want: Want, on_miss: OnMiss) -> Result<(), Unavailable> {
        let request = self.entries.request;
        if on_miss == OnMiss::Fetch && self.fetches.has_room() {
            if self.fetches.join(&want, request) {
                self.misses += 1;
                self.backend.fetch(want, request);
            }
            return Err(Unavailable::Fetching);
        }
        (self.misses, self.stalls) = (self.misses + 1, self.stalls + 1);
        let found = self.backend.read(want).map_err(Unavailable::Failed)?;
        self.make_room();
        self.entries.install(found, request);
        Ok(())
    }

    /// Notes that no key with `from <= key < to` has ever had a value, so none needs to be fetched.
    pub fn assume_empty(&mut self, from: &[u8], to: &[u8]) {
        self.entries.add_run(from.into(), to.into(), Vec::new(), self.entries.request);
    }

    /// Replaces the set of keys of which another server has the original.
    pub fn set_replicas<'a>(&mut self, keys: impl IntoIterator<Item = &'a [u8]>) {
        self.entries.replicas = keys.into_iter().map(Box::from).collect();
    }

    /// Gives `key` a value, or removes it, in the open transaction.
    pub fn set(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.entries.set(Record::new(key, value), self.committed + 1);
    }

    /// Ends the open transaction, if it has a change. Returns the number of the last transaction.
    pub fn commit(&mut self) -> u64 {
        let changes = self.entries.changes_in(self.committed + 1);
        if !changes.is_empty() {
            self.committed += 1;
            let transaction = Transaction { number: self.committed, changes };
            let bytes = transaction.bytes();
            self.unstable.push_back(bytes);
            self.unstable_bytes += bytes;
            self.backend.append(transaction);
        }
        self.committed
    }

    /// Returns the maps as they are now, with changes that are not stable yet. This does not wait.
    pub fn snapshot(&self) -> Result<Snapshot, Fault> {
        Ok(Snapshot { database: self.backend.snapshot()?, changes: self.entries.dirty() })
    }

    /// Sets the back end to work, and takes in what it has finished. Returns the last stable
    /// transaction. Nothing may be used after a fault.
    pub fn poll(&mut self) -> Result<u64, Fault> {
        if self.entries.dirty_bytes > self.budget / 4 {
            self.request_write_back();
        }
        self.backend.start();
        self.make_room();
        while let Some(progress) = self.backend.progress()? {
            match progress {
                Progress::Stable(number) => {
                    let count = (number - std::mem::replace(&mut self.stable, number)) as usize;
                    self.unstable_bytes -= self.unstable.drain(..count).sum::<usize>();
                    self.flushes += 1;
                }
                Progress::WrittenBack(number) => self.written_back = number,
                Progress::Fetched(found) => {
                    let request = self.fetches.finish(&found.want);
                    self.entries.install(found, request);
                }
            }
        }
        self.entries.clean(self.written_back.min(self.stable), STEP);
        Ok(self.stable)
    }

    /// Asks for a write-back, unless one is still having its effect or there is nothing new.
    fn request_write_back(&mut self) {
        if self.write_back_requested <= self.written_back && self.needs_write_back() {
            self.write_back_requested = self.committed;
            self.backend.write_back();
        }
    }

    fn needs_write_back(&self) -> bool {
        self.written_back < self.committed && !self.entries.has_changes(self.written_back)
    }

    fn used(&self) -> usize {
        self.entries.clean_bytes + self.entries.dirty_bytes
    }

    fn free(&self) -> usize {
        self.budget.saturating_sub(self.used())
    }

    fn make_room(&mut self) {
        self.trimming |= self.free() * 100 < self.budget * TRIM_BELOW;
        // What has been added since the last step does not count towards this one.
        let (ceiling, mut left) = (self.budget.max(self.used_after_trim), STEP);
        while self.trimming && left > 0 {
            left -= usize::from(self.used() <= ceiling);
            self.trimming =
                self.free() * 100 < self.budget * TRIM_UP_TO && self.entries.evict(self.budget);
        }
        self.used_after_trim = self.used();
    }

    /// Whether [`Self::poll`] has more to do, even if the back end finishes nothing.
    pub fn has_work(&self) -> bool {
        let too_dirty = self.entries.dirty_bytes > self.budget / 4;
        self.trimming
            || self.entries.has_changes(self.written_back.min(self.stable))
            || (too_dirty
                && self.write_back_requested <= self.written_back
                && self.needs_write_back())
    }

    pub(super) fn is_fetching(&self) -> bool {
        !self.fetches.is_empty()
    }

    /// A request whose fetches have all ended. What they brought may have gone again.
    pub fn next_fetched(&mut self) -> Option<u64> {
        self.fetches.ready.pop_front()
    }

    /// Whether changes should wait for the back end to catch up.
    pub fn is_congested(&self) -> bool {
        self.unstable_bytes > MAX_UNSTABLE || self.entries.dirty_bytes > self.budget / 2
    }

    /// Whether the back end is so short of space that nothing should be added that can be refused.
    pub fn is_short(&self) -> bool {
        self.backend.is_short()
    }

    /// Sets a new budget, trims the cache to it, and asks for a write-back. A timer calls this.
    pub fn trim(&mut self, budget: usize) {
        (self.budget, self.trimming) = (budget, true);
        self.request_write_back();
    }

    /// The counters and gauges, by name.
    pub fn stats(&self) -> [(&'static str, u64); 7] {
        let Entries { clean_bytes, dirty_bytes, hits, .. } = self.entries;
        [
            ("journal_commits", self.flushes),
            ("cache_hits", hits),
            ("cache_misses", self.misses),
            ("cache_stalls", self.stalls),
            ("cache_bytes", (clean_bytes + dirty_bytes) as u64),
            ("cache_dirty_bytes", dirty_bytes as u64),
            ("cache_budget_bytes", self.budget as u64),
        ]
    }
}
