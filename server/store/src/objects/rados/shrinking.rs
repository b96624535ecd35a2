//! Dropping bytes, such that the head never claims more than an object has, whatever crashes or races.
//!
//! The object's entry is lowered first and gets a new *epoch*. Then the object is changed, if its
//! attribute has an earlier epoch, and gets the new one. A write with an earlier epoch is refused by
//! the object from then on, and is not recorded in the head. One that has the new epoch and is going to
//! be recorded sets the attribute too. So either the write comes after the drop, or one of them is
//! made again.

use super::blocks::{Blocks, BLOCK};
use super::entry::Entry;
use super::head::{met, Head};
use super::presence::Presence;
use super::{digits, name, RadosObjects, EPOCH, FENCE, NO_FENCE};
use crate::lock;
use crate::objects::{extent::Index, Result, Writer};
use crate::pools::{run_all, run_each, unless_absent};
use kinfs_proto::{limits::OBJECT_SIZE, Generation, Ino};
use kinfs_rados::{Compare, Write};
use std::{io, ops::Range};

/// How often in a row writers may get in the way of one page of objects.
const MAX_ATTEMPTS: usize = 256;

/// Why bytes are dropped.
#[derive(Clone, Copy)]
enum Cause {
    Punch(Writer),
    Truncation,
    /// A cut that shuts a writer out. It also drops what that has written and not recorded, which was
    /// never acknowledged, so that reads agree with the head on where the holes are.
    Fence,
}

/// The parts that are dropped from one object.
struct Step {
    index: Index,
    parts: Vec<Range<u64>>,
}

impl Step {
    /// Returns `None` if the object is to be left alone.
    fn plan(index: Index, entry: &Entry, range: &Range<u64>, cause: Cause) -> Option<Self> {
        let mut step = Self { index, parts: vec![index.part(range)] };
        step.parts.retain(|part| !part.is_empty());
        let fences = matches!(cause, Cause::Fence);
        if fences && !step.removes() {
            step.parts.splice(..0, entry.blocks.gaps());
        }
        (fences || !step.parts.is_empty()).then_some(step)
    }

    fn removes(&self) -> bool {
        self.parts.contains(&Index::ALL)
    }
}

impl RadosObjects {
    pub(super) fn punch_objects(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        let indexes = Index::at(range.start).0..range.end.div_ceil(OBJECT_SIZE);
        self.shrink(writer.ino, indexes, &range, Cause::Punch(writer))
    }

    pub(super) fn cut_objects(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        loop {
            let (mut head, lost) = self.find_head(ino)?;
            if lost && size > 0 {
                lock(&self.known).set(ino, Presence::Gone);
                if head.replace_lost(fence, true)? {
                    return Ok(BLOCK);
                }
            } else if lost {
                self.remove_unlisted(ino)?;
                head.replace_lost(fence, false)?;
            } else if !head.exists && fence == NO_FENCE {
                return Ok(0);
            } else if head.raise_fence(fence)? {
                break;
            }
        }
        let (first, cause) = match fence {
            NO_FENCE => (Index::at(size).0, Cause::Truncation),
            _ => (0, Cause::Fence),
        };
        self.shrink(ino, first..u64::MAX, &(size..u64::MAX), cause)
    }

    /// Nobody reads the file any more, so its objects go before their entries.
    pub(super) fn remove_objects(&self, ino: Ino) -> Result<()> {
        loop {
            let mut head = Head::read_page(&self.pools, ino, 0..u64::MAX)?;
            let indexes = Vec::from_iter(head.objects.keys().copied());
            run_all(indexes.iter().map(|&it| (name(ino, it), self.data().change().remove())))?;
            let is_last = head.rest.is_empty();
            let done = if head.is_placeholder {
                self.remove_unlisted(ino)?;
                head.replace_lost(NO_FENCE, false)?;
                false
            } else if !head.exists {
                if self.find_head(ino)?.1 {
                    self.remove_unlisted(ino)?;
                }
                true
            } else if is_last && head.fence() == NO_FENCE {
                head.remove()?
            } else {
                head.change(indexes.into_iter().map(|index| (index, None)).collect())? && is_last
            };
            if done {
                lock(&self.known).forget(ino);
                return Ok(());
            }
        }
    }

    /// The file's head, and whether the one that it must have had is lost.
    fn find_head(&self, ino: Ino) -> Result<(Head<'_>, bool)> {
        let known = lock(&self.known).get(ino);
        let read = || Ok(Head::read(&self.pools, ino, None)?);
        let (size, head) = self.size_and(ino, Index::FIRST, read)?;
        let is_doubtful = !head.exists && (size > 0 || known.is_some());
        // The first writer may have come between the two reads.
        let head = if is_doubtful { read()? } else { head };
        let lost = head.is_placeholder || (is_doubtful && !head.exists);
        Ok((head, lost))
    }

