// SPDX-License-Identifier: GPL-2.0

//! Bringing the dentry of a directory to where another host has put it. Looking its new name up does
//! that, and takes the working directories and the mounts beneath it along.

use crate::node::Node;
use crate::{Dentry, Inode, SuperBlock};
use kinfs_client::Need;
use kinfs_client::Priority;
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::{limits::MAX_PATH, Ino};
use sys::errno::{ELOOP, EPROTO, ESTALE};
use sys::memory::{self, Bytes, GFP_NOFS};
use sys::prelude::*;

/// How often [`relocate`] starts again because something on the way has moved meanwhile.
const TRIES: usize = 16;

/// Where the directory `dir` is now: its parent, and its name there.
pub(crate) fn locate(sb: &SuperBlock, dir: Ino) -> Result<(ARef<Inode>, Bytes)> {
    let answer = sb.mount().client().call(Request::Locate { dir }, Priority::Normal)?;
    let Outcome::Located { place } = answer.outcome() else { return Err(EPROTO) };
    Ok((Node::obtain(sb, place.dir)?, memory::copied(place.name.as_bytes())?))
}

/// Brings the dentry of a directory that is in use to its true place, so that `getcwd`, `..` and the
/// mounts beneath it follow, and has the server tell of its next move.
pub(crate) fn follow(dir: &Inode) -> Result {
    let in_use = |dentry: &ARef<Dentry>| !dir.sb().is_root(dentry) && dentry.prune_and_check_use();
    let Some(dentry) = Dentry::of(dir).filter(in_use) else { return Ok(()) };
    let version = dir.snapshot()?.attrs.version;
    let changed = || {
        dir.refresh(Need::Status).and(dir.snapshot()).is_ok_and(|it| it.attrs.version != version)
    };
    match move_or_drop(&dentry, dir) {
        // Other hosts keep moving it, and need not tell of a name that this host has not got.
        Err(error) if error == ESTALE && changed() => {
            dir.client().update(|cache| cache.relocate(dir.ino()));
            Ok(())
        }
        result => result,
    }
}

/// Moves the `dentry` of `dir` to its place. If it has none in this mount, it is dropped, and with it
/// the mounts beneath it. The caller holds no lock.
pub(crate) fn move_or_drop(dentry: &Dentry, dir: &Inode) -> Result {
    let is_gone = |dir: &Inode| match relocate(dir) {
        Err(error) if error == ENOENT => Ok(true),
        result => result.map(|()| false),
    };
    if !is_gone(dir)? {
        return Ok(());
    }
    // What was in it may have been moved out before it went.
    let (mut beneath, mut next) = (dentry.subdirectories_in_use()?, 0);
    while let Some(child) = beneath.get(next).cloned() {
        if is_gone(child.inode().ok_or(ESTALE)?)? {
            for grandchild in child.subdirectories_in_use()? {
                beneath.push(grandchild, GFP_NOFS)?;
            }
        }
        next += 1;
    }
    dentry.drop_token();
    dentry.invalidate()
}

/// Moves the dentry of `dir` to its place, or fails with `ENOENT` if it has none in this mount. The
/// caller holds no lock.
fn relocate(dir: &Inode) -> Result {
    (dir.snapshot()?.attrs.nlink > 0).then_some(()).ok_or(ENOENT)?;
    let mut attempts = (0..TRIES).map(|_| try_to_relocate(dir));
    attempts.find(|result| *result != Err(ESTALE)).unwrap_or(Err(ESTALE))
}

/// The way from the mount's root to a directory.
pub(crate) struct Way {
    root: ARef<Dentry>,
    /// Each name with the directory that it leads to, from the last step to the first.
    steps: KVec<(Bytes, ARef<Inode>)>,
}

/// Asks the server for the way to `dir`. `ESTALE` if something on it has gone meanwhile.
pub(crate) fn way_to(dir: &Inode) -> Result<Way> {
    let (sb, mut steps, mut dir) = (dir.sb(), KVec::new(), ARef::from(dir));
    loop {
        let above = !steps.is_empty();
        let located = locate(sb, dir.ino());
        let (parent, name) =
            located.map_err(|it| if above && it == ENOENT { ESTALE } else { it })?;
        steps.push((name, dir), GFP_NOFS)?;
        match Dentry::of(&parent).filter(|dentry| sb.is_root(dentry)) {
            Some(root) => return Ok(Way { root, steps }),
            None if steps.len() > MAX_PATH / 2 => return Err(ELOOP),
            None => dir = parent,
        }
    }
}

/// `ESTALE` if something on the way has moved meanwhile.
fn try_to_relocate(dir: &Inode) -> Result {
    let Way { root, steps } = way_to(dir)?;
    steps.iter().rev().try_fold(root, |parent, (name, dir)| fetch(&parent, name, dir)).map(drop)
}

/// Brings the dentry of `dir` to `name` in `parent`.
fn fetch(parent: &Dentry, name: &[u8], dir: &Inode) -> Result<ARef<Dentry>> {
    // First, so that the locks are not held while the server is asked.
    parent.inode().ok_or(ESTALE)?.leads_to(name, Some(dir))?.then_some(()).ok_or(ESTALE)?;
    let in_place = || Dentry::of(dir).filter(|it| it.is_hashed() && it.is_at(parent, name));
    if let Some(dentry) = in_place() {
        return Ok(dentry);
    }
    let from = Dentry::of(dir).map(|dentry| dentry.place().0);
    // A lookup that has had to move the dentry by itself fails all the same.
    let _found = parent.child_from(name, from.as_deref().unwrap_or(parent));
    in_place().ok_or(ESTALE)
}
