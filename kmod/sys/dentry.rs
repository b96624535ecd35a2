// SPDX-License-Identifier: GPL-2.0

//! Dentries.

use super::{inode::Inode, superblock::SuperBlock, FileSystem};
use core::ptr::{self, NonNull};
use core::sync::atomic::AtomicU64;
use kernel::types::{ARef, AlwaysRefCounted};
use kernel::{bindings, error::from_err_ptr, prelude::*};

vfs_object! {
    /// A cached name. Its name and parent may change at any time.
    Dentry, bindings::dentry
}

// SAFETY: `dget` and `dput` keep a dentry alive. One that is only protected by RCU is lent as a
// `RcuDentry`, never as this type.
unsafe impl<F> AlwaysRefCounted for Dentry<F> {
    fn inc_ref(&self) {
        // SAFETY: The caller has a reference already.
        unsafe { bindings::dget(self.raw()) };
    }

    unsafe fn dec_ref(dentry: NonNull<Self>) {
        // SAFETY: The caller gives its reference up.
        unsafe { bindings::dput(dentry.as_ptr().cast()) }
    }
}

/// A name of up to `NAME_MAX` bytes, copied.
#[derive(PartialEq)]
pub struct NameCopy {
    bytes: [u8; 255],
    len: usize,
}

impl NameCopy {
    pub fn as_bytes(&self) -> &[u8] {
        self.bytes.get(..self.len).unwrap_or_default()
    }
}

impl<F: FileSystem> Dentry<F> {
    /// # Safety
    ///
    /// `raw` must be null, or a dentry of `F` whose reference the caller gives up.
    pub(super) unsafe fn adopt(raw: *mut bindings::dentry) -> Option<ARef<Self>> {
        // SAFETY: The caller vouches for it.
        NonNull::new(raw).map(|raw| unsafe { ARef::from_raw(raw.cast()) })
    }

    /// Gives a dentry of `inode`. If it has none, the new one is not connected to the root.
    pub(super) fn obtain(inode: ARef<Inode<F>>) -> *mut bindings::dentry {
        // SAFETY: This consumes the reference to the inode.
        unsafe { bindings::d_obtain_alias(ARef::into_raw(inode).as_ptr().cast()) }
    }

    /// A dentry of `inode`. For a directory it is the only one, and may be unhashed.
    pub fn of(inode: &Inode<F>) -> Option<ARef<Self>> {
        // SAFETY: The inode is valid, and the result is ours.
        unsafe { Self::adopt(bindings::d_find_any_alias(inode.raw())) }
    }

    pub fn sb(&self) -> &SuperBlock<F> {
        // SAFETY: A superblock outlives its dentries.
        unsafe { SuperBlock::from_raw(load!(self, d_sb)) }
    }

    /// Whether the dentry has a parent. The root has none, nor has a dentry from a file handle until a
    /// lookup connects it.
    pub fn has_parent(&self) -> bool {
        load!(self, d_parent) != self.raw()
    }

    /// Whether the dentry is `dir`, or lies beneath `dir`.
    pub fn is_within(&self, dir: &Self) -> bool {
        // SAFETY: Both dentries are valid.
        unsafe { bindings::is_subdir(self.raw(), dir.raw()) }
    }

    /// The dentry's inode, unless the dentry is negative.
    pub fn inode(&self) -> Option<&Inode<F>> {
        let inode = load!(self, d_inode);
        // SAFETY: A dentry loses its inode only when the task that removes it has the sole
        // reference, after the file system's callback has returned.
        (!inode.is_null()).then(|| unsafe { Inode::from_raw(inode) })
    }

    /// Two words that are the file system's to use. They start at zero.
    #[inline]
    pub fn words(&self) -> [&AtomicU64; 2] {
        // SAFETY: Both are aligned words that the VFS never touches once the dentry is made.
        unsafe {
            let (time, data) = (&raw mut (*self.raw()).d_time, &raw mut (*self.raw()).d_fsdata);
            [AtomicU64::from_ptr(time.cast()), AtomicU64::from_ptr(data.cast())]
        }
    }

    /// The dentry's parent and name, as they were at one moment.
    pub fn place(&self) -> (ARef<Self>, NameCopy) {
        let mut name = NameCopy { bytes: [0; 255], len: 0 };
        loop {
            // SAFETY: The dentry is valid. `d_lock` keeps its name and parent from changing.
            unsafe {
                let parent = bindings::dget_parent(self.raw());
                let parent: ARef<Self> = ARef::from_raw(NonNull::new_unchecked(parent.cast()));
                let lock = (&raw mut (*self.raw()).d_lockref).cast();
                bindings::spin_lock(lock);
                let (source, same) = (self.name(), (*self.raw()).d_parent == parent.raw());
                name.len = source.len().min(name.bytes.len());
                ptr::copy_nonoverlapping(source.as_ptr(), name.bytes.as_mut_ptr(), name.len);
                bindings::spin_unlock(lock);
                if same {
                    return (parent, name);
                }
            }
        }
    }

