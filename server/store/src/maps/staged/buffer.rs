//! Transactions, encoded as one record of the journal. Each change is its length, its bytes,
//! and the checksum with which its value goes on to the database.

use crate::maps::record::{checksum, verified, SUM};
use crate::maps::{Fault, Record, Transaction};

/// The bytes of a record before its payload, which are the journal's to use.
pub(crate) const HEAD: usize = 16;

/// A key, and its new value with the checksum.
pub(crate) type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// Leaves the last change to each key, in order of key, and so one fragment of a directory after
/// another.
pub(crate) fn net_effect(changes: &mut Vec<Change<'_>>) {
    changes.reverse();
    changes.sort_by_key(|&(key, _)| key);
    changes.dedup_by_key(|&mut (key, _)| key);
}

/// What one flush commits.
pub struct Buffer {
    pub(crate) bytes: Vec<u8>,
    limit: usize,
    /// The last transaction in the buffer.
    pub(crate) upto: u64,
    /// Whether the journal's segment is to be written back after this flush, full or not.
    pub ends_segment: bool,
}

impl Buffer {
    pub(crate) fn new(limit: usize) -> Self {
        Self { bytes: vec![0; HEAD], limit, upto: 0, ends_segment: false }
    }

    /// Whether writing the buffer would do nothing.
    pub fn is_empty(&self) -> bool {
        self.payload().is_empty() && !self.ends_segment
    }

    /// Encodes `transaction`, unless that takes more room than is left. The first always fits.
    pub fn add(&mut self, transaction: &Transaction) -> bool {
        if !self.payload().is_empty() && self.bytes.len() + transaction.bytes() > self.limit {
            return false;
        }
        for change in &transaction.changes {
            self.bytes.extend(((change.bytes().len() + SUM) as u32).to_le_bytes());
            self.bytes.extend_from_slice(change.bytes());
            self.bytes.extend(checksum(change.key(), change.value().unwrap_or_default()));
        }
        self.upto = transaction.number;
        true
    }

    pub(crate) fn payload(&self) -> &[u8] {
        &self.bytes[HEAD..]
    }

    pub(crate) fn clear(&mut self) {
        self.bytes.truncate(HEAD);
        self.bytes.shrink_to(self.limit);
        self.ends_segment = false;
    }
}

/// Takes the first change off `payload`. Returns it, with its bytes before and after the value.
fn take<'a>(payload: &mut &'a [u8]) -> Option<(Change<'a>, &'a [u8], &'a [u8; SUM])> {
    let (len, rest) = payload.split_first_chunk()?;
    let (change, rest) = rest.split_at_checked(u32::from_le_bytes(*len) as usize)?;
    let (unsummed, sum) = change.split_last_chunk()?;
    let (key, value) = Record::parse(unsummed)?;
    let end = payload.len() - rest.len();
    let (front, stored) = payload[..end].split_at(end - SUM - value.map_or(0, <[u8]>::len));
    *payload = rest;
    Some(((key, value.map(|_| stored)), front, sum))
}

/// The changes in `payloads`.
pub(crate) fn decode(mut payloads: &[u8]) -> Result<Vec<Change<'_>>, Fault> {
    let mut changes = Vec::new();
    while !payloads.is_empty() {
        let malformed = || Fault::Damaged("a journal record does not decode".into());
        changes.push(take(&mut payloads).ok_or_else(malformed)?.0);
    }
    Ok(changes)
}

/// Shows `visit` all of `payload` but the values, for which their checksums stand.
pub(crate) fn without_values(mut payload: &[u8], mut visit: impl FnMut(&[u8])) -> Option<()> {
    while !payload.is_empty() {
        let (_, front, sum) = take(&mut payload)?;
        visit(front);
        visit(sum);
    }
    Some(())
}

/// Whether every value in `payload` passes its checksum.
pub(crate) fn is_whole(mut payload: &[u8]) -> bool {
    let mut changes = std::iter::from_fn(|| take(&mut payload));
    changes.all(|((key, stored), ..)| stored.is_none_or(|stored| verified(key, stored).is_some()))
}
