// SPDX-License-Identifier: GPL-2.0

//! The `inode_operations` of directories.

use super::inode::{self, inode_of};
use super::Operations;
use crate::dentry::{Dentry, Entry};
use crate::errno::{to_int, ESTALE};
use crate::inode::FileType;
use crate::inode::{kind_of, Inode};
use crate::FileSystem;
use core::sync::atomic::Ordering;
use core::{marker::PhantomData, ptr};
use kernel::ffi::{c_char, c_int, c_uint};
use kernel::{bindings, error::to_result, prelude::*, types::ARef};

/// What a rename does with an existing target.
#[derive(Clone, Copy, PartialEq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// An inode to be made.
pub struct Creation<'a> {
    pub kind: FileType,
    /// The mode with its type, before the umask or a default ACL is applied.
    pub mode: u16,
    /// A device's number.
    pub rdev: u32,
    /// A symlink's target.
    pub target: &'a [u8],
}

impl Creation<'_> {
    fn new(mode: u16) -> Self {
        Self { kind: kind_of(mode), mode, rdev: 0, target: &[] }
    }

    fn of_file(mode: u16) -> Self {
        Self::new((mode & 0o7777) | bindings::S_IFREG as u16)
    }
}

/// What [`DirOps::create`] found or made.
pub struct Opened<F: FileSystem, G> {
    pub inode: ARef<Inode<F>>,
    /// Whether the inode was made. It was not if the name was taken.
    pub created: bool,
    /// This is dropped once the file has been opened, if it is to be.
    pub guard: G,
}

/// A rename, with both directories locked.
///
/// # Invariants
///
/// It is the rename that the kernel has checked and locked for: `from` is positive, and so is `to`
/// in an exchange, and neither lies within the other.
pub struct Rename<'a, F> {
    from: Entry<'a, F>,
    to: Entry<'a, F>,
    mode: RenameMode,
}

impl<'a, F: FileSystem> Rename<'a, F> {
    /// The old name, and the new one.
    pub fn entries(&self) -> [&Entry<'a, F>; 2] {
        [&self.from, &self.to]
    }

    pub fn mode(&self) -> RenameMode {
        self.mode
    }

    /// Moves the dentries, once the rename has happened.
    pub fn commit(self) {
        let (from, to) = (self.from.dentry().raw(), self.to.dentry().raw());
        // SAFETY: By the invariant, and the entries' names are given up.
        unsafe {
            if self.mode != RenameMode::Exchange {
                return bindings::d_move(from, to);
            }
            // `d_exchange` is not exported, so each moves onto a stand-in for the other.
            let stand_in = |dentry: *mut bindings::dentry| {
                Dentry::<F>::adopt(bindings::d_alloc(
                    (*dentry).d_parent,
                    &raw const (*dentry).d_name,
                ))
            };
            // Without memory they stay put, and fail their next revalidation.
            if let (Some(at_from), Some(at_to)) = (stand_in(from), stand_in(to)) {
                bindings::d_move(from, at_to.raw());
                bindings::d_move(to, at_from.raw());
            }
        }
    }
}

/// Names. The kernel has checked the caller's permissions, by inodes that may have changed since.
pub trait DirOps: FileSystem {
    /// What a new name keeps until its dentry has its inode, and its file is open.
    type Guard<'a>;
    /// What is kept while a directory's dentry moves to a name that has been found to lead to it.
    type Moving;

