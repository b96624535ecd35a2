//! Reading what format 1 has stored. Its objects stay as they are until they are changed.
//!
//! ```text
//! 0      the last change: its checksum, a bound on the length, its blocks and their new sums
//! 4096   a sum for each block
//! 8192   the bytes
//! ```

use super::host::HostFile;
use super::table::{Table, BLOCKS};
use super::version::{checksum, Entry, Kind, Stage, Version, BLOCK, ZEROS};
use kinfs_proto::{limits::OBJECT_SIZE, Ino};
use rangemap::RangeSet;
use std::{io, ops::Range, os::unix::fs::MetadataExt};

/// Where an object's bytes start.
pub const HEAD: u64 = 2 * BLOCK;

/// Places in the head, counted in words of four bytes.
const CHECK: usize = 0;
const LEN: usize = 1;
const FIRST: usize = 2;
const COUNT: usize = 3;
const NEW: usize = 4;
const SUMS: usize = BLOCK as usize / 4;

/// The runs of objects that an old manifest lists. More would not fit a symlink on XFS.
const MAX_RUNS: usize = 40;

fn word(head: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(head.as_chunks().0[at])
}

fn set_word(head: &mut [u8], at: usize, word: u32) {
    head.as_chunks_mut().0[at] = word.to_le_bytes();
}

fn sum(salt: u32, block: usize, bytes: &[u8]) -> u32 {
    checksum(bytes) ^ salt.wrapping_add(block as u32)
}

/// The checksum of a last change of `count` blocks.
fn check(head: &[u8], count: usize, salt: u32) -> u32 {
    crc32fast::hash(&head[4..4 * (NEW + count)]) ^ salt
}

/// The blocks that may have a new sum.
fn last_change(head: &[u8], salt: u32) -> Range<usize> {
    let (first, count) = (word(head, FIRST) as usize, word(head, COUNT) as usize);
    match count <= BLOCKS / 2 && word(head, CHECK) == check(head, count, salt) {
        true => first..first + count,
        false => 0..0,
    }
}

/// Whether anything is left of an object's head.
pub fn has_head(file: &HostFile) -> io::Result<bool> {
    let mut head = vec![0; HEAD as usize];
    file.read(0, &mut head)?;
    Ok(head.iter().any(|&byte| byte != 0))
}

/// An object's head and its bytes.
pub fn read_whole(file: &HostFile) -> io::Result<Vec<u8>> {
    let len = file.metadata()?.len().saturating_sub(HEAD).min(OBJECT_SIZE);
    let mut all = vec![0; (HEAD + len) as usize];
    file.read(0, &mut all).map(|_| all)
}

/// Gives each block of the object that has `all` the sum of its bytes, unless it has been written off,
/// and makes that stable. Returns the blocks that matched no sum.
pub fn recompute_sums(file: &HostFile, mut all: Vec<u8>, salt: u32) -> io::Result<Vec<usize>> {
    let (head, bytes) = all.split_at_mut(HEAD as usize);
    let (last_change, mut blocks) = (last_change(head, salt), bytes.chunks(BLOCK as usize));
    let (mut changed, mut mismatched) = (false, Vec::new());
    for block in 0..BLOCKS {
        let (old, actual) =
            (word(head, SUMS + block), sum(salt, block, blocks.next().unwrap_or_default()));
        let new = match last_change.contains(&block) {
            true => word(head, NEW + block - last_change.start),
            false => old,
        };
        if old != !sum(salt, block, &[]) && [old, new] != [actual; 2] {
            mismatched.extend((old != actual && new != actual).then_some(block));
            set_word(head, SUMS + block, actual);
            changed = true;
        }
    }
    if changed {
        head[..BLOCK as usize].fill(0);
        set_word(head, LEN, bytes.len() as u32);
        set_word(head, CHECK, check(head, 0, salt));
        file.write(0, head)?;
        file.sync()?;
    }
    Ok(mismatched)
}

/// Converts an object's head to a table. Returns `None` if the object has no head.
pub fn table(file: &HostFile, salt: u32) -> io::Result<Option<Table>> {
    let mut head = vec![0; HEAD as usize];
    file.read(0, &mut head)?;
    if head[BLOCK as usize..] == ZEROS {
        return Ok(None);
    }
    let word = |at| word(&head, at);
    let last_change = last_change(&head, salt);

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
        let new =
            last_change.contains(&block).then(|| version(word(NEW + block - last_change.start)));
        let pending = new.filter(|&new| new != stable).map(|new| (new, Stage::Found));
        let written_off = word(SUMS + block) == !sum(salt, block, &[]);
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

/// What a file's old manifest says. It is a symlink to a text such as
/// `open:1f3a:0-ff,200-200:CHECKSUM`.
pub struct OldManifest {
    /// The boot of the host in which the file was being changed, unless all of it is stable.
    pub open: Option<u64>,
    /// Whether a sync has failed, so that writes may have been lost.
    pub failed: bool,
    /// The first 40 runs of the file's objects.
    pub objects: RangeSet<u64>,
}

impl OldManifest {
    /// Returns `None` if the text is damaged.
    pub fn decode(ino: Ino, text: &str) -> Option<Self> {
        let number = |text| u64::from_str_radix(text, 16).ok();
        let (text, check) = text.rsplit_once(':')?;
        let [state, boot, runs] = text.split(':').collect::<Vec<_>>()[..] else { return None };
        let runs = runs.split_terminator(',').map(|run| {
            let (first, last) = run.split_once('-')?;
            Some(number(first)?..number(last)?.checked_add(1)?).filter(|run| !run.is_empty())
        });
        let open = (state != "closed").then_some(number(boot)?);
        let old_manifest =
            Self { open, failed: state == "failed", objects: runs.collect::<Option<_>>()? };
        (number(check)? == u64::from(Self::checksum(ino, text))).then_some(old_manifest)
    }

    pub fn encode(&self, ino: Ino) -> String {
        let state = match self.open {
            Some(_) if self.failed => "failed",
            Some(_) => "open",
            None => "closed",
        };
        let runs = self.objects.iter().take(MAX_RUNS);
        let runs = Vec::from_iter(runs.map(|run| format!("{:x}-{:x}", run.start, run.end - 1)));
        let text = format!("{state}:{:x}:{}", self.open.unwrap_or(0), runs.join(","));
        format!("{text}:{:x}", Self::checksum(ino, &text))
    }

    fn checksum(ino: Ino, text: &str) -> u32 {
        crc32fast::hash(&[&ino.0.to_le_bytes(), text.as_bytes()].concat())
    }
}
