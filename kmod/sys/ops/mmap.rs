// SPDX-License-Identifier: GPL-2.0

//! `vm_operations_struct`.

use super::Operations;
use crate::{file::File, folio::LockedFolio, FileSystem};
use core::{marker::PhantomData, ptr};
use kernel::bindings::{self, vm_fault_t};
use kernel::ffi::c_int;
use kernel::prelude::*;

/// A page fault in a mapping of `file`.
pub struct Fault<'a, F> {
    raw: *mut bindings::vm_fault,
    pub file: &'a File<F>,
}

/// How the page cache has dealt with a fault.
pub struct Faulted(vm_fault_t);

impl<F: FileSystem> Fault<'_, F> {
    fn area_flags(&self) -> usize {
        // SAFETY: The fault holds its area.
        unsafe { (*(*self.raw).__bindgen_anon_1.vma).__bindgen_anon_2.vm_flags }
    }

    /// Whether the fault is in a shared mapping, even one that can only be read.
    pub fn is_shared(&self) -> bool {
        is_shared(self.area_flags())
    }

    /// Whether the fault is a store to a shared mapping.
    pub fn writes_file(&self) -> bool {
        // SAFETY: The fault is valid.
        let flags = unsafe { (*self.raw).flags };
        flags & bindings::fault_flag_FAULT_FLAG_WRITE != 0
            && self.area_flags() & bindings::VM_SHARED as usize != 0
    }

    /// Finds or reads the page, which may take long. If it `may_map` then, it stays locked until the
    /// kernel has mapped it. Otherwise the program faults again.
    pub fn resolve(self, may_map: impl FnOnce() -> bool) -> Faulted {
        // SAFETY: The fault is ours. This may unlock its area, which is not used again.
        let result = unsafe { bindings::filemap_fault(self.raw) };
        if result & bindings::vm_fault_reason_VM_FAULT_LOCKED == 0 || may_map() {
            return Faulted(result);
        }
        // SAFETY: With that result the fault has a page, whose lock and reference are ours.
        unsafe {
            let folio =
                bindings::page_folio(core::mem::replace(&mut (*self.raw).page, ptr::null_mut()));
            bindings::folio_unlock(folio);
            bindings::folio_put(folio);
        }
        Faulted(bindings::vm_fault_reason_VM_FAULT_NOPAGE)
    }
}

fn is_shared(area_flags: usize) -> bool {
    area_flags & bindings::VM_MAYSHARE as usize != 0
}

/// Mapped files.
pub trait MapOps: FileSystem {
    /// The file is about to be mapped, `shared` or privately.
    fn map(file: &File<Self>, shared: bool);
    /// Calls [`Fault::resolve`] when the page cache may be used.
    fn fault(fault: Fault<'_, Self>) -> Result<Faulted>;
    /// Whether cached pages may be mapped without a fault each. This is called under RCU.
    fn may_map(file: &File<Self>) -> bool;
    /// A mapped page is about to be written. Calls `lock`, and returns the folio dirty; or none if
    /// it is no longer part of the file, to fault again.
    fn make_writable(
        file: &File<Self>,
        lock: impl Fn() -> Result<Option<LockedFolio>>,
    ) -> Result<Option<LockedFolio>>;
}

struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    const OPS: &'static bindings::vm_operations_struct = &table!(bindings::vm_operations_struct {
        fault: fault::<F>,
        map_pages: map_pages::<F>,
        page_mkwrite: page_mkwrite::<F>,
    });
}

pub(super) unsafe extern "C" fn mmap<F: Operations>(
    file: *mut bindings::file,
    area: *mut bindings::vm_area_struct,
) -> c_int {
    // SAFETY: The kernel passes a file of ours, and an area that nobody else sees yet.
    unsafe {
        F::map(File::from_raw(file), is_shared((*area).__bindgen_anon_2.vm_flags));
        (*area).vm_ops = Tables::<F>::OPS;
    }
    0
}

/// # Safety
///
/// `fault` must be in an area that maps a file of `F`, and hold that for `'a`.
unsafe fn file_of<'a, F>(fault: *mut bindings::vm_fault) -> &'a File<F> {
    // SAFETY: The caller vouches for it.
    unsafe { File::from_raw((*(*fault).__bindgen_anon_1.vma).vm_file) }
}

/// Turns an error into a failed fault, for a killed task too. That task gets no further signal, and a
/// system call that was told to fault again would do so for ever.
fn failure(error: Error) -> vm_fault_t {
    // SAFETY: It only computes.
    unsafe { bindings::vmf_error(error.to_errno()) }
}

unsafe extern "C" fn fault<F: Operations>(raw: *mut bindings::vm_fault) -> vm_fault_t {
    // SAFETY: The kernel passes a fault in an area of ours. Resolving it may unlock the area, which
    // may then be unmapped, so the file gets a reference of its own.
    unsafe {
        let file = bindings::get_file(file_of::<F>(raw).raw());
        let result = F::fault(Fault { raw, file: File::from_raw(file) });
        bindings::fput(file);
        result.map_or_else(failure, |faulted| faulted.0)
    }
}

unsafe extern "C" fn map_pages<F: Operations>(
    raw: *mut bindings::vm_fault,
    first: usize,
    last: usize,
) -> vm_fault_t {
    // SAFETY: The kernel passes a fault in an area of ours.
    unsafe {
        match F::may_map(file_of(raw)) {
            true => bindings::filemap_map_pages(raw, first, last),
            false => 0,
        }
    }
}

unsafe extern "C" fn page_mkwrite<F: Operations>(raw: *mut bindings::vm_fault) -> vm_fault_t {
    // SAFETY: The kernel passes a fault in an area of ours, and holds its page. With
    // `VM_FAULT_LOCKED` it takes over the lock, but not our reference.
    unsafe {
        let file = file_of::<F>(raw);
        let (sb, mapping) = (file.inode().sb().raw(), file.inode().mapping().raw());
        bindings::sb_start_pagefault(sb);
        let result = F::make_writable(file, || {
            LockedFolio::lock(bindings::page_folio((*raw).page), mapping)
        });
        bindings::sb_end_pagefault(sb);
        match result {
            Ok(Some(folio)) => {
                bindings::folio_put(folio.into_raw());
                bindings::vm_fault_reason_VM_FAULT_LOCKED
            }
            Ok(None) => bindings::vm_fault_reason_VM_FAULT_NOPAGE,
            Err(error) => failure(error),
        }
    }
}
