//! Reading what format 1 has stored. Its objects stay as they are until they are changed.
//!
//! ```text
//! 0      the last change: its checksum, a bound on the length, its blocks and their new sums
//! 4096   a sum for each block
//! 8192   the bytes
//! ```

use super::host::HostFile;
use super::table::{checksum, Entry, Kind, Stage, Table, Version, BLOCK, BLOCKS, ZEROS};
use kinfs_proto::{limits::OBJECT_SIZE, Ino};
use rangemap::RangeSet;
use std::{io, os::unix::fs::MetadataExt};

/// Where an object's bytes start.
pub const HEAD: u64 = 2 * BLOCK;

/// Places in the head, counted in words of four bytes.
const CHECK: usize = 0;
const FIRST: usize = 2;
const COUNT: usize = 3;
const NEW: usize = 4;
const SUMS: usize = BLOCK as usize / 4;

/// The table that says what an object's head says. `None` if it has no head.
pub fn table(file: &HostFile, salt: u32) -> io::Result<Option<Table>> {
    let mut head = vec![0; HEAD as usize];
    file.read(0, &mut head)?;
    if head[BLOCK as usize..] == ZEROS {
        return Ok(None);
    }
    let word = |at: usize| u32::from_le_bytes(head.as_chunks().0[at]);
    let (first, count) = (word(FIRST) as usize, word(COUNT) as usize);
    let intact =
        count <= BLOCKS / 2 && word(CHECK) == crc32fast::hash(&head[4..4 * (NEW + count)]) ^ salt;
    let last_change = if intact { first..first + count } else { 0..0 };

    let metadata = file.metadata()?;
    let end = metadata.len().saturating_sub(HEAD).min(OBJECT_SIZE);
    let data = host_data(file)?;
    let mut table = Table::filled(salt, Entry::new(Version::hole()));
    for block in 0..BLOCKS {
        let start = block as u64 * BLOCK;
        let version = |word: u32| {
            let sum = word ^ salt.wrapping_add(block as u32);
            let len = if start < end { (end - start).min(BLOCK) } else { BLOCK };
            match sum != checksum(&[]) || (start < end && data.contains(&(HEAD + start))) {
                true => Version { kind: Kind::Data, len: len as u16, sum },
                false => Version::hole(),
            }
        };
        let stable = version(word(SUMS + block));
        let new = last_change.contains(&block).then(|| version(word(NEW + block - first)));
        let pending = new.filter(|&new| new != stable).map(|new| (new, Stage::Found));
        let written_off = word(SUMS + block) == !(checksum(&[]) ^ salt.wrapping_add(block as u32));
        *table.entry_mut(block) = Entry { stable, pending, written_off };
    }

    // Only the host knows of space that was set aside, and it says how much but not where.
    let set_aside = (metadata.blocks() * 512).saturating_sub(HEAD + table.allocated()) / BLOCK;
    let is_hole = |&block: &usize| table.entries()[block].current().kind == Kind::Hole;
    let holes = (0..end.div_ceil(BLOCK) as usize).rev().filter(is_hole);
    for block in Vec::from_iter(holes.take(set_aside as usize)) {
        table.entry_mut(block).stable = Version::of(&[]);
    }
    Ok(Some(table))
}

fn host_data(file: &HostFile) -> io::Result<RangeSet<u64>> {
    let (mut data, mut offset) = (RangeSet::new(), HEAD);
    while let Some(run) = file.next_data(offset)?.filter(|run| !run.is_empty()) {
        offset = run.end;
        data.insert(run);
    }
    Ok(data)
}

/// What a file's seal says. It is a symlink to a text such as `open:1f3a:0-ff,200-200:CHECKSUM`.
pub struct Seal {
    /// Whether a sync has failed, so that writes may have been lost.
    pub failed: bool,
    /// The first 40 runs of its objects.
    pub objects: RangeSet<u64>,
}

impl Seal {
    /// `None` if it is damaged.
    pub fn decode(ino: Ino, text: &str) -> Option<Self> {
        let number = |text| u64::from_str_radix(text, 16).ok();
        let (text, check) = text.rsplit_once(':')?;
        let checksum = crc32fast::hash(&[&ino.0.to_le_bytes(), text.as_bytes()].concat());
        let [state, _boot, runs] = text.split(':').collect::<Vec<_>>()[..] else { return None };
        let runs = runs.split_terminator(',').map(|run| {
            let (first, last) = run.split_once('-')?;
            Some(number(first)?..number(last)?.checked_add(1)?).filter(|run| !run.is_empty())
        });
        let seal = Self { failed: state == "failed", objects: runs.collect::<Option<_>>()? };
        (number(check)? == u64::from(checksum)).then_some(seal)
    }
}
