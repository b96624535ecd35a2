//! Objects in RADOS. All their state is there, so any number of processes can share the store, and
//! each change is on stable storage when it returns.
//!
//! # Fences
//! A file's fence is in its [head](head), and again on each object, where a write checks it. A cut
//! raises it in the head first, and then on each object that the head lists, or removes that.
//!
//! # Missing contents
//! The head says how long each object is at least. One that is shorter, or gone, is damaged.

mod blocks;
mod entry;
mod head;
mod inspect;
mod presence;
mod reading;
mod shrinking;
mod upgrade;
mod writing;

use super::extent::{read_across, Index};
use super::{ObjectError, Objects, Result, Space, Writer};
use crate::pools::{unless_absent, Pools};
use crate::{cache::Class, lock};
use head::{Change, Head, PAGE};
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use kinfs_proto::{Generation, Ino};
use kinfs_rados::Pool;
use presence::{Presence, PresenceCache};
use std::sync::{Arc, Mutex};
use std::{ffi::CStr, io, ops::Range};
use writing::Growth;

/// The attributes of an object that have its fence and its epoch, in digits that sort as the
/// numbers do.
const FENCE: &CStr = c"fence";
const EPOCH: &CStr = c"epoch";
const NO_FENCE: Generation = Generation(0);
/// Files share this many locks.
const STRIPES: usize = 256;

fn name(ino: Ino, index: Index) -> String {
    format!("{:x}.{:x}", ino.0, index.0)
}

fn digits(number: u64) -> String {
    format!("{number:016x}")
}

/// A store in two pools.
pub struct RadosObjects {
    pools: Arc<Pools>,
    known: Mutex<PresenceCache>,
    /// The last figure for inline files.
    reserved: Mutex<Option<u64>>,
    /// These locks only keep this process's writers from undoing each other's attempts at a head.
    stripes: [Mutex<()>; STRIPES],
    /// Like `stripes`, for making an object. Such a lock is taken before one of `stripes`.
    making: [Mutex<()>; STRIPES],
}

impl RadosObjects {
    /// The store in `pools`.
    pub fn new(pools: Arc<Pools>) -> Self {
        let locks = || std::array::from_fn(|_| Mutex::default());
        let (known, reserved) = Default::default();
        Self { pools, known, reserved, stripes: locks(), making: locks() }
    }

    fn data(&self) -> &Pool {
        self.pools.of(Class::Data)
    }

    /// The head that `read` gives. It is damage if that was there before and is not now.
    fn checked<'a>(
        &self,
        ino: Ino,
        read: impl FnOnce() -> io::Result<Head<'a>>,
    ) -> Result<Head<'a>> {
        // The cache is asked first, since the head may be made just after it has been found absent.
        let known = lock(&self.known).get(ino);
        let head = read()?;
        let had_one = matches!(known, Some(Presence::Seen | Presence::Gone));
        if head.is_placeholder || (had_one && !head.exists) {
            lock(&self.known).set(ino, Presence::Gone);
            return Err(ObjectError::Damaged { ino, offset: 0 });
        }
        if head.exists && known != Some(Presence::Seen) {
            lock(&self.known).set(ino, Presence::Seen);
        }
        Ok(head)
    }

    /// The file's head, with the entry at `index`.
    fn head(&self, ino: Ino, index: Option<Index>) -> Result<Head<'_>> {
        self.checked(ino, || Head::read(&self.pools, ino, index))
    }

    /// The file's head, with a page of the entries among `indexes`.
    fn page(&self, ino: Ino, indexes: Range<u64>) -> Result<Head<'_>> {
        self.checked(ino, || Head::read_page(&self.pools, ino, indexes))
    }

    /// The length of the object at `index`, and in the same round trip what `read` gives. An object
    /// that does not exist has no bytes.
    fn size_and<T>(
        &self,
        ino: Ino,
        index: Index,
        read: impl FnOnce() -> Result<T>,
    ) -> Result<(u64, T)> {
        let mut other = None;
        let size = self.data().size_while(&name(ino, index), || other = Some(read()));
        let size = unless_absent(size)?.unwrap_or(0);
        Ok((size, other.expect("the request has been sent")?))
    }

    /// Changes the head that `read` gives as `plan` says, again if somebody else is quicker.
    fn update<'a>(
        &self,
        ino: Ino,
        read: impl Fn() -> Result<Head<'a>>,
        mut plan: impl FnMut(&Head<'_>) -> Result<Vec<Change>>,
    ) -> Result<Head<'a>> {
        let _alone = lock(&self.stripes[ino.0 as usize % STRIPES]);
        loop {
            let mut head = read()?;
            let changes = plan(&head)?;
            if head.change(changes)? {
                return Ok(head);
            }
        }
    }
}

impl Objects for RadosObjects {
    fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        read_across(offset, buffer, |index, start, part| self.read_object(ino, index, start, part))
    }

    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64> {
        self.write_all(writer, offset, bytes, Growth::IfThereIsRoom)
    }

    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.punch_objects(writer, range)
    }

    /// RADOS cannot set space aside. The range counts as the file's, if there is room for it now.
    fn allocate(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        if self.pools.room.spare() < range.end - range.start {
            return Err(ObjectError::NoSpace);
        }
        let end = if range.is_empty() { 0 } else { range.end.div_ceil(OBJECT_SIZE) };
        let mut first = Index::at(range.start).0;
        while first < end {
            let indexes = first..end.min(first + PAGE as u64);
            let read = || self.page(writer.ino, indexes.clone());
            let allocate = |head: &Head<'_>| {
                head.admit(writer)?;
                let allocated = |index: Index| {
                    (index, Some(head.entry_or_new(index).allocated(&index.part(&range))))
                };
                Ok((indexes.start..head.rest.start).map(Index).map(allocated).collect())
            };
            first = self.update(writer.ino, read, allocate)?.rest.start;
        }
        self.write(writer, 0, &[])
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.seek(ino, offset, true)
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        Ok(self.seek(ino, offset, false)?.unwrap_or(offset).min(MAX_FILE_SIZE))
    }

    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        self.cut_objects(ino, size, fence)
    }

    fn remove(&self, ino: Ino) -> Result<()> {
        self.remove_objects(ino)
    }

    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64> {
        self.cut(ino, 0, NO_FENCE)?;
        self.write_all(Writer { ino, generation: Generation(u64::MAX) }, 0, bytes, Growth::Always)
    }

    /// Inline files are in the other pool, but each may be put into this one however full it is. So
    /// they stop growing with it. A process's first figure is what was reserved before.
    fn reserve(&self, bytes: u64) -> Result<()> {
        let mut reserved = lock(&self.reserved);
        if reserved.is_some_and(|last| bytes.saturating_sub(last) > self.pools.room.spare()) {
            return Err(ObjectError::NoSpace);
        }
        *reserved = Some(bytes);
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
        Ok(self.pools.room.promise(bytes)?)
    }

    fn extent(&self, ino: Ino, offset: u64) -> Result<Range<u64>> {
        self.written_around(ino, offset)
    }

    /// Only the first call for a file reads its head. If that goes later, whatever needs it fails.
    fn require(&self, ino: Ino) -> Result<()> {
        let seen = lock(&self.known).get(ino) == Some(Presence::Seen);
        if seen || self.head(ino, None)?.exists {
            return Ok(());
        }
        lock(&self.known).set(ino, Presence::Expected);
        Err(ObjectError::Damaged { ino, offset: 0 })
    }

    fn space(&self) -> Result<Space> {
        Ok(self.pools.space(Class::Data))
    }
}
