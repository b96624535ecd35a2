//! What passes between the cache and stable storage.
//!
//! A back end has a *journal* of transactions, and a *database* that it brings up to date from
//! that. Reads see the database alone, so the cache keeps each change until it is there.

use super::record::SUM;
use super::{DatabaseSnapshot, Fault, Record};
use std::ops::Bound::{self, Excluded, Included};

/// The most records that one fetch of a range brings. It also stops once it has this many bytes.
const MAX_RUN_RECORDS: usize = 512;
const MAX_RUN_BYTES: usize = 64 << 10;

/// Changes that survive a crash all together, or not at all.
#[derive(Clone, Debug)]
pub struct Transaction {
    /// The numbers start at 1 each time that the store is opened.
    pub number: u64,
    /// There is one change for each key.
    pub changes: Vec<Record>,
}

impl Transaction {
    /// The bytes that the transaction takes in a journal.
    pub fn bytes(&self) -> usize {
        self.changes.iter().map(|change| size_of::<u32>() + change.bytes().len() + SUM).sum()
    }
}

/// A query of the database.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Want {
    /// One key.
    Key(Box<[u8]>),
    /// The first records from one key up to another, which is greater.
    Range(Box<[u8]>, Box<[u8]>),
}

impl Want {
    /// The keys that the query covers.
    pub(super) fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        match self {
            Self::Key(key) => (Included(key), Included(key)),
            Self::Range(from, to) => (Included(from), Excluded(to)),
        }
    }
}

/// The database's answer to a [`Want`].
#[derive(Debug)]
pub struct Found {
    /// The query.
    pub want: Want,
    /// The last transaction that the database included.
    pub upto: u64,
    /// The records, in order of key. A key that is absent has none.
    pub records: Vec<Record>,
    /// The first key of the range that was left out.
    pub next: Option<Box<[u8]>>,
    bytes: usize,
}

impl Found {
    /// An answer with no records yet.
    pub fn new(want: Want, upto: u64) -> Self {
        Self { want, upto, records: Vec::new(), next: None, bytes: 0 }
    }

    /// Adds the next record. Returns false, and leaves it out, if the answer is full.
    pub fn add(&mut self, record: Record) -> bool {
        if self.records.len() >= MAX_RUN_RECORDS || self.bytes >= MAX_RUN_BYTES {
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
    /// The transactions up to this one are in the database, for every read that starts from now on.
    WrittenBack(u64),
    /// A fetch is done.
    Fetched(Found),
}

/// Stable storage. Only [`Self::read`] waits. After a fault it must be opened again.
pub trait Backend: Send {
    /// Reads from the database.
    fn read(&mut self, want: Want) -> Result<Found, Fault>;

    /// Reads in the background. The fetches of one `request` are useful only all together.
    fn fetch(&mut self, want: Want, request: u64);

    /// Returns the database as it is now, whatever is written back later. This does not wait.
    fn snapshot(&self) -> Result<DatabaseSnapshot, Fault>;

    /// Queues the next transaction for the journal.
    fn append(&mut self, transaction: Transaction);

    /// Asks for all transactions so far to be written back, even if the journal has room for more.
    fn write_back(&mut self);

    /// Starts the work that has been queued.
    fn start(&mut self);

    /// Returns the next piece of work that has finished.
    fn progress(&mut self) -> Result<Option<Progress>, Fault>;

    /// Whether the store is so short of space that nothing should be added that can be refused.
    fn is_short(&self) -> bool;
}
