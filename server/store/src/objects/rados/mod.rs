//! Objects in RADOS. Nothing is kept in this process, so any number of them can share the store, and
//! each change is on stable storage when it returns.
//!
//! # Fences
//! A file's fence is in its [head](head), and again on each object, where a write checks it. A cut
//! raises it in the head first, and then on each object that the head lists, or removes that.

mod blocks;
mod head;
mod inspect;
mod writing;

use super::extent::{read_across, spanned, Index};
use super::{ObjectError, Objects, Result, Space, Writer};
use crate::cache::Class;
use crate::pools::{run_all, unless_absent, Pools};
use blocks::Blocks;
use head::{met, Head, PAGE};
use kinfs_proto::{limits::OBJECT_SIZE, Generation, Ino};
use kinfs_rados::{Compare, Pool, WhenFull};
use std::sync::{Arc, Mutex};
use std::{ffi::CStr, io, ops::Range};

/// The attribute of an object that has its fence, in digits that sort as the numbers do.
const FENCE: &CStr = c"fence";
const NO_FENCE: Generation = Generation(0);
/// Files share this many locks.
const STRIPES: usize = 256;
/// What an OSD gives for bytes that fail their checksum at every replica: `EIO`.
const DAMAGED: i32 = 5;

fn name(ino: Ino, index: Index) -> String {
    format!("{:x}.{:x}", ino.0, index.0)
}

fn digits(generation: Generation) -> String {
    format!("{:016x}", generation.0)
}

/// A store in two pools.
pub struct RadosObjects {
    pools: Arc<Pools>,
    /// They only save this process's writers from undoing each other's attempts at a head.
    stripes: [Mutex<()>; STRIPES],
    /// The same for the making of an object. One of these is taken before one of those.
    making: [Mutex<()>; STRIPES],
}

impl RadosObjects {
    /// The store in `pools`.
    pub fn new(pools: Arc<Pools>) -> Self {
        let locks = || std::array::from_fn(|_| Mutex::default());
        Self { pools, stripes: locks(), making: locks() }
    }

    fn heads(&self) -> &Pool {
        self.pools.of(Class::Metadata)
    }

    fn data(&self) -> &Pool {
        self.pools.of(Class::Data)
    }

    /// Has `step` deal with each page of the listed objects among `indexes`, again if it says that
    /// the head has changed meanwhile. It is called at least once.
    fn each_page(
        &self,
        ino: Ino,
        mut indexes: Range<u64>,
        mut step: impl FnMut(&mut Head<'_>) -> Result<bool>,
    ) -> Result<Head<'_>> {
        loop {
            let (mut head, more) = Head::read_from(self.heads(), ino, Index(indexes.start))?;
            let next = head.objects.last().filter(|_| more).map_or(u64::MAX, |last| last.0 .0 + 1);
            head.objects.retain(|(index, _)| indexes.contains(&index.0));
            if step(&mut head)? {
                indexes.start = next;
                if indexes.is_empty() {
                    return Ok(head);
                }
            }
        }
    }

    /// The first byte from `offset` on that has been `written`, or has not.
    fn seek(&self, ino: Ino, mut offset: u64, written: bool) -> Result<Option<u64>> {
        loop {
            let (head, more) = Head::read_from(self.heads(), ino, Index::at(offset))?;
            for (index, blocks) in head.objects {
                if !written && offset < index.start() {
                    return Ok(Some(offset));
                } else if let Some(within) =
                    blocks.find(offset.saturating_sub(index.start()), written)
                {
                    return Ok(Some(index.start() + within));
                }
                offset = index.start() + OBJECT_SIZE;
            }
            if !more {
                return Ok((!written).then_some(offset));
            }
        }
    }
}

/// What is left of the `objects` without `range`.
fn less(objects: &[(Index, Blocks)], range: &Range<u64>) -> Vec<(Index, Option<Blocks>)> {
    let rest = |&(index, blocks): &(Index, Blocks)| {
        (
            index,
            Some(index.part(range))
                .filter(|part| *part != Index::ALL)
                .map(|part| blocks.without(part)),
        )
    };
    objects.iter().map(rest).collect()
}

