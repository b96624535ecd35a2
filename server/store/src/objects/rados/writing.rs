//! Writing, such that no write lands after the cut that fences its writer.
//!
//! An object with no fence takes no write. To get one, a writer *makes* it, then checks the head's
//! fence and lists it there, and then writes on condition that the object is still as it was made. So a
//! cut comes either before that check, or finds the object and changes it.

use super::blocks::Blocks;
use super::head::{met, Head};
use super::{digits, name, RadosObjects, FENCE, NO_FENCE, STRIPES};
use crate::lock;
use crate::objects::extent::{split, Index};
use crate::objects::{Result, Writer};
use kinfs_rados::{Compare, WhenFull, Write};
use std::ops::Range;

impl RadosObjects {
    /// An operation that does something only to an object whose fence admits `writer`.
    fn as_writer(&self, writer: Writer) -> Write<'_> {
        let change = self.data().change().if_exists().if_attribute(FENCE, Compare::Unequal, "");
        change.if_attribute(FENCE, Compare::AtLeast, &digits(writer.generation))
    }

    /// Has the head list `part` of the object at `index`, unless `writer` is fenced. None if that
    /// object is not listed yet and has not been `made`.
    fn enter(
        &self,
        writer: Writer,
        (index, part): (Index, &Range<u64>),
        made: bool,
    ) -> Result<Option<Head<'_>>> {
        let mut turn = None;
        loop {
            let mut head = Head::read(self.heads(), writer.ino, Some(index))?;
            head.admit(writer)?;
            let Some(old) = head.blocks(index).or(made.then_some(Blocks::NONE)) else {
                return Ok(None);
            };
            let new = Some(old.with(part.clone()));
            if new != head.blocks(index) && turn.is_none() {
                turn = Some(lock(&self.stripes[writer.ino.0 as usize % STRIPES]));
            } else if head.change(&[(index, new)], NO_FENCE)? {
                return Ok(Some(head));
            }
        }
    }

    fn write_object(
        &self,
        writer: Writer,
        (index, start): (Index, u64),
        bytes: &[u8],
        when_full: WhenFull,
    ) -> Result<u64> {
        let (name, part) = (name(writer.ino, index), start..start + bytes.len() as u64);
        let (mut made, mut turn) = (None, None);
        loop {
            let head = self.enter(writer, (index, &part), made.is_some()).inspect_err(|_| {
                // Only an object that nobody has written goes, and at worst its maker tries again.
                let unused =
                    || self.data().change().if_attribute(FENCE, Compare::Equal, "").remove();
                made.inspect(|_| drop(unused().run(&name, WhenFull::Proceed)));
            })?;
            if let Some(Head { fence, allocated, .. }) = head {
                let store =
                    |change: Write<'_>| met(change.write(start, bytes).run(&name, when_full));
                let first = |version| {
                    self.data()
                        .change()
                        .if_exists()
                        .if_version(version)
                        .set_attribute(FENCE, &digits(fence))
                };
                // If it has changed since it was made, that was most likely another of this writer's writes.
                if made.map_or(Ok(false), |version| store(first(version)))?
                    || store(self.as_writer(writer))?
                {
                    return Ok(allocated);
                }
            }
            if turn.is_none() {
                let stripe = &self.making[writer.ino.0.wrapping_add(index.0) as usize % STRIPES];
                turn = stripe.try_lock().ok();
                if turn.is_none() {
                    // Whoever has it may be making this very object.
                    turn = Some(lock(stripe));
                    continue;
                }
            }
            // An empty attribute, since an operation that changes nothing has no version.
            let make = self.data().change().create(false).set_attribute(c"made", "");
            made = Some(make.run(&name, when_full)?);
        }
    }

    pub(super) fn write_all(
        &self,
        writer: Writer,
        offset: u64,
        bytes: &[u8],
        when_full: WhenFull,
    ) -> Result<u64> {
        if bytes.is_empty() {
            let head = Head::read(self.heads(), writer.ino, None)?;
            head.admit(writer)?;
            return Ok(head.allocated);
        }
        split(offset, bytes.len()).try_fold(0, |_, (index, start, part)| {
            self.write_object(writer, (index, start), &bytes[part], when_full)
        })
    }
}
