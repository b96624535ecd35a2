//! The cached entries. Each is a *record*, found by a hash of its key, or a *run*: all that the
//! database has in a range of keys, in order.
//!
//! A record is the latest value of its key. It is *dirty* until the database has that, and cannot
//! be evicted meanwhile. A run lacks the dirty records, so it goes when one in its range is clean.

use super::{Arrival, Eviction, Found, Record, Visitor, Want};
use crate::chains::Id;
use hashbrown::{DefaultHashBuilder, HashSet, HashTable};
use slab::Slab;
use std::collections::{BTreeMap, VecDeque};
use std::hash::BuildHasher;
use std::ops::{Bound, ControlFlow};

/// What an entry costs beyond its bytes: its slot, its links, its index and its allocation.
const OVERHEAD: usize = 112;
/// What a dirty entry costs in addition, and what a record costs in a run.
const DIRTY_OVERHEAD: usize = 96;
const RUN_OVERHEAD: usize = 40;

pub(super) struct Run {
    from: Box<[u8]>,
    to: Box<[u8]>,
    records: Vec<Record>,
}

enum Item {
    Record(Record),
    Run(Box<Run>),
}

struct Slot {
    item: Item,
    /// The transaction that last changed the entry, or zero if the entry is clean.
    changed_in: u64,
    /// The low half of the last request that used the entry. A request counts as one hit at most.
    used_by: u32,
    hash: u32,
}

impl Slot {
    fn record(&self) -> Option<&Record> {
        match &self.item {
            Item::Record(record) => Some(record),
            Item::Run(_) => None,
        }
    }

    fn run(&self) -> Option<&Run> {
        match &self.item {
            Item::Record(_) => None,
            Item::Run(run) => Some(run),
        }
    }

    fn bytes(&self) -> usize {
        let own = match &self.item {
            Item::Record(record) => record.bytes().len(),
            Item::Run(run) => {
                let records = run.records.iter().map(|record| record.bytes().len() + RUN_OVERHEAD);
                OVERHEAD + 2 * run.from.len() + run.to.len() + records.sum::<usize>()
            }
        };
        own + OVERHEAD + if self.changed_in > 0 { DIRTY_OVERHEAD } else { 0 }
    }
}

/// Spreads a hash over the bits that the table uses, which are the lowest and the highest.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

pub(super) struct Entries {
    slots: Slab<Slot>,
    hasher: DefaultHashBuilder,
    records: HashTable<Id>,
    /// The runs, by their first key. They do not overlap.
    runs: BTreeMap<Box<[u8]>, Id>,
    dirty: BTreeMap<Box<[u8]>, Id>,
    /// Each change to a dirty record, in order of transaction.
    changes: VecDeque<(u64, Id)>,
    eviction: Box<dyn Eviction>,
    /// The keys of which another server has the original.
    pub replicas: HashSet<Box<[u8]>>,
    /// The latest transaction of which some change is clean.
    cleaned: u64,
    pub clean_bytes: usize,
    pub dirty_bytes: usize,
    pub hits: u64,
    /// The request on whose behalf entries are being used.
    pub request: u64,
    /// The latest transaction whose changes have been looked at.
    pub observed: u64,
}

impl Entries {
    pub fn new(eviction: Box<dyn Eviction>) -> Self {
        Self {
            slots: Slab::new(),
            hasher: DefaultHashBuilder::default(),
            records: HashTable::new(),
            runs: BTreeMap::new(),
            dirty: BTreeMap::new(),
            changes: VecDeque::new(),
            eviction,
            replicas: HashSet::new(),
            cleaned: 0,
            clean_bytes: 0,
            dirty_bytes: 0,
            hits: 0,
            request: 0,
            observed: 0,
        }
    }

    fn slot(&self, id: Id) -> &Slot {
        &self.slots[id as usize]
    }

    fn hash(&self, key: &[u8]) -> u32 {
        self.hasher.hash_one(key) as u32
    }

    fn find(&self, key: &[u8]) -> Option<Id> {
        let same = |&id: &Id| self.slot(id).record().is_some_and(|record| record.key() == key);
        self.records.find(widen(self.hash(key)), same).copied()
    }

