//! Copying the records of one database into another, in bounded memory.
//!
//! A salvage goes on past damage, and uses only redb's public interface for that. A page serves one
//! range of keys, so the end of the range that a bad block hides can be found by bisection.

use super::checksums::BadBlock;
use super::database::{Database, Direction};
use super::engine::OnDamage;
use crate::maps::record::verified;
use crate::maps::staged::RecordStore;
use crate::maps::Fault;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;

/// The bytes of records that are written at a time.
const BATCH: usize = 16 << 20;
/// The length of the keys with which the end of a damaged range is sought. Records have shorter ones.
const PROBE: usize = 512;

/// Adds records to a new database.
pub(super) struct Copier<'a> {
    target: &'a Database,
    replay_from: u64,
    batch: Vec<(Vec<u8>, Vec<u8>)>,
    bytes: usize,
    /// The failure of a write, which has stopped the scan.
    fault: Option<Fault>,
}

impl<'a> Copier<'a> {
    pub fn new(target: &'a Database, replay_from: u64) -> Self {
        Self { target, replay_from, batch: Vec::new(), bytes: 0, fault: None }
    }

    /// Copies all of `source`, and fails at a bad block. A damaged value stays damaged.
    pub fn copy(mut self, source: &Database) -> Result<(), Fault> {
        let all = (Unbounded, Unbounded);
        source.scan(all, Direction::Forward, |key, stored| self.add(key, stored))?;
        self.flush()
    }

    /// Copies every record of `source` whose key can be believed.
    pub fn salvage(mut self, source: &Database) -> Result<(), Fault> {
        // A database whose table cannot be found is beyond repair, and must not pass for empty.
        source.scan((Excluded(&[]), Excluded(&[])), Direction::Forward, |_, _| false)?;
        let mut start = Some(Vec::new());
        while let Some(mut from) = start.take() {
            source.file().reset(OnDamage::Blank);
            let first = from.clone();
            let range = (Included(&first[..]), Unbounded);
            let scanned = source.scan(range, Direction::Forward, |key, stored| {
                from = [key, &[0]].concat();
                self.add(key, stored)
            });
            if let Some(bad) = stopped_by_damage(source, scanned)? {
                start = first_key_beyond(source, bad, &from)?;
                let to = start.as_deref().map_or(Unbounded, Excluded);
                self.copy_intact(source, (Included(&from), to))?;
            }
            self.fault.take().map_or(Ok(()), Err)?;
        }
        self.flush()
    }

    /// Reads a damaged range from both ends, as far as redb gets. Only a record that passes its
    /// own checksum is sure to have the right key.
    fn copy_intact(
        &mut self,
        source: &Database,
        range: (Bound<&[u8]>, Bound<&[u8]>),
    ) -> Result<(), Fault> {
        for direction in [Direction::Backward, Direction::Forward] {
            source.file().reset(OnDamage::Believe);
            let scanned = source.scan(range, direction, |key, stored| {
                let is_good = range.contains(&key) && verified(key, stored).is_some();
                !is_good || self.add(key, stored)
            });
            stopped_by_damage(source, scanned)?;
        }
        Ok(())
    }

    /// Returns false if the scan should stop.
    fn add(&mut self, key: &[u8], stored: &[u8]) -> bool {
        self.batch.push((key.into(), stored.into()));
        self.bytes += key.len() + stored.len();
        if self.bytes >= BATCH {
            self.fault = self.flush().err();
        }
        self.fault.is_none()
    }

    fn flush(&mut self) -> Result<(), Fault> {
        self.fault.take().map_or(Ok(()), Err)?;
        let changes = self.batch.iter().map(|(key, stored)| (&key[..], Some(&stored[..])));
        self.target.write(changes.collect(), self.replay_from, 0)?;
        (self.batch, self.bytes) = (Vec::new(), 0);
        Ok(())
    }
}

/// The bad block that has made a scan fail. Any other failure is an error.
fn stopped_by_damage(
    source: &Database,
    scanned: Result<(), Fault>,
) -> Result<Option<BadBlock>, Fault> {
    match (scanned, source.file().bad_block()) {
        (Ok(()), _) => Ok(None),
        (Err(Fault::Damaged(_)), Some(bad)) => Ok(Some(bad)),
        (Err(fault), _) => Err(fault),
    }
}

/// A scan that starts at `from` runs into `bad`. Returns the first probe from which a scan does not.
fn first_key_beyond(
    source: &Database,
    bad: BadBlock,
    from: &[u8],
) -> Result<Option<Vec<u8>>, Fault> {
    let is_before_end = |key: &[u8]| -> Result<bool, Fault> {
        if key <= from {
            return Ok(true);
        }
        source.file().reset(OnDamage::Blank);
        let scanned = source.scan((Included(key), Unbounded), Direction::Forward, |_, _| false);
        Ok(stopped_by_damage(source, scanned)? == Some(bad))
    };
    // The greatest probe in the damaged range is built bit by bit, until its rest is all ones.
    let mut last = vec![0; PROBE];
    for at in 0..PROBE {
        last[at..].fill(u8::MAX);
        if is_before_end(&last)? {
            break;
        }
        last[at..].fill(0);
        for bit in (0..8).rev().map(|shift| 1 << shift) {
            last[at] |= bit;
            if !is_before_end(&last)? {
                last[at] ^= bit;
            }
        }
    }
    let Some(end) = last.iter().rposition(|&byte| byte < u8::MAX) else { return Ok(None) };
    last[end] += 1;
    last[end + 1..].fill(0);
    Ok(Some(last))
}
