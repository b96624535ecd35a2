// SPDX-License-Identifier: GPL-2.0

//! A mounted file system.

use super::inode::{Inode, NewInode};
use super::{dentry::Dentry, sysfs::Directory, work::Running, FileSystem};
use core::ptr::NonNull;
use kernel::{bindings, prelude::*, types::ARef};

vfs_object! {
    /// A mounted file system.
    ///
    /// # Invariants
    ///
    /// `s_fs_info` points to a [`Private`], until an RCU grace period after the last inode has gone.
    SuperBlock, bindings::super_block
}

pub(super) struct Private<F: FileSystem> {
    pub(super) mount: F::Mount,
    /// Work items that use the superblock. Touched only while mounting and unmounting.
    pub(super) items: KVec<Running>,
    /// Its directory in sysfs. Touched only while mounting and unmounting.
    pub(super) directory: Option<Directory>,
}

/// What [`SuperBlock::inode`] found.
pub enum Found<F: FileSystem> {
    /// An inode that was in the cache.
    Live(ARef<Inode<F>>),
    /// A new inode, which others wait for.
    New(NewInode<F>),
}

impl<F: FileSystem> SuperBlock<F> {
    pub(super) fn private(&self) -> *mut Private<F> {
        load!(self, s_fs_info).cast()
    }

    /// The file system's own state.
    #[inline]
    pub fn mount(&self) -> &F::Mount {
        // SAFETY: By the invariant.
        unsafe { &(*self.private()).mount }
    }

    /// The inode numbered `ino`, from the cache or new.
    pub fn inode(&self, ino: u64) -> Result<Found<F>> {
        // SAFETY: The superblock is valid.
        let raw = NonNull::new(unsafe { bindings::iget_locked(self.raw(), ino as usize) });
        // SAFETY: It is an inode of this superblock, and the reference is ours.
        let inode: ARef<Inode<F>> = unsafe { ARef::from_raw(raw.ok_or(ENOMEM)?.cast()) };
        if load!(inode, i_state) & bindings::I_NEW == 0 {
            return Ok(Found::Live(inode));
        }
        // SAFETY: `iget_locked` gives an inode in this state only to the task that made it.
        Ok(Found::New(unsafe { NewInode::new(inode) }))
    }

    /// Whether the file system is mounted with `sync` or `dirsync`.
    pub fn is_synchronous(&self) -> bool {
        load!(self, s_flags) & (bindings::SB_SYNCHRONOUS | bindings::SB_DIRSYNC) != 0
    }

    /// The inode numbered `ino`, if it is in the cache.
    pub fn cached_inode(&self, ino: u64) -> Option<ARef<Inode<F>>> {
        // SAFETY: The superblock is valid.
        let raw = NonNull::new(unsafe { bindings::ilookup(self.raw(), ino as usize) })?;
        // SAFETY: It is an inode of this superblock, and the reference is ours.
        Some(unsafe { ARef::from_raw(raw.cast()) })
    }

    /// Whether the file system is mounted in more than one place, or in more than one namespace.
    pub fn has_several_mounts(&self) -> bool {
        load!(self, s_active.counter) > 1
    }

    /// Whether `dentry` is the root.
    pub fn is_root(&self, dentry: &Dentry<F>) -> bool {
        load!(self, s_root) == dentry.raw()
    }
}
