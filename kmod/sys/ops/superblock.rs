// SPDX-License-Identifier: GPL-2.0

//! `super_operations`.

use super::{mount::Registered, Operations};
use crate::errno::to_int;
use crate::inode::FileType;
use crate::inode::{kind_of, Inode, Slot};
use crate::{context::SeqFile, superblock::SuperBlock, FileSystem};
use core::{marker::PhantomData, ptr};
use kernel::ffi::{c_int, c_long};
use kernel::{bindings, page::PAGE_SIZE, prelude::*};

/// What `statfs` reports.
pub struct Space {
    /// The size of the file system, in bytes.
    pub total: u64,
    /// The free space, in bytes.
    pub free: u64,
    pub inodes: u64,
    pub free_inodes: u64,
    /// A number that tells file systems apart.
    pub id: u64,
}

/// What concerns a whole mount, and the life of its inodes.
pub trait SuperOps: FileSystem {
    /// The state of a new inode.
    fn new_node() -> impl PinInit<Self::Node, Error>;
    /// The kernel is about to wait for the I/O on an inode's pages, and to drop them.
    fn evicting(node: &Self::Node);
    /// A published inode has left the cache, with all its pages.
    fn evict(mount: &Self::Mount, ino: u64);
    /// The kernel is writing back an inode that was marked dirty. Returns whether it still is.
    /// It may have no users left, so no reference to it may be taken.
    fn write_inode(inode: &Inode<Self>) -> Result<bool>;
    /// Takes all changes to stable storage.
    fn sync(sb: &SuperBlock<Self>) -> Result;
    fn space(mount: &Self::Mount) -> Result<Space>;
    /// How many objects [`Self::shed`] could free. Both are called only by reclaim that may enter file
    /// systems, so they may take a lock under which all allocations are `GFP_NOFS`.
    fn spare(mount: &Self::Mount) -> usize;
    /// Memory is short: frees up to `count` objects, and returns how many.
    fn shed(mount: &Self::Mount, count: usize) -> usize;
    /// Someone runs `umount -f` on a mount of the file system, which may be a bind mount, or busy.
    fn force_unmount(sb: &SuperBlock<Self>);
    /// Shows the options for `/proc/mounts`, each after a comma.
    fn show_options(mount: &Self::Mount, out: &mut SeqFile);
    /// Shows the counters for `/proc/self/mountstats`.
    fn show_stats(mount: &Self::Mount, out: &mut SeqFile);
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    pub(super) const OPS: &'static bindings::super_operations =
        &table!(bindings::super_operations {
            alloc_inode: alloc_inode::<F>,
            free_inode: free_inode::<F>,
            evict_inode: evict_inode::<F>,
            write_inode: write_inode::<F>,
            sync_fs: sync_fs::<F>,
            statfs: statfs::<F>,
            nr_cached_objects: nr_cached_objects::<F>,
            free_cached_objects: free_cached_objects::<F>,
            umount_begin: umount_begin::<F>,
            show_options: show_options::<F>,
            show_stats: show_stats::<F>,
        });
}

unsafe extern "C" fn alloc_inode<F: Operations>(
    sb: *mut bindings::super_block,
) -> *mut bindings::inode {
    // SAFETY: The superblock pins the module, whose slab holds slots.
    // A slot does not move until `free_inode` has dropped its node.
    unsafe {
        let slab = Registered::<F>::get().slab;
        let slot = bindings::alloc_inode_sb(sb, slab, bindings::GFP_NOFS).cast::<Slot<F::Node>>();
        if slot.is_null() {
            return ptr::null_mut();
        }
        if F::new_node().__pinned_init(&raw mut (*slot).node).is_err() {
            bindings::kfree(slot.cast());
            return ptr::null_mut();
        }
        bindings::inode_init_once(slot.cast());
        slot.cast()
    }
}

unsafe extern "C" fn free_inode<F: Operations>(inode: *mut bindings::inode) {
    // SAFETY: Nobody can see the inode any more. `get_link` allocated a symlink's target, if it has
    // one, and `kfree` takes objects of any slab.
    unsafe {
        if kind_of((*inode).i_mode) == FileType::Symlink {
            bindings::kfree((*inode).__bindgen_anon_4.i_link.cast());
        }
        ptr::drop_in_place(&raw mut (*inode.cast::<Slot<F::Node>>()).node);
        bindings::kfree(inode.cast());
    }
}

