// SPDX-License-Identifier: GPL-2.0

//! What a path walk will look up next.
//!
//! `lookup` is shown one name. The rest is in the system call's argument, but the name may have come
//! from a symlink's target, and be in the argument by chance, in a path that is none of our
//! business. So an occurrence counts only if what precedes it leads to the name's own directory.

use super::memory::{Bytes, GFP_NOFS};
use super::path::{components, steps, Path};
use super::syscall::{self, PathArgument};
use super::{dentry::Entry, FileSystem};
use kernel::{bindings, prelude::*};

/// How many occurrences of the name are tried in one path.
const MAX_TRIES: usize = 4;

/// The components that follow `entry` in the current system call's path, with one `/` between them.
/// They leave out `.`, end before `..`, and are at most `most`.
///
/// It allocates and may drop a dentry, so the caller holds no lock but the directory's.
pub fn rest_of_path<F: FileSystem>(entry: &Entry<'_, F>, most: usize) -> Option<Bytes> {
    let parent = load!(entry.dentry(), d_parent);
    syscall::paths().find_map(|PathArgument { dir, path }| {
        let (_, after) = occurrences(&path, entry.name())
            .filter(|(_, after)| following(after).next().is_some())
            .take(MAX_TRIES)
            .find(|(before, _)| Path::cached(dir, before).is_some_and(|at| at.is(parent)))?;
        join(after, most).ok()
    })
}

/// The names at the start of `path` that a walk can ask for.
fn following(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    steps(path).take_while(|name| *name != b".." && name.len() <= bindings::NAME_MAX as usize)
}

/// What precedes and what follows each component of `path` that is `name`.
fn occurrences<'a>(path: &'a [u8], name: &'a [u8]) -> impl Iterator<Item = (&'a [u8], &'a [u8])> {
    let mut start = 0;
    components(path).filter_map(move |component| {
        let (before, end) = (path.get(..start)?, start + component.len());
        start = end + 1;
        Some((before, path.get(end..)?)).filter(|_| component == name)
    })
}

fn join(path: &[u8], most: usize) -> Result<Bytes> {
    let mut joined = Bytes::with_capacity(path.len(), GFP_NOFS)?;
    for name in following(path).take(most) {
        if !joined.is_empty() {
            joined.push(b'/', GFP_NOFS)?;
        }
        joined.extend_from_slice(name, GFP_NOFS)?;
    }
    Ok(joined)
}
