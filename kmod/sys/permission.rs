// SPDX-License-Identifier: GPL-2.0

//! Checks of permissions.

use super::inode::{Access, Inode};
use super::FileSystem;
use kernel::{bindings, error::to_result, prelude::*};

pub use kernel::bindings::{MAY_EXEC, MAY_WRITE, S_ISGID, S_ISVTX};

/// One check. During an RCU path walk nothing may sleep, and the inode may be being evicted.
///
/// # Invariants
///
/// A reference keeps the inode, unless `mask` has `MAY_NOT_BLOCK`. Then only RCU does.
pub struct Permission<'a, F> {
    inode: &'a Inode<F>,
    mask: u32,
}

impl<F: FileSystem> Permission<'_, F> {
    /// # Safety
    ///
    /// `inode` must be one of `F`, and meet the invariant while the result lives.
    #[inline]
    pub(super) unsafe fn new(inode: *mut bindings::inode, mask: u32) -> Self {
        // SAFETY: The caller vouches for it.
        Self { inode: unsafe { Inode::from_raw(inode) }, mask }
    }

    /// Which of `MAY_READ`, `MAY_WRITE` and `MAY_EXEC` are asked for.
    #[inline]
    pub fn wanted(&self) -> u32 {
        self.mask & (bindings::MAY_READ | bindings::MAY_WRITE | bindings::MAY_EXEC)
    }

    /// The inode, unless this is an RCU walk. `ECHILD` makes such a walk ask again, with a reference.
    #[inline]
    pub fn held_inode(&self) -> Option<&Inode<F>> {
        (self.mask & bindings::MAY_NOT_BLOCK == 0).then_some(self.inode)
    }

    #[inline]
    pub fn mount(&self) -> &F::Mount {
        self.inode.sb().mount()
    }

    #[inline]
    pub fn node(&self) -> &F::Node {
        self.inode.node()
    }

    #[inline]
    pub fn access(&self) -> Access {
        self.inode.access()
    }

    /// The kernel's own check of mode, ACL and capabilities.
    #[inline]
    pub fn by_kernel(&self) -> Result {
        let (inode, mask) = (self.inode.raw(), self.mask as i32);
        // SAFETY: By the invariant. The mask tells the kernel whether it may sleep.
        to_result(unsafe { bindings::generic_permission(idmap(), inode, mask) })
    }
}

/// The identity mapping, since the file system does not allow idmapped mounts.
pub(super) fn idmap() -> *mut bindings::mnt_idmap {
    &raw mut bindings::nop_mnt_idmap
}
