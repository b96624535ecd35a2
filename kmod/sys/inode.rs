// SPDX-License-Identifier: GPL-2.0

//! Inodes.

use super::permission;
use super::{mapping::Mapping, superblock::SuperBlock, task, wait::Held, FileSystem};
use crate::clock::Timestamp;
use core::sync::atomic::{fence, AtomicU64, Ordering};
use core::{mem::ManuallyDrop, ptr::NonNull};
use kernel::types::{ARef, AlwaysRefCounted, Opaque};
use kernel::{bindings, error::to_result, prelude::*};

vfs_object! {
    /// An inode whose type and operations are set.
    ///
    /// # Invariants
    ///
    /// It is the first field of a [`Slot`], whose node lives until an RCU grace period after it.
    Inode, bindings::inode
}

#[repr(C)]
pub(super) struct Slot<N> {
    pub(super) inode: Opaque<bindings::inode>,
    pub(super) node: N,
}

// SAFETY: `ihold` and `iput` keep an inode alive. One that is only protected by RCU, or is being
// evicted, is never lent as this type. The flusher lends one without a reference, to `write_inode`
// and `write_back`: that those take none is their contract, which the compiler does not check.
unsafe impl<F> AlwaysRefCounted for Inode<F> {
    fn inc_ref(&self) {
        // SAFETY: The caller has a reference already.
        unsafe { bindings::ihold(self.raw()) }
    }

    unsafe fn dec_ref(inode: NonNull<Self>) {
        // SAFETY: The caller gives its reference up.
        unsafe { bindings::iput(inode.as_ptr().cast()) }
    }
}

/// The type of an inode.
#[derive(Clone, Copy, PartialEq)]
pub enum FileType {
    File,
    Directory,
    Symlink,
    Fifo,
    Socket,
    CharDevice,
    BlockDevice,
}

const FORMATS: [(FileType, u32); 7] = [
    (FileType::File, bindings::S_IFREG),
    (FileType::Directory, bindings::S_IFDIR),
    (FileType::Symlink, bindings::S_IFLNK),
    (FileType::Fifo, bindings::S_IFIFO),
    (FileType::Socket, bindings::S_IFSOCK),
    (FileType::CharDevice, bindings::S_IFCHR),
    (FileType::BlockDevice, bindings::S_IFBLK),
];

/// The bits of a mode that stand for `kind`.
pub(super) fn format_of(kind: FileType) -> u32 {
    FORMATS.iter().find(|(known, _)| *known == kind).map_or(0, |(_, format)| *format)
}

/// The type in `mode`. A mode without a type means a file, as for `mknod`.
pub(super) fn kind_of(mode: u16) -> FileType {
    let format = u32::from(mode) & bindings::S_IFMT;
    FORMATS.iter().find(|(_, known)| *known == format).map_or(FileType::File, |(kind, _)| *kind)
}

/// What decides who may use an inode.
#[derive(Clone, Copy)]
pub struct Access {
    /// The low twelve bits of the mode.
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub immutable: bool,
    pub append_only: bool,
}

macro_rules! times {
    ($($get:ident $set:ident $secs:ident $nanos:ident;)*) => {$(
        pub fn $get(&self) -> Timestamp {
            Timestamp { secs: load!(self, $secs), nanos: load!(self, $nanos) }
        }

        pub fn $set(&self, time: Timestamp) {
            // SAFETY: The inode is valid. The kernel too writes these fields without a lock.
            unsafe {
                (&raw mut (*self.raw()).$secs).write_volatile(time.secs);
                (&raw mut (*self.raw()).$nanos).write_volatile(time.nanos);
            }
        }
    )*};
}

impl<F: FileSystem> Inode<F> {
    /// The file system's own state.
    #[inline]
    pub fn node(&self) -> &F::Node {
        // SAFETY: By the invariant.
        unsafe { &(*self.raw().cast::<Slot<F::Node>>()).node }
    }

    #[inline]
    pub fn sb(&self) -> &SuperBlock<F> {
        // SAFETY: A superblock outlives its inodes.
        unsafe { SuperBlock::from_raw(load!(self, i_sb)) }
    }

    /// The inode's pages.
    pub fn mapping(&self) -> &Mapping<F> {
        // SAFETY: The mapping is part of the inode.
        unsafe { Mapping::from_raw(&raw const (*self.raw()).i_data) }
    }

