//! Transactions, encoded as one record of the journal. Each change is its length and its bytes.

use super::database::Change;
use super::journal::HEAD;
use crate::maps::{Fault, Record, Transaction};

/// What one flush commits.
pub struct Buffer {
    pub(super) bytes: Vec<u8>,
    limit: usize,
    /// The last transaction in it.
    pub(super) upto: u64,
    /// Whether the journal's segment is to be written back after it, full or not.
    pub ends_segment: bool,
}

impl Buffer {
    pub(super) fn new(limit: usize) -> Self {
        Self { bytes: vec![0; HEAD], limit, upto: 0, ends_segment: false }
    }

    /// Whether writing it would do nothing.
    pub fn is_empty(&self) -> bool {
        self.payload().is_empty() && !self.ends_segment
    }

    /// Encodes `transaction`, unless that takes more room than is left. The first always fits.
    pub fn add(&mut self, transaction: &Transaction) -> bool {
        if !self.payload().is_empty() && self.bytes.len() + transaction.bytes() > self.limit {
            return false;
        }
        for change in &transaction.changes {
            self.bytes.extend_from_slice(&(change.bytes().len() as u32).to_le_bytes());
            self.bytes.extend_from_slice(change.bytes());
        }
        self.upto = transaction.number;
        true
    }

    pub(super) fn payload(&self) -> &[u8] {
        &self.bytes[HEAD..]
    }

    pub(super) fn clear(&mut self) {
        self.bytes.truncate(HEAD);
        self.bytes.shrink_to(self.limit);
        self.ends_segment = false;
    }
}

/// Adds the changes in `payloads` to `changes`.
pub(super) fn decode<'a>(
    mut payloads: &'a [u8],
    changes: &mut Vec<Change<'a>>,
) -> Result<(), Fault> {
    while !payloads.is_empty() {
        let split = payloads.split_first_chunk().and_then(|(len, rest)| {
            let (change, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
            Some((Record::parse(change)?, rest))
        });
        let malformed = || Fault::Damaged("a journal record does not decode".into());
        let (change, rest) = split.ok_or_else(malformed)?;
        changes.push(change);
        payloads = rest;
    }
    Ok(())
}
