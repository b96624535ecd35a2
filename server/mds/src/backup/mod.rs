//! What a backup and a restore need to know of the records.
//!
//! A backup has every record, and so is what a restart would find. A restore then does what would
//! happen if no client ever came back.

mod whole;

pub use whole::FullSnapshot;

use crate::records::{
    check_features, check_format, from_value, to_value, Inode, Stored, Superblock, Table,
};
use crate::store::Damage;
use kinfs_proto::{Ino, Kind};
use kinfs_store::maps::{Fault, Maps, OnMiss, Record, Unavailable};

/// What a record says that matters to a backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Summary {
    /// The record says nothing that matters.
    None,
    /// The record is the superblock.
    Totals(Totals),
    /// The record is an inode, whose bytes may be on the I/O server.
    Inode(Option<Contents>),
}

/// What the superblock counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    /// The inodes that there are.
    pub inodes: u64,
    /// A number above those of all inodes.
    pub next_ino: Ino,
    /// What the I/O server reserves for inline files.
    pub inline_bytes: u64,
}

/// A file whose bytes are on the I/O server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Contents {
    /// The file.
    pub ino: Ino,
    /// Only the bytes before this offset matter.
    pub size: u64,
    /// About how many of the file's bytes are not in holes.
    pub bytes: u64,
    /// Whether the file has no writer and no job, so that the I/O server has nothing beyond `size`.
    pub settled: bool,
}

fn parse<'a, T: Stored<'a>>(value: Option<&'a [u8]>) -> Result<T, Fault> {
    let malformed = || Fault::Damaged("a record is malformed or missing".into());
    value.and_then(|value| from_value(value).ok()).ok_or_else(malformed)
}

fn contents(inode: &Inode) -> Option<Contents> {
    // A file with no name ends with the last mount that has it open.
    let stored = inode.attrs.kind == Kind::File && !inode.attrs.inline && !inode.is_removed();
    let size = inode.cut.map_or(u64::MAX, |cut| cut.size).min(inode.attrs.size);
    let (bytes, settled) =
        (size.min(inode.attrs.allocated), inode.writer.is_none() && !inode.has_job());
    stored.then(|| Contents { ino: inode.ino(), size, bytes, settled })
}

/// Summarizes `record`. It fails on the record of a newer format, which comes before all others.
pub fn summarize(record: &Record) -> Result<Summary, Fault> {
    let is = |table: Table| record.key().first() == Some(&(table as u8));
    if is(Table::Format) {
        check_format(parse(record.value())?)?;
    } else if is(Table::Superblock) {
        let Superblock { inodes, next_ino, inline_bytes, required_features, .. } =
            parse(record.value())?;
        check_features(required_features)?;
        return Ok(Summary::Totals(Totals { inodes, next_ino, inline_bytes }));
    } else if is(Table::Inodes) {
        return Ok(Summary::Inode(contents(&parse(record.value())?)));
    }
    Ok(Summary::None)
}

/// What is wrong with `record`, if it has failed its checksum.
pub fn damage(record: &Record) -> Option<Damage> {
    record.is_damaged().then(|| Damage::of_record(record.key()))
}

fn load(maps: &mut Maps, ino: Ino) -> Result<Option<Inode>, Fault> {
    let record = maps.get(Table::Inodes.key([ino.0]).bytes(), OnMiss::Stall);
    record.map_err(Unavailable::into_fault)?.value().map(|value| parse(Some(value))).transpose()
}

/// What `maps` expect the I/O server to have of `ino`.
pub fn expected(maps: &mut Maps, ino: Ino) -> Result<Option<Contents>, Fault> {
    Ok(load(maps, ino)?.as_ref().and_then(contents))
}

/// Records what the contents of `ino` take up in the store that they have been restored to.
pub fn set_allocated(maps: &mut Maps, ino: Ino, allocated: u64) -> Result<(), Fault> {
    if let Some(mut inode) = load(maps, ino)?.filter(|inode| inode.attrs.allocated != allocated) {
        inode.attrs.allocated = allocated;
        maps.set(Table::Inodes.key([ino.0]).bytes(), Some(&to_value(&inode)));
    }
    Ok(())
}
