//! [`Memory`] for programs.

use super::{CounterTable, Map, Memory, OutOfMemory, Shared};
use core::{ops::RangeInclusive, sync::atomic::AtomicU64};
use std::sync::{Arc, OnceLock};
use std::{boxed::Box, collections::BTreeMap};

/// A program's heap.
pub struct Heap;

impl Heap {
    /// A handle on a [new](Shared::new) shared part of a cache.
    #[expect(clippy::expect_used, reason = "a program's allocations do not return failure")]
    pub fn shared(counters: RangeInclusive<usize>) -> Arc<Shared<Self>> {
        Arc::new(Shared::new(counters).expect("the heap has memory"))
    }
}

impl Memory for Heap {
    type Map<K: Ord + Copy, V> = BTreeMap<K, V>;
    type Bytes = Box<[u8]>;
    type Vec<T> = Box<[T]>;
    type Arc<T> = std::rc::Rc<T>;
    type Counters = OnceLock<Box<[AtomicU64]>>;
    type Shared = Arc<Shared<Self>>;

    fn filled<T>(len: usize, make: impl FnMut() -> T) -> Result<Box<[T]>, OutOfMemory> {
        Ok(core::iter::repeat_with(make).take(len).collect())
    }

    fn try_new_arc<T>(value: T) -> Result<Self::Arc<T>, T> {
        Ok(value.into())
    }

    fn zeroed(len: usize) -> Result<Self::Bytes, OutOfMemory> {
        Ok(std::vec![0; len].into())
    }
}

impl CounterTable for OnceLock<Box<[AtomicU64]>> {
    fn counters(&self) -> &[AtomicU64] {
        self.get().map_or(&[], |counters| counters)
    }

    fn allocate(&self, len: usize) -> Result<(), OutOfMemory> {
        self.get_or_init(|| (0..len).map(|_| AtomicU64::new(0)).collect());
        Ok(())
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
