// SPDX-License-Identifier: GPL-2.0

//! A slice that is set once, and read without a lock.

use core::cell::UnsafeCell;
use core::sync::atomic::{AtomicU8, Ordering};
use kernel::prelude::*;

const EMPTY: u8 = 0;
const SETTING: u8 = 1;
const SET: u8 = 2;

/// A slice that is empty until it is set, and then stays as it is until it is dropped.
///
/// # Invariants
/// `state` only rises. `items` is written only by the caller that made it `SETTING`, and read only
/// once it is `SET`.
pub struct OnceSlice<T> {
    state: AtomicU8,
    items: UnsafeCell<KVVec<T>>,
}

// SAFETY: By the invariants no read overlaps the write. The items are shared between threads, and may be
// dropped by another thread than the one that set them.
unsafe impl<T: Send + Sync> Sync for OnceSlice<T> {}

impl<T> Default for OnceSlice<T> {
    fn default() -> Self {
        Self { state: AtomicU8::new(EMPTY), items: UnsafeCell::new(KVVec::new()) }
    }
}

impl<T> OnceSlice<T> {
    /// The items, or none if they have not been set.
    #[inline]
    pub fn get(&self) -> &[T] {
        if self.state.load(Ordering::Acquire) != SET {
            return &[];
        }
        // SAFETY: The write came before the release of `SET`, and there is no other.
        unsafe { &*self.items.get() }
    }

    /// Sets the items, unless another call has done so.
    pub fn set(&self, items: KVVec<T>) {
        if self.state.compare_exchange(EMPTY, SETTING, Ordering::Relaxed, Ordering::Relaxed).is_ok()
        {
            // SAFETY: Only this caller has made the state `SETTING`, and nobody reads before `SET`.
            unsafe { *self.items.get() = items };
            self.state.store(SET, Ordering::Release);
        }
    }
}
