// SPDX-License-Identifier: GPL-2.0

//! What the kernel calls: a trait for each table of operations, and the functions behind it.
//!
//! The `extern "C"` functions here share one contract: the kernel passes valid objects of the file
//! system `F`, locked as `Documentation/filesystems/locking.rst` says, for the time of the call.

// That contract is the `# Safety` section of each.
#![allow(clippy::missing_safety_doc)]

/// A static table of operations, with null for those not named.
macro_rules! table {
    ($type:ty { $($field:ident: $function:expr,)* }) => {
        const {
            // SAFETY: Every field is an optional function, a pointer or a set of flags.
            let mut table: $type = unsafe { core::mem::zeroed() };
            $(table.$field = Some($function);)*
            table
        }
    };
}

mod address;
mod dentry;
mod dir;
mod export;
mod file;
mod inode;
mod mmap;
mod mount;
mod superblock;
mod xattr;

pub use address::AddressOps;
pub use dentry::{DentryOps, Walk};
pub use dir::{Creation, DirOps, Opened, Rename, RenameMode};
pub use export::ExportOps;
pub use file::{Allocation, FileOps, LockOps, Seek};
pub use inode::{InodeFlags, InodeOps, Stat};
pub use mmap::{Fault, Faulted, MapOps};
pub use mount::{Items, MountOps, Registration};
pub use superblock::{Space, SuperOps};
pub use xattr::{XattrMode, XattrOps};

use crate::inode::{FileType, Inode, NewInode};
use kernel::{bindings, types::ARef};

/// A file system with all of its operations.
pub trait Operations:
    AddressOps
    + DentryOps
    + DirOps
    + ExportOps
    + FileOps
    + InodeOps
    + LockOps
    + MapOps
    + MountOps
    + SuperOps
    + XattrOps
{
}

impl<F: Operations> NewInode<F> {
    /// Gives it its type, and a device its number, and lets others find it.
    pub fn publish(self, kind: FileType, rdev: u32) -> ARef<Inode<F>> {
        // SAFETY: `unlock` has set the mode, and nobody else sees the inode yet.
        self.unlock(kind, |raw| unsafe { attach::<F>(raw, kind, bindings::new_decode_dev(rdev)) })
    }
}

/// Gives an inode the operations of its type.
///
/// # Safety
///
/// `raw` must be a new inode of `F` with its mode set, which nobody else sees yet.
unsafe fn attach<F: Operations>(raw: *mut bindings::inode, kind: FileType, rdev: bindings::dev_t) {
    // SAFETY: The caller vouches for the inode, and the tables are static.
    unsafe {
        (*raw).i_op = inode::Tables::<F>::COMMON;
        match kind {
            FileType::File => {
                (*raw).__bindgen_anon_3.i_fop = file::Tables::<F>::FILE;
                (*raw).i_data.a_ops = address::Tables::<F>::OPS;
                bindings::mapping_set_folio_order_range(
                    &raw mut (*raw).i_data,
                    0,
                    F::MAX_FOLIO_ORDER,
                );
            }
            FileType::Directory => {
                (*raw).i_op = dir::Tables::<F>::OPS;
                (*raw).__bindgen_anon_3.i_fop = file::Tables::<F>::DIRECTORY;
            }
            FileType::Symlink => (*raw).i_op = inode::Tables::<F>::SYMLINK,
            _ => bindings::init_special_inode(raw, (*raw).i_mode, rdev),
        }
    }
}
