//! The journal: a sequence of objects without a gap. A write is atomic, so no record is ever torn.

use super::Home;
use crate::maps::staged::{buffer::HEAD, Log, SEGMENTS};
use crate::maps::Fault;
use crate::pools::{read_whole, run_all};
use kinfs_rados::WhenFull;
use std::ops::Range;

const KIND: &str = "journal";
/// The bytes in a segment, unless it has a single record.
const SEGMENT: usize = 4 << 20;

pub struct Journal {
    home: Home,
    /// The one that is being filled, and how far it is.
    pub segment: u64,
    used: usize,
}

impl Journal {
    /// The payloads from the segment `first` on, joined, and a journal that goes on after them.
    pub fn replay(home: Home, first: u64) -> Result<(Self, Vec<u8>), Fault> {
        // A crash may have come between a checkpoint and this.
        trim(&home, first.saturating_sub(SEGMENTS as u64 + 1)..first)?;
        let (mut segment, mut payloads) = (first, Vec::new());
        let read = |segment| read_whole(home.pool(), &home.object(KIND, segment));
        while let Some(bytes) = read(segment).map_err(|error| home.fault(error))? {
            payloads.extend(bytes);
            segment += 1;
        }
        Ok((Self { home, segment, used: 0 }, payloads))
    }
}

/// Removes `segments`, which have been written back.
pub fn trim(home: &Home, segments: Range<u64>) -> Result<(), Fault> {
    let removal = |segment| (home.object(KIND, segment), home.pool().change().remove());
    run_all(segments.map(removal)).map_err(|error| home.fault(error))
}

impl Log for Journal {
    fn largest_record(&self) -> usize {
        SEGMENT
    }

    fn has_room(&self, record: &[u8]) -> bool {
        self.used == 0 || self.used + record.len() <= SEGMENT
    }

    fn append(&mut self, record: &mut [u8]) -> Result<(), Fault> {
        let (home, payload) = (&self.home, &record[HEAD..]);
        let write = home.pool().change().write(self.used as u64, payload);
        // Or nothing could be removed from a full pool.
        write
            .run(&home.object(KIND, self.segment), WhenFull::Proceed)
            .map_err(|error| home.fault(error))?;
        self.used += payload.len();
        Ok(())
    }

    fn turn(&mut self) -> u64 {
        (self.segment, self.used) = (self.segment + 1, 0);
        self.segment
    }
}
