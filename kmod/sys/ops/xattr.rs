// SPDX-License-Identifier: GPL-2.0

//! Extended attributes and ACLs.

use super::{inode::inode_of, Operations};
use crate::acl::{Acl, AclKind};
use crate::errno::{to_int, to_size};
use crate::{inode::Inode, FileSystem};
use core::{marker::PhantomData, mem::ManuallyDrop, ptr, slice};
use kernel::ffi::{c_char, c_int, c_void};
use kernel::{bindings, c_str, prelude::*};

/// What setting an extended attribute requires.
#[derive(Clone, Copy)]
pub enum XattrMode {
    Any,
    MustBeNew,
    MustExist,
}

/// Extended attributes and ACLs. The kernel has checked the caller's permissions, by an inode that
/// may have been out of date.
pub trait XattrOps: FileSystem {
    /// Gives the value to `emit`.
    fn get_xattr(inode: &Inode<Self>, name: &[u8], emit: impl FnMut(&[u8])) -> Result;
    /// Gives each name to `emit`.
    fn list_xattrs(inode: &Inode<Self>, emit: impl FnMut(&[u8])) -> Result;
    /// Sets or removes an attribute. The inode is locked.
    fn set_xattr(inode: &Inode<Self>, name: &[u8], value: Option<&[u8]>, mode: XattrMode)
        -> Result;
    /// Gets a list. An RCU walk never calls this, and asks [`lacks_acl`](super::InodeOps::lacks_acl)
    /// instead.
    fn get_acl(inode: &Inode<Self>, kind: AclKind) -> Result<Option<Acl>>;
    /// Sets or removes a list. The inode is locked.
    fn set_acl(inode: &Inode<Self>, kind: AclKind, acl: Option<&Acl>) -> Result;
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    /// The one handler, which takes every name.
    pub(super) const HANDLERS: &'static [*const bindings::xattr_handler; 2] = &[
        &bindings::xattr_handler {
            name: ptr::null(),
            prefix: c_str!("").as_char_ptr(),
            flags: 0,
            list: None,
            get: Some(get::<F>),
            set: Some(set::<F>),
        },
        ptr::null(),
    ];
}

/// The caller's buffer, or none if it only wants the size.
struct Output<'a> {
    buffer: &'a mut [u8],
    len: usize,
}

impl Output<'_> {
    /// # Safety
    ///
    /// Unless `size` is zero, `buffer` must be that many bytes of ours.
    unsafe fn new(buffer: *mut u8, size: usize) -> Self {
        let buffer = match size {
            0 => &mut [],
            // SAFETY: The caller vouches for it.
            _ => unsafe { slice::from_raw_parts_mut(buffer, size) },
        };
        Self { buffer, len: 0 }
    }

    fn put(&mut self, bytes: &[u8]) {
        if let Some(room) = self.buffer.get_mut(self.len..self.len + bytes.len()) {
            room.copy_from_slice(bytes);
        }
        self.len += bytes.len();
    }

    fn finish(&self) -> Result<usize> {
        (self.buffer.is_empty() || self.len <= self.buffer.len()).then_some(self.len).ok_or(ERANGE)
    }
}

unsafe extern "C" fn get<F: Operations>(
    _: *const bindings::xattr_handler,
    _: *mut bindings::dentry,
    inode: *mut bindings::inode,
    name: *const c_char,
    buffer: *mut c_void,
    size: usize,
) -> c_int {
    // SAFETY: The kernel passes an inode of ours, a string, and a buffer of that size.
    let (inode, name, mut out) = unsafe {
        (Inode::from_raw(inode), CStr::from_char_ptr(name), Output::new(buffer.cast(), size))
    };
    to_size(
        F::get_xattr(inode, name.as_bytes(), |value| out.put(value)).and_then(|()| out.finish()),
    ) as c_int
}

pub(super) unsafe extern "C" fn list<F: Operations>(
    dentry: *mut bindings::dentry,
    buffer: *mut c_char,
    size: usize,
) -> isize {
    // SAFETY: The kernel passes a positive dentry of ours, and a buffer of that size.
    let (inode, mut out) = unsafe { (inode_of(dentry), Output::new(buffer, size)) };
    let listed = F::list_xattrs(inode, |name| {
        out.put(name);
        out.put(&[0]);
    });
    to_size(listed.and_then(|()| out.finish()))
}

unsafe extern "C" fn set<F: Operations>(
    _: *const bindings::xattr_handler,
    _: *mut bindings::mnt_idmap,
    _: *mut bindings::dentry,
    inode: *mut bindings::inode,
    name: *const c_char,
    value: *const c_void,
    size: usize,
    flags: c_int,
) -> c_int {
    // SAFETY: The kernel passes an inode of ours, a string, and null or a value of that size.
    let (inode, name, value) = unsafe {
        let value = (!value.is_null()).then(|| slice::from_raw_parts(value.cast(), size));
        (Inode::from_raw(inode), CStr::from_char_ptr(name), value)
    };
    let mode = match flags as u32 {
        0 => XattrMode::Any,
        bindings::XATTR_CREATE => XattrMode::MustBeNew,
        bindings::XATTR_REPLACE => XattrMode::MustExist,
        _ => return EINVAL.to_errno(),
    };
    to_int(F::set_xattr(inode, name.as_bytes(), value, mode))
}

pub(super) unsafe extern "C" fn get_acl<F: Operations>(
    inode: *mut bindings::inode,
    kind: c_int,
    rcu: bool,
) -> *mut bindings::posix_acl {
    // SAFETY: The kernel passes an inode that a reference keeps, or RCU if it says so.
    let inode = unsafe { Inode::<F>::from_raw(inode) };
    // It may be being evicted, and the kernel would not drop our reference to a list.
    if rcu {
        return if F::lacks_acl(inode.node()) { ptr::null_mut() } else { ECHILD.to_ptr() };
    }
    match F::get_acl(inode, AclKind::from_raw(kind)) {
        Ok(None) => ptr::null_mut(),
        Ok(Some(acl)) => acl.into_raw(),
        Err(error) => error.to_ptr(),
    }
}

pub(super) unsafe extern "C" fn set_acl<F: Operations>(
    _: *mut bindings::mnt_idmap,
    dentry: *mut bindings::dentry,
    acl: *mut bindings::posix_acl,
    kind: c_int,
) -> c_int {
    // SAFETY: The kernel passes a positive dentry of ours, and keeps its reference to the list.
    let (inode, acl) = unsafe { (inode_of(dentry), ManuallyDrop::new(Acl::adopt(acl))) };
    to_int(F::set_acl(inode, AclKind::from_raw(kind), acl.as_ref()))
}