unsafe extern "C" fn evict_inode<F: Operations>(raw: *mut bindings::inode) {
    // SAFETY: The kernel passes an inode that has no users.
    let (inode, published) = unsafe {
        F::evicting(Inode::<F>::from_raw(raw).node());
        bindings::truncate_inode_pages_final(&raw mut (*raw).i_data);
        bindings::clear_inode(raw);
        (Inode::<F>::from_raw(raw), !bindings::is_bad_inode(raw))
    };
    if published {
        F::evict(inode.sb().mount(), inode.number());
    }
}

unsafe extern "C" fn write_inode<F: Operations>(
    inode: *mut bindings::inode,
    _: *mut bindings::writeback_control,
) -> c_int {
    // SAFETY: The kernel passes an inode that writeback holds.
    let inode = unsafe { Inode::<F>::from_raw(inode) };
    let dirty = F::write_inode(inode);
    if dirty == Ok(true) {
        inode.mark_dirty();
    }
    to_int(dirty.map(drop))
}

unsafe extern "C" fn sync_fs<F: Operations>(sb: *mut bindings::super_block, wait: c_int) -> c_int {
    // SAFETY: The kernel passes a superblock of ours.
    let sb = unsafe { SuperBlock::from_raw(sb) };
    to_int(if wait == 0 { Ok(()) } else { F::sync(sb) })
}

unsafe extern "C" fn statfs<F: Operations>(
    dentry: *mut bindings::dentry,
    out: *mut bindings::kstatfs,
) -> c_int {
    // SAFETY: The kernel passes a dentry of ours, and its own buffer.
    let (sb, out) = unsafe { (SuperBlock::<F>::from_raw((*dentry).d_sb), &mut *out) };
    to_int(F::space(sb.mount()).map(|space| {
        out.f_type = F::MAGIC as isize;
        (out.f_bsize, out.f_frsize) = (PAGE_SIZE as isize, PAGE_SIZE as isize);
        out.f_blocks = space.total / PAGE_SIZE as u64;
        out.f_bfree = space.free / PAGE_SIZE as u64;
        out.f_bavail = out.f_bfree;
        (out.f_files, out.f_ffree) = (space.inodes, space.free_inodes);
        out.f_fsid.val = [space.id as i32, (space.id >> 32) as i32];
        out.f_namelen = bindings::NAME_MAX as isize;
    }))
}

unsafe extern "C" fn nr_cached_objects<F: Operations>(
    sb: *mut bindings::super_block,
    control: *mut bindings::shrink_control,
) -> c_long {
    // SAFETY: The kernel lends the control block. The shrinker ignores a superblock until it is
    // born, and `deactivate_locked_super` waits for it to end before `kill_sb` frees our state.
    let (sb, flags) = unsafe { (SuperBlock::<F>::from_raw(sb), (*control).gfp_mask) };
    // The kernel counts even for an allocation that was made under one of our locks.
    if flags & bindings::__GFP_FS == 0 {
        return 0;
    }
    F::spare(sb.mount()) as c_long
}

unsafe extern "C" fn free_cached_objects<F: Operations>(
    sb: *mut bindings::super_block,
    control: *mut bindings::shrink_control,
) -> c_long {
    // SAFETY: As in `nr_cached_objects`. Here the kernel has checked for `__GFP_FS` itself.
    let (sb, count) = unsafe { (SuperBlock::<F>::from_raw(sb), (*control).nr_to_scan) };
    F::shed(sb.mount(), count) as c_long
}

unsafe extern "C" fn umount_begin<F: Operations>(sb: *mut bindings::super_block) {
    // SAFETY: The kernel passes a superblock of ours.
    F::force_unmount(unsafe { SuperBlock::<F>::from_raw(sb) });
}

unsafe extern "C" fn show_options<F: Operations>(
    out: *mut bindings::seq_file,
    root: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The kernel passes a dentry of ours, and a locked file.
    unsafe {
        F::show_options(SuperBlock::<F>::from_raw((*root).d_sb).mount(), &mut SeqFile::new(out))
    };
    0
}

unsafe extern "C" fn show_stats<F: Operations>(
    out: *mut bindings::seq_file,
    root: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The kernel passes a dentry of ours, and a locked file.
    unsafe {
        F::show_stats(SuperBlock::<F>::from_raw((*root).d_sb).mount(), &mut SeqFile::new(out))
    };
    0
}
