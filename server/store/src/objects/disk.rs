//! What all the files of a store share, and the room that they have.

use super::layout::{allocated, Layout};
use super::object::HEAD;
use super::quota::{Quota, Reservation};
use super::seal::Boot;
use super::{sparse, ObjectError, Result, Space};
use rustix::fs::fstatvfs;
use std::{fs::File, io, ops::Range};

/// What contents leave free on the host: for fences and seals, and for metadata on the same disk.
const FLOOR: u64 = 2 << 20;

pub struct Disk {
    pub layout: Layout,
    pub root: File,
    pub quota: Option<Quota>,
    /// The unit in which the host allocates.
    pub block: u64,
    pub boot: Boot,
}

impl Disk {
    /// The room in the host's file system.
    pub fn host_space(&self) -> io::Result<Space> {
        let host = fstatvfs(&self.root)?;
        let bytes = |blocks: u64| blocks.saturating_mul(host.f_frsize);
        Ok(Space { total: bytes(host.f_blocks), free: bytes(host.f_bavail).saturating_sub(FLOOR) })
    }

    /// Makes sure that filling `range` of an object stays above the floor, and within any cap.
    pub fn make_room(&self, file: &File, range: Range<u64>) -> Result<Option<Reservation<'_>>> {
        let reserve = |bytes| match &self.quota {
            Some(quota) => quota.reserve(bytes).map(Some),
            None => Some(None),
        };
        let range = HEAD + range.start..HEAD + range.end;
        let blocks = range.start / self.block * self.block..range.end.next_multiple_of(self.block);
        let (most, free) = (blocks.end - blocks.start, self.host_space()?.free);
        if let Some(room) = reserve(most).filter(|_| most <= free) {
            return Ok(room);
        }
        // Near the end it matters whether the range has its space already. Space that was set aside
        // looks like a hole, so the only way to know is to ask the host for it and see what that took.
        let before = file.metadata()?;
        let holes = sparse::holes(file, &blocks)?;
        if holes.is_empty() {
            return Ok(None);
        }
        let filled = sparse::allocate(file, &range);
        let grown = allocated(&file.metadata()?).saturating_sub(allocated(&before));
        if let (Ok(()), Some(room)) = (&filled, reserve(grown).filter(|_| grown <= free)) {
            return Ok(room);
        }
        holes.iter().try_for_each(|hole| sparse::punch(file, hole))?;
        file.set_len(before.len())?;
        filled?;
        Err(ObjectError::NoSpace)
    }
}
