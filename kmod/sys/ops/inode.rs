// SPDX-License-Identifier: GPL-2.0

//! The `inode_operations` that every type of inode has, and those of symlinks.

use super::{xattr, Operations};
use crate::clock::Timestamp;
use crate::errno::to_int;
use crate::inode::FileType;
use crate::permission::idmap;
use crate::{attr::AttrRequest, dentry::Dentry};
use crate::{inode::Inode, memory::Bytes, permission::Permission, FileSystem};
use core::sync::atomic::{AtomicPtr, Ordering};
use core::{marker::PhantomData, ptr};
use kernel::ffi::{c_char, c_int, c_uint};
use kernel::{bindings, prelude::*};

/// Direct I/O needs no alignment. Programs use the figure as a block size, and expect at least a
/// sector.
const DIRECT_ALIGNMENT: u32 = 512;

/// What `stat` reports beyond the inode's own fields.
pub struct Stat {
    /// The size to report, if that is not the inode's own.
    pub size: Option<u64>,
    pub btime: Timestamp,
    /// The space that the file takes up, in bytes.
    pub allocated: u64,
    /// The size of a read or write that is worth making.
    pub io_size: u32,
}

/// The flags that `chattr` can set.
pub struct InodeFlags {
    pub immutable: bool,
    pub append_only: bool,
}

