//! The journal with no database and no thread, for fuzzing.

use super::{journal::Journal, StoreFile};
use crate::maps::staged::buffer::{self, Buffer, Change, HEAD};
use crate::maps::staged::JournalStore;
use crate::maps::{Fault, Record, Transaction};

/// A journal in a file that does not fail.
pub struct BareJournal(Journal);

impl BareJournal {
    /// Makes a journal with segments of `segment` bytes, and opens it.
    pub fn create(file: impl StoreFile + 'static, segment: usize) -> Result<Self, Fault> {
        Journal::create(&file, "journal".as_ref(), segment).and_then(|()| Self::open(file))
    }

    /// Opens a journal, and checks its label.
    pub fn open(file: impl StoreFile + 'static) -> Result<Self, Fault> {
        Journal::open(Box::new(file), "journal".into()).map(Self)
    }

    /// The changes from record `first` on, as a start finds them.
    pub fn replay(&mut self, first: u64) -> Result<Vec<Record>, Fault> {
        let payloads = self.0.replay(first)?;
        let changes = buffer::decode(&payloads)?;
        let change = |(key, stored): Change<'_>| match stored {
            Some(stored) => Record::stored(key, stored),
            None => Record::new(key, None),
        };
        Ok(changes.into_iter().map(change).collect())
    }

    /// Adds a record of `changes`. False if the segment has no room.
    pub fn append(&mut self, changes: &[Record]) -> bool {
        let mut buffer = Buffer::new(self.0.segment);
        buffer.add(&Transaction { number: 1, changes: changes.into() });
        self.forge(self.0.next, buffer.payload())
    }

    /// Like [`Self::append`], for a record with any `number` and `payload`.
    pub fn forge(&mut self, number: u64, payload: &[u8]) -> bool {
        let mut bytes = [&[0; HEAD], payload].concat();
        self.0.has_room(&bytes) && {
            self.0.next = number;
            self.0.append(&mut bytes).is_ok()
        }
    }

    /// Goes on to the next segment.
    pub fn next_segment(&mut self) {
        self.0.next_segment();
    }
}

#[cfg(test)]
mod tests {
    use super::{super::file::HostFile, *};

    #[test]
    fn a_checkpoint_near_the_last_number_is_damage() {
        let file = HostFile::cached(tempfile::tempfile().unwrap());
        let mut journal = BareJournal::create(file, 1024).unwrap();
        assert!(matches!(journal.replay(u64::MAX - 1), Err(Fault::Damaged(_))));
    }
}
