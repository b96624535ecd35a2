//! Finding a file's data, its holes and the space that it has.

use super::{Contents, Index};
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use std::{io, ops::Range};

/// The objects whose tables are read for one extent.
const MAX_EXTENT_OBJECTS: u64 = 16;

impl Contents {
    /// What is missing counts as data, or copies would skip it.
    pub fn seek_data(&self, mut offset: u64) -> io::Result<Option<u64>> {
        loop {
            let from = Index::at(offset);
            let existing = self.objects.range(from..).next().map(|(&index, _)| index);
            let expected = self.manifest.next_run(from).map(|run| Index(run.start));
            let Some(index) = existing.into_iter().chain(expected).min() else { return Ok(None) };
            let start = offset.saturating_sub(index.start());
            match self
                .with_object(index, |object| object.table.next_data(start))?
                .unwrap_or(Some(start))
            {
                Some(data) => return Ok(Some(index.start() + data)),
                None => offset = index.start() + OBJECT_SIZE,
            }
        }
    }

    pub fn seek_hole(&self, mut offset: u64) -> io::Result<u64> {
        while offset < MAX_FILE_SIZE && self.has(Index::at(offset)) {
            let index = Index::at(offset);
            let hole =
                self.with_object(index, |object| object.table.next_hole(offset - index.start()))?;
            offset = match hole {
                Some(hole) if hole < OBJECT_SIZE => return Ok(index.start() + hole),
                Some(hole) => index.start() + hole,
                None => {
                    let next = Index(index.0 + 1);
                    let run = self.manifest.next_run(index).filter(|run| run.start == index.0);
                    let end = run.map_or(next, |run| Index(run.end));
                    self.objects.range(next..end).next().map_or(end, |(&index, _)| index).start()
                }
            };
        }
        Ok(offset.min(MAX_FILE_SIZE))
    }

    /// The run of blocks around `offset` that have their space. It starts in the same object.
    pub fn extent(&self, offset: u64) -> io::Result<Range<u64>> {
        let (first, mut extent) = (Index::at(offset), offset..offset);
        for index in (first.0..Index::END.0.min(first.0 + MAX_EXTENT_OBJECTS)).map(Index) {
            let inside = extent.end - index.start();
            let Some(Some(run)) = self.with_object(index, |object| object.extent(inside))? else {
                break;
            };
            extent = extent.start.min(index.start() + run.start)..index.start() + run.end;
            if run.end < OBJECT_SIZE {
                break;
            }
        }
        Ok(extent)
    }
}
