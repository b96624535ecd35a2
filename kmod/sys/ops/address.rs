// SPDX-License-Identifier: GPL-2.0

//! `address_space_operations`.

use super::Operations;
use crate::errno::{to_int, ETIMEDOUT};
use crate::{folio::LockedFolio, inode::Inode, pages::Picked, FileSystem};
use core::{iter::from_fn, marker::PhantomData, ptr};
use kernel::ffi::c_int;
use kernel::{bindings, prelude::*};

/// Filling the page cache, and writing it back.
pub trait AddressOps: FileSystem {
    /// No folio has more than two to the power of this many pages.
    const MAX_FOLIO_ORDER: u32;
    /// Readahead from the start of a file of up to this many bytes takes all of it.
    const SMALL_FILE: u64;

    /// Starts reading `folios`, which follow each other in the file.
    fn fill(inode: &Inode<Self>, folios: impl Iterator<Item = LockedFolio>) -> Result;
    /// Starts writing `folios` back. Each must be dealt with before the next is taken.
    /// `ETIMEDOUT` means that they are to be written later, and is no error.
    /// The inode may have no users left, so no reference to it may be taken.
    fn write_back(inode: &Inode<Self>, folios: impl Iterator<Item = Picked>) -> Result;
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    pub(super) const OPS: &'static bindings::address_space_operations =
        &table!(bindings::address_space_operations {
            read_folio: read_folio::<F>,
            readahead: readahead::<F>,
            writepages: writepages::<F>,
            dirty_folio: bindings::filemap_dirty_folio,
            migrate_folio: bindings::filemap_migrate_folio,
            error_remove_folio: bindings::generic_error_remove_folio,
        });
}

unsafe extern "C" fn read_folio<F: Operations>(
    _: *mut bindings::file,
    folio: *mut bindings::folio,
) -> c_int {
    // SAFETY: The kernel passes a locked folio of a file that its caller holds.
    let (inode, folio) = unsafe {
        (Inode::from_raw((*bindings::folio_owner(folio)).host), LockedFolio::adopt(folio))
    };
    to_int(F::fill(inode, core::iter::once(folio)))
}

unsafe extern "C" fn readahead<F: Operations>(control: *mut bindings::readahead_control) {
    // SAFETY: The kernel passes the mapping of a file that its caller holds.
    let (inode, first) =
        unsafe { (Inode::<F>::from_raw((*(*control).mapping).host), (*control)._index) };
    let size = inode.size();
    if first == 0 && size <= F::SMALL_FILE {
        // SAFETY: The control is ours for the call, and no folio has been taken from it.
        unsafe { bindings::readahead_expand(control, 0, size as usize) };
    }
    let folios = from_fn(|| {
        // SAFETY: The control is ours for the call, and each folio that it gives is locked.
        unsafe {
            let folio = bindings::readahead_folio(control);
            (!folio.is_null()).then(|| LockedFolio::adopt(folio))
        }
    });
    // Whoever needs a folio that this leaves unread asks for it again, and gets the error then.
    let _ = F::fill(inode, folios.fuse());
}

unsafe extern "C" fn writepages<F: Operations>(
    mapping: *mut bindings::address_space,
    control: *mut bindings::writeback_control,
) -> c_int {
    let (mut last, mut error) = (ptr::null_mut(), 0);
    // SAFETY: The control is ours for the call.
    let quota = unsafe { (*control).nr_to_write };
    let mut folios = from_fn(|| {
        // SAFETY: Both are ours for the call. The control's batch holds `last` until this moves on,
        // and each folio that it gives is locked, clean and not under writeback.
        unsafe {
            last = bindings::writeback_iter(mapping, control, last, &mut error);
            (!last.is_null()).then(|| Picked(LockedFolio::adopt(last)))
        }
    })
    .fuse();
    // SAFETY: The kernel passes the mapping of an inode that writeback holds.
    let result = F::write_back(unsafe { Inode::from_raw((*mapping).host) }, folios.by_ref());
    // The kernel's iteration must run to its end. What is picked now stays dirty.
    folios.for_each(drop);
    if result != Err(ETIMEDOUT) {
        return to_int(result);
    }
    // Or the flusher would take the folios for written, and come back at once for more.
    // SAFETY: The control is ours for the call.
    unsafe { (*control).pages_skipped += quota - (*control).nr_to_write };
    0
}
