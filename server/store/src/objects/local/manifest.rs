//! Which objects a file should have, so that one that is missing is not taken for a hole.
//!
//! An object is listed only once it is stable, and is taken off the list before it is removed. The
//! header in the first object lists a file that has no gaps. Any other has a manifest file: pairs of
//! little-endian numbers of eight bytes, for the start and end of each run, and then a checksum.

use super::format1::OldManifest;
use super::host::HostFile;
use super::layout::Layout;
use super::table::{salt, Header, Listing};
use crate::objects::extent::Index;
use kinfs_proto::Ino;
use rangemap::RangeSet;
use std::{fs, io, ops::Range};

const RUN: usize = 16;

#[derive(Clone, Default)]
pub struct Manifest {
    /// The indexes of the objects.
    pub listed: RangeSet<u64>,
    /// Whether the list has been lost. Then every object is expected, until a repair.
    pub lost: bool,
    /// The objects before this index that are missing have been written off.
    pub written_off: u64,
}

impl Manifest {
    /// Returns `None` if there is no record of the file.
    pub fn load(layout: &Layout, ino: Ino, header: Option<Header>) -> io::Result<Option<Self>> {
        let listed = match header.map_or(Listing::Nothing, |header| header.listing) {
            Listing::Nothing => match layout.old_manifest(ino)? {
                Some(text) => {
                    OldManifest::decode(ino, &text).map(|old_manifest| old_manifest.objects)
                }
                None if header.is_some() => Some(RangeSet::new()),
                None => return Ok(None),
            },
            Listing::Dense(count) => Some(std::iter::once(0..count.max(1)).collect()),
            Listing::Sparse => read(layout, ino)?,
            Listing::Lost => None,
        };
        let written_off = header.map_or(0, |header| header.written_off);
        Ok(Some(Self { lost: listed.is_none(), listed: listed.unwrap_or_default(), written_off }))
    }

    pub fn list(&mut self, Index(index): Index) {
        self.listed.insert(index..index + 1);
    }

    pub fn expects(&self, index: Index) -> bool {
        self.lost || self.listed.contains(&index.0)
    }

    /// The first run of objects that is expected at or after `from`.
    pub fn next_run(&self, from: Index) -> Option<Range<u64>> {
        let rest = from.0..Index::END.0;
        match self.lost {
            _ if rest.is_empty() => None,
            true => Some(rest),
            false => {
                self.listed.overlapping(&rest).next().map(|run| run.start.max(from.0)..run.end)
            }
        }
    }

    pub fn header(&self) -> Header {
        let listing = match self.listed.first() {
            _ if self.lost => Listing::Lost,
            None => Listing::Nothing,
            Some(run) if run.start == 0 && self.listed.len() == 1 => Listing::Dense(run.end),
            Some(_) => Listing::Sparse,
        };
        Header { listing, written_off: self.written_off }
    }

    pub fn encode(&self, ino: Ino) -> Vec<u8> {
        let numbers = self.listed.iter().flat_map(|run| [run.start, run.end]);
        let mut bytes = Vec::from_iter(numbers.flat_map(u64::to_le_bytes));
        bytes.extend(checksum(ino, &bytes));
        bytes
    }
}

/// Replaces a manifest file in one step. That is stable once its directory is.
pub fn write(layout: &Layout, ino: Ino, bytes: &[u8]) -> io::Result<()> {
    let (path, new) = (layout.manifest(ino), layout.manifest(ino).with_extension("new"));
    fs::create_dir_all(layout.overflow(ino))?;
    let file = HostFile::create(new.clone())?;
    file.write(0, bytes)?;
    file.set_len(bytes.len() as u64)?;
    file.sync()?;
    fs::rename(new, path)
}

/// Returns `None` if the manifest file is missing or damaged.
fn read(layout: &Layout, ino: Ino) -> io::Result<Option<RangeSet<u64>>> {
    let Some(file) = HostFile::open(layout.manifest(ino), false)? else { return Ok(None) };
    let mut bytes = vec![0; file.metadata()?.len() as usize];
    file.read(0, &mut bytes)?;
    let runs = bytes.split_last_chunk().filter(|(runs, sum)| **sum == checksum(ino, runs));
    Ok(runs.and_then(|(runs, _)| {
        let run = |pair: &[u8; RUN]| {
            let [start, end] = [0, 1].map(|at| u64::from_le_bytes(pair.as_chunks().0[at]));
            (start < end && end <= Index::END.0).then_some(start..end)
        };
        runs.as_chunks().0.iter().map(run).collect()
    }))
}

fn checksum(ino: Ino, bytes: &[u8]) -> [u8; 4] {
    (crc32fast::hash(bytes) ^ salt(ino, Index::END)).to_le_bytes()
}