    pub fn number(&self) -> u64 {
        load!(self, i_ino) as u64
    }

    pub fn kind(&self) -> FileType {
        kind_of(load!(self, i_mode))
    }

    pub fn size(&self) -> u64 {
        // SAFETY: The inode is valid. This is `i_size_read` on a 64-bit machine.
        unsafe { AtomicU64::from_ptr((&raw mut (*self.raw()).i_size).cast()) }
            .load(Ordering::Acquire)
    }

    /// Sets the size, and leaves the pages alone.
    pub fn set_size(&self, size: u64) {
        // SAFETY: The inode is valid, and on a 64-bit machine this is one store.
        unsafe { bindings::i_size_write(self.raw(), size.min(i64::MAX as u64) as i64) }
    }

    times! {
        atime set_atime i_atime_sec i_atime_nsec;
        mtime set_mtime i_mtime_sec i_mtime_nsec;
        ctime set_ctime i_ctime_sec i_ctime_nsec;
    }

    /// The timestamp for a change that is made now.
    #[inline]
    pub fn now(&self) -> Timestamp {
        F::now(self.sb().mount())
    }

    /// Moves the modification and change times to now.
    pub fn modified(&self) {
        let now = self.now();
        if (self.mtime(), self.ctime()) != (now, now) {
            self.set_mtime(now);
            self.set_ctime(now);
            self.mark_dirty();
        }
    }

    pub fn access(&self) -> Access {
        let flags = load!(self, i_flags);
        Access {
            mode: load!(self, i_mode) & 0o7777,
            uid: load!(self, i_uid.val),
            gid: load!(self, i_gid.val),
            immutable: flags & bindings::S_IMMUTABLE != 0,
            append_only: flags & bindings::S_APPEND != 0,
        }
    }

    /// Sets the mode, the owners and the flags. Callers must exclude each other.
    pub fn set_access(&self, access: Access) {
        const SET_ID: u16 = (bindings::S_ISUID | bindings::S_ISGID) as u16;
        let old = self.access();
        let same_owners = (old.uid, old.gid) == (access.uid, access.gid);
        // `exec` reads the mode and then the owners under `i_rwsem`, which is not held here. It must
        // not pair a setuid bit with an owner that the file never had along with that bit.
        if old.mode & SET_ID != 0 && (!same_owners || access.mode & SET_ID != old.mode & SET_ID) {
            self.set_mode(old.mode & !(SET_ID & if same_owners { !access.mode } else { SET_ID }));
            fence(Ordering::SeqCst);
            if self.is_locked() && !self.is_locked_by_caller() {
                task::wait_for_preempted();
            }
        }
        let flag = |set, bit| if set { bit } else { 0 };
        let flags = flag(access.immutable, bindings::S_IMMUTABLE)
            | flag(access.append_only, bindings::S_APPEND);
        // SAFETY: The inode is valid. These are plain words that the kernel also reads without a lock.
        unsafe {
            (&raw mut (*self.raw()).i_uid.val).write_volatile(access.uid);
            (&raw mut (*self.raw()).i_gid.val).write_volatile(access.gid);
            bindings::inode_set_flags(
                self.raw(),
                flags,
                bindings::S_IMMUTABLE | bindings::S_APPEND,
            );
        }
        fence(Ordering::Release);
        self.set_mode(access.mode);
    }

    fn set_mode(&self, permissions: u16) {
        let mode = (load!(self, i_mode) & !0o7777) | (permissions & 0o7777);
        // SAFETY: The inode is valid, and its type stays. The kernel too reads this without a lock.
        unsafe { (&raw mut (*self.raw()).i_mode).write_volatile(mode) };
    }

    /// Sets the link count. Callers must exclude each other, or the superblock miscounts.
    pub fn set_links(&self, links: u32) {
        // SAFETY: The inode is valid.
        unsafe { bindings::set_nlink(self.raw(), links) }
    }

    /// Has the kernel call `write_inode` before long.
    pub fn mark_dirty(&self) {
        // SAFETY: The inode is valid.
        unsafe { bindings::mark_inode_dirty_sync(self.raw()) }
    }

