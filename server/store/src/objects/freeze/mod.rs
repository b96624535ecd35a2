//! Contents as they were at one instant, while writers go on: a layer above any store, which sets
//! old bytes aside before they change.
//!
//! A change never fails for the sake of a [`Frozen`]. What goes wrong spoils that instead.

mod file;
mod frozen;
mod scratch;
#[cfg(test)]
mod tests;

pub use frozen::{Frozen, FrozenError};

use super::interface::forward;
use super::{ObjectError, Objects, Result, Space, Writer};
use crate::lock;
use frozen::Past;
use kinfs_proto::{Generation, Ino};
use std::ops::Range;
use std::sync::{Arc, Mutex, RwLock, Weak};

/// A store that can be frozen. Its clones are the same store.
#[derive(Clone)]
pub struct Freezable {
    below: Arc<dyn Objects>,
    era: Arc<Mutex<Era>>,
}

/// The time from one freeze to the next.
#[derive(Clone, Default)]
struct Era {
    /// Shared by each change that began in it, until that ends.
    changes: Arc<RwLock<()>>,
    past: Weak<Past>,
}

impl Freezable {
    /// Nothing else may change `below`.
    pub fn new(below: impl Objects + 'static) -> Self {
        Self { below: Arc::new(below), era: Arc::default() }
    }

    /// Keeps the present contents of the files before `end`, with up to `limit` old bytes in the
    /// empty file `scratch`. It does not wait. `None` while there is another [`Frozen`].
    pub fn freeze(&self, end: Ino, scratch: std::fs::File, limit: u64) -> Option<Frozen> {
        let mut era = lock(&self.era);
        if era.past.upgrade().is_some_and(|past| past.is_wanted()) {
            return None;
        }
        let past = Arc::new(Past::new(self.below.clone(), end, scratch, limit));
        let new = Era { changes: Arc::default(), past: Arc::downgrade(&past) };
        Some(Frozen::new(past, std::mem::replace(&mut *era, new).changes))
    }

    /// Has `change` alter `range`, and take up to `needs` more bytes.
    fn change(
        &self,
        (ino, range): (Ino, Range<u64>),
        needs: u64,
        change: impl Fn(&dyn Objects) -> Result<u64>,
    ) -> Result<u64> {
        // Entered under the lock, so that a freeze either waits for this change or is seen by it.
        let era = lock(&self.era);
        let (changes, past) = (era.changes.clone(), era.past.upgrade());
        let _under_way = changes.read();
        drop(era);
        past.iter().for_each(|past| past.keep(ino, range.clone()));
        match change(&*self.below) {
            Err(ObjectError::NoSpace) if past.is_some_and(|past| past.yield_space(needs)) => {
                change(&*self.below)
            }
            done => done,
        }
    }
}

impl Objects for Freezable {
    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64> {
        let len = bytes.len() as u64;
        self.change((writer.ino, offset..offset + len), len, |to| to.write(writer, offset, bytes))
    }

    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.change((writer.ino, range.clone()), 0, |to| to.punch(writer, range.clone()))
    }

    fn allocate(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        let needs = range.end.saturating_sub(range.start);
        self.change((writer.ino, 0..0), needs, |to| to.allocate(writer, range.clone()))
    }

    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        self.change((ino, size..u64::MAX), 0, |to| to.cut(ino, size, fence))
    }

    fn remove(&self, ino: Ino) -> Result<()> {
        self.change((ino, 0..u64::MAX), 0, |to| to.remove(ino).map(|()| 0)).map(drop)
    }

    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64> {
        self.change((ino, 0..u64::MAX), bytes.len() as u64, |to| to.put(ino, bytes))
    }

    forward! {
        fn read(ino: Ino, offset: u64, buffer: &mut [u8]) -> Result<usize>;
        fn read_cached(ino: Ino, offset: u64, buffer: &mut [u8]) -> Option<usize>;
        fn seek_data(ino: Ino, offset: u64) -> Result<Option<u64>>;
        fn seek_hole(ino: Ino, offset: u64) -> Result<u64>;
        fn reserve(bytes: u64) -> Result<()>;
        fn sync(ino: Ino) -> Result<()>;
        fn sync_all() -> Result<()>;
        fn writes_through() -> bool;
        fn promise(bytes: u64) -> Result<u64>;
        fn extent(ino: Ino, offset: u64) -> Result<Range<u64>>;
        fn require(ino: Ino) -> Result<()>;
        fn space() -> Result<Space>;
    }
}