/// Attributes.
pub trait InodeOps: FileSystem {
    /// Brings the mode, the owner and the flags up to date.
    fn refresh_access(inode: &Inode<Self>) -> Result;
    /// Checks a permission. It may sleep only if it gets the [`Permission::held_inode`].
    fn permission(check: &Permission<'_, Self>) -> Result;
    /// Whether an inode that has just been found current has no ACL for certain. It must not sleep.
    fn lacks_acl(node: &Self::Node) -> bool;
    /// Brings the inode's fields up to date, unless what is `cached` will do.
    fn getattr(inode: &Inode<Self>, cached: bool) -> Result<Stat>;
    /// Sets attributes. The inode is locked.
    fn setattr(inode: &Inode<Self>, request: &AttrRequest<'_, Self>) -> Result;
    /// Does `chattr`. The inode is locked.
    fn set_flags(inode: &Inode<Self>, flags: InodeFlags) -> Result;
    /// A read has moved the access time.
    fn accessed(inode: &Inode<Self>);
    /// A symlink's target, which never changes and is asked for once.
    fn read_link(inode: &Inode<Self>) -> Result<Bytes>;
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    pub(super) const COMMON: &'static bindings::inode_operations =
        &table!(bindings::inode_operations {
            permission: permission::<F>,
            getattr: getattr::<F>,
            setattr: setattr::<F>,
            update_time: update_time::<F>,
            fileattr_get: fileattr_get::<F>,
            fileattr_set: fileattr_set::<F>,
            listxattr: xattr::list::<F>,
            get_inode_acl: xattr::get_acl::<F>,
            set_acl: xattr::set_acl::<F>,
        });

    pub(super) const SYMLINK: &'static bindings::inode_operations =
        &bindings::inode_operations { get_link: Some(get_link::<F>), ..*Self::COMMON };
}

/// # Safety
///
/// `dentry` must be a positive dentry of `F`, held for `'a`.
pub(super) unsafe fn inode_of<'a, F>(dentry: *mut bindings::dentry) -> &'a Inode<F> {
    // SAFETY: The caller vouches for it.
    unsafe { Inode::from_raw((*dentry).d_inode) }
}

unsafe extern "C" fn permission<F: Operations>(
    _: *mut bindings::mnt_idmap,
    inode: *mut bindings::inode,
    mask: c_int,
) -> c_int {
    // SAFETY: The kernel passes an inode that a reference keeps, or RCU if the mask says so.
    to_int(F::permission(&unsafe { Permission::new(inode, mask as u32) }))
}

unsafe extern "C" fn getattr<F: Operations>(
    _: *mut bindings::mnt_idmap,
    path: *const bindings::path,
    out: *mut bindings::kstat,
    mask: u32,
    flags: c_uint,
) -> c_int {
    // SAFETY: The kernel passes a positive dentry of ours, and its own buffer.
    let (inode, out) = unsafe { (inode_of::<F>((*path).dentry), &mut *out) };
    let unchanging = bindings::STATX_TYPE | bindings::STATX_INO | bindings::STATX_MNT_ID;
    let cached = flags & bindings::AT_STATX_DONT_SYNC != 0 || mask & !unchanging == 0;
    to_int(F::getattr(inode, cached).map(|stat| {
        // SAFETY: As above.
        unsafe { bindings::generic_fillattr(idmap(), mask, inode.raw(), out) };
        out.size = stat.size.map_or(out.size, |size| size as i64);
        (out.blocks, out.blksize) = (stat.allocated.div_ceil(512), stat.io_size);
        out.btime =
            bindings::timespec64 { tv_sec: stat.btime.secs, tv_nsec: stat.btime.nanos as isize };
        out.result_mask |= bindings::STATX_BTIME;
        if inode.kind() == FileType::File {
            (out.dio_mem_align, out.dio_offset_align) = (DIRECT_ALIGNMENT, DIRECT_ALIGNMENT);
            out.result_mask |= bindings::STATX_DIOALIGN;
        }
        // SAFETY: As above.
        unsafe { bindings::generic_fill_statx_attr(inode.raw(), out) };
    }))
}

unsafe extern "C" fn setattr<F: Operations>(
    _: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    attr: *mut bindings::iattr,
) -> c_int {
    // SAFETY: The kernel passes a positive dentry of ours with its inode locked, and its own
    // description of the change.
    to_int(unsafe {
        let inode = inode_of::<F>(dentry);
        F::setattr(inode, &AttrRequest::new(Dentry::from_raw(dentry), inode, &*attr))
    })
}

unsafe extern "C" fn update_time<F: Operations>(raw: *mut bindings::inode, flags: c_int) -> c_int {
    // SAFETY: The kernel passes an inode of ours.
    let inode = unsafe { Inode::<F>::from_raw(raw) };
    if flags as u32 != bindings::file_time_flags_S_ATIME {
        inode.modified();
    } else if let Some(now) = Some(inode.now()).filter(|&now| now != inode.atime()) {
        inode.set_atime(now);
        F::accessed(inode);
    }
    0
}

unsafe extern "C" fn fileattr_get<F: Operations>(
    dentry: *mut bindings::dentry,
    out: *mut bindings::fileattr,
) -> c_int {
    // SAFETY: The kernel passes a positive dentry of ours.
    let inode = unsafe { inode_of::<F>(dentry) };
    to_int(F::refresh_access(inode).map(|()| {
        let access = inode.access();
        let flags = (u32::from(access.immutable) * bindings::FS_IMMUTABLE_FL)
            | (u32::from(access.append_only) * bindings::FS_APPEND_FL);
        // SAFETY: The kernel passes its own buffer.
        unsafe { bindings::fileattr_fill_flags(out, flags) };
    }))
}

unsafe extern "C" fn fileattr_set<F: Operations>(
    _: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    attr: *mut bindings::fileattr,
) -> c_int {
    // SAFETY: The kernel passes a positive dentry of ours, and its own description of the change.
    let (inode, attr) = unsafe { (inode_of::<F>(dentry), &*attr) };
    let unknown = attr.flags & !(bindings::FS_IMMUTABLE_FL | bindings::FS_APPEND_FL);
    let unknown_extended =
        attr.fsx_xflags & !(bindings::FS_XFLAG_IMMUTABLE | bindings::FS_XFLAG_APPEND);
    if unknown | unknown_extended | attr.fsx_extsize | attr.fsx_projid | attr.fsx_cowextsize != 0 {
        return crate::errno::EOPNOTSUPP.to_errno();
    }
    let flags = InodeFlags {
        immutable: attr.flags & bindings::FS_IMMUTABLE_FL != 0,
        append_only: attr.flags & bindings::FS_APPEND_FL != 0,
    };
    to_int(F::set_flags(inode, flags))
}

unsafe extern "C" fn get_link<F: Operations>(
    dentry: *mut bindings::dentry,
    raw: *mut bindings::inode,
    _: *mut bindings::delayed_call,
) -> *const c_char {
    if dentry.is_null() {
        return ECHILD.to_ptr();
    }
    // SAFETY: Outside an RCU walk the kernel holds the inode.
    let target = match F::read_link(unsafe { Inode::from_raw(raw) }) {
        Ok(target) => target,
        Err(error) => return error.to_ptr(),
    };
    // SAFETY: The target is as long as stated. The inode keeps the first copy, where the kernel
    // looks from now on, until `free_inode`.
    unsafe {
        let copy = bindings::kmemdup_nul(target.as_ptr(), target.len(), bindings::GFP_NOFS);
        if copy.is_null() {
            return ENOMEM.to_ptr();
        }
        let link = AtomicPtr::from_ptr(&raw mut (*raw).__bindgen_anon_4.i_link);
        let first =
            link.compare_exchange(ptr::null_mut(), copy, Ordering::AcqRel, Ordering::Acquire);
        first.inspect_err(|_| bindings::kfree(copy.cast())).map_or_else(|first| first, |_| copy)
    }
}
