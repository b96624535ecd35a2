// SPDX-License-Identifier: GPL-2.0

//! Counters that CPUs add to without sharing a cache line.

use core::ptr::NonNull;
use kernel::{bindings, prelude::*};

/// `N` counters.
///
/// # Invariants
///
/// The pointer is a per-CPU allocation of `N` numbers, which this owns.
pub struct Counters<const N: usize>(NonNull<u64>);

// SAFETY: Any task may free a per-CPU allocation.
unsafe impl<const N: usize> Send for Counters<N> {}
// SAFETY: Each CPU writes only its own copy, in one instruction.
unsafe impl<const N: usize> Sync for Counters<N> {}

impl<const N: usize> Counters<N> {
    /// Makes counters that are all zero.
    pub fn new() -> Result<Self> {
        // SAFETY: The alignment is a power of two.
        let raw = unsafe { bindings::__alloc_percpu(size_of::<[u64; N]>(), align_of::<u64>()) };
        NonNull::new(raw.cast()).map(Self).ok_or(ENOMEM)
    }

    /// Adds `amount` to the counter at `index`.
    #[inline]
    pub fn add(&self, index: usize, amount: u64) {
        if index < N {
            // SAFETY: The index is within the allocation.
            unsafe { bindings::this_cpu_add(self.0.as_ptr().wrapping_add(index), amount) }
        }
    }

    /// The counter at `index`.
    pub fn sum(&self, index: usize) -> u64 {
        if index >= N {
            return 0;
        }
        // SAFETY: Fixed at boot.
        let cpus = unsafe { bindings::nr_cpu_ids };
        let counter = self.0.as_ptr().wrapping_add(index);
        // SAFETY: The CPU's number is below `nr_cpu_ids`.
        let possible = (0..cpus).filter(|&cpu| unsafe { bindings::cpu_possible(cpu) });
        // SAFETY: Every possible CPU has a copy, and the index is within it.
        possible.map(|cpu| unsafe { bindings::per_cpu_ptr(counter, cpu).read_volatile() }).sum()
    }
}

impl<const N: usize> Drop for Counters<N> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::free_percpu(self.0.as_ptr().cast()) }
    }
}