    /// Whether the dentry is `name` in `parent` at this moment.
    pub fn is_at(&self, parent: &Self, name: &[u8]) -> bool {
        self.if_at(parent, name, || ())
    }

    /// Does `work` under `d_lock` if the dentry is `name` in `parent`, and says whether it is.
    pub(super) fn if_at(&self, parent: &Self, name: &[u8], work: impl FnOnce()) -> bool {
        // SAFETY: The dentry is valid. `d_lock` keeps its name and parent from changing.
        unsafe {
            let lock = (&raw mut (*self.raw()).d_lockref).cast();
            bindings::spin_lock(lock);
            let there = (*self.raw()).d_parent == parent.raw() && self.name() == name;
            if there {
                work();
            }
            bindings::spin_unlock(lock);
            there
        }
    }

    /// # Safety
    ///
    /// The name must not change while the result lives.
    pub(super) unsafe fn name(&self) -> &[u8] {
        // SAFETY: The caller keeps the name stable.
        unsafe {
            let name = &(*self.raw()).d_name;
            core::slice::from_raw_parts(
                name.name,
                name.__bindgen_anon_1.__bindgen_anon_1.len as usize,
            )
        }
    }

    /// Drops the unused dentries below this one, and says whether anyone but the caller still uses it.
    pub fn prune_and_check_use(&self) -> bool {
        // SAFETY: The dentry is valid.
        unsafe {
            bindings::shrink_dcache_parent(self.raw());
            bindings::d_count(self.raw()) > 1
        }
    }
}

/// A dentry during an RCU path walk: nothing may sleep, and no reference may be taken.
pub struct RcuDentry<'a, F>(pub(super) &'a Dentry<F>);

impl<F: FileSystem> RcuDentry<'_, F> {
    #[inline]
    pub fn mount(&self) -> &F::Mount {
        self.0.sb().mount()
    }

    /// The state of the dentry's inode, which RCU keeps even if the dentry has just lost it.
    #[inline]
    pub fn node(&self) -> Option<&F::Node> {
        self.0.inode().map(Inode::node)
    }

    /// See [`Dentry::words`].
    #[inline]
    pub fn words(&self) -> [&AtomicU64; 2] {
        self.0.words()
    }
}

/// A dentry whose parent the kernel has locked for an operation, so that its name is stable.
///
/// # Invariants
///
/// `dir` is the parent of `dentry`, and is locked.
pub struct Entry<'a, F> {
    dir: &'a Inode<F>,
    dentry: &'a Dentry<F>,
}

impl<'a, F: FileSystem> Entry<'a, F> {
    /// # Safety
    ///
    /// `dir` must be the parent of `dentry`, and stay locked while the result lives.
    pub(super) unsafe fn new(dir: *mut bindings::inode, dentry: *mut bindings::dentry) -> Self {
        // SAFETY: The caller vouches for both.
        unsafe { Self { dir: Inode::from_raw(dir), dentry: Dentry::from_raw(dentry) } }
    }

    /// The parent directory.
    pub fn dir(&self) -> &'a Inode<F> {
        self.dir
    }

    pub fn dentry(&self) -> &'a Dentry<F> {
        self.dentry
    }

    pub fn name(&self) -> &[u8] {
        // SAFETY: The parent is locked. Only a directory's dentry can be moved under a shared lock,
        // and an entry with an inode is locked exclusively.
        unsafe { self.dentry.name() }
    }

    /// Gives a negative dentry its inode, or none, and hashes it. If the inode is a directory that
    /// has a dentry already, that is moved here and returned instead.
    ///
    /// # Safety
    ///
    /// The dentry must be negative.
    pub(super) unsafe fn splice(
        &self,
        inode: Option<ARef<Inode<F>>>,
    ) -> Result<Option<ARef<Dentry<F>>>> {
        let inode = inode.map_or(ptr::null_mut(), |inode| ARef::into_raw(inode).as_ptr().cast());
        // SAFETY: The dentry is negative, and unhashed by now. This consumes the inode's reference.
        unsafe {
            bindings::d_drop(self.dentry.raw());
            Ok(Dentry::adopt(from_err_ptr(bindings::d_splice_alias(inode, self.dentry.raw()))?))
        }
    }
}
