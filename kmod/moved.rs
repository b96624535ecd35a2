// SPDX-License-Identifier: GPL-2.0

//! Directories that another host has moved.
//!
//! A directory has one dentry, which follows it when the new name is looked up: some time after the
//! rename has returned. A path walk that holds references may have just found that dentry under
//! its old name, and `d_revalidate` is not told which name that was. So until all such walks have
//! got there, each one through the dentry is made to start again, once.

use crate::sys::errno::{ELOOP, EPROTO, ESTALE};
use crate::sys::memory::{Bytes, GFP_NOFS};
use crate::sys::{memory, task};
use crate::transport::{Answer, Priority};
use crate::{Dentry, Inode, SuperBlock};
use core::sync::atomic::{AtomicU64, Ordering::SeqCst};
use kernel::{prelude::*, types::ARef};
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::{limits::MAX_PATH, Ino};

/// The moves of a dentry that a walk may not know of. The low half counts those under way, and the
/// high half those that have ended.
#[derive(Default)]
pub(crate) struct Moves(AtomicU64);

const ENDED: u64 = 1 << 32;
/// How often a step of [`relocate`] is tried.
const TRIES: usize = 3;

impl Moves {
    /// Whether a walk may have found the dentry under a name that it no longer has.
    #[inline]
    pub(crate) fn are_recent(&self) -> bool {
        self.0.load(SeqCst) != 0
    }

    pub(crate) fn are_under_way(&self) -> bool {
        !self.0.load(SeqCst).is_multiple_of(ENDED)
    }

    /// Waits until no walk can have.
    pub(crate) fn settle(&self) {
        let moves = self.0.load(SeqCst);
        // A move that is under way, or that begins meanwhile, has this called again.
        if moves != 0 && moves.is_multiple_of(ENDED) {
            // A walk does not sleep between finding a dentry and asking about it. But at one point,
            // where `d_alloc_parallel` frees its own, it can count as having slept.
            (0..2).for_each(|_| task::wait_for_preempted());
            let _ = self.0.compare_exchange(moves, 0, SeqCst, SeqCst);
        }
    }
}

/// Lives from before the dentry of a directory is moved until afterwards.
pub(crate) struct Moving(ARef<Inode>);

impl Moving {
    pub(crate) fn new(dir: &Inode) -> Self {
        // A stamp vouches for one name, and must not follow the dentry to another. A lookup that was
        // answered before a rename may even be taking it back to the old one.
        dir.mount().meta().peek(|_| dir.node().moves.0.fetch_add(1, SeqCst));
        Dentry::of(dir).inspect(|dentry| dentry.unseal());
        Self(dir.into())
    }
}

impl Drop for Moving {
    fn drop(&mut self) {
        self.0.node().moves.0.fetch_add(ENDED - 1, SeqCst);
        self.0.mount().meta().update(|cache| cache.moved(self.0.ino()));
    }
}

/// Where the directory `dir` is now: its parent, and its name there.
pub(crate) fn locate(sb: &SuperBlock, dir: Ino) -> Result<(ARef<Inode>, Bytes)> {
    let answer: Answer<'_> = sb.mount().meta().call(Request::Locate { dir }, Priority::Normal)?;
    let Outcome::Located { place } = answer.outcome() else { return Err(EPROTO) };
    Ok((Inode::obtain(sb, place.dir)?, memory::copied(place.name.as_bytes())?))
}

/// Moves the dentry of a directory that is in use to where another host has put it, so that
/// `getcwd` and `..` follow. Looking its new name up does that.
pub(crate) fn relocate(dir: &Inode) -> Result {
    if !Dentry::of(dir).is_some_and(|dentry| dentry.prune_and_check_use()) {
        return Ok(());
    }
    let (sb, mut steps, mut dir) = (dir.sb(), KVec::new(), ARef::from(dir));
    let mut dentry = loop {
        let (parent, name) = locate(sb, dir.ino())?;
        steps.push((name, dir), GFP_NOFS)?;
        match Dentry::of(&parent).filter(|dentry| sb.is_root(dentry)) {
            Some(root) => break root,
            None if steps.len() > MAX_PATH / 2 => return Err(ELOOP),
            None => dir = parent,
        }
    };
    for (name, dir) in steps.iter().rev() {
        // This walk does not start again by itself, and another may be moving the dentry just now.
        let step = |_| {
            dir.node().moves.settle();
            Some(dentry.child(name)).filter(|child| child.as_ref().err() != Some(&ESTALE))
        };
        dentry = (0..TRIES).find_map(step).ok_or(ESTALE)??;
        // The name may lead elsewhere by now, and only a directory can be searched.
        dentry.inode().filter(|found| found.ino() == dir.ino()).ok_or(ESTALE)?;
    }
    Ok(())
}
