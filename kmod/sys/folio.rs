// SPDX-License-Identifier: GPL-2.0

//! Folios of the page cache.

use super::iter::UserIter;
use core::{mem::ManuallyDrop, ops::Range};
use kernel::{bindings, error::to_result, prelude::*};

/// A locked folio of the page cache. Dropping it unlocks it.
///
/// # Invariants
///
/// It owns the folio's lock and a reference, and the folio is in its mapping.
pub struct LockedFolio(*mut bindings::folio);

impl LockedFolio {
    /// Takes over the lock on `raw`.
    ///
    /// # Safety
    ///
    /// The caller must have locked the folio, which is in a mapping.
    pub(super) unsafe fn adopt(raw: *mut bindings::folio) -> Self {
        // SAFETY: The mapping holds a reference while the folio is locked.
        unsafe { bindings::folio_get(raw) };
        Self(raw)
    }

    /// Locks `raw`, killably. Returns `None` if the folio has left `mapping` meanwhile.
    ///
    /// # Safety
    ///
    /// The caller must hold a reference to the folio.
    pub(super) unsafe fn lock(
        raw: *mut bindings::folio,
        mapping: *mut bindings::address_space,
    ) -> Result<Option<Self>> {
        // SAFETY: The caller holds the folio, and the lock keeps it in its mapping.
        unsafe {
            to_result(bindings::folio_lock_killable(raw))?;
            if bindings::folio_owner(raw) == mapping {
                return Ok(Some(Self::adopt(raw)));
            }
            bindings::folio_unlock(raw);
        }
        Ok(None)
    }

    pub(super) fn raw(&self) -> *mut bindings::folio {
        self.0
    }

    /// Gives the lock and the reference to the caller.
    pub(super) fn into_raw(self) -> *mut bindings::folio {
        ManuallyDrop::new(self).0
    }

    /// The position in its file at which the folio starts.
    pub fn position(&self) -> u64 {
        // SAFETY: By the invariant.
        unsafe { bindings::folio_pos(self.0) as u64 }
    }

    pub fn size(&self) -> usize {
        // SAFETY: By the invariant.
        unsafe { bindings::folio_size(self.0) }
    }

    /// How many of the folio's bytes lie before `position` in its file.
    pub fn bytes_before(&self, position: u64) -> usize {
        position.saturating_sub(self.position()).min(self.size() as u64) as usize
    }

    /// Whether all of the folio's bytes are those of the file.
    pub fn is_uptodate(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { bindings::folio_test_uptodate(self.0) }
    }

    /// Whether the folio is waiting for writeback to pick it.
    pub fn is_dirty(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { bindings::folio_test_dirty(self.0) }
    }

    /// The bytes of its file that the folio has room for.
    pub fn range(&self) -> Range<u64> {
        self.position()..self.position() + self.size() as u64
    }

    /// Zeroes as much of `range` as lies within the folio.
    pub fn zero(&self, range: Range<usize>) {
        let end = range.end.min(self.size());
        if range.start < end {
            // SAFETY: By the invariant, and the range is within the folio.
            unsafe { bindings::folio_zero_segment(self.0, range.start, end) }
        }
    }

    /// Fills `range` from `iter` until that is not in memory, and returns how much it copied.
    ///
    /// A folio that is not up to date gets zeros around the range, and becomes so. If it cannot be
    /// given the whole range, it stays as it is, and the error is how much it could have had.
    pub fn write(&self, range: Range<usize>, iter: &mut UserIter<'_>) -> Result<usize, usize> {
        let range = range.start..range.end.min(self.size());
        if range.is_empty() {
            return Ok(0);
        }
        // SAFETY: The range is within the folio, which is locked.
        let copied = unsafe { iter.copy_to_folio(self.0, range.start, range.len()) };
        if !self.is_uptodate() {
            if copied < range.len() {
                return Err(iter.revert(copied));
            }
            self.zero(0..range.start);
            self.zero(range.end..usize::MAX);
            // SAFETY: Every byte has been written.
            unsafe { bindings::folio_mark_uptodate(self.0) };
        }
        Ok(copied)
    }

