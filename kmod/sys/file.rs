// SPDX-License-Identifier: GPL-2.0

//! Open files, and reads and writes on them.

use super::errno::from_size;
use super::inode::{format_of, Inode};
use super::{iter::UserIter, FileSystem};
use core::marker::PhantomData;
use kernel::{bindings, error::to_result, prelude::*};
use kinfs_proto::Kind;

vfs_object! {
    /// An open file or directory.
    File, bindings::file
}

impl<F: FileSystem> File<F> {
    #[inline]
    pub(crate) fn inode(&self) -> &Inode<F> {
        // SAFETY: A file holds its inode.
        unsafe { Inode::from_raw(load!(self, f_inode)) }
    }

    pub(crate) fn readable(&self) -> bool {
        load!(self, f_mode) & bindings::FMODE_READ != 0
    }

    pub(crate) fn writable(&self) -> bool {
        load!(self, f_mode) & bindings::FMODE_WRITE != 0
    }

    /// Whether the `open` that is under way has created it, or will truncate it.
    pub(crate) fn starts_empty(&self) -> bool {
        load!(self, f_flags) & bindings::O_TRUNC != 0
            || load!(self, f_mode) & bindings::FMODE_CREATED != 0
    }

    /// Moves the access time, if the mount's options say so.
    pub(crate) fn accessed(&self) {
        // SAFETY: The file is valid.
        unsafe { bindings::file_accessed(self.raw()) }
    }

    /// Moves the modification and change times.
    pub(crate) fn modified(&self) -> Result {
        // SAFETY: The file is valid.
        to_result(unsafe { bindings::file_update_time(self.raw()) })
    }

    /// Clears setuid bits and capabilities before a write. The caller has locked the inode.
    pub(crate) fn remove_privileges(&self) -> Result {
        // SAFETY: The file is valid.
        to_result(unsafe { bindings::file_remove_privs(self.raw()) })
    }

    /// Whether writeback has failed since this file last reported that.
    pub(crate) fn has_error(&self) -> bool {
        let errors = self.inode().mapping().errors();
        // SAFETY: The mapping is valid.
        unsafe { bindings::errseq_check(errors, load!(self, f_wb_err)) != 0 }
    }

    /// Reports a failure of writeback, once for each open file.
    pub(crate) fn take_error(&self) -> Result {
        // SAFETY: The file is valid.
        to_result(unsafe { bindings::file_check_and_advance_wb_err(self.raw()) })
    }
}

/// One `read` or `write`.
pub(crate) struct Transfer<'a, F> {
    control: *mut bindings::kiocb,
    /// The caller's buffers.
    pub(crate) iter: UserIter<'a>,
    owner: PhantomData<&'a F>,
}

impl<'a, F: FileSystem> Transfer<'a, F> {
    /// # Safety
    ///
    /// Both must be valid and ours for `'a`, and the file one of `F`.
    pub(super) unsafe fn new(control: *mut bindings::kiocb, iter: *mut bindings::iov_iter) -> Self {
        // SAFETY: The caller vouches for it.
        Self { control, iter: unsafe { UserIter::new(iter) }, owner: PhantomData }
    }

    fn raw(&self) -> *mut bindings::kiocb {
        self.control
    }

    #[inline]
    pub(crate) fn file(&self) -> &'a File<F> {
        // SAFETY: The caller of `read` or `write` holds the file.
        unsafe { File::from_raw(load!(self, ki_filp)) }
    }

    pub(crate) fn position(&self) -> u64 {
        load!(self, ki_pos) as u64
    }

    /// Moves the position past `len` bytes that have been transferred.
    pub(crate) fn advance(&mut self, len: usize) {
        // SAFETY: The control block is ours.
        unsafe { (*self.control).ki_pos += len as i64 }
    }

    /// Takes back the last `len` bytes, to read them again.
    pub(crate) fn rewind(&mut self, len: usize) {
        let len = self.iter.revert(len);
        // SAFETY: The control block is ours.
        unsafe { (*self.control).ki_pos -= len as i64 }
    }

    /// Whether the caller has asked to bypass the page cache.
    #[inline]
    pub(crate) fn direct(&self) -> bool {
        load!(self, ki_flags) & bindings::IOCB_DIRECT as i32 != 0
    }

    /// If the write must reach stable storage: whether its times need not.
    pub(crate) fn sync(&self) -> Option<bool> {
        let flags = load!(self, ki_flags);
        let inode = self.file().inode();
        let mounted_sync = load!(inode.sb(), s_flags) & bindings::SB_SYNCHRONOUS != 0;
        let data_only = flags & bindings::IOCB_SYNC == 0 && !mounted_sync;
        (flags & bindings::IOCB_DSYNC != 0 || mounted_sync).then_some(data_only)
    }

    /// Reads through the page cache, with readahead.
    #[inline]
    pub(crate) fn read_cached(&mut self) -> Result<usize> {
        // SAFETY: Both are valid and ours.
        from_size(unsafe { bindings::filemap_read(self.control, self.iter.raw(), 0) })
    }

    /// Moves an append to the end of the file, and shortens the write to the limits on size.
    pub(crate) fn check_write(&mut self) -> Result {
        // SAFETY: Both are valid and ours.
        from_size(unsafe { bindings::generic_write_checks(self.control, self.iter.raw()) })
            .map(drop)
    }
}

/// One `getdents`.
pub(crate) struct Listing<'a>(*mut bindings::dir_context, PhantomData<&'a mut ()>);

impl Listing<'_> {
    /// # Safety
    ///
    /// `raw` must be valid, and ours, while the result lives.
    pub(super) unsafe fn new(raw: *mut bindings::dir_context) -> Self {
        Self(raw, PhantomData)
    }

    fn raw(&self) -> *mut bindings::dir_context {
        self.0
    }

    pub(crate) fn position(&self) -> u64 {
        load!(self, pos) as u64
    }

    pub(crate) fn seek(&mut self, position: u64) {
        // SAFETY: The context is ours.
        unsafe { (*self.0).pos = position as i64 }
    }

    /// Gives the entry at `position`, and moves past it. False if there is no room for it.
    pub(crate) fn emit(&mut self, position: u64, name: &[u8], ino: u64, kind: Kind) -> bool {
        self.seek(position);
        let (len, format) = (name.len() as i32, format_of(kind) >> 12);
        // SAFETY: The context is ours, and the name is as long as stated.
        let emitted = load!(self, actor).is_some_and(|actor| unsafe {
            actor(self.0, name.as_ptr(), len, position as i64, ino, format)
        });
        self.seek(position + u64::from(emitted));
        emitted
    }
}