    /// Takes `i_rwsem`, exclusively.
    pub fn lock(&self) -> Result<Held<'_>> {
        // SAFETY: The semaphore is part of the inode.
        unsafe { Held::take(&raw mut (*self.raw()).i_rwsem, true) }
    }

    /// Whether any task holds `i_rwsem`.
    pub fn is_locked(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { bindings::inode_is_locked(self.raw()) != 0 }
    }

    /// Whether the calling task holds `i_rwsem` exclusively.
    pub fn is_locked_by_caller(&self) -> bool {
        // SAFETY: The semaphore is part of the inode.
        unsafe { bindings::rwsem_is_mine_to_write(&raw mut (*self.raw()).i_rwsem) }
    }

    /// Whether a file is open on the inode for reading only.
    pub fn has_readers(&self) -> bool {
        load!(self, i_readcount.counter) > 0
    }

    /// Whether a file is open on the inode for writing.
    pub fn has_writers(&self) -> bool {
        load!(self, i_writecount.counter) > 0
    }

    /// The kernel's whole check of whether the calling task may do `wanted`: `MAY_WRITE` and so on.
    pub fn permits(&self, wanted: u32) -> Result {
        // SAFETY: The inode is valid.
        to_result(unsafe {
            bindings::inode_permission(permission::idmap(), self.raw(), wanted as i32)
        })
    }

    /// Whether this directory is sticky, and so keeps the calling task from removing `child`.
    pub fn protects(&self, child: &Self) -> bool {
        // SAFETY: Both inodes are valid.
        unsafe { bindings::check_sticky(permission::idmap(), self.raw(), child.raw()) != 0 }
    }

    /// Whether the calling task owns the inode, or may act as if it did.
    pub fn is_callers(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { bindings::inode_owner_or_capable(permission::idmap(), self.raw()) }
    }

    /// Checks `size` against the calling task's limit.
    pub fn check_size(&self, size: u64) -> Result {
        // SAFETY: The inode is valid.
        to_result(unsafe { bindings::inode_newsize_ok(self.raw(), size.try_into()?) })
    }

    /// Whether any task of this host has a lock on the inode.
    pub fn has_locks(&self) -> bool {
        // SAFETY: The inode is valid.
        unsafe { bindings::vfs_inode_has_locks(self.raw()) }
    }

    /// Has the inode's dentries, and then the inode, freed as soon as they are unused.
    pub fn mark_dontcache(&self) {
        // SAFETY: The inode is valid.
        unsafe {
            bindings::d_mark_dontcache(self.raw());
            bindings::d_prune_aliases(self.raw());
        }
    }

    /// Drops the inode's unused dentries. If nothing else uses it then, it goes with this reference.
    pub fn evict_if_unused(this: ARef<Self>) {
        // SAFETY: The inode is valid, and we hold a reference.
        unsafe {
            bindings::d_prune_aliases(this.raw());
            if load!(this, i_count.counter) == 1 {
                bindings::d_mark_dontcache(this.raw());
            }
        }
    }
}

/// An inode that is not yet set up. Dropping it tells those who wait for it that this failed.
///
/// # Invariants
///
/// The inode is `I_NEW`, and only this value's owner may touch it.
pub struct NewInode<F: FileSystem>(ManuallyDrop<ARef<Inode<F>>>);

impl<F: FileSystem> NewInode<F> {
    /// # Safety
    ///
    /// The caller must have made `inode`, which is still `I_NEW`.
    pub(super) unsafe fn new(inode: ARef<Inode<F>>) -> Self {
        Self(ManuallyDrop::new(inode))
    }

    /// Gives it its type, has `attach` give it its operations, and lets others find it.
    pub(super) fn unlock(
        self,
        kind: FileType,
        attach: impl FnOnce(*mut bindings::inode),
    ) -> ARef<Inode<F>> {
        let mut this = ManuallyDrop::new(self);
        let raw = this.0.raw();
        // SAFETY: By the invariant nobody else sees the inode. `this` is not used again.
        unsafe {
            (*raw).i_mode = format_of(kind) as u16;
            // The file system is asked each time, since only it knows when an ACL is outdated.
            (*raw).i_acl = bindings::acl_dont_cache();
            (*raw).i_default_acl = bindings::acl_dont_cache();
            attach(raw);
            bindings::unlock_new_inode(raw);
            ManuallyDrop::take(&mut this.0)
        }
    }
}

impl<F: FileSystem> Drop for NewInode<F> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. This consumes our reference.
        unsafe { bindings::iget_failed(self.0.raw()) }
    }
}
