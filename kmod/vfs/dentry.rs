// SPDX-License-Identifier: GPL-2.0

//! Cached names. A dentry's two words hold a validity token, and the inode number that it was given for.

use crate::block::Block;
use crate::clock;
use crate::node::Node;
use crate::stats::Count;
use crate::{vfs::moved, Dentry, Inode, Kinfs};
use core::sync::atomic::Ordering;
use kinfs_client::ops::lookup;
use kinfs_client::{Need, Resolved, Token};
use kinfs_proto::{meta::Place, Ino};
use sys::dentry::RcuDentry;
use sys::errno::ESTALE;
use sys::inode::FileType;
use sys::ops::{DentryOps, Walk};
use sys::prelude::*;
use sys::syscall;

impl Node {
    /// Lets `dentry` be used without asking, if the cache vouches that `place` leads to `ino`.
    pub(crate) fn vouch_for(self: &Inode, dentry: &Dentry, place: Place<'_>, ino: Option<Ino>) {
        dentry.set_token(lookup::resolve(self.client(), place), ino);
    }
}

/// In a dentry's second word: this host is changing the name.
const CHANGING: u64 = 1 << 63;
/// In the rest of that word: no inode. Zero means that the dentry has never had a token.
const ABSENT: u64 = !CHANGING;

/// Marks a dentry from before a change is sent until the dentry shows its result.
pub(crate) struct Changing<'a>(&'a Dentry);

impl Drop for Changing<'_> {
    fn drop(&mut self) {
        let [_, number] = self.0.words();
        self.0.sb().mount().client().update(|_| number.fetch_and(!CHANGING, Ordering::Release));
    }
}

impl Kinfs {
    /// Records where the name leads, for giving it back when the dentry goes.
    pub(crate) fn set_number(self: &Dentry, ino: Option<Ino>) {
        let ([_, number], new) = (self.words(), ino.map_or(ABSENT, |ino| ino.0 & !CHANGING));
        let _ = number
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |old| Some((old & CHANGING) | new));
    }

    pub(crate) fn drop_token(self: &Dentry) {
        let [token, _] = self.words();
        token.store(Token::NONE.0, Ordering::Release);
    }

    /// Like [`Inode::vouch_for`], for a dentry that may have left `place` in `parent` meanwhile.
    fn renew_token(self: &Dentry, parent: &Dentry, place: Place<'_>) {
        let inode = self.inode();
        // No move begins under this lock.
        self.sb().mount().client().peek(|cache| {
            let moving = inode.is_some_and(|inode| inode.node().moves.are_under_way());
            if !moving && self.is_at(parent, place.name.as_bytes()) {
                self.set_token(cache.resolve(place, clock::now()), inode.map(Node::ino));
            }
        });
    }

    fn set_token(self: &Dentry, known: Option<Resolved>, ino: Option<Ino>) {
        let known = known.filter(|known| known.target.map(|target| target.ino) == ino);
        let [token, _] = self.words();
        self.set_number(ino);
        token.store(known.map_or(Token::NONE, |known| known.token).0, Ordering::Release);
    }

    /// The caller has locked the directory.
    pub(crate) fn changing<'a>(self: &'a Dentry) -> Changing<'a> {
        let [_, number] = self.words();
        number.fetch_or(CHANGING, Ordering::Relaxed);
        Changing(self)
    }
}

/// Whether `name` in `parent` still leads where `dentry` does.
fn check(dentry: &Dentry, parent: &Dentry, name: &[u8]) -> Result<bool> {
    let (dir, inode) = (parent.inode().ok_or(ESTALE)?, dentry.inode());
    let (place, ino) = (dir.place(name)?, inode.map(Node::ino));
    let known = lookup::resolve(dir.client(), place);
    if let (None, Some(inode)) = (known, inode) {
        // What was fetched with it has probably gone as well.
        inode.node().heat.clear();
    }
    let now = match known {
        Some(known) => known.target.map(|target| target.ino),
        // The lookup that follows asks, and a negative dentry is not worth keeping for that.
        None if inode.is_none() => return Ok(false),
        // If it is another inode, that stays in the kernel's cache for the lookup that follows.
        None => dir.find(place, &|| None)?.map(|inode| inode.ino()),
    };
    if now != ino {
        return Ok(false);
    }
    // The kernel reads the owner and the flags in many places without asking us.
    inode.map(|inode| inode.refresh(Need::Access)).transpose()?;
    dentry.renew_token(parent, place);
    if let Some(inode) = inode.filter(|inode| inode.node().heat.take()) {
        lookup::prefetch_around(dir.client(), place, inode.ino()).finish();
    }
    Ok(true)
}

impl DentryOps for Kinfs {
    #[inline]
    fn trusted(dentry: &RcuDentry<'_, Self>, walk: Walk) -> bool {
        let (mount, [token, _], now) = (dentry.mount(), dentry.words(), clock::now());
        mount.shared.is_valid(Token(token.load(Ordering::Acquire)), now)
            && dentry.node().is_none_or(|node| {
                node.meets_at(Need::Access, mount, now)
                    && (walk != Walk::Counted || !node.moves.are_recent(mount))
                    // A hot entry takes the slow way once, where a request can be made.
                    && !(mount.options.prefetches() && node.heat.touch(|| now))
            })
    }

    fn revalidate(dentry: &Dentry, walk: Walk) -> Result<bool> {
        let mount = dentry.sb().mount();
        mount.client().stats().count(Count::SlowWalks);
        let [_, number] = dentry.words();
        // Whether the walk may have found the dentry under another name, and whether it has.
        let (mut doubtful, mut overtaken) = (false, false);
        loop {
            let ((parent, name), positive) = (dentry.place(), dentry.inode().is_some());
            let dir = dentry.inode().filter(|inode| inode.kind() == FileType::Directory);
            // Nobody can move a dentry out of a directory that this task has locked.
            let pinned = parent.inode().is_some_and(Inode::is_locked_by_caller);
            doubtful |= !pinned && dir.is_some_and(|dir| dir.node().moves.are_recent(mount));
            if check(dentry, &parent, name.as_bytes())? {
                // The dentry is in its true place.
                let again = match walk {
                    _ if !doubtful && !overtaken => None,
                    Walk::Counted => Some(ESTALE),
                    Walk::Repeated | Walk::Lockless => overtaken.then(syscall::restart).flatten(),
                };
                return again.map_or(Ok(true), Err);
            }
            // Invalidating a dentry unmounts all below it, and makes its open files look deleted.
            // That must not happen just because it is a moment behind a change that was made here.
            mount
                .client()
                .wait(|_| (number.load(Ordering::Acquire) & CHANGING == 0).then_some(()))?;
            if dentry.is_at(&parent, name.as_bytes()) && positive == dentry.inode().is_some() {
                // Nor because another host has moved a directory.
                let vacate = |dir| {
                    moved::vacate(dentry, dir, &parent, name.as_bytes(), doubtful || overtaken)
                };
                return dir.map_or(Ok(()), vacate).map(|()| false);
            }
            overtaken |= dir.is_some();
        }
    }

    fn forget(dir: &Inode, name: &[u8], [_, number]: [u64; 2]) {
        if let (Ok(place), true) = (dir.place(name), number != 0) {
            let ino = (number != ABSENT).then_some(Ino(number));
            dir.client().update(|cache| cache.evict_name(place, ino));
        }
    }
}
