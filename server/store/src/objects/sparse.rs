//! Holes in the host's files.

use rustix::fs::{fallocate, seek, FallocateFlags, SeekFrom};
use rustix::io::Errno;
use std::{fs::File, io, ops::Range};

pub fn allocate(file: &File, range: &Range<u64>) -> io::Result<()> {
    Ok(fallocate(file, FallocateFlags::empty(), range.start, range.end - range.start)?)
}

pub fn punch(file: &File, range: &Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(fallocate(file, flags, range.start, range.end - range.start)?)
}

/// Makes `range` read as zeros, and shortens the file if that is its end.
pub fn clear(file: &File, range: &Range<u64>) -> io::Result<()> {
    match file.metadata()?.len() {
        len if range.end < len => punch(file, range),
        len if range.start < len => file.set_len(range.start),
        _ => Ok(()),
    }
}

/// The first data at or after `offset`.
pub fn next_data(file: &File, offset: u64) -> io::Result<Option<u64>> {
    match seek(file, SeekFrom::Data(offset)) {
        Err(Errno::NXIO) => Ok(None),
        found => Ok(Some(found?)),
    }
}

/// The first hole at or after `offset`. All that lies beyond the end is one.
pub fn next_hole(file: &File, offset: u64) -> io::Result<u64> {
    match seek(file, SeekFrom::Hole(offset)) {
        Err(Errno::NXIO) => Ok(offset),
        found => Ok(found?),
    }
}

/// The parts of `range` that have no data. Space may have been set aside for them.
pub fn holes(file: &File, range: &Range<u64>) -> io::Result<Vec<Range<u64>>> {
    let mut holes = Vec::new();
    let mut start = next_hole(file, range.start)?;
    while start < range.end {
        let end = next_data(file, start)?.map_or(range.end, |data| data.min(range.end));
        holes.push(start..end);
        start = next_hole(file, end)?.max(start + 1);
    }
    Ok(holes)
}
