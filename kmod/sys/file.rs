// SPDX-License-Identifier: GPL-2.0

//! Open files, and reads and writes on them.

use super::errno::from_size;
use super::inode::{format_of, Inode};
use super::{iter::UserIter, FileSystem};
use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use core::{marker::PhantomData, ops::Range};
use kernel::error::{from_err_ptr, to_result};
use kernel::page::{PAGE_SHIFT, PAGE_SIZE};
use kernel::{bindings, prelude::*};
use kinfs_proto::Kind;

/// How old an access time may get under `relatime`.
const RELATIME_SECS: i64 = 24 * 60 * 60;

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
    #[inline]
    pub(crate) fn accessed(&self) {
        let inode = self.inode();
        // SAFETY: A file holds its mount, and the clock can be read from any context.
        let (flags, now) =
            unsafe { ((*(*self.raw()).f_path.mnt).mnt_flags, bindings::ktime_get_real_seconds()) };
        // The usual case of `relatime`, which the kernel takes several calls to find.
        let recent = inode.atime() > inode.mtime().max(inode.ctime())
            && now.saturating_sub(inode.atime().secs) < RELATIME_SECS;
        if flags as u32 & bindings::MNT_RELATIME == 0 || !recent {
            // SAFETY: The file is valid.
            unsafe { bindings::file_accessed(self.raw()) }
        }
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

    /// A word for the file system's own use. It starts as zero.
    #[inline]
    pub(crate) fn note(&self) -> &AtomicUsize {
        // SAFETY: The field is aligned, lives as long as the file, and is used only through this.
        unsafe { AtomicUsize::from_ptr(core::ptr::addr_of_mut!((*self.raw()).private_data).cast()) }
    }

    /// Copies `range` to `position` in `to` by reading and writing, and returns how much. Only for
    /// `copy_file_range`, which keeps `to` from being frozen. The caller has locked no inode.
    pub(crate) fn splice_to(
        &self,
        range: Range<u64>,
        to: &File<F>,
        position: u64,
    ) -> Result<usize> {
        let (start, len) = (range.start as i64, range.end.saturating_sub(range.start) as usize);
        // SAFETY: Both files are valid.
        from_size(unsafe {
            bindings::splice_copy_file_range(self.raw(), start, to.raw(), position as i64, len)
        })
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
        if let len @ 1.. = self.read_one_folio() {
            self.advance(len);
            self.file().accessed();
            return Ok(len);
        }
        // SAFETY: Both are valid and ours.
        from_size(unsafe { bindings::filemap_read(self.control, self.iter.raw(), 0) })
    }

    /// Serves a small read that lies within one cached folio, without the set-up that `filemap_read`
    /// needs for many. Zero if it is not of that kind.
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
    pub(crate) fn check_write(&mut self) -> Result {
        let control = self.control;
        // SAFETY: Both are valid and ours.
        let check = |iter| unsafe { bindings::generic_write_checks(control, iter) };
        from_size(self.iter.shortened(check)).map(drop)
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
