// SPDX-License-Identifier: GPL-2.0

//! Safe types for the kernel's C interfaces. This is the only crate of the module that may use
//! `unsafe`, or name the kernel's own crates.
//!
//! It knows nothing of the file system that is built on it. The files beside this one wrap an object
//! each. Those in [`ops`] turn a trait into the table of functions that the kernel calls.

#![deny(clippy::indexing_slicing, clippy::unwrap_used, clippy::expect_used, clippy::panic)]
// An accessor whose name says it all has no comment.
#![allow(missing_docs)]

/// The name of the module that this crate is built into.
macro_rules! module_name {
    () => {
        env!("RUST_MODFILE")
    };
}

/// Declares a view of a C object that belongs to the file system `F`.
///
/// The type is fundamental: it counts as part of the crate that `F` is from, which can therefore
/// implement any trait for it.
macro_rules! vfs_object {
    ($(#[$meta:meta])* $name:ident, $raw:ty) => {
        $(#[$meta])*
        #[fundamental]
        #[repr(transparent)]
        pub struct $name<F>(kernel::types::Opaque<$raw>, core::marker::PhantomData<F>);

        // SAFETY: The VFS shares these objects between tasks, and `F`'s own state is `Sync`.
        unsafe impl<F: $crate::FileSystem> Sync for $name<F> {}
        // SAFETY: Any task may drop the last reference.
        unsafe impl<F: $crate::FileSystem> Send for $name<F> {}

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

pub mod acl;
pub mod attr;
pub mod clock;
pub mod context;
pub mod counters;
pub mod dentry;
pub mod device;
pub mod errno;
pub mod file;
pub mod folio;
pub mod hint;
pub mod inode;
pub mod iter;
pub mod listing;
pub mod lock;
pub mod mapping;
pub mod memory;
mod moving;
pub mod once;
pub mod ops;
pub mod pages;
pub mod parameters;
mod path;
pub mod permission;
pub mod prelude;
pub mod rdma;
pub mod socket;
pub mod superblock;
pub mod syscall;
mod sysfs;
pub mod task;
pub mod trace;
pub mod transfer;
pub mod wait;
mod watch;
pub mod work;

use kernel::str::CStr;

// The kernel's macros expand to paths that begin with `kernel`. In the crate above, the build gives
// that name to this crate, so these are all that such a path can reach.
#[doc(hidden)]
pub use kernel::{__pin_data, ffi, macros, types, Module, ThisModule};
#[doc(hidden)]
pub mod bindings {
    pub use kernel::bindings::module;
}

/// A file system's name and state. Its behaviour is in the traits of [`ops`].
pub trait FileSystem: Sized + 'static {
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
    fn now(mount: &Self::Mount) -> clock::Timestamp;
}
