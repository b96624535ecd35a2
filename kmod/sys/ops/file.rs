// SPDX-License-Identifier: GPL-2.0

//! `file_operations`, of files and of directories.

use super::{mmap, Operations};
use crate::errno::{to_int, to_size, EOPNOTSUPP};
use crate::{file::File, listing::Listing, transfer::Transfer};
use crate::{inode::Inode, lock::LockRequest, FileSystem};
use core::{marker::PhantomData, ops::Range};
use kernel::bindings::{self, loff_t};
use kernel::ffi::{c_int, c_long, c_uint};
use kernel::prelude::*;

/// An `lseek` that depends on the file.
#[derive(Clone, Copy, PartialEq)]
pub enum Seek {
    /// A seek to the end of the file.
    End,
    /// A seek to the first data from this position on.
    Data(u64),
    /// A seek to the first hole from this position on.
    Hole(u64),
}

/// An `fallocate`.
pub struct Allocation {
    pub range: Range<u64>,
    /// The range is to read as zeros.
    pub clear: bool,
    /// Space is to be set aside for the range.
    pub reserve: bool,
    /// The file is to grow to the end of the range.
    pub extend: bool,
}

/// Open files and directories.
pub trait FileOps: FileSystem {
    fn open(file: &File<Self>) -> Result;
    /// A descriptor is being closed.
    fn flush(file: &File<Self>) -> Result;
    /// The last descriptor and mapping have gone.
    fn release(file: &File<Self>);
    fn read(transfer: &mut Transfer<'_, Self>) -> Result<usize>;
    fn write(transfer: &mut Transfer<'_, Self>) -> Result<usize>;
    fn seek(inode: &Inode<Self>, seek: Seek) -> Result<u64>;
    /// Syncs a file or a directory.
    fn fsync(file: &File<Self>, data_only: bool) -> Result;
    fn allocate(file: &File<Self>, allocation: Allocation) -> Result;
    /// Copies `range` of `from` to `position` in `to`, both in one mount, and returns how much.
    fn copy(from: &File<Self>, range: Range<u64>, to: &File<Self>, position: u64) -> Result<usize>;
    /// Lists a directory. `.` and `..` have been given.
    fn list(dir: &Inode<Self>, listing: &mut Listing<'_>) -> Result;
}

/// Advisory locks.
pub trait LockOps: FileSystem {
    fn set_lock(inode: &Inode<Self>, request: &mut LockRequest<'_>) -> Result;
    /// Leaves the conflicting lock in `request`, or else an unlocked one.
    fn test_lock(inode: &Inode<Self>, request: &mut LockRequest<'_>) -> Result;
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    pub(super) const FILE: &'static bindings::file_operations =
        &table!(bindings::file_operations {
            open: open::<F>,
            flush: flush::<F>,
            release: release::<F>,
            read_iter: read::<F>,
            write_iter: write::<F>,
            llseek: llseek::<F>,
            mmap: mmap::mmap::<F>,
            fsync: fsync::<F>,
            fallocate: fallocate::<F>,
            copy_file_range: copy_file_range::<F>,
            // Through `read`, since pages that are already in a pipe could not be taken back.
            splice_read: bindings::copy_splice_read,
            splice_write: bindings::iter_file_splice_write,
            lock: lock::<F>,
            flock: lock::<F>,
            // A lease would not be broken by other hosts.
            setlease: bindings::simple_nosetlease,
        });

    pub(super) const DIRECTORY: &'static bindings::file_operations =
        &table!(bindings::file_operations {
            iterate_shared: iterate::<F>,
            read: bindings::generic_read_dir,
            llseek: bindings::generic_file_llseek,
            fsync: fsync::<F>,
            lock: lock::<F>,
            flock: lock::<F>,
            setlease: bindings::simple_nosetlease,
        });
}

unsafe extern "C" fn open<F: Operations>(
    _: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: The kernel passes a file of ours that nobody else sees yet.
    to_int(F::open(unsafe {
        (*file).f_mode |= bindings::FMODE_CAN_ODIRECT;
        File::from_raw(file)
    }))
}

unsafe extern "C" fn flush<F: Operations>(
    file: *mut bindings::file,
    _: bindings::fl_owner_t,
) -> c_int {
    // SAFETY: The kernel passes a file of ours.
    to_int(F::flush(unsafe { File::from_raw(file) }))
}

unsafe extern "C" fn release<F: Operations>(
    _: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: The kernel passes a file of ours.
    F::release(unsafe { File::from_raw(file) });
    0
}

unsafe extern "C" fn read<F: Operations>(
    control: *mut bindings::kiocb,
    iter: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: The kernel lends both for the call.
    to_size(F::read(&mut unsafe { Transfer::new(control, iter) }))
}

unsafe extern "C" fn write<F: Operations>(
    control: *mut bindings::kiocb,
    iter: *mut bindings::iov_iter,
) -> isize {
    // SAFETY: The kernel lends both for the call.
    to_size(F::write(&mut unsafe { Transfer::new(control, iter) }))
}

unsafe extern "C" fn llseek<F: Operations>(
    file: *mut bindings::file,
    offset: loff_t,
    whence: c_int,
) -> loff_t {
    // SAFETY: The kernel passes a file of ours.
    let inode = unsafe { File::<F>::from_raw(file) }.inode();
    let position = match whence as u32 {
        bindings::SEEK_END => {
            F::seek(inode, Seek::End).map(|size| (size as i64).wrapping_add(offset))
        }
        bindings::SEEK_DATA => F::seek(inode, Seek::Data(offset as u64)).map(|found| found as i64),
        bindings::SEEK_HOLE => F::seek(inode, Seek::Hole(offset as u64)).map(|found| found as i64),
        // SAFETY: As above.
        _ => return unsafe { bindings::generic_file_llseek(file, offset, whence) },
    };
    // SAFETY: As above.
    let set = |position| unsafe { bindings::vfs_setpos(file, position, i64::MAX) };
    position.map_or_else(|error| error.to_errno().into(), set)
}

unsafe extern "C" fn fsync<F: Operations>(
    file: *mut bindings::file,
    _: loff_t,
    _: loff_t,
    data_only: c_int,
) -> c_int {
    // SAFETY: The kernel passes a file of ours.
    to_int(F::fsync(unsafe { File::from_raw(file) }, data_only != 0))
}

unsafe extern "C" fn fallocate<F: Operations>(
    file: *mut bindings::file,
    mode: c_int,
    offset: loff_t,
    len: loff_t,
) -> c_long {
    let (clear, reserve) = match mode as u32 & !bindings::FALLOC_FL_KEEP_SIZE {
        0 => (false, true),
        bindings::FALLOC_FL_PUNCH_HOLE => (true, false),
        bindings::FALLOC_FL_ZERO_RANGE => (true, true),
        _ => return to_size(Err(EOPNOTSUPP)),
    };
    let extend = mode as u32 & bindings::FALLOC_FL_KEEP_SIZE == 0;
    let allocation =
        Allocation { range: offset as u64..offset as u64 + len as u64, clear, reserve, extend };
    // SAFETY: The kernel passes a file of ours.
    to_size(F::allocate(unsafe { File::from_raw(file) }, allocation).map(|()| 0))
}

unsafe extern "C" fn copy_file_range<F: Operations>(
    from: *mut bindings::file,
    start: loff_t,
    to: *mut bindings::file,
    position: loff_t,
    len: usize,
    _: c_uint,
) -> isize {
    // SAFETY: The kernel passes two open files that have this same callback, and so are ours.
    let (from, to) = unsafe { (File::<F>::from_raw(from), File::<F>::from_raw(to)) };
    let (range, position) = (start as u64..start as u64 + len as u64, position as u64);
    to_size(match core::ptr::eq(from.inode().sb(), to.inode().sb()) {
        true => F::copy(from, range, to, position),
        false => from.splice_to(range, to, position),
    })
}

unsafe extern "C" fn iterate<F: Operations>(
    file: *mut bindings::file,
    context: *mut bindings::dir_context,
) -> c_int {
    // SAFETY: The kernel passes a directory of ours, and lends the context for the call.
    unsafe {
        if !bindings::dir_emit_dots(file, context) {
            return 0;
        }
        to_int(F::list(File::from_raw(file).inode(), &mut Listing::new(context)))
    }
}

unsafe extern "C" fn lock<F: Operations>(
    file: *mut bindings::file,
    command: c_int,
    lock: *mut bindings::file_lock,
) -> c_int {
    // SAFETY: The kernel passes a file of ours, and lends the lock for the call.
    let (inode, mut request) =
        unsafe { (File::<F>::from_raw(file).inode(), LockRequest::new(file, lock)) };
    to_int(match command as u32 {
        bindings::F_GETLK => F::test_lock(inode, &mut request),
        bindings::F_SETLK | bindings::F_SETLKW => F::set_lock(inode, &mut request),
        _ => Err(EINVAL),
    })
}