    fn covering(&self, key: &[u8]) -> Option<(Id, &Run)> {
        let before = (Bound::Unbounded, Bound::Included(key));
        let (_, &id) = self.runs.range::<[u8], _>(before).next_back()?;
        self.slot(id).run().filter(|run| key < &run.to).map(|run| (id, run))
    }

    fn touch(&mut self, id: Id) {
        let (slot, request) = (&mut self.slots[id as usize], self.request as u32);
        self.observed = self.observed.max(slot.changed_in);
        if std::mem::replace(&mut slot.used_by, request) != request {
            self.hits += 1;
            if slot.changed_in == 0 {
                self.eviction.hit(id);
            }
        }
    }

    /// Counts `key` as read, for a caller that has a copy of its value.
    pub fn observe(&mut self, key: &[u8]) {
        self.observed = self.observed.max(self.find(key).map_or(0, |id| self.slot(id).changed_in));
    }

    /// The record of `key`, if it is known.
    pub fn get(&mut self, key: &[u8]) -> Option<Record> {
        if let Some(id) = self.find(key) {
            self.touch(id);
            return self.slot(id).record().cloned();
        }
        // This is no hit for the run, or listing a directory and then using each name would be many.
        let records = &self.covering(key)?.1.records;
        let found = records.binary_search_by(|record| record.key().cmp(key)).ok();
        let record = found.map_or_else(|| Record::new(key, None), |at| records[at].clone());
        self.hits += 1;
        self.admit(Item::Record(record.clone()), self.request);
        Some(record)
    }

    /// Visits `from <= key < to` for as far as one run goes. Returns where to go on, if anywhere, or
    /// `None` if no run has `from`.
    pub fn scan(
        &mut self,
        (from, to): (&[u8], &[u8]),
        visit: &mut Visitor<'_>,
    ) -> Option<ControlFlow<(), Box<[u8]>>> {
        let (id, _) = self.covering(from)?;
        self.touch(id);
        let run = self.slots[id as usize].run()?;
        let end = to.min(&run.to);
        let first = run.records.partition_point(|record| record.key() < from);
        let stored = run.records[first..].iter().take_while(|record| record.key() < end);
        let dirty = self.dirty.range::<[u8], _>((Bound::Included(from), Bound::Excluded(end)));
        let (mut stored, mut dirty) = (stored.peekable(), dirty.peekable());
        loop {
            let next_stored = stored.peek().map(|record| record.key());
            let record = match dirty.next_if(|(key, _)| next_stored.is_none_or(|at| key[..] <= *at))
            {
                Some((key, &id)) => {
                    stored.next_if(|record| record.key() == &key[..]);
                    self.observed = self.observed.max(self.slots[id as usize].changed_in);
                    self.slots[id as usize].record()
                }
                None => stored.next(),
            };
            let Some(record) = record else { break };
            if record.value().is_some_and(|value| visit(record.key(), value).is_break()) {
                return Some(ControlFlow::Break(()));
            }
        }
        Some(if end == to { ControlFlow::Break(()) } else { ControlFlow::Continue(end.into()) })
    }

    /// Keeps what was read for `request`, unless it may lack a change that is no longer dirty.
    pub fn install(&mut self, found: Found, request: u64) {
        let Found { want, upto, mut records, next, .. } = found;
        match want {
            _ if upto < self.cleaned => {}
            Want::Key(key) if self.find(&key).is_none() => {
                let record = records.pop().unwrap_or_else(|| Record::new(&key, None));
                self.admit(Item::Record(record), request);
            }
            Want::Range(from, to) => self.add_run(from, next.unwrap_or(to), records, request),
            Want::Key(_) => {}
        }
    }

    pub fn add_run(&mut self, from: Box<[u8]>, to: Box<[u8]>, mut records: Vec<Record>, by: u64) {
        if self.covering(&from).is_some() {
            return;
        }
        let later = self.runs.range::<[u8], _>((Bound::Included(&from[..]), Bound::Unbounded));
        let to = later.take(1).map(|(start, _)| start.clone()).fold(to, Ord::min);
        records.truncate(records.partition_point(|record| record.key() < &to));
        records.shrink_to_fit();
        self.admit(Item::Run(Box::new(Run { from, to, records })), by);
    }

