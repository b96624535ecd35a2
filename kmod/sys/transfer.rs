// SPDX-License-Identifier: GPL-2.0

//! Reads and writes on an open file.

use super::{errno::from_size, file::File, iter::UserIter, FileSystem};
use core::marker::PhantomData;
use core::sync::atomic::{AtomicU64, Ordering};
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::{bindings, error::from_err_ptr, prelude::*};

/// One `read` or `write`.
pub struct Transfer<'a, F> {
    control: *mut bindings::kiocb,
    /// The caller's buffers.
    pub iter: UserIter<'a>,
    owner: PhantomData<&'a F>,
}

impl<'a, F: FileSystem> Transfer<'a, F> {
    /// # Safety
    ///
    /// Both pointers must be valid and ours for `'a`, and the file must be one of `F`.
    pub(super) unsafe fn new(control: *mut bindings::kiocb, iter: *mut bindings::iov_iter) -> Self {
        // SAFETY: The caller vouches for it.
        Self { control, iter: unsafe { UserIter::new(iter) }, owner: PhantomData }
    }

    fn raw(&self) -> *mut bindings::kiocb {
        self.control
    }

    #[inline]
    pub fn file(&self) -> &'a File<F> {
        // SAFETY: The caller of `read` or `write` holds the file.
        unsafe { File::from_raw(load!(self, ki_filp)) }
    }

    pub fn position(&self) -> u64 {
        load!(self, ki_pos) as u64
    }

    /// Moves the position past `len` bytes that have been transferred.
    pub fn advance(&mut self, len: usize) {
        // SAFETY: The control block is ours.
        unsafe { (*self.control).ki_pos += len as i64 }
    }

    /// Takes back the last `len` bytes, to read them again.
    pub fn rewind(&mut self, len: usize) {
        let len = self.iter.revert(len);
        // SAFETY: The control block is ours.
        unsafe { (*self.control).ki_pos -= len as i64 }
    }

    /// Whether the caller has asked to bypass the page cache.
    #[inline]
    pub fn direct(&self) -> bool {
        load!(self, ki_flags) & bindings::IOCB_DIRECT as i32 != 0
    }

    /// Whether only the data must reach stable storage, or `None` if the write need not reach it.
    pub fn sync(&self) -> Option<bool> {
        let flags = load!(self, ki_flags);
        let inode = self.file().inode();
        let mounted_sync = load!(inode.sb(), s_flags) & bindings::SB_SYNCHRONOUS != 0;
        let data_only = flags & bindings::IOCB_SYNC == 0 && !mounted_sync;
        (flags & bindings::IOCB_DSYNC != 0 || mounted_sync).then_some(data_only)
    }

    /// Reads through the page cache, with readahead.
    #[inline]
    pub fn read_cached(&mut self) -> Result<usize> {
        if let len @ 1.. = self.read_one_folio() {
            self.advance(len);
            self.file().accessed();
            return Ok(len);
        }
        // SAFETY: Both are valid and ours.
        from_size(unsafe { bindings::filemap_read(self.control, self.iter.raw(), 0) })
    }

    /// Serves a small read that lies within one cached folio, without the set-up that `filemap_read`
    /// needs for many. Returns zero for any other read.
    #[inline]
    fn read_one_folio(&mut self) -> usize {
        const UPTODATE: u64 = 1 << bindings::pageflags_PG_uptodate;
        const READAHEAD: u64 = 1 << bindings::pageflags_PG_readahead;
        let (file, position, len) = (self.file(), self.position(), self.iter.remaining());
        if len > PAGE_SIZE {
            return 0;
        }
        let (mapping, index) = (file.inode().mapping().raw(), position as usize >> PAGE_SHIFT);
        // SAFETY: The mapping and the iterator are valid. We hold the folio, whose first word is
        // its flags, and the range lies within it. The kernel too updates `f_ra` without a lock.
        unsafe {
            let Ok(folio) = from_err_ptr(bindings::__filemap_get_folio(mapping, index, 0, 0))
            else {
                return 0;
            };
            let flags = AtomicU64::from_ptr(folio.cast()).load(Ordering::Acquire);
            let (size, previous) = (
                bindings::folio_size(folio),
                &raw mut (*file.raw()).__bindgen_anon_2.f_ra.prev_pos,
            );
            let offset = position as usize & (size - 1);
            // The file's size is read after the folio is seen up to date, as in `filemap_read`.
            let within = offset + len <= size && position + len as u64 <= file.inode().size();
            let mut copied = 0;
            if flags & (UPTODATE | READAHEAD) == UPTODATE && within {
                if offset == 0 || previous.read_volatile() != position as i64 {
                    bindings::folio_mark_accessed(folio);
                }
                copied = bindings::copy_page_to_iter(folio.cast(), offset, len, self.iter.raw());
                previous.write_volatile(position as i64 + copied as i64);
            }
            bindings::folio_put(folio);
            copied
        }
    }

    /// Moves an append to the end of the file, and shortens the write to the limits on size.
    pub fn check_write(&mut self) -> Result {
        let control = self.control;
        // SAFETY: Both are valid and ours.
        let check = |iter| unsafe { bindings::generic_write_checks(control, iter) };
        from_size(self.iter.shortened(check)).map(drop)
    }
}
