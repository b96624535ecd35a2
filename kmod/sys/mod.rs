// SPDX-License-Identifier: GPL-2.0

//! Safe types for the kernel's C interfaces. The only place where `unsafe` is allowed.
//!
//! Nothing here knows about kinfs. The files beside this one wrap an object each; those in [`ops`]
//! turn a trait into the table of functions that the kernel calls.

#![allow(unsafe_code)]

/// Declares a view of a C object that belongs to the file system `F`.
macro_rules! vfs_object {
    ($(#[$meta:meta])* $name:ident, $raw:ty) => {
        $(#[$meta])*
        #[repr(transparent)]
        pub(crate) struct $name<F>(kernel::types::Opaque<$raw>, core::marker::PhantomData<F>);

        // SAFETY: The VFS shares these objects between tasks, and `F`'s own state is `Sync`.
        unsafe impl<F: $crate::sys::FileSystem> Sync for $name<F> {}
        // SAFETY: Any task may drop the last reference.
        unsafe impl<F: $crate::sys::FileSystem> Send for $name<F> {}

        impl<F> $name<F> {
            /// # Safety
            ///
            /// `raw` must belong to a superblock of `F`, and stay valid for `'a`.
            pub(super) unsafe fn from_raw<'a>(raw: *const $raw) -> &'a Self {
                // SAFETY: The type is transparent, and the caller vouches for the rest.
                unsafe { &*raw.cast() }
            }

            pub(super) fn raw(&self) -> *mut $raw {
                self.0.get()
            }
        }
    };
}

/// `READ_ONCE` of a field of the C object behind `$this.raw()`.
macro_rules! load {
    ($this:expr, $($field:ident).+) => {{
        let raw = $this.raw();
        #[allow(unused_unsafe)]
        // SAFETY: A wrapper's pointer is valid. The kernel too reads these fields without a lock.
        unsafe { core::ptr::addr_of!((*raw).$($field).+).read_volatile() }
    }};
}

pub(crate) mod acl;
pub(crate) mod attr;
pub(crate) mod clock;
pub(crate) mod context;
pub(crate) mod counters;
pub(crate) mod dentry;
pub(crate) mod device;
pub(crate) mod errno;
pub(crate) mod file;
pub(crate) mod folio;
pub(crate) mod hint;
pub(crate) mod inode;
pub(crate) mod iter;
pub(crate) mod listing;
pub(crate) mod lock;
pub(crate) mod mapping;
pub(crate) mod memory;
mod moving;
pub(crate) mod ops;
pub(crate) mod pages;
pub(crate) mod parameters;
mod path;
pub(crate) mod permission;
pub(crate) mod rdma;
pub(crate) mod socket;
pub(crate) mod superblock;
pub(crate) mod syscall;
pub(crate) mod task;
pub(crate) mod transfer;
pub(crate) mod wait;

use kernel::str::CStr;

/// A file system's name and state. Its behaviour is in the traits of [`ops`].
pub(crate) trait FileSystem: Sized + 'static {
    /// As in `mount -t`.
    const NAME: &'static CStr;
    /// The name of its inodes in `/proc/slabinfo`.
    const INODE_SLAB: &'static CStr;
    /// As in `statfs`.
    const MAGIC: usize;

    /// What all its mounts share.
    type Shared: Send + Sync;
    /// The state of a superblock.
    type Mount: Send + Sync;
    /// The state of an inode. It is dropped in an RCU callback, where nothing may sleep.
    type Node: Send + Sync;

    /// The timestamp for a change that is made now.
    fn now(mount: &Self::Mount) -> kinfs_proto::Time;
}
