//! The journal: a sequence of objects without a gap. A write is atomic, so no record is ever torn.
//!
//! A record that is longer than a segment has one to itself. All but its start goes into further
//! objects, its *parts*, and the start is written last. So it too takes effect whole or not at all.

use super::{head, reread, RankObjects};
use crate::maps::staged::buffer::{is_whole, HEAD};
use crate::maps::staged::{JournalStore, SEGMENTS};
use crate::maps::Fault;
use crate::pools::{missing, read_whole, required, run_all, unless_absent};
use kinfs_rados::WhenFull;
use std::{io, ops::Range};

pub const KIND: &str = "journal";
/// The bytes in one object, and so in one write.
const SEGMENT: usize = 4 << 20;
/// The key in a segment's map for its length, including its parts. Format 1 lacks it.
const LENGTH: &str = "length";

pub struct Journal {
    rank: RankObjects,
    /// The segment that is being filled, and how far it is.
    pub segment: u64,
    used: usize,
}

impl Journal {
    /// The payloads of the segments that must be there and of any that follow, joined, and a journal
    /// that goes on after them.
    pub fn replay(rank: RankObjects, expected: Range<u64>) -> io::Result<(Self, Vec<u8>)> {
        let (mut segment, mut payloads) = (expected.start, Vec::new());
        let is_good = |bytes: &Option<Vec<u8>>| bytes.as_deref().is_none_or(is_whole);
        while let Some(bytes) = reread(|| read(&rank, segment), is_good)? {
            payloads.extend(bytes);
            segment += 1;
        }
        // Format 1 does not say which segments there are, but a gap shows.
        let mut is_gap = segment < expected.end;
        for later in (segment + 1..).take(SEGMENTS) {
            is_gap |= exists(&rank, &rank.object(KIND, later))?;
        }
        if is_gap {
            return Err(missing(&rank.object(KIND, segment)));
        }
        // A crash may have come after a checkpoint, or amid the parts of a record.
        trim(&rank, expected.start.saturating_sub(SEGMENTS as u64 + 1)..expected.start)?;
        remove_parts(&rank, segment)?;
        Ok((Self { rank, segment, used: 0 }, payloads))
    }

    /// Each write proceeds in a full pool, or nothing could be removed from that.
    fn write(&self, payload: &[u8]) -> io::Result<()> {
        let (rank, name) = (&self.rank, self.rank.object(KIND, self.segment));
        let (start, rest) = payload.split_at(payload.len().min(SEGMENT));
        for (number, bytes) in (1..).zip(rest.chunks(SEGMENT)) {
            let name = part(rank, self.segment, number);
            rank.pool().change().replace(bytes).run(&name, WhenFull::Proceed)?;
        }
        let change = match self.used {
            0 => rank.pool().change(),
            _ => rank.pool().change().if_exists(),
        };
        let length = ((self.used + payload.len()) as u64).to_le_bytes();
        let change = change.write(self.used as u64, start).set(&[(LENGTH, length)]);
        required(&name, change.run(&name, WhenFull::Proceed))?;
        match self.used {
            0 => head::set_last_segment(rank, self.segment),
            _ => Ok(()),
        }
    }
}

/// The name of a part. They count from 1.
fn part(rank: &RankObjects, segment: u64, number: u64) -> String {
    format!("{}.{number:x}", rank.object(KIND, segment))
}

fn exists(rank: &RankObjects, name: &str) -> io::Result<bool> {
    Ok(unless_absent(rank.pool().size(name))?.is_some())
}

/// The payloads in `segment`, if that exists.
fn read(rank: &RankObjects, segment: u64) -> io::Result<Option<Vec<u8>>> {
    let name = rank.object(KIND, segment);
    let Some(mut bytes) = read_whole(rank.pool(), &name)? else { return Ok(None) };
    let pairs = required(&name, rank.pool().get(&name, &[LENGTH]))?;
    let Some(&length) = pairs.first().and_then(|(_, value)| value.first_chunk()) else {
        return Ok(Some(bytes));
    };
    let length = u64::from_le_bytes(length);
    for number in 1..length.div_ceil(SEGMENT as u64) {
        let name = part(rank, segment, number);
        bytes.extend(read_whole(rank.pool(), &name)?.ok_or_else(|| missing(&name))?);
    }
    if bytes.len() as u64 != length {
        let found = bytes.len();
        let text =
            format!("{name} has {found} bytes of {length}; put it back, or restore a backup");
        return Err(io::Error::other(text));
    }
    Ok(Some(bytes))
}

/// The last part goes first, so that a crash leaves no gap among the parts.
fn remove_parts(rank: &RankObjects, segment: u64) -> io::Result<()> {
    let mut count = 0;
    while exists(rank, &part(rank, segment, count + 1))? {
        count += 1;
    }
    for number in (1..=count).rev() {
        rank.pool().change().remove().run(&part(rank, segment, number), WhenFull::Proceed)?;
    }
    Ok(())
}

/// Removes `segments`, which have been written back.
pub fn trim(rank: &RankObjects, segments: Range<u64>) -> io::Result<()> {
    segments.clone().try_for_each(|segment| remove_parts(rank, segment))?;
    run_all(segments.map(|segment| (rank.object(KIND, segment), rank.pool().change().remove())))
}

impl JournalStore for Journal {
    fn largest_record(&self) -> usize {
        SEGMENT
    }

    fn has_room(&self, record: &[u8]) -> bool {
        self.used == 0 || self.used + record.len() <= SEGMENT
    }

    fn append(&mut self, record: &mut [u8]) -> Result<(), Fault> {
        let payload = &record[HEAD..];
        self.write(payload).map_err(|error| self.rank.fault(error))?;
        self.used += payload.len();
        Ok(())
    }

    fn next_segment(&mut self) -> u64 {
        (self.segment, self.used) = (self.segment + 1, 0);
        self.segment
    }
}
