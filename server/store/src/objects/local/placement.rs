//! Where an object's table and bytes are in its host file.

use super::format1;
use super::host::HostFile;
use super::table::{Table, TABLE};
use kinfs_proto::limits::OBJECT_SIZE;
use std::io;

/// Where the table and the bytes are in the host file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Placement {
    TableFirst,
    /// An object of format 1 gets its table behind its bytes, so that those need not move.
    TableLast,
    /// An object of format 1 that has not been changed, whose table is only in memory.
    Format1,
}

impl Placement {
    pub fn table(self) -> u64 {
        match self {
            Self::TableFirst => 0,
            Self::TableLast | Self::Format1 => format1::HEAD + OBJECT_SIZE,
        }
    }

    pub fn bytes(self) -> u64 {
        match self {
            Self::TableFirst => TABLE,
            Self::TableLast | Self::Format1 => format1::HEAD,
        }
    }
}

/// Reads the table of an object, wherever it is.
pub fn find_table(file: &HostFile, salt: u32) -> io::Result<(Table, Placement)> {
    let first = Table::read(file, Placement::TableFirst.table(), salt)?;
    // In an object of format 1, what follows the head is the file's own bytes, which may be anything.
    if first.is_good_before(format1::HEAD) {
        return Ok((first, Placement::TableFirst));
    }
    let last = Table::read(file, Placement::TableLast.table(), salt)?;
    if last.is_intact() {
        return Ok((last, Placement::TableLast));
    }
    Ok(match format1::table(file, salt)? {
        Some(table) => (table, Placement::Format1),
        None if last.is_good_before(TABLE) => (last, Placement::TableLast),
        None => (first, Placement::TableFirst),
    })
}
