// SPDX-License-Identifier: GPL-2.0

//! Cached names. A dentry's two words hold a stamp, and the inode number that it was given for.

use crate::node::Seal;
use crate::stats::Count;
use crate::sys::dentry::Glimpse;
use crate::sys::errno::{ENAMETOOLONG, EPROTO, ESTALE};
use crate::sys::{clock, ops::DentryOps};
use crate::transport::Priority;
use crate::{Dentry, Inode, Kinfs};
use core::sync::atomic::Ordering;
use kernel::{prelude::*, types::ARef};
use kinfs_cache::{Need, Resolved, Stamp};
use kinfs_proto::meta::{Outcome, Place, Request};
use kinfs_proto::{limits::MAX_NAME, Ino, Kind, Name};

impl Inode {
    /// The name `name` in this directory.
    pub(crate) fn place<'a>(&self, name: &'a [u8]) -> Result<Place<'a>> {
        let error = if name.len() > MAX_NAME { ENAMETOOLONG } else { EINVAL };
        Ok(Place { dir: self.ino(), name: Name::new(name).map_err(|_| error)? })
    }

    /// Where `place`, which is in this directory, leads: if the cache can say.
    pub(crate) fn resolve(&self, place: Place<'_>) -> Option<Resolved> {
        self.mount().meta().peek(|cache| cache.resolve(place, clock::now()))
    }

    /// Where `place`, which is in this directory, leads.
    pub(crate) fn find(&self, place: Place<'_>) -> Result<Option<ARef<Inode>>> {
        let obtain = |ino| Inode::obtain(self.sb(), ino);
        match self
            .resolve(place)
            .map(|known| known.target.map(|target| obtain(target.ino)).transpose())
        {
            // A listing tells of names whose inodes are not held.
            Some(Err(error)) if error == ESTALE => {}
            Some(found) => return found,
            None => {}
        }
        let answer = self.mount().meta().call(Request::Lookup { place }, Priority::Normal)?;
        match answer.outcome() {
            Outcome::Inode { ino } => obtain(ino).map(Some),
            Outcome::Absent => Ok(None),
            _ => Err(EPROTO),
        }
    }

    /// Lets `dentry` be used without asking, if the cache vouches that `place` leads to `ino`.
    pub(crate) fn seal(&self, dentry: &Dentry, place: Place<'_>, ino: Option<Ino>) {
        let known =
            self.resolve(place).filter(|known| known.target.map(|target| target.ino) == ino);
        let [stamp, number] = dentry.words();
        number.store(ino.map_or(ABSENT, |ino| ino.0), Ordering::Relaxed);
        Seal(stamp).set(known.map_or(Stamp::NONE, |known| known.stamp));
    }
}

/// Stands for no inode in a dentry's second word, where zero means that it was never sealed.
const ABSENT: u64 = u64::MAX;

impl Dentry {
    /// The name has been removed here, and is given back as an absent one when the dentry goes.
    pub(crate) fn mark_absent(&self) {
        let [_, number] = self.words();
        number.store(ABSENT, Ordering::Relaxed);
    }
}

/// Whether `name` in `parent` still leads where `dentry` does.
fn check(dentry: &Dentry, parent: &Dentry, name: &[u8]) -> Result<bool> {
    let (dir, inode) = (parent.inode().ok_or(ESTALE)?, dentry.inode());
    let (place, ino) = (dir.place(name)?, inode.map(Inode::ino));
    let now = match dir.resolve(place) {
        Some(known) => known.target.map(|target| target.ino),
        // The lookup that follows asks, and a negative dentry is not worth keeping for that.
        None if inode.is_none() => return Ok(false),
        // If it is another inode, that stays in the kernel's cache for the lookup that follows.
        None => dir.find(place)?.map(|inode| inode.ino()),
    };
    if now != ino {
        return Ok(false);
    }
    // The kernel reads the owner and the flags in many places without asking us.
    inode.map(|inode| inode.refresh(Need::Access)).transpose()?;
    dir.seal(dentry, place, ino);
    Ok(true)
}

impl DentryOps for Kinfs {
    #[inline]
    fn trusted(dentry: &Glimpse<'_, Self>) -> bool {
        let (mount, [stamp, _]) = (dentry.mount(), dentry.words());
        Seal(stamp).is_intact(mount)
            && dentry.node().is_none_or(|node| node.meets(Need::Access, mount))
    }

    fn revalidate(dentry: &Dentry) -> Result<bool> {
        let mount = dentry.sb().mount();
        mount.stats().count(Count::SlowWalks);
        loop {
            let (parent, name) = dentry.place();
            if check(dentry, &parent, name.as_bytes())? {
                return Ok(true);
            }
            // Invalidating a directory unmounts all below it. That must not happen just because a
            // rename here has been answered, but has not moved the dentry yet.
            if dentry.inode().is_some_and(|inode| inode.kind() == Kind::Directory) {
                mount.moving.hold(true)?;
            }
            let (new_parent, new_name) = dentry.place();
            if core::ptr::eq(&*parent, &*new_parent) && name == new_name {
                return Ok(false);
            }
        }
    }

    fn forget(dir: &Inode, name: &[u8], [_, number]: [u64; 2]) {
        if let (Ok(place), true) = (dir.place(name), number != 0) {
            let ino = (number != ABSENT).then_some(Ino(number));
            dir.mount().meta().update(|cache| cache.evict_name(place, ino));
        }
    }
}
