//! A store of contents behind the store cache.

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
    /// Keeps a miss from putting old bytes over those of a change, and writes in the store's order.
    stripes: [RwLock<()>; STRIPES],
}

fn object(ino: Ino) -> Object {
    Object(Class::Data, ino.0)
}

impl<O> CachedObjects<O> {
    /// Nothing else may change `below`.
    pub fn new(below: O, cache: Arc<StoreCache>) -> Self {
        Self { below, cache, stripes: std::array::from_fn(|_| RwLock::default()) }
    }

    fn stripe(&self, ino: Ino) -> &RwLock<()> {
        &self.stripes[ino.0 as usize % STRIPES]
    }

    /// Even a change that has failed may have done some of its work.
    fn changed(&self, ino: Ino, range: Range<u64>, result: Result<u64>) -> Result<u64> {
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
        let _alone = self.stripe(writer.ino).write().unwrap_or_else(PoisonError::into_inner);
        let written = self.below.write(writer, offset, bytes);
        match written {
            Ok(_) => self.cache.wrote(object(writer.ino), offset, bytes),
            Err(_) => self.cache.discard(object(writer.ino), offset..offset + bytes.len() as u64),
        }
        written
    }

    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.changed(writer.ino, range.clone(), self.below.punch(writer, range))
    }

    fn allocate(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.below.allocate(writer, range)
    }

    fn seek_data(&self, ino: Ino, offset: u64) -> Result<Option<u64>> {
        self.below.seek_data(ino, offset)
    }

    fn seek_hole(&self, ino: Ino, offset: u64) -> Result<u64> {
        self.below.seek_hole(ino, offset)
    }

    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        self.changed(ino, size..u64::MAX, self.below.cut(ino, size, fence))
    }

    fn remove(&self, ino: Ino) -> Result<()> {
        self.changed(ino, 0..u64::MAX, self.below.remove(ino).map(|()| 0)).map(drop)
    }

    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64> {
        self.changed(ino, 0..u64::MAX, self.below.put(ino, bytes))
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        self.below.reserve(bytes)
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.below.sync(ino)
    }

    fn sync_all(&self) -> Result<()> {
        self.below.sync_all()
    }

    fn writes_through(&self) -> bool {
        self.below.writes_through()
    }

    fn promise(&self, bytes: u64) -> Result<u64> {
        self.below.promise(bytes)
    }

    fn extent(&self, ino: Ino, offset: u64) -> Result<Range<u64>> {
        self.below.extent(ino, offset)
    }

    fn require(&self, ino: Ino) -> Result<()> {
        self.below.require(ino)
    }

    fn space(&self) -> Result<Space> {
        self.below.space()
    }
}