    /// Has the folio written back before long, if it is up to date.
    pub fn mark_dirty(&self) {
        if self.is_uptodate() {
            // SAFETY: By the invariant.
            unsafe { bindings::folio_mark_dirty(self.0) };
        }
    }
}

impl Drop for LockedFolio {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe {
            bindings::folio_unlock(self.0);
            bindings::folio_put(self.0);
        }
    }
}

/// A folio that was up to date and clean when it was found. It may have left its file since.
///
/// # Invariants
///
/// It owns a reference.
pub struct CleanFolio(*mut bindings::folio);

/// What the page cache has at some position.
pub enum Cached {
    /// A clean folio. The caller must keep writers out, since a folio looks clean just before its
    /// writeback too.
    Clean(CleanFolio),
    /// A folio that is being read.
    Coming,
    /// There is no folio whose bytes the file's store is known to have too.
    Nothing,
}

impl Cached {
    /// # Safety
    ///
    /// The caller must give up a reference to the folio.
    pub(super) unsafe fn adopt(raw: *mut bindings::folio) -> Self {
        let folio = CleanFolio(raw);
        // SAFETY: We have the reference. A read that ends sets the one flag as it clears the other.
        unsafe {
            match (bindings::folio_test_locked(raw), bindings::folio_test_uptodate(raw)) {
                (true, false) => Self::Coming,
                (false, false) => Self::Nothing,
                _ if bindings::folio_test_dirty(raw) => Self::Nothing,
                _ if bindings::folio_test_writeback(raw) => Self::Nothing,
                _ => Self::Clean(folio),
            }
        }
    }
}

impl CleanFolio {
    /// The offset in the folio of `position` in its file, and how many bytes the folio has from there
    /// on.
    pub(super) fn locate(&self, position: u64) -> Option<(usize, usize)> {
        // SAFETY: By the invariant.
        let (start, size) = unsafe { (bindings::folio_pos(self.0), bindings::folio_size(self.0)) };
        let offset = position.checked_sub(start as u64).filter(|&offset| offset < size as u64)?;
        Some((offset as usize, size - offset as usize))
    }

    /// Gives the reference to the caller.
    pub(super) fn into_raw(self) -> *mut bindings::folio {
        ManuallyDrop::new(self).0
    }
}

impl Drop for CleanFolio {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::folio_put(self.0) }
    }
}

/// A reference that keeps a folio's bytes, whether or not it stays in its file.
///
/// # Invariants
///
/// It owns a reference to a folio that is up to date.
pub struct HeldFolio {
    raw: *mut bindings::folio,
    position: u64,
}

// SAFETY: Any task may drop a reference to a folio, and so may an RCU callback.
unsafe impl Send for HeldFolio {}
// SAFETY: A shared reference gives only flags and a size, which are read atomically.
unsafe impl Sync for HeldFolio {}

impl HeldFolio {
    /// Takes a reference to `raw`, unless that is not up to date.
    ///
    /// # Safety
    ///
    /// The caller must hold a reference to the folio, which is or was in a file.
    pub(super) unsafe fn new(raw: *mut bindings::folio) -> Option<Self> {
        // SAFETY: The caller holds the folio.
        unsafe {
            bindings::folio_test_uptodate(raw).then(|| {
                bindings::folio_get(raw);
                Self { raw, position: bindings::folio_pos(raw) as u64 }
            })
        }
    }

    /// The bytes of its file that the folio had room for.
    pub fn range(&self) -> Range<u64> {
        // SAFETY: By the invariant. A folio is not split while it has a reference like ours.
        self.position..self.position + unsafe { bindings::folio_size(self.raw) } as u64
    }

    /// Whether the folio has been written to since it was last written back or left its file.
    pub fn is_dirty(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { bindings::folio_test_dirty(self.raw) }
    }

    /// Whether a folio that has left its file has any other reference than this.
    pub fn is_shared(&self) -> bool {
        // SAFETY: By the invariant.
        unsafe { bindings::folio_ref_count(self.raw) > 1 }
    }

    /// Converts the reference for [`Pages::add_clean`](super::pages::Pages::add_clean).
    pub fn into_clean(self) -> CleanFolio {
        CleanFolio(ManuallyDrop::new(self).raw)
    }
}

impl Drop for HeldFolio {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::folio_put(self.raw) }
    }
}
