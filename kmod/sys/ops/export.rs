// SPDX-License-Identifier: GPL-2.0

//! `export_operations`: file handles. A handle is an inode's number, which is never reused.

use super::{inode::inode_of, Operations};
use crate::errno::to_int;
use crate::{dentry::Dentry, inode::Inode, superblock::SuperBlock, FileSystem};
use core::{marker::PhantomData, ptr};
use kernel::ffi::c_int;
use kernel::{bindings, prelude::*, types::ARef};

/// The handle's size, in 32-bit words.
const WORDS: c_int = 2;
/// The handle's type: "a 64-bit number, and nothing else".
const TYPE: c_int = bindings::fid_type_FILEID_KERNFS as c_int;

/// Finding inodes without a path.
pub trait ExportOps: FileSystem {
    /// The inode numbered `ino`, or `ESTALE`.
    fn by_number(sb: &SuperBlock<Self>, ino: u64) -> Result<ARef<Inode<Self>>>;
    fn parent(dir: &Inode<Self>) -> Result<ARef<Inode<Self>>>;

    /// Takes a change to stable storage, before the NFS server acknowledges it.
    fn commit_metadata(inode: &Inode<Self>) -> Result;
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    pub(super) const OPS: &'static bindings::export_operations =
        &table!(bindings::export_operations {
            encode_fh: encode,
            fh_to_dentry: decode::<F>,
            get_parent: get_parent::<F>,
            commit_metadata: commit_metadata::<F>,
        });
}

unsafe extern "C" fn encode(
    inode: *mut bindings::inode,
    handle: *mut u32,
    words: *mut c_int,
    _parent: *mut bindings::inode,
) -> c_int {
    // SAFETY: The kernel passes an inode, and room for as many words as it says.
    unsafe {
        if words.replace(WORDS) < WORDS {
            return bindings::fid_type_FILEID_INVALID as c_int;
        }
        handle.cast::<u64>().write_unaligned((*inode).i_ino as u64);
    }
    TYPE
}

unsafe extern "C" fn decode<F: Operations>(
    sb: *mut bindings::super_block,
    handle: *mut bindings::fid,
    words: c_int,
    kind: c_int,
) -> *mut bindings::dentry {
    if words < WORDS || kind != TYPE {
        return ptr::null_mut();
    }
    // SAFETY: The kernel passes a superblock of ours, and as many words as it says.
    let (sb, ino) = unsafe { (SuperBlock::from_raw(sb), handle.cast::<u64>().read_unaligned()) };
    F::by_number(sb, ino).map_or_else(Error::to_ptr, Dentry::obtain)
}

unsafe extern "C" fn get_parent<F: Operations>(
    child: *mut bindings::dentry,
) -> *mut bindings::dentry {
    // SAFETY: The kernel passes a directory of ours.
    F::parent(unsafe { inode_of(child) }).map_or_else(Error::to_ptr, Dentry::obtain)
}

unsafe extern "C" fn commit_metadata<F: Operations>(inode: *mut bindings::inode) -> c_int {
    // SAFETY: The kernel passes an inode of ours that its caller holds.
    to_int(F::commit_metadata(unsafe { Inode::from_raw(inode) }))
}
