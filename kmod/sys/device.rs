// SPDX-License-Identifier: GPL-2.0

//! A character device that only its owner, root, can open.

// The `extern "C"` functions share one contract: the kernel passes an open file of the device.
#![allow(clippy::missing_safety_doc)]

use super::errno::{to_int, to_size};
use super::wait::Event;
use core::marker::PhantomPinned;
use kernel::ffi::{c_char, c_int};
use kernel::uaccess::{UserSlice, UserSliceReader, UserSliceWriter};
use kernel::{bindings, error::to_result, prelude::*, sync::Arc, types::Opaque};

/// What a device does.
pub trait DeviceOps: Send + Sync + 'static {
    /// The device is being opened.
    fn open(&self) -> Result;
    /// The last descriptor of one `open` has been closed.
    fn release(&self);
    /// Gives one message, and returns its size. Without `block`, fails with `EAGAIN` if there is none.
    fn read(&self, to: UserSliceWriter, block: bool) -> Result<usize>;
    /// Takes one message.
    fn write(&self, from: UserSliceReader) -> Result;
    /// Whether `read` has a message.
    fn readable(&self) -> bool;
    /// The event that is woken when the device becomes readable.
    fn event(&self) -> &Event;
}

#[repr(C)]
struct Entry<D> {
    /// This is the first field, because the kernel hands each file a pointer to it.
    misc: Opaque<bindings::miscdevice>,
    table: bindings::file_operations,
    device: Arc<D>,
    _pinned: PhantomPinned,
}

/// A device in `/dev`, until this is dropped.
///
/// # Invariants
///
/// The entry is registered. Open files pin the module, and so this.
pub struct Registration<D>(Pin<KBox<Entry<D>>>);

// SAFETY: Any task may deregister, and `D` is `Send` and `Sync`.
unsafe impl<D: DeviceOps> Send for Registration<D> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<D: DeviceOps> Sync for Registration<D> {}

impl<D: DeviceOps> Registration<D> {
    /// Creates `/dev/{name}`. Keep the result for as long as `module` is loaded.
    pub fn new(module: &ThisModule, name: &'static CStr, device: Arc<D>) -> Result<Self> {
        let table = bindings::file_operations {
            owner: module.as_ptr(),
            open: Some(open::<D>),
            release: Some(release::<D>),
            read: Some(read::<D>),
            write: Some(write::<D>),
            poll: Some(poll::<D>),
            ..Default::default()
        };
        let misc = Opaque::new(bindings::miscdevice {
            minor: bindings::MISC_DYNAMIC_MINOR as c_int,
            name: name.as_char_ptr(),
            mode: 0o600,
            ..Default::default()
        });
        let entry = KBox::pin(Entry { misc, table, device, _pinned: PhantomPinned }, GFP_KERNEL)?;
        // SAFETY: The entry is pinned until `drop` has deregistered it.
        to_result(unsafe {
            (*entry.misc.get()).fops = &entry.table;
            bindings::misc_register(entry.misc.get())
        })?;
        Ok(Self(entry))
    }
}

impl<D> Drop for Registration<D> {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::misc_deregister(self.0.misc.get()) }
    }
}

/// # Safety
///
/// `file` must be an open file of a `Registration<D>`, for `'a`.
unsafe fn device<'a, D>(file: *mut bindings::file) -> &'a D {
    // SAFETY: `misc_open` has pointed `private_data` at the entry's first field.
    unsafe { &(*(*file).private_data.cast::<Entry<D>>()).device }
}

unsafe extern "C" fn open<D: DeviceOps>(
    _: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: The kernel passes a file of this device.
    to_int(unsafe { device::<D>(file) }.open())
}

unsafe extern "C" fn release<D: DeviceOps>(
    _: *mut bindings::inode,
    file: *mut bindings::file,
) -> c_int {
    // SAFETY: The kernel passes a file of this device.
    unsafe { device::<D>(file) }.release();
    0
}

unsafe extern "C" fn read<D: DeviceOps>(
    file: *mut bindings::file,
    buffer: *mut c_char,
    len: usize,
    _: *mut bindings::loff_t,
) -> isize {
    // SAFETY: The kernel passes a file of this device.
    let (device, flags) = unsafe { (device::<D>(file), (*file).f_flags) };
    let block = flags & bindings::O_NONBLOCK == 0;
    to_size(device.read(UserSlice::new(buffer as usize, len).writer(), block))
}

unsafe extern "C" fn write<D: DeviceOps>(
    file: *mut bindings::file,
    buffer: *const c_char,
    len: usize,
    _: *mut bindings::loff_t,
) -> isize {
    // SAFETY: The kernel passes a file of this device.
    let device = unsafe { device::<D>(file) };
    to_size(device.write(UserSlice::new(buffer as usize, len).reader()).map(|()| len))
}

unsafe extern "C" fn poll<D: DeviceOps>(
    file: *mut bindings::file,
    table: *mut bindings::poll_table_struct,
) -> bindings::__poll_t {
    // SAFETY: The kernel passes a file of this device, whose event outlives the file.
    let device = unsafe {
        bindings::poll_wait(file, device::<D>(file).event().raw(), table);
        device::<D>(file)
    };
    bindings::EPOLLOUT | if device.readable() { bindings::EPOLLIN } else { 0 }
}
