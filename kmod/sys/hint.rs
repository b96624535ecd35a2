// SPDX-License-Identifier: GPL-2.0

//! What a path walk will look up next.
//!
//! `lookup` is shown one name. The rest is in the system call's argument, but the name may have come
//! from a symlink's target, and be in the argument by chance, in a path that is none of our
//! business. So an occurrence counts only if what precedes it leads to the name's own directory.

use super::memory::{Bytes, GFP_NOFS};
use super::syscall::{self, PathArgument};
use super::{dentry::Entry, FileSystem};
use core::ptr;
use kernel::{bindings, error::from_err_ptr, ffi::c_int, prelude::*};
use kinfs_proto::limits::{MAX_NAME, MAX_WALK};

/// How many occurrences of the name are tried in one path.
const MAX_TRIES: usize = 4;

/// The components that follow `entry` in the current system call's path, with one `/` between them.
/// They leave out `.`, end before `..`, and are at most [`MAX_WALK`].
///
/// It allocates and may drop a dentry, so the caller holds no lock but the directory's.
pub(crate) fn rest_of_path<F: FileSystem>(entry: &Entry<'_, F>) -> Option<Bytes> {
    let parent = load!(entry.dentry, d_parent);
    syscall::paths().find_map(|PathArgument { dir, path }| {
        let (_, after) = occurrences(&path, entry.name())
            .filter(|(_, after)| following(after).next().is_some())
            .take(MAX_TRIES)
            .find(|(through, _)| parent_of(dir, through) == Some(parent))?;
        join(after).ok()
    })
}

fn components(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/')
}

/// The components of `path` that take a step.
fn steps(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    components(path).filter(|name| !matches!(*name, b"" | b"."))
}

/// The names at the start of `path` that a walk can ask for.
fn following(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    steps(path).take_while(|name| *name != b".." && name.len() <= MAX_NAME).take(MAX_WALK)
}

/// `path`, split after each component that is `name`.
fn occurrences<'a>(path: &'a [u8], name: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let mut start = 0;
    components(path).filter_map(move |component| {
        let end = start + component.len();
        start = end + 1;
        path.split_at_checked(end).filter(|_| component == name)
    })
}

fn join(path: &[u8]) -> Result<Bytes> {
    let mut joined = Bytes::with_capacity(path.len(), GFP_NOFS)?;
    for name in following(path) {
        if !joined.is_empty() {
            joined.push(b'/', GFP_NOFS)?;
        }
        joined.extend_from_slice(name, GFP_NOFS)?;
    }
    Ok(joined)
}

/// The directory in which the last component of `path` would be looked up. No reference comes with
/// it, so it is good only for comparing with a dentry that the caller has held all along.
fn parent_of(dir: c_int, path: &[u8]) -> Option<*mut bindings::dentry> {
    let (absolute, alone) = (path.starts_with(b"/"), steps(path).nth(1).is_none());
    if absolute || (dir == bindings::AT_FDCWD && !alone) {
        return walk_cached(None, path);
    }
    if dir == bindings::AT_FDCWD {
        // SAFETY: A task that resolves paths has an `fs`, which only it can replace. Another thread
        // may change the directory, which is why that is read once and not followed.
        return Some(unsafe {
            (&raw const (*(*bindings::get_current()).fs).pwd.dentry).read_volatile()
        });
    }
    // SAFETY: Any number may be tried. The file is ours until `fput`, and its path never changes.
    unsafe {
        let file = ptr::NonNull::new(bindings::fget_raw(dir as u32))?.as_ptr();
        let start = &(*file).f_path;
        let parent = if alone { Some(start.dentry) } else { walk_cached(Some(start), path) };
        bindings::fput(file);
        parent
    }
}

/// Like [`parent_of`], from `start` or else as the task would. `LOOKUP_CACHED` fails wherever the
/// walk would leave RCU, so it takes no inode's lock and calls no `lookup`. A walk to a parent does
/// not even end in `d_weak_revalidate`, with which another file system might wait for its server.
fn walk_cached(start: Option<&bindings::path>, path: &[u8]) -> Option<*mut bindings::dentry> {
    let mut string = Bytes::with_capacity(path.len() + 1, GFP_NOFS).ok()?;
    string.extend_from_slice(path, GFP_NOFS).and_then(|()| string.push(0, GFP_NOFS)).ok()?;
    // The kernel takes `start` for the root too, and would keep `..` and absolute symlinks inside it.
    let flags = bindings::LOOKUP_CACHED | start.map_or(0, |_| bindings::LOOKUP_BENEATH);
    let start = start.map_or(ptr::null(), ptr::from_ref);
    let (mut parent, mut last) = Default::default();
    // SAFETY: The string ends in a NUL, the caller holds `start`, and the results are ours to put.
    // Only the task itself uses its `nameidata`, which is back in place before its walk goes on.
    unsafe {
        let name = from_err_ptr(bindings::getname_kernel(string.as_ptr())).ok()?;
        // A nested walk would add its symlinks to the outer one's count, and bring on `ELOOP`.
        let walk = &raw mut (*bindings::get_current()).nameidata;
        let outer = walk.replace(ptr::null_mut());
        let failed = bindings::vfs_path_parent_lookup(name, flags, &mut parent, &mut last, start);
        walk.write(outer);
        bindings::putname(name);
        (failed == 0).then(|| {
            bindings::path_put(&parent);
            parent.dentry
        })
    }
}