    /// Removes the objects of a file that has lost its head, or they would show again in its holes.
    /// Only a listing of the whole pool finds them. The first, which shows the loss, goes last.
    fn remove_unlisted(&self, ino: Ino) -> io::Result<()> {
        let (prefix, first) = (format!("{:x}.", ino.0), name(ino, Index::FIRST));
        let mut names = Vec::new();
        self.data().list(|name| {
            names.extend((name.starts_with(&prefix) && name != first).then(|| name.to_owned()))
        })?;
        let removal = |name| (name, self.data().change().remove());
        run_all(names.into_iter().map(removal))?;
        run_all([removal(first)].into_iter())
    }

    /// Drops `range` from the objects among `indexes`, and returns the bytes that the file takes up.
    fn shrink(
        &self,
        ino: Ino,
        mut indexes: Range<u64>,
        range: &Range<u64>,
        cause: Cause,
    ) -> Result<u64> {
        let mut attempts = 0;
        while attempts < MAX_ATTEMPTS {
            match self.shrink_page(ino, indexes.clone(), range, cause)? {
                Some(head) if head.rest.is_empty() => return Ok(head.allocated()),
                Some(head) => (indexes, attempts) = (head.rest, 0),
                None => attempts += 1,
            }
        }
        Err(io::Error::other("its objects keep changing, or do not match its head").into())
    }

    /// Like [`Self::shrink`], for one page of entries. Returns `None` if it has to be done again.
    fn shrink_page(
        &self,
        ino: Ino,
        indexes: Range<u64>,
        range: &Range<u64>,
        cause: Cause,
    ) -> Result<Option<Head<'_>>> {
        let (mut steps, mut epoch) = (Vec::new(), 0);
        let lower = |head: &Head<'_>| {
            if let Cause::Punch(writer) = cause {
                head.admit(writer)?;
            }
            let plan = |(&index, entry)| Step::plan(index, entry, range, cause);
            (steps, epoch) = (head.objects.iter().filter_map(plan).collect(), head.next_version());
            let lowered = |step: &Step| {
                let entry = step.parts.iter().fold(head.entry_or_new(step.index), Entry::without);
                (step.index, Some(Entry { epoch, ..entry }))
            };
            Ok(steps.iter().map(lowered).collect())
        };
        let head = self.update(ino, || self.page(ino, indexes.clone()), lower)?;

        let mut all_met = true;
        let operation =
            |step: &Step| (name(ino, step.index), self.operation(step, cause, head.fence(), epoch));
        run_each(steps.iter().map(operation), |_, result| {
            // An object that does not exist has nothing to drop.
            all_met &= unless_absent(result).transpose().map_or(Ok(true), met)?;
            Ok(())
        })?;
        if !all_met {
            return Ok(None);
        }

        steps.retain(Step::removes);
        if steps.is_empty() {
            return Ok(Some(head));
        }
        // A writer that has made an object anew has given its entry blocks.
        let unlist = |head: &Head<'_>| {
            let is_unused = |entry: Entry| entry.epoch == epoch && entry.blocks == Blocks::NONE;
            let unused = steps.iter().filter(|step| head.entry(step.index).is_some_and(is_unused));
            Ok(unused.map(|step| (step.index, None)).collect())
        };
        let mut last = self.update(ino, || self.page(ino, indexes.clone()), unlist)?;
        last.rest = head.rest;
        Ok(Some(last))
    }

    fn operation(&self, step: &Step, cause: Cause, fence: Generation, epoch: u64) -> Write<'_> {
        let change = self.data().change().if_exists();
        let change = change.if_attribute(EPOCH, Compare::AtLeast, &digits(epoch.wrapping_sub(1)));
        let change = match cause {
            Cause::Punch(writer) => {
                change.if_attribute(FENCE, Compare::AtLeast, &digits(writer.generation.0))
            }
            Cause::Truncation | Cause::Fence => change,
        };
        if step.removes() {
            return change.remove();
        }
        let change = match cause {
            Cause::Fence => change.set_attribute(FENCE, &digits(fence.0)),
            Cause::Truncation | Cause::Punch(_) => change,
        };
        // Unlike a truncation, this never lengthens the object, which would hide missing bytes.
        let change = change.set_attribute(EPOCH, &digits(epoch));
        step.parts
            .iter()
            .fold(change, |change, part| change.zero(part.start, part.end - part.start))
    }
}
