//! Writing, such that no write lands after the cut that fences its writer.
//!
//! An object with no fence takes no write. To get one, a writer *makes* it, then checks the head's
//! fence and lists it there, and then writes on condition that the object is still as it was made. So a
//! cut comes either before that check, or finds the object and changes it.
//!
//! New blocks and a new length are recorded in the head after the write, and before it is answered.

use super::entry::Entry;
use super::head::{met, Head};
use super::{digits, name, RadosObjects, EPOCH, FENCE, STRIPES};
use crate::lock;
use crate::objects::extent::{split, Index};
use crate::objects::{ObjectError, Result, Writer};
use kinfs_rados::{Compare, WhenFull};
use std::ops::Range;

/// When a write may add blocks.
#[derive(Clone, Copy, PartialEq)]
pub enum Growth {
    /// Blocks are added if the pool has room for them, or they have been promised.
    IfThereIsRoom,
    Always,
}

/// The part of a write that is in one object.
struct Piece<'a> {
    writer: Writer,
    index: Index,
    part: Range<u64>,
    bytes: &'a [u8],
}

impl Piece<'_> {
    fn name(&self) -> String {
        name(self.writer.ino, self.index)
    }
}

impl RadosObjects {
    pub(super) fn write_all(
        &self,
        writer: Writer,
        offset: u64,
        bytes: &[u8],
        growth: Growth,
    ) -> Result<u64> {
        if bytes.is_empty() {
            let head = self.head(writer.ino, None)?;
            head.admit(writer)?;
            return Ok(head.allocated());
        }
        split(offset, bytes.len()).try_fold(0, |_, (index, start, within)| {
            let part = start..start + within.len() as u64;
            self.write_piece(&Piece { writer, index, part, bytes: &bytes[within] }, growth)
        })
    }

    fn write_piece(&self, piece: &Piece<'_>, growth: Growth) -> Result<u64> {
        let &Piece { writer, index, ref part, .. } = piece;
        let ino = writer.ino;
        // The pool's room is asked only once, since promised space can be used only once.
        let mut admitted = (growth == Growth::Always).then_some(WhenFull::Proceed);
        let mut refused_at = None;
        loop {
            let (size, head) = self.size_and(ino, index, || self.head(ino, Some(index)))?;
            head.admit(writer)?;
            let entry = head.entry_or_new(index);
            // The write would turn missing bytes before it into zeros.
            if size < entry.length.min(part.start) {
                self.require_bytes(ino, index, entry, part.start)?;
                continue;
            }
            let more = entry.wrote(part).written.bytes() - entry.written.bytes();
            let when_full = match admitted {
                Some(when_full) => when_full,
                None if more == 0 => WhenFull::Proceed,
                None => *admitted.insert(self.pools.room.admit(more)?.ok_or(ObjectError::NoSpace)?),
            };
            let is_made =
                head.entry(index).is_some() && size > 0 && refused_at != Some(entry.epoch);
            let attempt = match is_made {
                true => self.write_again(piece, &head, entry, when_full),
                false => self.write_first(piece, when_full),
            };
            match attempt {
                Ok(Some(allocated)) => return Ok(allocated),
                Ok(None) => refused_at = is_made.then_some(entry.epoch),
                Err(ObjectError::NoSpace) if when_full == WhenFull::Fail => {
                    self.pools.room.set_full();
                    admitted = None;
                }
                Err(error) => return Err(error),
            }
        }
    }

    /// Writes to an object that has a fence. Returns the bytes that the file takes up, or none if the
    /// write has to be made again.
    fn write_again(
        &self,
        piece: &Piece<'_>,
        head: &Head<'_>,
        entry: Entry,
        when_full: WhenFull,
    ) -> Result<Option<u64>> {
        let (epoch, changes_entry) = (digits(entry.epoch), entry.wrote(&piece.part) != entry);
        let change = self.data().change().if_exists().if_attribute(FENCE, Compare::Unequal, "");
        let change = change
            .if_attribute(FENCE, Compare::AtLeast, &digits(piece.writer.generation.0))
            .if_attribute(EPOCH, Compare::AtLeast, &epoch);
        let change = if changes_entry { change.set_attribute(EPOCH, &epoch) } else { change };
        match met(change.write(piece.part.start, piece.bytes).run(&piece.name(), when_full))? {
            false => Ok(None),
            true if changes_entry => self.record(piece, entry.epoch),
            true => Ok(Some(head.allocated())),
        }
    }

    /// Like [`Self::write_again`], but makes the object first.
    fn write_first(&self, piece: &Piece<'_>, when_full: WhenFull) -> Result<Option<u64>> {
        let (&Piece { writer, index, .. }, name) = (piece, piece.name());
        let stripe = &self.making[writer.ino.0.wrapping_add(index.0) as usize % STRIPES];
        let Ok(making) = stripe.try_lock() else {
            // The holder of the lock may be making this very object.
            drop(lock(stripe));
            return Ok(None);
        };
        // This sets an empty attribute, since an operation that changes nothing has no version.
        let make = self.data().change().create(false).set_attribute(c"made", "");
        let version = make.run(&name, when_full)?;
        let list = |head: &Head<'_>| {
            head.admit(writer)?;
            Ok(vec![(index, Some(head.entry_or_new(index).allocated(&piece.part)))])
        };
        let listed = self.update(writer.ino, || self.head(writer.ino, Some(index)), list);
        let head = listed.inspect_err(|_| {
            // Only an object that nobody has written goes, and at worst its maker tries again.
            let unused = self.data().change().if_attribute(FENCE, Compare::Equal, "").remove();
            let _ = unused.run(&name, WhenFull::Proceed);
        })?;
        let epoch = head.entry_or_new(index).epoch;
        let change = self.data().change().if_exists().if_version(version);
        let change = change
            .set_attribute(FENCE, &digits(head.fence().0))
            .set_attribute(EPOCH, &digits(epoch))
            .write(piece.part.start, piece.bytes);
        let written = met(change.run(&name, when_full))?;
        drop(making);
        match written {
            true => self.record(piece, epoch),
            false => Ok(None),
        }
    }

    /// Records a write that was made in `epoch`. Returns `None` if its bytes may have been dropped
    /// since.
    fn record(&self, piece: &Piece<'_>, epoch: u64) -> Result<Option<u64>> {
        let &Piece { writer, index, .. } = piece;
        let current = |head: &Head<'_>| head.entry(index).filter(|entry| entry.epoch == epoch);
        let record = |head: &Head<'_>| {
            head.admit(writer)?;
            Ok(Vec::from_iter(current(head).map(|entry| (index, Some(entry.wrote(&piece.part))))))
        };
        let head = self.update(writer.ino, || self.head(writer.ino, Some(index)), record)?;
        Ok(current(&head).map(|_| head.allocated()))
    }
}
