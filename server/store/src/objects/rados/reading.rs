//! Reading, and telling a hole from bytes that have gone missing.

use super::entry::Entry;
use super::head::{Head, PAGE};
use super::{name, RadosObjects};
use crate::objects::{extent::Index, ObjectError, Result};
use crate::pools::unless_absent;
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use kinfs_proto::Ino;
use std::ops::Range;

/// What an OSD gives for bytes that fail their checksum at every replica: `EIO`.
const DAMAGED: i32 = 5;

impl RadosObjects {
    /// Fills the start of `buffer` from `start` on in one object, and says how much.
    pub(super) fn read_object(
        &self,
        ino: Ino,
        index: Index,
        start: u64,
        buffer: &mut [u8],
    ) -> Result<usize> {
        let (name, end) = (name(ino, index), start + buffer.len() as u64);
        loop {
            // The head is needed only if the object ends early. That is likely at the start of a
            // file, since most are small, and so it is read there in the same round trip.
            let mut early = None;
            let read = self.data().read_while(&name, start, buffer, || {
                early = (index.start() + start == 0).then(|| self.head(ino, Some(index)));
            });
            let filled = unless_absent(read).map_err(|error| match error.raw_os_error() {
                Some(DAMAGED) => ObjectError::Damaged { ino, offset: index.start() + start },
                _ => error.into(),
            })?;
            let filled = filled.unwrap_or(0);
            if filled == buffer.len() {
                return Ok(filled);
            }
            match early.unwrap_or_else(|| self.head(ino, Some(index)))?.entry(index) {
                Some(entry) if start + (filled as u64) < entry.length => {
                    self.require_bytes(ino, index, entry, end)?
                }
                _ => return Ok(filled),
            }
        }
    }

    /// Fails if the object at `index` lacks bytes before `end` that its `entry` says it has. If the
    /// caller has only seen the two at different times, this succeeds, and the caller tries again.
    pub(super) fn require_bytes(
        &self,
        ino: Ino,
        index: Index,
        entry: Entry,
        end: u64,
    ) -> Result<()> {
        let size = unless_absent(self.data().size(&name(ino, index)))?.unwrap_or(0);
        // The epoch changes before any bytes are dropped.
        let is_current =
            |head: Head<'_>| head.entry(index).is_some_and(|it| it.epoch == entry.epoch);
        match size < entry.length.min(end) && is_current(self.head(ino, Some(index))?) {
            true => Err(ObjectError::Damaged { ino, offset: index.start() + size }),
            false => Ok(()),
        }
    }

    /// The first byte from `offset` on that is `data`, or is in a hole.
    pub(super) fn seek(&self, ino: Ino, mut offset: u64, data: bool) -> Result<Option<u64>> {
        loop {
            let head = self.page(ino, Index::at(offset).0..u64::MAX)?;
            for (index, entry) in &head.objects {
                if !data && offset < index.start() {
                    return Ok(Some(offset));
                }
                if let Some(within) = entry.blocks.find(offset.saturating_sub(index.start()), data)
                {
                    return Ok(Some(index.start() + within));
                }
                offset = index.start() + OBJECT_SIZE;
            }
            if head.rest.is_empty() {
                return Ok((!data).then_some(offset));
            }
        }
    }

    /// The run of written blocks around `offset`, as far as one page of entries shows it.
    pub(super) fn written_around(&self, ino: Ino, offset: u64) -> Result<Range<u64>> {
        let own = Index::at(offset);
        let first = own.0.saturating_sub(PAGE as u64 / 4);
        let head = self.page(ino, first..first + PAGE as u64)?;
        let mut end = offset;
        while let Some(entry) = head.entry(Index::at(end)) {
            let start = Index::at(end).start();
            let gap = entry.written.find(end - start, false);
            end = start + gap.unwrap_or(OBJECT_SIZE);
            if gap.is_some() {
                break;
            }
        }
        if end == offset {
            return Ok(offset..offset);
        }
        let (mut start, mut within) = (offset, offset - own.start());
        for index in (first..=own.0).rev().map(Index) {
            let Some(entry) = head.entry(index) else { break };
            start = index.start() + entry.written.run_start(within);
            if start > index.start() {
                break;
            }
            within = OBJECT_SIZE;
        }
        Ok(start..end.min(MAX_FILE_SIZE))
    }
}
