//! Recording the lengths of the objects that format 1 has left, so that their loss shows too.

use super::blocks::BLOCK;
use super::entry::Entry;
use super::head::{met, Head};
use super::{digits, name, RadosObjects, EPOCH};
use crate::objects::{extent::Index, Inspect, Result};
use crate::pools::unless_absent;
use kinfs_proto::Ino;
use kinfs_rados::{Compare, WhenFull};

impl RadosObjects {
    /// Records the length of each object that has written blocks beyond its recorded length, and
    /// says for how many. The store may be in use meanwhile, and a crash at any point does no harm.
    pub fn record_lengths(&self) -> Result<u64> {
        let mut count = 0;
        for ino in self.files()? {
            let mut indexes = 0..u64::MAX;
            while !indexes.is_empty() {
                // The file may have been removed since the listing.
                let head = Head::read_page(&self.pools, ino, indexes)?;
                for (&index, &entry) in &head.objects {
                    if entry.length.next_multiple_of(BLOCK) < entry.written.end() {
                        count += u64::from(self.record_length(ino, index, entry.epoch)?);
                    }
                }
                indexes = head.rest;
            }
        }
        Ok(count)
    }

    /// Takes the steps of a write, with no bytes. Returns false if there is nothing to record:
    /// format 1 also lists objects that have only been allocated.
    fn record_length(&self, ino: Ino, index: Index, mut epoch: u64) -> Result<bool> {
        let name = name(ino, index);
        loop {
            let change = self.data().change().if_exists();
            let change = change
                .if_attribute(EPOCH, Compare::AtLeast, &digits(epoch))
                .set_attribute(EPOCH, &digits(epoch));
            let size = match met(change.run(&name, WhenFull::Proceed))? {
                true => unless_absent(self.data().size(&name))?.unwrap_or(0),
                false => 0,
            };
            let record = |head: &Head<'_>| {
                let entry = head.entry(index).filter(|it| it.epoch == epoch && it.length < size);
                Ok(Vec::from_iter(entry.map(|it| (index, Some(Entry { length: size, ..it })))))
            };
            let head =
                self.update(ino, || Ok(Head::read(&self.pools, ino, Some(index))?), record)?;
            match head.entry(index) {
                Some(entry) if entry.epoch != epoch => epoch = entry.epoch,
                entry => return Ok(entry.is_some() && size > 0),
            }
        }
    }
}
