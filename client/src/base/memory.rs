//! The collections that the cache needs from whoever compiles it.

use super::Shared;
use core::ops::{Deref, DerefMut};
use core::sync::atomic::AtomicU64;

/// An allocation failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OutOfMemory;

/// An ordered map whose growth may fail.
pub trait Map<K, V>: Default {
    /// The number of keys.
    fn count(&self) -> usize;

    /// The value at `key`.
    fn get(&self, key: &K) -> Option<&V>;

    /// The value at `key`.
    fn get_mut(&mut self, key: &K) -> Option<&mut V>;

    /// Sets the value at `key`. A failure changes nothing.
    fn insert(&mut self, key: K, value: V) -> Result<(), OutOfMemory>;

    /// Takes the value at `key` out.
    fn remove(&mut self, key: &K) -> Option<V>;

    /// What `read` makes of the entry with the lowest key that is not below `key`.
    fn find_from<R>(&mut self, key: &K, read: impl FnOnce(K, &V) -> R) -> Option<R>;

    /// The lowest key that is not below `key`.
    fn first_from(&mut self, key: &K) -> Option<K> {
        self.find_from(key, |key, _| key)
    }

    /// Takes out the first entry from the default key on, which is the lowest for most keys.
    fn pop_first(&mut self) -> Option<(K, V)>
    where
        K: Default,
    {
        let key = self.first_from(&K::default())?;
        self.remove(&key).map(|value| (key, value))
    }
}

/// A table that is allocated once, while other threads may be reading it.
pub trait CounterTable: Default {
    /// The counters. There are none before [`Self::allocate`].
    fn counters(&self) -> &[AtomicU64];

    /// Gives an empty table `len` counters.
    fn allocate(&self, len: usize) -> Result<(), OutOfMemory>;
}

/// A source of memory: the kernel's, or a program's heap.
pub trait Memory: Sized {
    /// An ordered map.
    type Map<K: Ord + Copy, V>: Map<K, V>;
    /// Owned bytes.
    type Bytes: DerefMut<Target = [u8]>;
    /// An owned array.
    type Vec<T>: DerefMut<Target = [T]>;
    /// A value that several tasks share.
    type Arc<T>: Clone + Deref<Target = T>;
    /// The storage of one table of invalidation counters.
    type Counters: CounterTable;
    /// A handle on the part of a cache that is read without its lock.
    type Shared: Clone + Deref<Target = Shared<Self>>;

    /// `len` zeros.
    fn zeroed(len: usize) -> Result<Self::Bytes, OutOfMemory>;

    /// An array of `len` items from `make`.
    fn filled<T>(len: usize, make: impl FnMut() -> T) -> Result<Self::Vec<T>, OutOfMemory>;

    /// Shares `value`, or gives it back if there is no memory for that.
    fn try_new_arc<T>(value: T) -> Result<Self::Arc<T>, T>;

    /// Shares `value`.
    fn new_arc<T>(value: T) -> Result<Self::Arc<T>, OutOfMemory> {
        Self::try_new_arc(value).map_err(|_| OutOfMemory)
    }

    /// A copy of `bytes`.
    fn copy(bytes: &[u8]) -> Result<Self::Bytes, OutOfMemory> {
        let mut copy = Self::zeroed(bytes.len())?;
        copy.copy_from_slice(bytes);
        Ok(copy)
    }
}

/// The cache could not follow the server. Close the connection, and call
/// [`Cache::disconnected`](crate::Cache::disconnected) before the cache is used again. The request is
/// still unanswered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Broken {
    /// The server said something impossible.
    Protocol,
    /// There was no memory for what the server said.
    Memory,
}

impl From<OutOfMemory> for Broken {
    fn from(_: OutOfMemory) -> Self {
        Self::Memory
    }
}