    fn insert(&mut self, item: Item, changed_in: u64, request: u64) -> Id {
        let (id, mut hash) = (self.slots.vacant_key() as Id, 0);
        match &item {
            Item::Record(record) => {
                hash = self.hash(record.key());
                let rehash = |&other: &Id| widen(self.slots[other as usize].hash);
                self.records.insert_unique(widen(hash), id, rehash);
            }
            Item::Run(run) => _ = self.runs.insert(run.from.clone(), id),
        }
        self.slots.insert(Slot { item, changed_in, used_by: request as u32, hash });
        id
    }

    fn admit(&mut self, item: Item, request: u64) {
        let id = self.insert(item, 0, request);
        self.enqueue(id, Arrival::Authoritative);
    }

    fn enqueue(&mut self, id: Id, arrival: Arrival) {
        let (bytes, record) = (self.slot(id).bytes(), self.slot(id).record());
        let replica = record.is_some_and(|record| self.replicas.contains(record.key()));
        let arrival = if replica { Arrival::Replica } else { arrival };
        self.clean_bytes += bytes;
        self.eviction.admit(id, bytes as u32, arrival);
    }

    /// Drops a clean entry that has left the order of eviction.
    fn forget(&mut self, id: Id) {
        let slot = self.slots.remove(id as usize);
        self.clean_bytes -= slot.bytes();
        if let Some(run) = slot.run() {
            self.runs.remove(&run.from);
        } else if let Ok(entry) = self.records.find_entry(widen(slot.hash), |&other| other == id) {
            entry.remove();
        }
    }

    /// Evicts one entry of a cache that has `budget` bytes in all. Returns false if all are dirty.
    pub fn evict(&mut self, budget: usize) -> bool {
        let victim = self.eviction.evict(budget.saturating_sub(self.dirty_bytes));
        victim.map(|id| self.forget(id)).is_some()
    }

    /// Changes a key in `transaction`, which is the latest.
    pub fn set(&mut self, record: Record, transaction: u64) {
        self.observed = transaction;
        let (id, earlier) = match self.find(record.key()) {
            Some(id) => {
                let slot = &mut self.slots[id as usize];
                let earlier = slot.changed_in;
                *if earlier > 0 { &mut self.dirty_bytes } else { &mut self.clean_bytes } -=
                    slot.bytes();
                (slot.item, slot.changed_in) = (Item::Record(record.clone()), transaction);
                self.eviction.dirtied(id);
                (id, earlier)
            }
            None => (self.insert(Item::Record(record.clone()), transaction, self.request), 0),
        };
        self.dirty_bytes += self.slot(id).bytes();
        if earlier == 0 {
            self.dirty.insert(record.key().into(), id);
        }
        if earlier != transaction {
            self.changes.push_back((transaction, id));
        }
    }

    /// The changes of `transaction`, which is the latest.
    pub fn changes_in(&self, transaction: u64) -> Vec<Record> {
        let latest = self.changes.iter().rev().take_while(|&&(number, _)| number == transaction);
        latest.filter_map(|&(_, id)| self.slot(id).record().cloned()).collect()
    }

    /// The dirty records, in order of key.
    pub fn dirty(&self) -> Vec<Record> {
        self.dirty.values().filter_map(|&id| self.slot(id).record().cloned()).collect()
    }

    /// Whether [`Self::clean`] has yet to handle a change up to `transaction`.
    pub fn has_changes(&self, transaction: u64) -> bool {
        self.changes.front().is_some_and(|&(number, _)| number <= transaction)
    }

    /// Marks at most `most` changes as clean. The database has all changes up to `transaction`.
    pub fn clean(&mut self, transaction: u64, most: usize) {
        for _ in 0..most {
            let change = self.changes.pop_front_if(|&mut (number, _)| number <= transaction);
            let Some((number, id)) = change else { return };
            let slot = &mut self.slots[id as usize];
            let Some(record) = slot.record().filter(|_| slot.changed_in == number).cloned() else {
                continue;
            };
            self.dirty_bytes -= slot.bytes();
            (slot.changed_in, self.cleaned) = (0, number);
            self.dirty.remove(record.key());
            self.enqueue(id, Arrival::WrittenBack);
            if let Some((run, _)) = self.covering(record.key()) {
                self.eviction.remove(run);
                self.forget(run);
            }
        }
    }
}
