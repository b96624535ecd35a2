//! The journal: a sequence of objects without a gap. A write is atomic, so no record is ever torn.
//!
//! A record that is longer than a segment has one to itself. All but its start goes into further
//! objects, its *parts*, and the start is written last. So it too takes effect whole or not at all.

use super::{head, reread, Home};
use crate::maps::staged::buffer::{is_whole, HEAD};
use crate::maps::staged::{Log, SEGMENTS};
use crate::maps::Fault;
use crate::pools::{missing, read_whole, required, run_all, unless_absent};
use kinfs_rados::WhenFull;
use std::{io, ops::Range};

pub const KIND: &str = "journal";
/// The bytes in one object, and so in one write.
const SEGMENT: usize = 4 << 20;
/// In a segment's map: its bytes, with those of its parts. One of format 1 lacks this.
const LENGTH: &str = "length";

pub struct Journal {
    home: Home,
    /// The one that is being filled, and how far it is.
    pub segment: u64,
    used: usize,
}

impl Journal {
    /// The payloads of the segments that must be there and of any that follow, joined, and a journal
    /// that goes on after them.
    pub fn replay(home: Home, expected: Range<u64>) -> io::Result<(Self, Vec<u8>)> {
        let (mut segment, mut payloads) = (expected.start, Vec::new());
        let sound = |bytes: &Option<Vec<u8>>| bytes.as_deref().is_none_or(is_whole);
        while let Some(bytes) = reread(|| read(&home, segment), sound)? {
            payloads.extend(bytes);
            segment += 1;
        }
        // Format 1 does not say which segments there are, but a gap shows.
        let mut is_gap = segment < expected.end;
        for later in (segment + 1..).take(SEGMENTS) {
            is_gap |= exists(&home, &home.object(KIND, later))?;
        }
        if is_gap {
            return Err(missing(&home.object(KIND, segment)));
        }
        // A crash may have come after a checkpoint, or amid the parts of a record.
        trim(&home, expected.start.saturating_sub(SEGMENTS as u64 + 1)..expected.start)?;
        remove_parts(&home, segment)?;
        Ok((Self { home, segment, used: 0 }, payloads))
    }

    /// Each write proceeds in a full pool, or nothing could be removed from that.
    fn write(&self, payload: &[u8]) -> io::Result<()> {
        let (home, name) = (&self.home, self.home.object(KIND, self.segment));
        let (start, rest) = payload.split_at(payload.len().min(SEGMENT));
        for (number, bytes) in (1..).zip(rest.chunks(SEGMENT)) {
            let name = part(home, self.segment, number);
            home.pool().change().replace(bytes).run(&name, WhenFull::Proceed)?;
        }
        let change = match self.used {
            0 => home.pool().change(),
            _ => home.pool().change().if_exists(),
        };
        let length = ((self.used + payload.len()) as u64).to_le_bytes();
        let change = change.write(self.used as u64, start).set(&[(LENGTH, length)]);
        required(&name, change.run(&name, WhenFull::Proceed))?;
        match self.used {
            0 => head::set_last_segment(home, self.segment),
            _ => Ok(()),
        }
    }
}

/// The name of a part. They count from 1.
fn part(home: &Home, segment: u64, number: u64) -> String {
    format!("{}.{number:x}", home.object(KIND, segment))
}

fn exists(home: &Home, name: &str) -> io::Result<bool> {
    Ok(unless_absent(home.pool().size(name))?.is_some())
}

/// The payloads in `segment`, if that exists.
fn read(home: &Home, segment: u64) -> io::Result<Option<Vec<u8>>> {
    let name = home.object(KIND, segment);
    let Some(mut bytes) = read_whole(home.pool(), &name)? else { return Ok(None) };
    let pairs = required(&name, home.pool().get(&name, &[LENGTH]))?;
    let Some(&length) = pairs.first().and_then(|(_, value)| value.first_chunk()) else {
        return Ok(Some(bytes));
    };
    let length = u64::from_le_bytes(length);
    for number in 1..length.div_ceil(SEGMENT as u64) {
        let name = part(home, segment, number);
        bytes.extend(read_whole(home.pool(), &name)?.ok_or_else(|| missing(&name))?);
    }
    if bytes.len() as u64 != length {
        let found = bytes.len();
        let text =
            format!("{name} has {found} bytes of {length}; put it back, or restore a backup");
        return Err(io::Error::other(text));
    }
    Ok(Some(bytes))
}

/// The last goes first, so that a crash leaves no gap among them.
fn remove_parts(home: &Home, segment: u64) -> io::Result<()> {
    let mut count = 0;
    while exists(home, &part(home, segment, count + 1))? {
        count += 1;
    }
    for number in (1..=count).rev() {
        home.pool().change().remove().run(&part(home, segment, number), WhenFull::Proceed)?;
    }
    Ok(())
}

/// Removes `segments`, which have been written back.
pub fn trim(home: &Home, segments: Range<u64>) -> io::Result<()> {
    segments.clone().try_for_each(|segment| remove_parts(home, segment))?;
    run_all(segments.map(|segment| (home.object(KIND, segment), home.pool().change().remove())))
}

impl Log for Journal {
    fn largest_record(&self) -> usize {
        SEGMENT
    }

    fn has_room(&self, record: &[u8]) -> bool {
        self.used == 0 || self.used + record.len() <= SEGMENT
    }

    fn append(&mut self, record: &mut [u8]) -> Result<(), Fault> {
        let payload = &record[HEAD..];
        self.write(payload).map_err(|error| self.home.fault(error))?;
        self.used += payload.len();
        Ok(())
    }

    fn next_segment(&mut self) -> u64 {
        (self.segment, self.used) = (self.segment + 1, 0);
        self.segment
    }
}
