//! A store of contents behind the store cache.

use super::interface::forward;
use super::ranges::RangeLocks;
use super::{ObjectError, Objects, Result, Space, Writer};
use crate::cache::{Class, Object, StoreCache};
use kinfs_proto::{Generation, Ino};
use std::ops::Range;
use std::sync::{Arc, PoisonError, RwLock};

/// Files share this many locks.
const STRIPES: usize = 256;

/// Writes go to the store and then to the cache. Other changes discard what they touch.
pub struct CachedObjects<O> {
    below: O,
    cache: Arc<StoreCache>,
    /// These locks keep a miss from putting old bytes over those of a change.
    stripes: [RwLock<()>; STRIPES],
    /// These locks keep overlapping changes in the store's order. Other changes run side by side.
    ranges: RangeLocks,
}

fn object(ino: Ino) -> Object {
    Object(Class::Data, ino.0)
}

impl<O> CachedObjects<O> {
    /// Nothing else may change `below`.
    pub fn new(below: O, cache: Arc<StoreCache>) -> Self {
        let stripes = std::array::from_fn(|_| RwLock::default());
        Self { below, cache, stripes, ranges: RangeLocks::default() }
    }

    fn stripe(&self, ino: Ino) -> &RwLock<()> {
        &self.stripes[ino.0 as usize % STRIPES]
    }

    /// Even a change that has failed may have done some of its work.
    fn changed(
        &self,
        ino: Ino,
        range: Range<u64>,
        change: impl FnOnce() -> Result<u64>,
    ) -> Result<u64> {
        let _in_order = self.ranges.lock(ino, range.clone());
        let result = change();
        let _alone = self.stripe(ino).write().unwrap_or_else(PoisonError::into_inner);
        self.cache.discard(object(ino), range);
        result
    }
}

impl<O: Objects> Objects for CachedObjects<O> {
    fn read(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let _unchanged = self.stripe(ino).read().unwrap_or_else(PoisonError::into_inner);
        let fetch = |at, span: &mut [u8]| self.below.read(ino, at, span);
        match self.cache.read(object(ino), offset, buffer, fetch) {
            // The cache reads more than was asked, and the fault may lie in that.
            Err(ObjectError::Damaged { .. } | ObjectError::Io(_)) => fetch(offset, buffer),
            read => read,
        }
    }

    fn read_cached(&self, ino: Ino, offset: u64, buffer: &mut [u8]) -> Option<usize> {
        self.cache.peek(object(ino), offset, buffer)
    }

    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64> {
        let range = offset..offset + bytes.len() as u64;
        let _in_order = self.ranges.lock(writer.ino, range.clone());
        let written = self.below.write(writer, offset, bytes);
        let _alone = self.stripe(writer.ino).write().unwrap_or_else(PoisonError::into_inner);
        match written {
            Ok(_) => self.cache.wrote(object(writer.ino), offset, bytes),
            Err(_) => self.cache.discard(object(writer.ino), range),
        }
        written
    }

    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.changed(writer.ino, range.clone(), || self.below.punch(writer, range))
    }

    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        // What a dead writer has left in the cache may never have reached the disk.
        let start = if fence > Generation(0) { 0 } else { size };
        self.changed(ino, start..u64::MAX, || self.below.cut(ino, size, fence))
    }

    fn remove(&self, ino: Ino) -> Result<()> {
        self.changed(ino, 0..u64::MAX, || self.below.remove(ino).map(|()| 0)).map(drop)
    }

    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64> {
        self.changed(ino, 0..u64::MAX, || self.below.put(ino, bytes))
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        // After a failure the store may have older bytes than the cache.
        self.below
            .sync(ino)
            .or_else(|error| self.changed(ino, 0..u64::MAX, || Err(error)).map(drop))
    }

    forward! {
        fn allocate(writer: Writer, range: Range<u64>) -> Result<u64>;
        fn seek_data(ino: Ino, offset: u64) -> Result<Option<u64>>;
        fn seek_hole(ino: Ino, offset: u64) -> Result<u64>;
        fn reserve(bytes: u64) -> Result<()>;
        fn sync_all() -> Result<()>;
        fn writes_through() -> bool;
        fn promise(bytes: u64) -> Result<u64>;
        fn extent(ino: Ino, offset: u64) -> Result<Range<u64>>;
        fn require(ino: Ino) -> Result<()>;
        fn space() -> Result<Space>;
    }
}