    fn moving(dir: &Inode<Self>) -> Self::Moving;
    /// A lookup has moved the dentry of a directory to `entry`, or has failed to. An error is the
    /// lookup's.
    fn moved(entry: &Entry<'_, Self>, moving: Self::Moving, result: Result) -> Result;
    /// Finds the inode that the name leads to.
    fn lookup(entry: &Entry<'_, Self>) -> Result<Option<ARef<Inode<Self>>>>;
    /// Makes an inode under the name, unless that is taken. With `write`, it is about to be written.
    fn create<'a>(
        entry: &Entry<'a, Self>,
        what: Creation<'_>,
        write: bool,
    ) -> Result<Opened<Self, Self::Guard<'a>>>;
    /// The dentry of a name that was created or linked has been given its inode.
    fn created(entry: &Entry<'_, Self>, inode: &Inode<Self>);
    /// Makes a file with no name.
    fn create_unnamed(dir: &Inode<Self>, what: Creation<'_>) -> Result<ARef<Inode<Self>>>;
    fn link<'a>(entry: &Entry<'a, Self>, inode: &Inode<Self>) -> Result<Self::Guard<'a>>;
    /// Does `unlink`, or `rmdir` if `inode` is a directory.
    fn remove(entry: &Entry<'_, Self>, inode: &Inode<Self>) -> Result;
    /// Renames, and calls [`Rename::commit`] if that succeeds.
    fn rename(rename: Rename<'_, Self>) -> Result;
}

pub(super) struct Tables<F>(PhantomData<F>);

impl<F: Operations> Tables<F> {
    pub(super) const OPS: &'static bindings::inode_operations = &bindings::inode_operations {
        lookup: Some(lookup::<F>),
        atomic_open: Some(atomic_open::<F>),
        create: Some(create::<F>),
        mkdir: Some(mkdir::<F>),
        mknod: Some(mknod::<F>),
        symlink: Some(symlink::<F>),
        tmpfile: Some(tmpfile::<F>),
        link: Some(link::<F>),
        unlink: Some(remove::<F>),
        rmdir: Some(remove::<F>),
        rename: Some(rename::<F>),
        ..*inode::Tables::<F>::COMMON
    };
}

fn into_raw<F>(dentry: Option<ARef<Dentry<F>>>) -> *mut bindings::dentry {
    dentry.map_or(ptr::null_mut(), |dentry| ARef::into_raw(dentry).as_ptr().cast())
}

/// Calls [`Entry::splice`]. If that moves a dentry, or fails to, the result is what `moved` makes of
/// it.
///
/// # Safety
///
/// The dentry must be negative.
unsafe fn splice<F: Operations>(
    entry: &Entry<'_, F>,
    inode: Option<ARef<Inode<F>>>,
    moved: impl FnOnce(&Entry<'_, F>, F::Moving, Result) -> Result,
) -> Result<Option<ARef<Dentry<F>>>> {
    let dir = inode.as_ref().filter(|inode| inode.kind() == FileType::Directory).cloned();
    let moves = |dir: &&Inode<F>| Dentry::of(dir).is_some_and(|old| old.has_parent());
    let moving = dir.as_deref().filter(moves).map(F::moving);
    // SAFETY: The caller vouches for it.
    let alias = unsafe { entry.splice(inode) };
    let Some(dir) = dir.filter(|_| !matches!(alias, Ok(None))) else { return alias };
    // The name lives on in the alias, and must not be forgotten with the unused dentry.
    entry.dentry().words().iter().for_each(|word| word.store(0, Ordering::Relaxed));
    // Another lookup may have given it that dentry since it was looked for.
    let moving = moving.unwrap_or_else(|| F::moving(&dir));
    moved(entry, moving, alias.as_ref().map(drop).map_err(|error| *error))?;
    Ok(alias.unwrap_or(None))
}

/// Gives the dentry of a name that has been `made` or found its inode. See [`Entry::splice`].
///
/// # Safety
///
/// The dentry must be negative, and its directory locked exclusively.
unsafe fn instantiate<F: Operations>(
    entry: &Entry<'_, F>,
    inode: ARef<Inode<F>>,
    made: bool,
) -> Result<Option<ARef<Dentry<F>>>> {
    let moved = |entry: &Entry<'_, F>, moving, result: Result| match result {
        // Another host has moved the new directory already, which is no failure of `mkdir`.
        Err(error) if made && error == ESTALE => Ok(()),
        _ if made => result,
        _ => F::moved(entry, moving, result),
    };
    // SAFETY: The caller vouches for it.
    let alias = unsafe { splice(entry, Some(inode), moved) }?;
    entry.dentry().inode().inspect(|inode| F::created(entry, inode));
    Ok(alias)
}

unsafe extern "C" fn lookup<F: Operations>(
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    _: c_uint,
) -> *mut bindings::dentry {
    // SAFETY: The kernel passes a locked directory and a negative dentry in it.
    let alias = unsafe {
        let entry = Entry::<F>::new(dir, dentry);
        F::lookup(&entry).and_then(|inode| splice(&entry, inode, F::moved))
    };
    alias.map_or_else(Error::to_ptr, into_raw)
}

unsafe extern "C" fn atomic_open<F: Operations>(
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    file: *mut bindings::file,
    flags: c_uint,
    mode: bindings::umode_t,
) -> c_int {
    // SAFETY: The kernel passes a locked directory, a negative dentry in it, and an unopened file.
    // `finish_no_open` consumes the alias.
    let open = || unsafe {
        let entry = Entry::<F>::new(dir, dentry);
        if flags & bindings::O_CREAT == 0 {
            let unknown = bindings::d_in_lookup(dentry);
            let alias = if unknown { splice(&entry, F::lookup(&entry)?, F::moved)? } else { None };
            return to_result(bindings::finish_no_open(file, into_raw(alias)));
        }
        let write = flags & bindings::O_ACCMODE != bindings::O_RDONLY;
        let what = Creation::of_file(mode);
        let Opened { inode, created, guard: _guard } = F::create(&entry, what, write)?;
        let regular = inode.kind() == FileType::File;
        let alias = instantiate(&entry, inode, created)?;
        if !(created && regular) {
            return to_result(bindings::finish_no_open(file, into_raw(alias)));
        }
        (*file).f_mode |= bindings::FMODE_CREATED;
        to_result(bindings::finish_open(file, dentry, None))
    };
    to_int(open())
}

/// # Safety
///
/// `dir` must be a locked directory of `F`, and `dentry` a negative dentry in it.
unsafe fn make<F: Operations>(
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: u16,
    rdev: u32,
    target: &[u8],
) -> c_int {
    // SAFETY: The caller vouches for both.
    let entry = unsafe { Entry::<F>::new(dir, dentry) };
    let make = || {
        let what = Creation { rdev, target, ..Creation::new(mode) };
        let Opened { inode, created, guard: _guard } = F::create(&entry, what, false)?;
        created.then_some(()).ok_or(EEXIST)?;
        // SAFETY: The caller vouches that it is negative.
        unsafe { instantiate(&entry, inode, true) }.map(drop)
    };
    to_int(make())
}

unsafe extern "C" fn create<F: Operations>(
    _: *mut bindings::mnt_idmap,
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: bindings::umode_t,
    _exclusive: bool,
) -> c_int {
    // SAFETY: The kernel passes a locked directory and a negative dentry in it.
    unsafe { make::<F>(dir, dentry, mode | bindings::S_IFREG as u16, 0, &[]) }
}

unsafe extern "C" fn mkdir<F: Operations>(
    _: *mut bindings::mnt_idmap,
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: bindings::umode_t,
) -> c_int {
    // SAFETY: The kernel passes a locked directory and a negative dentry in it.
    unsafe { make::<F>(dir, dentry, mode | bindings::S_IFDIR as u16, 0, &[]) }
}

unsafe extern "C" fn mknod<F: Operations>(
    _: *mut bindings::mnt_idmap,
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    mode: bindings::umode_t,
    rdev: bindings::dev_t,
) -> c_int {
    // SAFETY: The kernel passes a locked directory and a negative dentry in it.
    unsafe { make::<F>(dir, dentry, mode, bindings::new_encode_dev(rdev), &[]) }
}

unsafe extern "C" fn symlink<F: Operations>(
    _: *mut bindings::mnt_idmap,
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
    target: *const c_char,
) -> c_int {
    let mode = bindings::S_IFLNK as u16 | 0o777;
    // SAFETY: The kernel passes a locked directory, a negative dentry in it, and a string.
    unsafe { make::<F>(dir, dentry, mode, 0, CStr::from_char_ptr(target).as_bytes()) }
}

unsafe extern "C" fn tmpfile<F: Operations>(
    _: *mut bindings::mnt_idmap,
    dir: *mut bindings::inode,
    file: *mut bindings::file,
    mode: bindings::umode_t,
) -> c_int {
    // SAFETY: The kernel passes a directory, and an unopened file with a new negative dentry, which
    // takes over the inode's reference.
    let open = || unsafe {
        let dir = Inode::<F>::from_raw(dir);
        let inode = F::create_unnamed(dir, Creation::of_file(mode))?;
        (inode.kind() == FileType::File).then_some(()).ok_or(EIO)?;
        let (inode, dentry) = (ARef::into_raw(inode).as_ptr().cast(), (*file).f_path.dentry);
        bindings::d_mark_tmpfile(file, inode);
        bindings::d_instantiate(dentry, inode);
        to_result(bindings::finish_open(file, dentry, None))
    };
    to_int(open())
}

unsafe extern "C" fn link<F: Operations>(
    old: *mut bindings::dentry,
    dir: *mut bindings::inode,
    new: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The kernel passes a positive dentry, a locked directory and a negative dentry in it.
    to_int(unsafe {
        let (entry, inode) = (Entry::<F>::new(dir, new), inode_of::<F>(old));
        F::link(&entry, inode).and_then(|_guard| instantiate(&entry, inode.into(), true).map(drop))
    })
}

unsafe extern "C" fn remove<F: Operations>(
    dir: *mut bindings::inode,
    dentry: *mut bindings::dentry,
) -> c_int {
    // SAFETY: The kernel passes a locked directory and a positive dentry in it.
    to_int(unsafe { F::remove(&Entry::new(dir, dentry), inode_of(dentry)) })
}

unsafe extern "C" fn rename<F: Operations>(
    _: *mut bindings::mnt_idmap,
    from_dir: *mut bindings::inode,
    from: *mut bindings::dentry,
    to_dir: *mut bindings::inode,
    to: *mut bindings::dentry,
    flags: c_uint,
) -> c_int {
    let mode = match flags {
        0 => RenameMode::Replace,
        bindings::RENAME_NOREPLACE => RenameMode::NoReplace,
        bindings::RENAME_EXCHANGE => RenameMode::Exchange,
        _ => return EINVAL.to_errno(),
    };
    // SAFETY: The kernel passes two locked directories and a dentry in each.
    let (from, to) = unsafe { (Entry::new(from_dir, from), Entry::new(to_dir, to)) };
    to_int(F::rename(Rename { from, to, mode }))
}
