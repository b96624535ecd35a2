//! Format 1 of the database, which nothing else knows, and the migration from it.
//!
//! In that format a block of checksums comes before each [`GROUP`] of redb's bytes, so redb cannot
//! open the file by itself. Values have no tags. The journal's records are the same as today's.

use super::checksums::BadBlock;
use super::copy::Copier;
use super::database::{Database, Source};
use super::directory::{Directory, DATABASE, JOURNAL};
use super::file::StoreFile;
use super::journal::Journal;
use super::overlay::Overlay;
use super::read_twice::ReadTwice;
use crate::maps::Fault;
use crate::pieces::pieces;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

const BLOCK: u64 = 4096;
/// The bytes whose checksums fill a block.
const GROUP: u64 = BLOCK / 4 * BLOCK;

/// Replaces `old` with a copy in the current format. If that fails, the store is as it was.
pub(super) fn migrate(dir: &Directory<'_>, old: Box<dyn StoreFile>) -> Result<(), Fault> {
    // Only a whole journal can say that the store has the old format.
    Journal::open(dir.open(JOURNAL)?, dir.join(JOURNAL))?;
    let path = dir.join(DATABASE);
    let size = old.sync().and_then(|()| old.size()).map_err(|error| Fault::io(&path, error))?;
    tracing::info!("migrating {} to the current format", path.display());
    let old = Database::open(source(path, old)?)?;
    let replay_from = old.replay_from()?;
    match dir.prepare_replacement(|new| Copier::new(new, replay_from).copy(&old)) {
        Err(fault) if fault.is_full() => {
            let text = format!(
                "the disk is too full to migrate the metadata to the current format, which needs \
                 a copy of about {} MiB; free that much and try again",
                size.div_ceil(1 << 20)
            );
            Err(Fault::io(dir.path, io::Error::new(ErrorKind::StorageFull, text)))
        }
        prepared => prepared.and_then(|()| dir.finish_replacement()),
    }
}

/// Reads a database of format 1 where it is. Whatever is written to it stays in memory.
pub(super) fn source(path: PathBuf, file: Box<dyn StoreFile>) -> Result<Source, Fault> {
    let file = Overlay::new(Box::new(Interleaved(ReadTwice(file))));
    let file = Box::new(file.map_err(|error| Fault::io(&path, error))?);
    Ok(Source { file, tag_len: 0, path, reserve: None })
}

/// A file of format 1 as redb saw it. Each read is of one page.
struct Interleaved(ReadTwice);

/// Where in the file redb's byte at `offset` is.
fn position(offset: u64) -> u64 {
    offset + (offset / GROUP + 1) * BLOCK
}

/// The part of a page that format 1 covered with a checksum, if the page has values: a type of 1,
/// a count in bytes 2 and 3, and from byte 4 on where each key ends.
fn before_values(page: &[u8]) -> Option<&[u8]> {
    let &[1, _, low, high] = page.first_chunk()? else { return None };
    let last_end = page.get(4 * usize::from(u16::from_le_bytes([low, high]))..)?.first_chunk()?;
    page.get(..u32::from_le_bytes(*last_end) as usize)
}

impl StoreFile for Interleaved {
    fn size(&self) -> io::Result<u64> {
        let size = self.0.size()?;
        Ok(size.saturating_sub(size.div_ceil(GROUP + BLOCK) * BLOCK))
    }

    fn read(&self, offset: u64, page: &mut [u8]) -> io::Result<()> {
        for (_, _, part) in pieces(GROUP, offset, page.len()) {
            self.0.read(position(offset + part.start as u64), &mut page[part])?;
        }
        if offset < BLOCK {
            return Ok(());
        }
        let mut sum = [0; 4];
        self.0.read(offset / GROUP * (GROUP + BLOCK) + offset % GROUP / BLOCK * 4, &mut sum)?;
        let passes = |bytes: &[u8]| {
            let mut hasher = crc32fast::Hasher::new();
            hasher.update(&offset.to_le_bytes());
            hasher.update(bytes);
            hasher.finalize().to_le_bytes() == sum
        };
        match before_values(page).is_some_and(passes) || passes(page) {
            true => Ok(()),
            false => Err(BadBlock(position(offset)).into()),
        }
    }

    fn resize(&self, _: u64) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn write(&self, _: u64, _: &[u8]) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}
