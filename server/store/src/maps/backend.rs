//! What passes between the cache and stable storage.
//!
//! A back end has a *journal* of transactions, and a *database* that it brings up to date from
//! that. Reads see the database alone, so the cache keeps each change until it is there.

use super::record::SUM;
use super::{DatabaseSnapshot, Fault, Record};

/// The most records that one fetch of a range brings. It also stops once it has this many bytes.
const MAX_RUN: (usize, usize) = (512, 64 << 10);

/// Changes that survive a crash all together, or not at all.
#[derive(Clone, Debug)]
pub struct Transaction {
    /// Counts from 1 each time that the store is opened.
    pub number: u64,
    /// One for each key.
    pub changes: Vec<Record>,
}

impl Transaction {
    /// The room that it takes in a journal.
    pub fn bytes(&self) -> usize {
        self.changes.iter().map(|change| size_of::<u32>() + change.bytes().len() + SUM).sum()
    }
}

/// Something to read from the database.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Want {
    /// One key.
    Key(Box<[u8]>),
    /// The first records from one key up to another, which is greater.
    Range(Box<[u8]>, Box<[u8]>),
}

/// What the database had.
#[derive(Debug)]
pub struct Found {
    /// What was asked.
    pub want: Want,
    /// The last transaction that was in it.
    pub upto: u64,
    /// In order. A key that is absent has none.
    pub records: Vec<Record>,
    /// The first key of the range that was left out.
    pub next: Option<Box<[u8]>>,
    bytes: usize,
}

impl Found {
    /// Nothing so far.
    pub fn new(want: Want, upto: u64) -> Self {
        Self { want, upto, records: Vec::new(), next: None, bytes: 0 }
    }

    /// Adds the next record. False if that is one too many.
    pub fn add(&mut self, record: Record) -> bool {
        if self.records.len() >= MAX_RUN.0 || self.bytes >= MAX_RUN.1 {
            self.next = Some(record.key().into());
            return false;
        }
        self.bytes += record.key().len() + record.value().map_or(0, <[u8]>::len);
        self.records.push(record);
        true
    }
}

/// Something that a back end has finished.
#[derive(Debug)]
pub enum Progress {
    /// The transactions up to this one are on stable storage.
    Stable(u64),
    /// They are in the database, for every read that starts from now on.
    WrittenBack(u64),
    /// A fetch is done.
    Fetched(Found),
}

/// Stable storage. Only [`Self::read`] waits. After a fault it must be opened again.
pub trait Backend: Send {
    /// Reads from the database.
    fn read(&mut self, want: Want) -> Result<Found, Fault>;

    /// Has that done in the background. What one `request` wants is of use only all together.
    fn fetch(&mut self, want: Want, request: u64);

    /// The database as it is now, whatever is written back later. It does not wait.
    fn snapshot(&self) -> Result<DatabaseSnapshot, Fault>;

    /// Has the next transaction journalled.
    fn append(&mut self, transaction: Transaction);

    /// Has all of them so far written back, even if the journal has room for more.
    fn write_back(&mut self);

    /// Starts on what has been asked.
    fn start(&mut self);

    /// The next thing that is finished.
    fn progress(&mut self) -> Result<Option<Progress>, Fault>;

    /// Whether it is so short of space that nothing should be added that can be refused.
    fn is_short(&self) -> bool;
}
