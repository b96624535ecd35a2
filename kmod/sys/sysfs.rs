// SPDX-License-Identifier: GPL-2.0

//! Directories under `/sys/fs`.

use core::ptr::NonNull;
use kernel::{bindings, prelude::*};

/// An empty directory, which is there until this is dropped.
///
/// # Invariants
///
/// It owns a reference to the object.
pub(super) struct Directory(NonNull<bindings::kobject>);

impl Directory {
    /// Makes `name` in `parent`, or else in `/sys/fs`.
    pub(super) fn new(name: &CStr, parent: Option<&Self>) -> Result<Self> {
        // SAFETY: The name is copied, and the parent is alive: `fs_kobj` is set at boot, for good.
        let made = unsafe {
            let parent = parent.map_or(bindings::fs_kobj, |parent| parent.0.as_ptr());
            bindings::kobject_create_and_add(name.as_char_ptr(), parent)
        };
        NonNull::new(made).map(Self).ok_or(ENOMEM)
    }
}

impl Drop for Directory {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The name is free at once, even if the object is released later.
        unsafe {
            bindings::kobject_del(self.0.as_ptr());
            bindings::kobject_put(self.0.as_ptr());
        }
    }
}
