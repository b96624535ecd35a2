//! One object's host file: its bytes, behind a checksum for each block.
//!
//! ```text
//! 0      the last change: its checksum, a bound on the length, its blocks and their new sums
//! 4096   the table: a sum for each block
//! 8192   the bytes
//! ```
//! A change records its new sums, then changes the bytes, then the table. A block is good if it
//! has either sum, so a process may die between any two steps. A loss of power keeps no order:
//! that is what `seal` is for.

use super::extent::Index;
use super::{sparse, ObjectError, Result};
use kinfs_proto::{limits::OBJECT_SIZE, Ino};
use std::os::unix::fs::FileExt;
use std::{fs::File, io, ops::Range, sync::LazyLock};

/// The bytes under one checksum.
pub const BLOCK: u64 = 4096;
/// Where the bytes start.
pub const HEAD: u64 = 2 * BLOCK;
pub const BLOCKS: u64 = OBJECT_SIZE / BLOCK;
/// The most that one change covers, so that its record fits a page and is written whole.
const STEP: u64 = OBJECT_SIZE / 2;
/// Places in the head, counted in words of four bytes.
const CHECK: u64 = 0;
const LEN: u64 = 1;
const FIRST: u64 = 2;
const COUNT: u64 = 3;
const NEW: u64 = 4;
const TABLE: u64 = BLOCK / 4;

static ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];
static SUM_OF_ZEROS: LazyLock<u32> = LazyLock::new(|| crc32fast::hash(&ZEROS));

pub struct Object {
    pub file: File,
    ino: Ino,
    index: Index,
    /// In every sum, so that bytes are good only in their own place.
    salt: u32,
    head: Vec<u8>,
    /// The blocks of the last change, unless its record is not intact.
    last: Option<Range<u64>>,
}

impl Object {
    pub fn load(file: File, ino: Ino, index: Index) -> io::Result<Self> {
        let salt = crc32fast::hash([ino.0, index.0].map(u64::to_le_bytes).as_flattened());
        let mut object = Self { file, ino, index, salt, head: vec![0; HEAD as usize], last: None };
        read_fully(&object.file, 0, &mut object.head)?;
        let [first, count] = [FIRST, COUNT].map(|at| u64::from(object.word(at)));
        let intact = count <= STEP / BLOCK
            && first + count <= BLOCKS
            && object.word(CHECK) == object.check(count);
        object.last = intact.then_some(first..first + count);
        Ok(object)
    }

