// SPDX-License-Identifier: GPL-2.0

//! Moving the dentry of a directory that another host has renamed, with the locks of a rename.

use super::dentry::{Dentry, Entry};
use super::{inode::Inode, memory::GFP_NOFS, FileSystem};
use crate::inode::FileType;
use kernel::{bindings, error::from_err_ptr, prelude::*, types::ARef};

impl<F: FileSystem> Dentry<F> {
    /// Whether path walks can find the dentry.
    pub fn is_hashed(&self) -> bool {
        // SAFETY: The dentry is valid.
        unsafe { bindings::d_unhashed(self.raw()) == 0 }
    }

    /// Hides the dentry from path walks if it is still `name` in `parent`. What is mounted beneath it
    /// stays, and a lookup of its new name brings it back.
    pub fn unhash_if_at(&self, parent: &Self, name: &[u8]) {
        // SAFETY: The dentry is valid, and `d_lock` is held.
        self.if_at(parent, name, || unsafe { bindings::__d_drop(self.raw()) });
    }

    /// The dentries of this directory's subdirectories that are in use.
    pub fn subdirectories_in_use(&self) -> Result<KVec<ARef<Self>>> {
        let mut found = KVec::<ARef<Self>>::new();
        // References are taken under spinlocks, where nothing can be allocated or dropped.
        loop {
            let room = 2 * found.capacity() + 16;
            found = KVec::with_capacity(room, GFP_NOFS)?;
            // SAFETY: The dentry is valid, and there is room for that many pointers. Each that is written
            // is a reference of ours, which is what an `ARef` is.
            unsafe {
                let count = bindings::get_used_subdirs(self.raw(), found.as_mut_ptr().cast(), room);
                found.set_len(count);
            }
            if found.len() < room {
                return Ok(found);
            }
        }
    }

    /// Hides the dentry from path walks, and unmounts all that is beneath it. The caller holds no lock.
    pub fn invalidate(&self) -> Result {
        let (parent, name) = self.place();
        let _locked = parent.inode().ok_or(ENOENT)?.lock()?;
        if self.has_parent() && self.is_at(&parent, name.as_bytes()) {
            // SAFETY: The dentry is valid. Nobody else can hash it while its parent is locked.
            unsafe {
                // `d_invalidate` leaves a dentry alone that is hidden already.
                if !self.is_hashed() {
                    bindings::d_rehash(self.raw());
                }
                bindings::d_invalidate(self.raw());
            }
        }
        Ok(())
    }

    /// Looks `name` up in this directory, with the locks that it takes to move a dentry here from
    /// `from`. No permission is checked. The caller holds no lock.
    pub fn child_from(&self, name: &[u8], from: &Self) -> Result<ARef<Self>> {
        let is_dir =
            |dentry: &Self| dentry.inode().is_some_and(|it| it.kind() == FileType::Directory);
        (is_dir(self) && is_dir(from) && core::ptr::eq(self.sb(), from.sb()))
            .then_some(())
            .ok_or(ENOTDIR)?;
        let mut key = bindings::qstr { name: name.as_ptr(), ..Default::default() };
        let len = u32::try_from(name.len())?;
        // SAFETY: Both dentries are directories of one file system, and the name is as long as stated.
        // The lookup is made with this directory locked, and its result is ours.
        unsafe {
            let hash = bindings::full_name_hash(self.raw().cast(), name.as_ptr(), len);
            key.__bindgen_anon_1.__bindgen_anon_1.hash = hash;
            key.__bindgen_anon_1.__bindgen_anon_1.len = len;
            // It fails for a dentry that a file handle has made, and that is not connected yet.
            let from = match from_err_ptr(bindings::lock_rename(self.raw(), from.raw())) {
                Ok(_) => from,
                Err(_) => {
                    from_err_ptr(bindings::lock_rename(self.raw(), self.raw())).map(|_| self)?
                }
            };
            let child = bindings::lookup_one_qstr_excl(&key, self.raw(), 0);
            bindings::unlock_rename(self.raw(), from.raw());
            Self::adopt(from_err_ptr(child)?).ok_or(ENOENT)
        }
    }
}

impl<F: FileSystem> Entry<'_, F> {
    /// Moves the dentry of `dir` to this name, if the calling task is in a rename between directories.
    /// A lookup cannot do that, since it needs the lock which the task holds. What the rename has
    /// found out about its directories is void afterwards, so it must not go on.
    pub fn move_here(&self, dir: &Inode<F>) {
        let target = self.dentry();
        // SAFETY: The mutex is part of the superblock.
        let renaming =
            unsafe { bindings::mutex_is_mine(&raw mut (*dir.sb().raw()).s_vfs_rename_mutex) };
        let vacant = target.inode().is_none() && !target.is_hashed();
        let movable = |alias: &ARef<Dentry<F>>| alias.has_parent() && !target.is_within(alias);
        let Some(alias) = Dentry::of(dir).filter(|it| renaming && vacant && movable(it)) else {
            return;
        };
        let (parent, _) = alias.place();
        let Some(old) = parent.inode().filter(|_| self.dir().is_locked_by_caller()) else { return };
        // SAFETY: The mutex keeps every dentry's parent as it is, both parents are locked, and neither
        // dentry lies within the other. This is the move that `d_splice_alias` makes.
        unsafe {
            let semaphore = &raw mut (*old.raw()).i_rwsem;
            if old.is_locked_by_caller() {
                bindings::d_move(alias.raw(), target.raw());
            } else if bindings::down_read_trylock(semaphore) != 0 {
                bindings::d_move(alias.raw(), target.raw());
                bindings::up_read(semaphore);
            }
        }
    }
}
