// SPDX-License-Identifier: GPL-2.0

//! Giving a directory's entries to a program.

use super::inode::format_of;
use crate::inode::FileType;
use core::marker::PhantomData;
use kernel::bindings;

/// One call of `getdents`.
pub struct Listing<'a>(*mut bindings::dir_context, PhantomData<&'a mut ()>);

impl Listing<'_> {
    /// # Safety
    ///
    /// `raw` must be valid, and ours, while the result lives.
    pub(super) unsafe fn new(raw: *mut bindings::dir_context) -> Self {
        Self(raw, PhantomData)
    }

    fn raw(&self) -> *mut bindings::dir_context {
        self.0
    }

    pub fn position(&self) -> u64 {
        load!(self, pos) as u64
    }

    pub fn seek(&mut self, position: u64) {
        // SAFETY: The context is ours.
        unsafe { (*self.0).pos = position as i64 }
    }

    /// Gives the entry at `position`, and moves past it. Returns false if there is no room for it.
    pub fn emit(&mut self, position: u64, name: &[u8], ino: u64, kind: FileType) -> bool {
        self.seek(position);
        let (len, format) = (name.len() as i32, format_of(kind) >> 12);
        // SAFETY: The context is ours, and the name is as long as stated.
        let emitted = load!(self, actor).is_some_and(|actor| unsafe {
            actor(self.0, name.as_ptr(), len, position as i64, ino, format)
        });
        self.seek(position + u64::from(emitted));
        emitted
    }
}
