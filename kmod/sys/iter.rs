// SPDX-License-Identifier: GPL-2.0

//! The buffers of a `read` or a `write`.

use core::marker::PhantomData;
use kernel::{bindings, prelude::*};

/// The buffers of a `read` or a `write`, and how far they have been used.
pub struct UserIter<'a> {
    raw: *mut bindings::iov_iter,
    /// The number of bytes at the start, beyond which the iterator cannot be taken back.
    initial: usize,
    owner: PhantomData<&'a mut ()>,
}

impl UserIter<'_> {
    /// # Safety
    ///
    /// `raw` must be valid, and ours, while the result lives.
    #[inline]
    pub(super) unsafe fn new(raw: *mut bindings::iov_iter) -> Self {
        let mut iter = Self { raw, initial: 0, owner: PhantomData };
        iter.initial = iter.remaining();
        iter
    }

    pub(super) fn raw(&mut self) -> *mut bindings::iov_iter {
        self.raw
    }

    /// Runs `shorten`, which may drop bytes from the end without using any.
    pub(super) fn shortened<R>(&mut self, shorten: impl FnOnce(*mut bindings::iov_iter) -> R) -> R {
        let (before, result) = (self.remaining(), shorten(self.raw));
        self.initial = self.initial.saturating_sub(before.saturating_sub(self.remaining()));
        result
    }

    /// The bytes that are left.
    #[inline]
    pub fn remaining(&self) -> usize {
        // SAFETY: The iterator is valid.
        unsafe { bindings::iov_iter_count(self.raw) }
    }

    /// Takes back up to `len` bytes, and returns how many.
    pub fn revert(&mut self, len: usize) -> usize {
        let len = len.min(self.initial.saturating_sub(self.remaining()));
        // SAFETY: The iterator is ours, and has advanced that far.
        unsafe { bindings::iov_iter_revert(self.raw, len) };
        len
    }

    /// Brings up to `len` bytes of a write's source into memory. Fails if it can bring none.
    pub fn fault_in(&mut self, len: usize) -> Result {
        let len = len.min(self.remaining());
        // SAFETY: The iterator is valid.
        let missing = unsafe { bindings::fault_in_iov_iter_readable(self.raw, len) };
        (len == 0 || missing < len).then_some(()).ok_or(EFAULT)
    }

    /// Copies into `folio` until the source is not in memory, and returns how much.
    ///
    /// # Safety
    ///
    /// The range must lie within the folio, which the caller may write.
    pub(super) unsafe fn copy_to_folio(
        &mut self,
        folio: *mut bindings::folio,
        offset: usize,
        len: usize,
    ) -> usize {
        // SAFETY: The iterator is ours, and the caller vouches for the folio.
        unsafe { bindings::copy_folio_from_iter_atomic(folio, offset, len, self.raw) }
    }
}