    /// Fills the start of `buffer`, and says how much. The rest is zeros.
    pub fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let skipped = (offset % BLOCK) as usize;
        if skipped > 0 || !buffer.len().is_multiple_of(BLOCK as usize) {
            let mut blocks = vec![0; (skipped + buffer.len()).next_multiple_of(BLOCK as usize)];
            let filled = self.read(offset - skipped as u64, &mut blocks)?;
            buffer.copy_from_slice(&blocks[skipped..][..buffer.len()]);
            return Ok(filled.saturating_sub(skipped).min(buffer.len()));
        }
        let filled = read_fully(&self.file, HEAD + offset, buffer)?;
        for (block, start) in (offset / BLOCK..).zip((0..buffer.len()).step_by(BLOCK as usize)) {
            let bytes = &buffer[start.min(filled)..filled.min(start + BLOCK as usize)];
            if !self.admits(block, self.sum(block, bytes)) {
                return Err(self.damage(block));
            }
        }
        Ok(filled)
    }

    /// Fails if it would keep part of a damaged block, which a new sum would make look good.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        steps(offset..offset + bytes.len() as u64).try_for_each(|step| {
            let part = &bytes[(step.start - offset) as usize..(step.end - offset) as usize];
            self.change(step, Some(part))
        })
    }

    /// A damaged block that keeps some of its bytes stays damaged.
    pub fn punch(&mut self, range: Range<u64>) -> Result<()> {
        steps(range).rev().try_for_each(|step| self.change(step, None))
    }

    fn change(&mut self, range: Range<u64>, new: Option<&[u8]>) -> Result<()> {
        self.finish_last()?;
        let len = if self.last.is_some() { self.word(LEN).into() } else { OBJECT_SIZE };
        let blocks = range.start / BLOCK..range.end.div_ceil(BLOCK);
        let (mut sums, mut scrap) = (Vec::new(), false);
        for block in blocks.clone() {
            let start = block * BLOCK;
            let part = range.start.max(start)..range.end.min(start + BLOCK);
            let within = |base: u64| (part.start - base) as usize..(part.end - base) as usize;
            let bytes = new.map(|new| &new[within(range.start)]);
            if part.end - part.start == BLOCK {
                sums.push(self.sum(block, bytes.unwrap_or_default()));
                continue;
            }
            let mut merged = self.block(block)?;
            if !self.admits(block, self.sum(block, &merged)) {
                match new {
                    // All that was ever written to it is replaced.
                    _ if part.start == start && part.end >= len => (merged, scrap) = (ZEROS, true),
                    Some(_) => return Err(self.damage(block)),
                    None => {
                        sums.push(self.word(TABLE + block));
                        continue;
                    }
                }
            }
            merged[within(start)].copy_from_slice(bytes.unwrap_or(&ZEROS[within(start)]));
            sums.push(self.sum(block, &merged));
        }

        let shrunk = if range.end >= len { len.min(range.start) } else { len };
        self.record(blocks.start, &sums, new.map_or(shrunk, |_| len.max(range.end)))?;
        if scrap {
            sparse::punch(&self.file, &(HEAD + range.end..HEAD + blocks.end * BLOCK))?;
        }
        match new {
            Some(new) => self.file.write_all_at(new, HEAD + range.start)?,
            None => sparse::clear(&self.file, &(HEAD + range.start..HEAD + range.end))?,
        }
        blocks.clone().zip(sums).for_each(|(block, sum)| self.set_word(TABLE + block, sum));
        Ok(self.store(TABLE + blocks.start..TABLE + blocks.end)?)
    }

    /// Brings the table up to date with as much as an interrupted change has done.
    fn finish_last(&mut self) -> io::Result<()> {
        for (block, at) in self.last.clone().unwrap_or_default().zip(NEW..) {
            let new = self.word(at);
            if new != self.word(TABLE + block)
                && self.block(block).is_ok_and(|bytes| self.sum(block, &bytes) == new)
            {
                self.set_word(TABLE + block, new);
                self.store(TABLE + block..TABLE + block + 1)?;
            }
        }
        Ok(())
    }

    /// Takes the bytes as they are, but for those known to be lost. [`Self::save`] stores that.
    pub fn adopt(&mut self) -> io::Result<()> {
        let len = self.file.metadata()?.len().saturating_sub(HEAD).min(OBJECT_SIZE);
        let mut bytes = vec![0; len as usize];
        read_fully(&self.file, HEAD, &mut bytes)?;
        let mut blocks = bytes.chunks(BLOCK as usize);
        for block in 0..BLOCKS {
            let sum = self.sum(block, blocks.next().unwrap_or_default());
            if !self.is_lost(block) {
                self.set_word(TABLE + block, sum);
            }
        }
        self.note(0, &[], len);
        Ok(())
    }

    /// Marks blocks as known to be damaged. They stay unreadable until they are overwritten.
    pub fn give_up(&mut self, blocks: &[u64]) -> io::Result<()> {
        self.finish_last()?;
        blocks.iter().for_each(|&block| self.set_word(TABLE + block, !self.sum(block, &[])));
        self.note(0, &[], if self.last.is_some() { self.word(LEN).into() } else { OBJECT_SIZE });
        self.save()
    }

    pub fn save(&self) -> io::Result<()> {
        self.file.write_all_at(&self.head, 0)
    }

    pub fn is_lost(&self, block: u64) -> bool {
        self.word(TABLE + block) == !self.sum(block, &[])
    }

    /// The first data at or after `offset`. What has been lost is no hole: copies would skip it.
    pub fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        let stored = sparse::next_data(&self.file, HEAD + offset)?.map(|data| data - HEAD);
        let expected = (offset.div_ceil(BLOCK)..BLOCKS).find(|&block| !self.is_zeros(block));
        let found = stored.into_iter().chain(expected.map(|block| block * BLOCK)).min();
        Ok(found.filter(|&data| data < OBJECT_SIZE))
    }

    /// The first hole at or after `offset`, or the object's end.
    pub fn next_hole(&self, mut offset: u64) -> io::Result<u64> {
        loop {
            offset = (sparse::next_hole(&self.file, HEAD + offset)? - HEAD).min(OBJECT_SIZE);
            let edge = offset < OBJECT_SIZE && offset.is_multiple_of(BLOCK);
            if !edge || self.is_zeros(offset / BLOCK) {
                return Ok(offset);
            }
            offset += BLOCK;
        }
    }

    fn is_zeros(&self, block: u64) -> bool {
        self.word(TABLE + block) == self.sum(block, &[])
    }

    fn damage(&self, block: u64) -> ObjectError {
        ObjectError::Damaged { ino: self.ino, offset: self.index.start() + block * BLOCK }
    }

    fn block(&self, block: u64) -> io::Result<[u8; BLOCK as usize]> {
        let mut bytes = ZEROS;
        read_fully(&self.file, HEAD + block * BLOCK, &mut bytes).map(|_| bytes)
    }

    /// The sum of a block that has `bytes`, and then zeros.
    fn sum(&self, block: u64, bytes: &[u8]) -> u32 {
        let plain = if bytes.is_empty() {
            *SUM_OF_ZEROS
        } else {
            let mut hasher = crc32fast::Hasher::new();
            hasher.update(bytes);
            hasher.update(&ZEROS[bytes.len()..]);
            hasher.finalize()
        };
        plain ^ self.salt.wrapping_add(block as u32)
    }

    fn admits(&self, block: u64, sum: u32) -> bool {
        let last = self.last.as_ref().filter(|last| last.contains(&block));
        sum == self.word(TABLE + block)
            || last.is_some_and(|last| sum == self.word(NEW + block - last.start))
    }

    fn record(&mut self, first: u64, sums: &[u32], len: u64) -> io::Result<()> {
        self.note(first, sums, len);
        self.store(CHECK..NEW + sums.len() as u64)
    }

    fn note(&mut self, first: u64, sums: &[u32], len: u64) {
        let count = sums.len() as u64;
        for (at, word) in [(LEN, len), (FIRST, first), (COUNT, count)] {
            self.set_word(at, word as u32);
        }
        (NEW..).zip(sums).for_each(|(at, &sum)| self.set_word(at, sum));
        self.set_word(CHECK, self.check(count));
        self.last = Some(first..first + count);
    }

    fn check(&self, count: u64) -> u32 {
        crc32fast::hash(&self.head[bytes_of(LEN..NEW + count)]) ^ self.salt
    }

    fn word(&self, at: u64) -> u32 {
        u32::from_le_bytes(self.head.as_chunks().0[at as usize])
    }

    fn set_word(&mut self, at: u64, word: u32) {
        self.head.as_chunks_mut().0[at as usize] = word.to_le_bytes();
    }

    fn store(&self, words: Range<u64>) -> io::Result<()> {
        self.file.write_all_at(&self.head[bytes_of(words.clone())], 4 * words.start)
    }
}

fn bytes_of(words: Range<u64>) -> Range<usize> {
    4 * words.start as usize..4 * words.end as usize
}

fn steps(range: Range<u64>) -> impl DoubleEndedIterator<Item = Range<u64>> {
    let steps = range.start / STEP..range.end.div_ceil(STEP);
    let parts = steps.map(move |at| range.start.max(at * STEP)..range.end.min((at + 1) * STEP));
    parts.filter(|part| !part.is_empty())
}

/// Reads until `buffer` is full or the file ends.
fn read_fully(file: &File, offset: u64, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        let len = file.read_at(&mut buffer[filled..], offset + filled as u64)?;
        if len == 0 {
            break;
        }
        filled += len;
    }
    Ok(filled)
}
