// SPDX-License-Identifier: GPL-2.0

//! Retracing a path that the current task has just walked, in the kernel's cache of names alone.
//!
//! No file system is asked anything, so this takes no inode's lock and waits for no server. The
//! kernel's `LOOKUP_CACHED` would fail below any root that does not revalidate under RCU.

use core::ptr::{self, NonNull};
use kernel::{bindings, error::from_err_ptr, ffi::c_int, prelude::*};

/// The most symlinks that are followed in one path. They nest on the stack.
const MAX_SYMLINKS: u32 = 4;

pub(super) fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
}

/// The components of `path` that take a step.
pub(super) fn steps(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    components(path).filter(|name| !matches!(*name, b"" | b"."))
}

/// A place in any file system.
///
/// # Invariants
///
/// It owns a reference to its mount and to its dentry, which is in that mount.
pub(super) struct Path(bindings::path);

impl Path {
    /// Where `path` leads, as the argument of a system call that has the descriptor `dir`.
    pub(super) fn cached(dir: c_int, path: &[u8]) -> Option<Self> {
        let start = if path.starts_with(b"/") { Self::root() } else { Self::of(dir)? };
        start.follow(path, &mut { MAX_SYMLINKS })
    }

    pub(super) fn is(&self, dentry: *mut bindings::dentry) -> bool {
        self.0.dentry == dentry
    }

    fn root() -> Self {
        let mut path = bindings::path::default();
        // SAFETY: A task that resolves paths has an `fs`, which only it can replace.
        unsafe { bindings::get_fs_root((*bindings::get_current()).fs, &mut path) };
        Self(path)
    }

    fn of(dir: c_int) -> Option<Self> {
        let mut path = bindings::path::default();
        if dir == bindings::AT_FDCWD {
            // SAFETY: As in `root`.
            unsafe { bindings::get_fs_pwd((*bindings::get_current()).fs, &mut path) };
            return Some(Self(path));
        }
        // SAFETY: Any number may be tried. The file is ours until `fput`, and its path never changes.
        unsafe {
            let file = NonNull::new(bindings::fget_raw(dir as u32))?.as_ptr();
            path = ptr::read(&raw const (*file).f_path);
            bindings::path_get(&path);
            bindings::fput(file);
        }
        Some(Self(path))
    }

    fn follow(self, path: &[u8], symlinks: &mut u32) -> Option<Self> {
        steps(path).try_fold(self, |at, name| {
            let next = if name == b".." { at.parent()? } else { at.child(name)? };
            let Some(target) = next.target()? else { return Some(next) };
            *symlinks = symlinks.checked_sub(1)?;
            if target.starts_with(b"/") { Self::root() } else { at }.follow(target, symlinks)
        })
    }

    /// Where `dentry` leads from here, through whatever is mounted on it.
    ///
    /// # Safety
    ///
    /// `dentry` must be in this mount, and the caller must give its reference up.
    unsafe fn beside(&self, dentry: *mut bindings::dentry) -> Self {
        // SAFETY: By the invariant and the caller's word. Crossing a mount trades the references.
        unsafe {
            let mut path = bindings::path { mnt: bindings::mntget(self.0.mnt), dentry };
            while bindings::d_mountpoint(path.dentry) && bindings::follow_down_one(&mut path) != 0 {
            }
            Self(path)
        }
    }

    /// The parent, or `None` at the top of a mount or of the task's tree, where `..` has other rules.
    fn parent(&self) -> Option<Self> {
        // SAFETY: By the invariant. Below the mount's root, a parent is in the same file system.
        unsafe {
            let top = self.is((*self.0.mnt).mnt_root) || self.is(Self::root().0.dentry);
            (!top).then(|| self.beside(bindings::dget_parent(self.0.dentry)))
        }
    }

    fn child(&self, name: &[u8]) -> Option<Self> {
        let mut key = bindings::qstr { name: name.as_ptr(), ..Default::default() };
        // SAFETY: The name is as long as stated, and the result is ours.
        unsafe {
            key.__bindgen_anon_1.__bindgen_anon_1.len = name.len() as u32;
            let child = from_err_ptr(bindings::d_hash_and_lookup(self.0.dentry, &mut key)).ok()?;
            (!child.is_null()).then(|| self.beside(child))
        }
    }

    /// A symlink's target, or `None` if there is no inode or only the file system knows the target.
    fn target(&self) -> Option<Option<&[u8]>> {
        // SAFETY: A dentry that we hold keeps its inode. A symlink's `i_link` is null, or a string
        // that lasts as long as the inode.
        unsafe {
            let inode =
                NonNull::new((&raw const (*self.0.dentry).d_inode).read_volatile())?.as_ptr();
            if u32::from((*inode).i_mode) & bindings::S_IFMT != bindings::S_IFLNK {
                return Some(None);
            }
            let link = NonNull::new((&raw const (*inode).__bindgen_anon_4.i_link).read_volatile())?;
            Some(Some(CStr::from_char_ptr(link.as_ptr()).as_bytes()))
        }
    }
}

impl Drop for Path {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::path_put(&self.0) }
    }
}
