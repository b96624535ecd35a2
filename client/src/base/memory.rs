//! The collections that the cache needs from whoever compiles it.

use crate::Shared;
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

    /// The lowest key that is not below `key`.
    fn first_from(&mut self, key: &K) -> Option<K>;
}

/// A source of memory: the kernel's, or a program's heap.
pub trait Memory {
    /// An ordered map.
    type Map<K: Ord + Copy, V>: Map<K, V>;
    /// Owned bytes.
    type Bytes: DerefMut<Target = [u8]>;
    /// The storage of [`Shared`].
    type Words: Deref<Target = [AtomicU64]>;
    /// A shared handle on [`Shared`].
    type Shared: Deref<Target = Shared<Self::Words>>;

    /// `len` zeros.
    fn zeroed(len: usize) -> Result<Self::Bytes, OutOfMemory>;

    /// A copy of `bytes`.
    fn copy(bytes: &[u8]) -> Result<Self::Bytes, OutOfMemory> {
        let mut copy = Self::zeroed(bytes.len())?;
        copy.copy_from_slice(bytes);
        Ok(copy)
    }
}
