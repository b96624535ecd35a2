// SPDX-License-Identifier: GPL-2.0

//! Path walks that meet a directory which another host has moved.
//!
//! A directory has one dentry, which follows it when the new name is looked up: some time after the
//! rename has returned. A path walk that holds references may have just found that dentry under
//! its old name, and `d_revalidate` is not told which name that was. So until all such walks have
//! got there, each one through the dentry is made to start again, once.
//!
//! The kernel repeats a walk only once after `ESTALE`, and some walks never. Wherever a move can get
//! in the way more often than that, the whole system call is [restarted](syscall::restart).

use crate::block::gave_up;
use crate::clock;
use crate::vfs::relocate::{move_or_drop, way_to};
use crate::{Dentry, Inode, Kinfs};
use kinfs_proto::limits::MAX_PATH;
use sys::dentry::NameCopy;
use sys::errno::{ELOOP, ESTALE};
use sys::prelude::*;
use sys::{syscall, task};

type Entry<'a> = sys::dentry::Entry<'a, Kinfs>;

/// Lives from before a lookup moves the dentry of a directory until afterwards.
pub(crate) struct Moving {
    dir: ARef<Inode>,
    /// The parent and the name that the dentry has had, unless it had none.
    from: Option<(ARef<Dentry>, NameCopy)>,
}

impl Moving {
    pub(crate) fn new(dir: &Inode) -> Self {
        // A token vouches for one name, and must not follow the dentry to another. A lookup that was
        // answered before a rename may even be taking it back to the old one.
        dir.client().peek(|_| dir.node().moves.begin());
        let dentry = Dentry::of(dir).inspect(|dentry| dentry.drop_token());
        Self { dir: dir.into(), from: dentry.filter(|it| it.has_parent()).map(|it| it.place()) }
    }

    /// What a lookup of `entry` is to return, whose move of the dentry has had this `result`.
    pub(crate) fn finish(self, entry: &Entry<'_>, result: Result) -> Result {
        let again = match result {
            Err(error) if error == ELOOP => self.untangle(entry)?,
            _ if self.is_in_both_places(entry) => false,
            // The dentry may be the one that this task has just found as the source of its rename.
            Ok(()) => self.from.is_some() && entry.dir().is_locked_by_caller(),
            // The kernel only tries the locks that the move needs, and has not got one.
            Err(_) => {
                entry.move_here(&self.dir);
                self.dir.client().update(|cache| cache.relocate(self.dir.ino()));
                Dentry::of(&self.dir).inspect(|dentry| _ = dentry.prune_and_check_use());
                task::relax();
                true
            }
        };
        again.then(syscall::restart).flatten().map_or(result, Err)
    }

    /// Whether the server says that the old name leads to the directory as well. Either the names are
    /// the same, or the server is wrong and starting again would never end.
    fn is_in_both_places(&self, entry: &Entry<'_>) -> bool {
        let Some((Some(parent), name)) = self.from.as_ref().map(|(it, name)| (it.inode(), name))
        else {
            return false;
        };
        let places = [parent.place(name.as_bytes()), entry.dir().place(entry.name())];
        self.dir.client().peek(|cache| {
            places.into_iter().all(|place| {
                let known = place.ok().and_then(|place| cache.resolve(place, clock::now()));
                known.and_then(|known| known.target).is_some_and(|it| it.ino == self.dir.ino())
            })
        })
    }

    /// The directory has been found beneath its own dentry. Has the dentry in between that is out of
    /// place moved, and says whether there is reason to look again.
    fn untangle(&self, entry: &Entry<'_>) -> Result<bool> {
        let (mut below, _) = entry.dentry().place();
        for _ in 0..MAX_PATH / 2 {
            let (inode, (parent, name)) = (below.inode().ok_or(ENOENT)?, below.place());
            if inode.ino() == self.dir.ino() {
                return Ok(!entry.dir().leads_to(entry.name(), Some(&self.dir))?);
            } else if !below.has_parent() {
                return Ok(true);
            } else if !parent.inode().ok_or(ENOENT)?.leads_to(name.as_bytes(), Some(inode))? {
                inode.client().update(|cache| cache.relocate(inode.ino()));
                // It cannot be moved unless there is a way to it.
                return match way_to(inode) {
                    Err(error) if error != ESTALE => Err(error),
                    _ => Ok(true),
                };
            }
            below = parent;
        }
        Ok(false)
    }
}

impl Drop for Moving {
    fn drop(&mut self) {
        self.dir.node().moves.end(&self.dir.mount().moves);
    }
}

/// Gets `dentry` out of the way of a walk that has found that `name` in `parent` no longer leads to
/// `dir`. If this returns no error the kernel invalidates the dentry, which unmounts all beneath it
/// unless it is hidden by then. If the walk is `doubtful`, it may have come through another parent.
pub(crate) fn vacate(
    dentry: &Dentry,
    dir: &Inode,
    parent: &Dentry,
    name: &[u8],
    doubtful: bool,
) -> Result {
    let in_use = dentry.prune_and_check_use();
    if !in_use && dir.snapshot()?.attrs.nlink == 0 {
        return Ok(());
    }
    // A walk holds the lock of the directory that it searches, or else no lock.
    let holds_no_lock = !doubtful && parent.inode().is_some_and(|parent| !parent.is_locked());
    match (in_use && holds_no_lock && syscall::can_restart()).then(|| move_or_drop(dentry, dir)) {
        Some(Ok(())) => {}
        Some(Err(error)) if gave_up(error) => return Err(error),
        Some(Err(_)) | None => {
            dentry.unhash_if_at(parent, name);
            dir.client().update(|cache| cache.relocate(dir.ino()));
        }
    }
    // The dentry may be in its new place before the kernel gets to invalidate it.
    syscall::restart().or(in_use.then_some(ESTALE)).map_or(Ok(()), Err)
}
