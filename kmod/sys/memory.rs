// SPDX-License-Identifier: GPL-2.0

//! Allocation.

use kernel::alloc::Flags;
use kernel::{bindings, page::PAGE_SIZE, prelude::*};

/// The flags for all of the module's allocations. Reclaim must not come back into the file system,
/// whose locks the caller may hold. Whoever else reclaims inodes, kswapd included, waits for those
/// locks, so the caller cannot wait for them in turn, and may take from the reserves.
pub const GFP_NOFS: Flags = flags(NOFS);

/// The flags for the entries of a cache that grows with the files. They fail where the reserves are
/// used up too. Any other small allocation would be tried for ever, with the lock held.
pub const GFP_CACHE: Flags = flags(NOFS | bindings::__GFP_RETRY_MAYFAIL | bindings::__GFP_NOWARN);

const NOFS: bindings::gfp_t = bindings::GFP_NOFS | bindings::__GFP_HIGH;

const fn flags(bits: bindings::gfp_t) -> Flags {
    // SAFETY: `Flags` is as large as its one field, a `gfp_t`.
    unsafe { core::mem::transmute(bits) }
}

/// Owned bytes, of any size.
pub type Bytes = KVVec<u8>;

/// Allocates `len` zeros.
pub fn zeroed(len: usize) -> Result<Bytes> {
    let mut bytes = Bytes::with_capacity(len, GFP_NOFS | __GFP_ZERO)?;
    // SAFETY: The allocator has initialised at least `len` bytes.
    unsafe { bytes.set_len(len) };
    Ok(bytes)
}

/// A copy of `source`.
pub fn copied(source: &[u8]) -> Result<Bytes> {
    let mut bytes = zeroed(source.len())?;
    bytes.copy_from_slice(source);
    Ok(bytes)
}

/// A vector of `len` items from `make`.
pub fn filled<T>(len: usize, mut make: impl FnMut() -> T) -> Result<KVVec<T>> {
    let mut items = KVVec::with_capacity(len, GFP_NOFS)?;
    for _ in 0..len {
        items.push(make(), GFP_NOFS)?;
    }
    Ok(items)
}

/// The bytes of free pages and page cache beyond the kernel's reserves.
///
/// Only those count when an allocation decides between another round of reclaim and the OOM killer
/// (`should_reclaim_retry`), however many unused inodes the next round could free.
pub fn headroom() -> usize {
    // SAFETY: Both only read counters.
    let (available, in_slabs) = unsafe {
        let reclaimable = bindings::node_stat_item_NR_SLAB_RECLAIMABLE_B;
        (bindings::si_mem_available(), bindings::global_node_page_state_pages(reclaimable))
    };
    (available as usize).saturating_sub(in_slabs) * PAGE_SIZE
}

/// Random bits, fit for keys.
pub fn random() -> u64 {
    // SAFETY: Callable from any context.
    unsafe { bindings::get_random_u64() }
}

/// Waits until every RCU read-side section that has begun has ended.
pub fn synchronize_rcu() {
    // SAFETY: It only sleeps.
    unsafe { bindings::synchronize_rcu() }
}
