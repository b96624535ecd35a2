// SPDX-License-Identifier: GPL-2.0

//! POSIX access control lists.

use super::{inode::Inode, permission, FileSystem};
use core::ptr::{self, NonNull};
use kernel::{bindings, error::to_result, prelude::*};

/// Which of an inode's two lists is meant.
#[derive(Clone, Copy, PartialEq)]
pub enum AclKind {
    /// The list that is enforced.
    Access,
    /// The list that a directory passes on.
    Default,
}

impl AclKind {
    pub(super) fn from_raw(raw: i32) -> Self {
        match raw as u32 {
            bindings::ACL_TYPE_DEFAULT => Self::Default,
            _ => Self::Access,
        }
    }
}

/// One line of a list.
#[derive(Clone, Copy)]
pub struct AclEntry {
    /// The kind of entry: `ACL_USER_OBJ` and so on.
    pub tag: u16,
    pub permissions: u16,
    /// The user or group, for `ACL_USER` and `ACL_GROUP`.
    pub id: u32,
}

/// An access control list.
///
/// # Invariants
///
/// It owns a reference to a list whose entries are all initialised, and no longer change.
pub struct Acl(NonNull<bindings::posix_acl>);

/// What a new inode gets from its directory and the umask.
pub struct Inherited {
    pub mode: u16,
    pub access: Option<Acl>,
    pub default: Option<Acl>,
}

impl Acl {
    /// # Safety
    ///
    /// `raw` must be null, or a list whose reference the caller gives up.
    pub(super) unsafe fn adopt(raw: *mut bindings::posix_acl) -> Option<Self> {
        NonNull::new(raw).map(Self)
    }

    pub(super) fn into_raw(self) -> *mut bindings::posix_acl {
        core::mem::ManuallyDrop::new(self).0.as_ptr()
    }

    /// A list of `entries`, if they make a valid one.
    pub fn new(entries: &[AclEntry]) -> Result<Self> {
        // SAFETY: The list has room for the entries, and nobody else sees it before they are in.
        unsafe {
            let raw = bindings::posix_acl_alloc(entries.len().try_into()?, bindings::GFP_NOFS);
            let acl = Self::adopt(raw).ok_or(ENOMEM)?;
            for (index, entry) in entries.iter().enumerate() {
                let mut line = bindings::posix_acl_entry::default();
                (line.e_tag, line.e_perm) = (entry.tag as i16, entry.permissions);
                line.__bindgen_anon_1.e_uid.val = entry.id;
                acl.lines().add(index).write(line);
            }
            to_result(bindings::posix_acl_valid(&raw mut bindings::init_user_ns, raw))?;
            Ok(acl)
        }
    }

    fn lines(&self) -> *mut bindings::posix_acl_entry {
        // SAFETY: By the invariant.
        unsafe { (&raw mut (*self.0.as_ptr()).a_entries).cast() }
    }

    pub fn entries(&self) -> impl Iterator<Item = AclEntry> + '_ {
        // SAFETY: By the invariant.
        let lines = unsafe {
            core::slice::from_raw_parts(self.lines(), (*self.0.as_ptr()).a_count as usize)
        };
        lines.iter().map(|line| {
            let named = matches!(line.e_tag as u32, bindings::ACL_USER | bindings::ACL_GROUP);
            let id = match named {
                // SAFETY: Both of the union's fields are one number, which is set for these tags.
                true => unsafe { line.__bindgen_anon_1.e_uid.val },
                false => 0,
            };
            AclEntry { tag: line.e_tag as u16, permissions: line.e_perm, id }
        })
    }

    /// The mode that `inode` gets with this list, and whether the list says more than that.
    pub fn mode_for<F: FileSystem>(&self, inode: &Inode<F>) -> Result<(u16, bool)> {
        let (mut mode, mut acl) = (0, self.0.as_ptr());
        // SAFETY: All are valid. It may clear `acl`, and drops no reference.
        to_result(unsafe {
            bindings::posix_acl_update_mode(permission::idmap(), inode.raw(), &mut mode, &mut acl)
        })?;
        Ok((mode & 0o7777, !acl.is_null()))
    }

    /// Applies the default list of `dir`, or else the umask, to the `mode` of a new inode.
    pub fn inherit<F: FileSystem>(dir: &Inode<F>, mode: u16) -> Result<Inherited> {
        let (mut default, mut access) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: All are valid, and the lists that it makes are ours.
        unsafe {
            let mut mode = bindings::mode_strip_sgid(permission::idmap(), dir.raw(), mode);
            to_result(bindings::posix_acl_create(dir.raw(), &mut mode, &mut default, &mut access))?;
            Ok(Inherited {
                mode: mode & 0o7777,
                access: Self::adopt(access),
                default: Self::adopt(default),
            })
        }
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::posix_acl_release(self.0.as_ptr()) }
    }
}
