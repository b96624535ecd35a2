//! A back end in memory, for tests and simulations. It can be made to work only when told to.

use super::{Backend, DatabaseSnapshot, Fault, Found, Progress, Record, Transaction, Want};
use crate::lock;
use std::collections::{BTreeMap, VecDeque};
use std::mem::take;
use std::sync::{Arc, Mutex};

/// Something that a back end does in the background.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    /// Makes the oldest unstable transaction stable.
    Journal,
    /// Writes the stable transactions back, if that has been asked for.
    WriteBack,
    /// Reads for the oldest fetch.
    Read,
    /// Delivers the oldest result of a read.
    Deliver,
}

impl Work {
    /// Every kind, in the order in which one leads to the next.
    pub const ALL: [Self; 4] = [Self::Journal, Self::WriteBack, Self::Read, Self::Deliver];
}

#[derive(Debug, Default)]
struct State {
    database: BTreeMap<Box<[u8]>, Record>,
    upto: u64,
    /// The latest change to each key in the journal, and the last transaction there.
    journal: BTreeMap<Box<[u8]>, Record>,
    stable: u64,
    unstable: VecDeque<Transaction>,
    appended: u64,
    write_back_to: u64,
    wanted: VecDeque<Want>,
    found: VecDeque<Found>,
    progress: VecDeque<Progress>,
    paused: bool,
    short: bool,
}

impl State {
    fn read(&self, want: Want) -> Found {
        let mut found = Found::new(want.clone(), self.upto);
        let mut records = self.database.range::<[u8], _>(want.bounds());
        records.all(|(_, record)| found.add(record.clone()));
        found
    }

    fn apply(&mut self, changes: impl IntoIterator<Item = Record>) {
        for change in changes {
            match change.value() {
                Some(_) => self.database.insert(change.key().into(), change),
                None => self.database.remove(change.key()),
            };
        }
    }

    fn write_back(&mut self) {
        let changes = take(&mut self.journal);
        self.apply(changes.into_values());
        self.upto = self.stable;
    }

    fn can(&self, work: Work) -> bool {
        match work {
            Work::Journal => !self.unstable.is_empty(),
            Work::WriteBack => self.upto < self.write_back_to.min(self.stable),
            Work::Read => !self.wanted.is_empty(),
            Work::Deliver => !self.found.is_empty(),
        }
    }

    fn step(&mut self, work: Work) -> Option<()> {
        let progress = match Some(work).filter(|&work| self.can(work))? {
            Work::Journal => {
                let Transaction { number, changes } = self.unstable.pop_front()?;
                self.journal
                    .extend(changes.into_iter().map(|change| (change.key().into(), change)));
                self.stable = number;
                Progress::Stable(number)
            }
            Work::WriteBack => {
                self.write_back();
                Progress::WrittenBack(self.upto)
            }
            Work::Read => {
                let found = self.wanted.pop_front().map(|want| self.read(want))?;
                self.found.push_back(found);
                return Some(());
            }
            Work::Deliver => Progress::Fetched(self.found.pop_front()?),
        };
        self.progress.push_back(progress);
        Some(())
    }
}

/// A store whose disk is a map in memory. Its clones are the same store.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore(Arc<Mutex<State>>);

impl MemoryStore {
    /// Puts `records` into the database, behind the back of any user.
    pub fn fill(&self, records: impl IntoIterator<Item = Record>) {
        lock(&self.0).apply(records);
    }

    /// Loses all that is not stable, as a crash would. The store's earlier user must not go on.
    pub fn reopen(&self) -> Self {
        let mut state = lock(&self.0);
        state.write_back();
        let (database, paused) = (take(&mut state.database), state.paused);
        *state = State { database, paused, ..State::default() };
        self.clone()
    }

    /// A paused store works only in [`Self::step`]. Otherwise it does all work at once.
    pub fn pause(&self, paused: bool) {
        lock(&self.0).paused = paused;
    }

    /// Sets whether the store says that it is short of space, until it is reopened.
    pub fn set_short(&self, short: bool) {
        lock(&self.0).short = short;
    }

    /// Does one piece of `work`. Returns false if there is none.
    pub fn step(&self, work: Work) -> bool {
        lock(&self.0).step(work).is_some()
    }

    /// Whether there is any work to do.
    pub fn is_busy(&self) -> bool {
        let state = lock(&self.0);
        Work::ALL.into_iter().any(|work| state.can(work))
    }

    /// The record of `key` that a crash would leave.
    pub fn stable(&self, key: &[u8]) -> Option<Record> {
        let state = lock(&self.0);
        state.journal.get(key).or(state.database.get(key)).cloned()
    }

    /// The last transaction that the store has been given, and the last that is stable.
    pub fn transactions(&self) -> (u64, u64) {
        let state = lock(&self.0);
        (state.appended, state.appended - state.unstable.len() as u64)
    }
}

impl Backend for MemoryStore {
    fn read(&mut self, want: Want) -> Result<Found, Fault> {
        Ok(lock(&self.0).read(want))
    }

    fn fetch(&mut self, want: Want, _: u64) {
        lock(&self.0).wanted.push_back(want);
    }

    fn snapshot(&self) -> Result<DatabaseSnapshot, Fault> {
        let snapshot = State { database: lock(&self.0).database.clone(), ..State::default() };
        Ok(Box::new(move |want| Ok(snapshot.read(want))))
    }

    fn append(&mut self, transaction: Transaction) {
        let mut state = lock(&self.0);
        state.appended = transaction.number;
        state.unstable.push_back(transaction);
    }

    fn write_back(&mut self) {
        let mut state = lock(&self.0);
        state.write_back_to = state.appended;
    }

    fn start(&mut self) {
        let mut state = lock(&self.0);
        for work in Work::ALL {
            while !state.paused && state.step(work).is_some() {}
        }
    }

    fn progress(&mut self) -> Result<Option<Progress>, Fault> {
        Ok(lock(&self.0).progress.pop_front())
    }

    fn is_short(&self) -> bool {
        lock(&self.0).short
    }
}
