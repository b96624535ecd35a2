// SPDX-License-Identifier: GPL-2.0

//! Open files.

use super::{errno::from_size, inode::Inode, FileSystem};
use core::{ops::Range, sync::atomic::AtomicU16};
use kernel::{bindings, error::to_result, prelude::*};

/// How old an access time may get under `relatime`.
const RELATIME_SECS: i64 = 24 * 60 * 60;

vfs_object! {
    /// An open file or directory.
    File, bindings::file
}

impl<F: FileSystem> File<F> {
    #[inline]
    pub fn inode(&self) -> &Inode<F> {
        // SAFETY: A file holds its inode.
        unsafe { Inode::from_raw(load!(self, f_inode)) }
    }

    pub fn readable(&self) -> bool {
        load!(self, f_mode) & bindings::FMODE_READ != 0
    }

    pub fn writable(&self) -> bool {
        load!(self, f_mode) & bindings::FMODE_WRITE != 0
    }

    /// Whether the `open` that is under way has created the file, or will truncate it.
    pub fn starts_empty(&self) -> bool {
        load!(self, f_flags) & bindings::O_TRUNC != 0
            || load!(self, f_mode) & bindings::FMODE_CREATED != 0
    }

    /// Moves the access time, if the mount's options say so.
    #[inline]
    pub fn accessed(&self) {
        let inode = self.inode();
        // SAFETY: A file holds its mount.
        let flags = unsafe { (*(*self.raw()).f_path.mnt).mnt_flags };
        // The usual case of `relatime`, which the kernel takes several calls to find.
        let recent = inode.atime() > inode.mtime().max(inode.ctime())
            && inode.now().secs.saturating_sub(inode.atime().secs) < RELATIME_SECS;
        if flags as u32 & bindings::MNT_RELATIME == 0 || !recent {
            // SAFETY: The file is valid.
            unsafe { bindings::file_accessed(self.raw()) }
        }
    }

    /// Clears setuid bits and capabilities before a write. The caller has locked the inode.
    pub fn remove_privileges(&self) -> Result {
        // SAFETY: The file is valid.
        to_result(unsafe { bindings::file_remove_privs(self.raw()) })
    }

    /// Reports a failure of writeback, once for each open file.
    pub fn take_error(&self) -> Result {
        // SAFETY: The file is valid.
        to_result(unsafe { bindings::file_check_and_advance_wb_err(self.raw()) })
    }

    /// Four words for the file system's own use. They start as zero.
    #[inline]
    pub fn notes(&self) -> &[AtomicU16; 4] {
        // SAFETY: The field is as large and aligned as that, lives as long as the file, and is used
        // only through this.
        unsafe { &*core::ptr::addr_of_mut!((*self.raw()).private_data).cast() }
    }

    /// Copies `range` to `position` in `to` by reading and writing, and returns how much. Only
    /// `copy_file_range` may call it, since that keeps `to` from being frozen. The caller has locked no
    /// inode.
    pub fn splice_to(&self, range: Range<u64>, to: &File<F>, position: u64) -> Result<usize> {
        let (start, len) = (range.start as i64, range.end.saturating_sub(range.start) as usize);
        // SAFETY: Both files are valid.
        from_size(unsafe {
            bindings::splice_copy_file_range(self.raw(), start, to.raw(), position as i64, len)
        })
    }
}