impl Objects for RadosObjects {
    fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        read_across(offset, buffer, |index, start, part| {
            let read = self.data().read(&name(ino, index), start, part);
            let len = unless_absent(read).map_err(|error| match error.raw_os_error() {
                Some(DAMAGED) => ObjectError::Damaged { ino, offset: index.start() + start },
                _ => error.into(),
            })?;
            Ok(len.unwrap_or(0))
        })
    }

    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64> {
        self.write_all(writer, offset, bytes, WhenFull::Fail)
    }

    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        let indexes = Index::at(range.start).0..range.end.div_ceil(OBJECT_SIZE);
        self.each_page(writer.ino, indexes, |head| {
            head.admit(writer)?;
            let parts = head.objects.iter().map(|&(index, _)| (index, index.part(&range)));
            let submitted = parts.filter(|(_, part)| !part.is_empty()).map(|(index, part)| {
                let change = self.data().change().if_exists();
                let change =
                    change.if_attribute(FENCE, Compare::AtLeast, &digits(writer.generation));
                let change = if part == Index::ALL {
                    change.remove()
                } else {
                    change.zero(part.start, part.end - part.start)
                };
                change.submit(&name(writer.ino, index), WhenFull::Proceed)
            });
            // What has refused it is gone, or is behind a fence that the head has too.
            for pending in submitted.collect::<io::Result<Vec<_>>>()? {
                met(pending.wait())?;
            }
            Ok(head.change(&less(&head.objects, &range), NO_FENCE)?)
        })?;
        self.write(writer, 0, &[])
    }

    /// RADOS cannot set space aside. The range counts as used, if there is room for it now.
    fn allocate(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        if self.pools.space(Class::Data).is_some_and(|space| space.free < range.end - range.start) {
            return Err(ObjectError::NoSpace);
        }
        let mut indexes = spanned(&range).peekable();
        while let Some(&first) = indexes.peek() {
            let page = Vec::from_iter(indexes.by_ref().take(PAGE));
            self.each_page(writer.ino, first.0..first.0 + page.len() as u64, |head| {
                head.admit(writer)?;
                let blocks = |&index: &Index| {
                    (
                        index,
                        Some(head.blocks(index).unwrap_or(Blocks::NONE).with(index.part(&range))),
                    )
                };
                Ok(head.change(&Vec::from_iter(page.iter().map(blocks)), NO_FENCE)?)
            })?;
        }
        self.write(writer, 0, &[])
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.seek(ino, offset, true)
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        Ok(self.seek(ino, offset, false)?.unwrap_or(offset).min(kinfs_proto::limits::MAX_FILE_SIZE))
    }

    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        while fence != NO_FENCE && !Head::read(self.heads(), ino, None)?.change(&[], fence)? {}
        let (first, dropped) =
            (if fence == NO_FENCE { Index::at(size).0 } else { 0 }, size..u64::MAX);
        let mut gone = false;
        let head = self.each_page(ino, first..u64::MAX, |head| {
            run_all(head.objects.iter().map(|&(index, _)| {
                let (change, part) = (self.data().change().if_exists(), index.part(&dropped));
                let change = match part {
                    _ if part == Index::ALL => change.remove(),
                    _ if part.is_empty() => change.set_attribute(FENCE, &digits(head.fence)),
                    _ => change.set_attribute(FENCE, &digits(head.fence)).truncate(part.start),
                };
                (name(ino, index), change)
            }))?;
            // The head goes as a whole if nothing is to be left of it.
            gone = (size, head.fence) == (0, NO_FENCE);
            Ok(gone || head.change(&less(&head.objects, &dropped), NO_FENCE)?)
        })?;
        if !gone {
            return Ok(head.allocated);
        }
        if head.remove()? {
            Ok(0)
        } else {
            self.cut(ino, size, fence)
        }
    }

    fn remove(&self, ino: Ino) -> Result<()> {
        self.cut(ino, 0, NO_FENCE).map(drop)
    }

    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64> {
        self.cut(ino, 0, NO_FENCE)?;
        self.write_all(
            Writer { ino, generation: Generation(u64::MAX) },
            0,
            bytes,
            WhenFull::Proceed,
        )
    }

    /// Inline files are in the other pool, which has a margin of its own.
    fn reserve(&self, _: u64) -> Result<()> {
        Ok(())
    }

    fn sync(&self, _: Ino) -> Result<()> {
        Ok(())
    }

    fn sync_all(&self) -> Result<()> {
        Ok(())
    }

    fn writes_through(&self) -> bool {
        true
    }

    fn promise(&self, bytes: u64) -> Result<u64> {
        Ok(bytes.min(self.space()?.free))
    }

    fn extent(&self, ino: Ino, offset: u64) -> Result<Range<u64>> {
        Ok(offset..self.seek_hole(ino, offset)?)
    }

    fn require(&self, ino: Ino) -> Result<()> {
        self.seek_data(ino, 0)?
            .map(drop)
            .or(Some(()))
            .ok_or(ObjectError::Damaged { ino, offset: 0 })
    }

    fn space(&self) -> Result<Space> {
        Ok(self.pools.space(Class::Data).unwrap_or(Space { total: 0, free: 0 }))
    }
}
