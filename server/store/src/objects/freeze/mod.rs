//! Contents as they were at one instant, while writers go on: a layer above any store, which sets
//! old bytes aside before they change.
//!
//! A change never fails for the sake of a [`Frozen`]. What goes wrong invalidates that instead.

mod file;
mod frozen;
mod scratch;
#[cfg(test)]
mod tests;

pub use frozen::{Frozen, FrozenError};

use super::interface::forward;
use super::{ObjectError, Objects, Result, Space, Writer};
use crate::lock;
use frozen::FrozenState;
use kinfs_proto::{Generation, Ino};
use std::ops::Range;
use std::sync::{Arc, Mutex, RwLock, Weak};

/// A store that can be frozen. Its clones are the same store.
#[derive(Clone)]
pub struct Freezable {
    below: Arc<dyn Objects>,
    period: Arc<Mutex<Period>>,
}

/// The time from one freeze to the next.
#[derive(Clone, Default)]
struct Period {
    /// Each change that began in the period holds this lock shared, until the change ends.
    changes: Arc<RwLock<()>>,
    state: Weak<FrozenState>,
}

impl Freezable {
    /// Nothing else may change `below`.
    pub fn new(below: impl Objects + 'static) -> Self {
        Self { below: Arc::new(below), period: Arc::default() }
    }

    /// Keeps the present contents of the files before `end`, with up to `limit` old bytes in the
    /// empty file `scratch`. It does not wait. `None` while there is another [`Frozen`].
    pub fn freeze(&self, end: Ino, scratch: std::fs::File, limit: u64) -> Option<Frozen> {
        let mut period = lock(&self.period);
        if period.state.upgrade().is_some_and(|state| state.is_wanted()) {
            return None;
        }
        let state = Arc::new(FrozenState::new(self.below.clone(), end, scratch, limit));
        let new = Period { changes: Arc::default(), state: Arc::downgrade(&state) };
        Some(Frozen::new(state, std::mem::replace(&mut *period, new).changes))
    }

    /// Has `change` alter `range`, and take up to `needs` more bytes.
    fn change(
        &self,
        ino: Ino,
        range: Range<u64>,
        needs: u64,
        change: impl Fn(&dyn Objects) -> Result<u64>,
    ) -> Result<u64> {
        // The change joins the period under the lock, so that a freeze either waits for it or is
        // seen by it.
        let period = lock(&self.period);
        let (changes, state) = (period.changes.clone(), period.state.upgrade());
        let _under_way = changes.read();
        drop(period);
        if let Some(state) = &state {
            state.keep(ino, range);
        }
        match change(&*self.below) {
            Err(ObjectError::NoSpace) if state.is_some_and(|state| state.release_space(needs)) => {
                change(&*self.below)
            }
            done => done,
        }
    }
}

impl Objects for Freezable {
    fn write(&self, writer: Writer, offset: u64, bytes: &[u8]) -> Result<u64> {
        let len = bytes.len() as u64;
        self.change(writer.ino, offset..offset + len, len, |to| to.write(writer, offset, bytes))
    }

    fn punch(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        self.change(writer.ino, range.clone(), 0, |to| to.punch(writer, range.clone()))
    }

    fn allocate(&self, writer: Writer, range: Range<u64>) -> Result<u64> {
        let needs = range.end.saturating_sub(range.start);
        self.change(writer.ino, 0..0, needs, |to| to.allocate(writer, range.clone()))
    }

    fn cut(&self, ino: Ino, size: u64, fence: Generation) -> Result<u64> {
        self.change(ino, size..u64::MAX, 0, |to| to.cut(ino, size, fence))
    }

    fn remove(&self, ino: Ino) -> Result<()> {
        self.change(ino, 0..u64::MAX, 0, |to| to.remove(ino).map(|()| 0)).map(drop)
    }

    fn put(&self, ino: Ino, bytes: &[u8]) -> Result<u64> {
        self.change(ino, 0..u64::MAX, bytes.len() as u64, |to| to.put(ino, bytes))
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
