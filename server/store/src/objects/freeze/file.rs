//! What one file had: the pieces that have been set aside, and elsewhere what it still has.

use super::scratch::{Kept, Scratch};
use super::FrozenError;
use crate::objects::{ObjectError, Objects};
use kinfs_proto::limits::{MAX_FILE_SIZE, MAX_IO};
use kinfs_proto::Ino;
use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

/// Changes are rounded out to this, so that small ones make few pieces.
const GRAIN: u64 = 64 << 10;

struct Piece {
    start: u64,
    /// A hole has no bytes.
    bytes: Option<Kept>,
}

pub(super) struct FrozenFile {
    ino: Ino,
    /// Nothing before this offset is wanted any more.
    done: u64,
    /// The pieces, by where they end. None overlaps another.
    pieces: BTreeMap<u64, Piece>,
    /// A range that had no hole, but for those among the pieces. Finding its end can be slow.
    dense: Range<u64>,
    /// Whether the store had a record of the file, if that has been asked.
    recorded: Option<bool>,
}

impl FrozenFile {
    pub fn new(ino: Ino) -> Self {
        Self { ino, done: 0, pieces: BTreeMap::new(), dense: 0..0, recorded: None }
    }

    /// Whether the store had a record of the file. It is asked before the first change.
    pub fn is_recorded(&mut self, objects: &dyn Objects) -> Result<bool, FrozenError> {
        let recorded = match self.recorded {
            Some(recorded) => recorded,
            None => match objects.require(self.ino) {
                Err(ObjectError::Damaged { .. }) => false,
                required => required.map(|()| true).map_err(self.unreadable())?,
            },
        };
        Ok(*self.recorded.insert(recorded))
    }

    /// Sets aside all of `range` that has not been.
    pub fn keep(
        &mut self,
        objects: &dyn Objects,
        scratch: &Scratch,
        range: Range<u64>,
    ) -> Result<(), FrozenError> {
        self.is_recorded(objects)?;
        let end = range.end.min(MAX_FILE_SIZE).next_multiple_of(GRAIN).min(MAX_FILE_SIZE);
        let mut at = (range.start / GRAIN * GRAIN).max(self.done);
        while at < end {
            let next = self.piece_after(at).map(|(end, piece)| piece.start..end);
            if let Some(piece) = next.as_ref().filter(|piece| piece.start <= at) {
                at = piece.end;
                continue;
            }
            // All of a hole is noted at once, so that appending makes one piece.
            let gap_end = next.map_or(MAX_FILE_SIZE, |piece| piece.start);
            let (stop, bytes) = match self.find_data(objects, at..gap_end)? {
                Some(data) if data.start == at => {
                    let bytes = self.fetch(objects, at..data.end.min(end))?;
                    (at + bytes.len() as u64, Some(scratch.keep(&bytes)?))
                }
                data => (data.map_or(gap_end, |data| data.start), None),
            };
            let piece = Piece { start: at, bytes };
            scratch.count_piece()?;
            self.pieces.insert(stop, piece);
            at = stop;
        }
        Ok(())
    }

    /// The first data in `range`. All up to its end is then forgotten.
    pub fn read(
        &mut self,
        objects: &dyn Objects,
        scratch: &Scratch,
        range: Range<u64>,
    ) -> Result<Option<(u64, Vec<u8>)>, FrozenError> {
        let (mut at, end) = (range.start, range.end.min(MAX_FILE_SIZE));
        while at < end {
            let found = match self.piece_after(at) {
                Some((stop, Piece { start, bytes: None })) if *start <= at => Err(stop),
                Some((stop, Piece { start, bytes: Some(kept) })) if *start <= at => {
                    let within = (at - start) as usize..(stop.min(end) - start) as usize;
                    Ok((at, scratch.read(kept)?[within].to_vec()))
                }
                next => {
                    let gap_end = next.map_or(end, |(_, piece)| piece.start.min(end));
                    match self.find_data(objects, at..gap_end)? {
                        Some(data) => Ok((data.start, self.fetch(objects, data)?)),
                        None => Err(gap_end),
                    }
                }
            };
            match found {
                Ok((offset, bytes)) => {
                    self.forget(scratch, offset + bytes.len() as u64);
                    return Ok(Some((offset, bytes)));
                }
                Err(next) => at = next,
            }
        }
        Ok(None)
    }

    /// Frees the pieces before `end`, and sets nothing aside there any more.
    pub fn forget(&mut self, scratch: &Scratch, end: u64) {
        self.done = self.done.max(end);
        while let Some(first) = self.pieces.first_entry().filter(|first| *first.key() <= end) {
            scratch.free_piece(first.remove().bytes);
        }
    }

    /// The first piece that ends after `offset`, with its end.
    fn piece_after(&self, offset: u64) -> Option<(u64, &Piece)> {
        self.pieces.range(offset + 1..).next().map(|(&end, piece)| (end, piece))
    }

    /// The first run of data in `gap`, which has not changed.
    fn find_data(
        &mut self,
        objects: &dyn Objects,
        gap: Range<u64>,
    ) -> Result<Option<Range<u64>>, FrozenError> {
        if !self.dense.contains(&gap.start) {
            let start = objects.seek_data(self.ino, gap.start).map_err(self.unreadable())?;
            let Some(start) = start.filter(|start| gap.contains(start)) else { return Ok(None) };
            if !self.dense.contains(&start) {
                let end = objects.seek_hole(self.ino, start).map_err(self.unreadable())?;
                self.dense.end = end.max(start + 1);
            }
            self.dense.start = start;
        }
        Ok(Some(self.dense.start.max(gap.start)..self.dense.end.min(gap.end)))
    }

    /// The first bytes of `range`.
    fn fetch(&self, objects: &dyn Objects, range: Range<u64>) -> Result<Vec<u8>, FrozenError> {
        let room = MAX_IO as u64 - range.start % MAX_IO as u64;
        let mut bytes = vec![0; room.min(range.end - range.start) as usize];
        let filled = objects.read(self.ino, range.start, &mut bytes).map_err(self.unreadable())?;
        bytes[filled..].fill(0);
        Ok(bytes)
    }

    fn unreadable(&self) -> impl Fn(ObjectError) -> FrozenError + use<> {
        let ino = self.ino;
        move |error| FrozenError::Unreadable(ino, Arc::new(error))
    }
}
