// SPDX-License-Identifier: GPL-2.0

//! `dentry_operations`.

use super::Operations;
use crate::dentry::{Dentry, RcuDentry};
use crate::{inode::Inode, FileSystem};
use core::{marker::PhantomData, sync::atomic::Ordering};
use kernel::ffi::{c_int, c_uint};
use kernel::{bindings, prelude::*};

/// The kind of path walk that has found a dentry.
#[derive(Clone, Copy, PartialEq)]
pub enum Walk {
    /// The walk is under RCU. The kernel notices if the dentry moves meanwhile.
    Lockless,
    /// The walk holds references.
    Counted,
    /// The walk holds references, and has started again after `ESTALE`. It will not start a third time.
    Repeated,
}

/// Whether cached names may be used.
pub trait DentryOps: FileSystem {
    /// Whether `dentry` is certainly valid. This is asked first, and must not sleep.
    fn trusted(dentry: &RcuDentry<'_, Self>, walk: Walk) -> bool;
    /// Whether `dentry` is valid, if it is not trusted. `ESTALE` makes the walk start again.
    fn revalidate(dentry: &Dentry<Self>, walk: Walk) -> Result<bool>;
    /// The dentry of `name` in `dir` is being freed. These were its [`Dentry::words`].
    fn forget(dir: &Inode<Self>, name: &[u8], words: [u64; 2]);
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    pub(super) const OPS: &'static bindings::dentry_operations =
        &table!(bindings::dentry_operations {
            d_init: init,
            d_revalidate: revalidate::<F>,
            d_release: release::<F>,
        });
}

unsafe extern "C" fn init(dentry: *mut bindings::dentry) -> c_int {
    // SAFETY: The kernel passes a new dentry, whose `d_time` it has not cleared.
    unsafe { (*dentry).d_time = 0 };
    0
}

unsafe extern "C" fn revalidate<F: Operations>(
    dentry: *mut bindings::dentry,
    flags: c_uint,
) -> c_int {
    // SAFETY: The kernel passes a dentry that a reference keeps, or RCU if the flag says so.
    let dentry = unsafe { Dentry::<F>::from_raw(dentry) };
    let walk = match (flags & bindings::LOOKUP_RCU, flags & bindings::LOOKUP_REVAL) {
        (0, 0) => Walk::Counted,
        (0, _) => Walk::Repeated,
        _ => Walk::Lockless,
    };
    if F::trusted(&RcuDentry(dentry), walk) {
        1
    } else if walk == Walk::Lockless {
        ECHILD.to_errno()
    } else {
        F::revalidate(dentry, walk).map_or_else(Error::to_errno, c_int::from)
    }
}

unsafe extern "C" fn release<F: Operations>(raw: *mut bindings::dentry) {
    // SAFETY: Nobody can find a dead dentry to move it, and it still holds its parent.
    let (dentry, parent, name) = unsafe {
        let dentry = Dentry::<F>::from_raw(raw);
        (dentry, Dentry::<F>::from_raw((*raw).d_parent), dentry.name())
    };
    // A dentry without a parent is its own, and has lost its inode by now.
    if let Some(dir) = parent.inode() {
        F::forget(dir, name, dentry.words().map(|word| word.load(Ordering::Relaxed)));
    }
}
