// SPDX-License-Identifier: GPL-2.0

//! The kernel's collections, for the cache.

use core::sync::atomic::AtomicU64;
use kinfs_client::{CounterTable, Map, Memory, OutOfMemory};
use sys::memory::{self, Bytes, GFP_CACHE};
use sys::{once::OnceSlice, prelude::*};

/// The kernel's memory.
pub(crate) struct Heap;

pub(crate) type Cache = kinfs_client::Cache<Heap>;
pub(crate) type StandIns = kinfs_client::StandIns<Heap>;
pub(crate) type Shared = kinfs_client::Shared<Heap>;

impl Memory for Heap {
    type Map<K: Ord + Copy, V> = Tree<K, V>;
    type Bytes = Bytes;
    type Vec<T> = KVVec<T>;
    type Arc<T> = Arc<T>;
    type Counters = Counters;
    type Shared = Arc<Shared>;

    fn filled<T>(len: usize, make: impl FnMut() -> T) -> Result<KVVec<T>, OutOfMemory> {
        memory::filled(len, make).map_err(|_| OutOfMemory)
    }

    fn try_new_arc<T>(value: T) -> Result<Arc<T>, T> {
        match UniqueArc::new_uninit(memory::GFP_NOFS) {
            Ok(room) => Ok(room.write(value).into()),
            Err(_) => Err(value),
        }
    }

    fn zeroed(len: usize) -> Result<Bytes, OutOfMemory> {
        memory::zeroed(len).map_err(|_| OutOfMemory)
    }
}

/// One table of invalidation counters.
#[derive(Default)]
pub(crate) struct Counters(OnceSlice<AtomicU64>);

impl CounterTable for Counters {
    #[inline]
    fn counters(&self) -> &[AtomicU64] {
        self.0.get()
    }

    fn allocate(&self, len: usize) -> Result<(), OutOfMemory> {
        let mut counters = KVVec::with_capacity(len, GFP_CACHE).map_err(|_| OutOfMemory)?;
        for _ in 0..len {
            counters.push(AtomicU64::new(0), GFP_CACHE).map_err(|_| OutOfMemory)?;
        }
        self.0.set(counters);
        Ok(())
    }
}

/// A red-black tree that knows its size.
pub(crate) struct Tree<K, V> {
    tree: RBTree<K, V>,
    count: usize,
}

impl<K, V> Default for Tree<K, V> {
    fn default() -> Self {
        Self { tree: RBTree::new(), count: 0 }
    }
}

impl<K: Ord + Copy, V> Map<K, V> for Tree<K, V> {
    fn count(&self) -> usize {
        self.count
    }

    fn get(&self, key: &K) -> Option<&V> {
        self.tree.get(key)
    }

    fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.tree.get_mut(key)
    }

    fn insert(&mut self, key: K, value: V) -> Result<(), OutOfMemory> {
        let old =
            self.tree.try_create_and_insert(key, value, GFP_CACHE).map_err(|_| OutOfMemory)?;
        self.count += usize::from(old.is_none());
        Ok(())
    }

    fn remove(&mut self, key: &K) -> Option<V> {
        self.tree.remove(key).inspect(|_| self.count -= 1)
    }

    fn find_from<R>(&mut self, key: &K, read: impl FnOnce(K, &V) -> R) -> Option<R> {
        let cursor = self.tree.cursor_lower_bound(key)?;
        let (key, value) = cursor.current();
        Some(read(*key, value))
    }
}
