//! [`Memory`] for programs.

use super::{Map, Memory, OutOfMemory, Shared};
use alloc::{boxed::Box, collections::BTreeMap, sync::Arc};
use core::sync::atomic::AtomicU64;

/// A program's heap.
pub struct Heap;

impl Heap {
    /// The shared part of a new cache, with `count` invalidation counters.
    pub fn shared(count: usize) -> Arc<Shared<Self>> {
        Arc::new(Shared::new((0..count).map(|_| AtomicU64::new(0)).collect()))
    }
}

impl Memory for Heap {
    type Map<K: Ord + Copy, V> = BTreeMap<K, V>;
    type Bytes = Box<[u8]>;
    type Words = Box<[AtomicU64]>;
    type Shared = Arc<Shared<Self>>;

    fn zeroed(len: usize) -> Result<Self::Bytes, OutOfMemory> {
        Ok(alloc::vec![0; len].into())
    }
}

impl<K: Ord + Copy, V> Map<K, V> for BTreeMap<K, V> {
    fn count(&self) -> usize {
        self.len()
    }

    fn get(&self, key: &K) -> Option<&V> {
        BTreeMap::get(self, key)
    }

    fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        BTreeMap::get_mut(self, key)
    }

    fn insert(&mut self, key: K, value: V) -> Result<(), OutOfMemory> {
        BTreeMap::insert(self, key, value);
        Ok(())
    }

    fn remove(&mut self, key: &K) -> Option<V> {
        BTreeMap::remove(self, key)
    }

    fn find_from<R>(&mut self, key: &K, read: impl FnOnce(K, &V) -> R) -> Option<R> {
        self.range(key..).next().map(|(key, value)| read(*key, value))
    }
}
