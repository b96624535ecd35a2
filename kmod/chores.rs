// SPDX-License-Identifier: GPL-2.0

//! The thread that tidies up after the server's notices.

use crate::clock;
use crate::{salvage, vfs::relocate, Inode, SuperBlock};
use core::{cell::Cell, sync::atomic::Ordering, time::Duration};
use kinfs_client::WorkItem;
use kinfs_proto::{limits::MAX_BATCH, Ino};
use sys::prelude::*;
use sys::{errno::ETIMEDOUT, wait::Sleep};

const RETRY: Duration = Duration::from_millis(400);

pub(crate) fn work(sb: &SuperBlock) {
    let (mount, trimmed_to) = (sb.mount(), Cell::new(Ino(0)));
    let next = |cache: &mut crate::heap::Cache| {
        (!mount.is_stopping() || cache.has_refused()).then(|| cache.next_work_item())?
    };
    let with_inode =
        |ino: Ino, chore: fn(ARef<Inode>)| sb.cached_inode(ino.0).into_iter().for_each(chore);
    mount.work(next, |chore| match chore {
        WorkItem::Evict(ino) => with_inode(ino, evict),
        WorkItem::Relocate(ino) => with_inode(ino, relocate),
        WorkItem::Follow(ino) => with_inode(ino, |inode| inode.catch_up()),
        WorkItem::LocksLost(ino) => with_inode(ino, |inode| inode.report_lost_locks()),
        WorkItem::Refused(ino) => salvage::collect_refused(sb, ino),
        WorkItem::Salvage => salvage::store_next(mount),
        WorkItem::Trim(count) => trimmed_to.set(trim(sb, trimmed_to.get(), count as usize)),
    });
}

/// If it fails, the directory is found by the next path that leads to it.
fn relocate(dir: ARef<Inode>) {
    let (mount, outages) = (dir.mount(), &dir.mount().client.outages);
    // An outage is sat out here: a lookup holds a lock for which programs cannot wait killably.
    while !mount.is_stopping() && outages.impatiently(|| relocate::follow(&dir)) == Err(ETIMEDOUT) {
        // The server that it needs may be back before the others. The watchdog wakes this meanwhile.
        let again = clock::now() + RETRY;
        let over = || (!outages.any() || clock::now() >= again).then_some(());
        if mount.meta().wait(Sleep::Idle, |_| over()).is_err() {
            return;
        }
    }
}

fn evict(inode: ARef<Inode>) {
    // With its link count at zero, the kernel evicts it when its last user has gone.
    let _ = inode.install();
    if !inode.node().writing.load(Ordering::Acquire) {
        inode.doom();
    }
}

/// Evicts about `count` inodes and names, going round from `from`, and returns where it stopped.
fn trim(sb: &SuperBlock, mut from: Ino, count: usize) -> Ino {
    let meta = sb.mount().meta();
    let population = || meta.peek(|cache| cache.population());
    let total = |(inodes, names): (usize, usize)| inodes + names;
    let before = population();
    let goal = total(before).saturating_sub(count);
    // What was never used goes first, but for the latest, which a walk is about to reach.
    meta.update(|cache| cache.shed(count.min(cache.spare.count().saturating_sub(2 * MAX_BATCH))));
    for _ in 0..before.0 {
        let next = meta.peek(|cache| {
            cache.inodes.first_inode_from(from).or_else(|| cache.inodes.first_inode_from(Ino(0)))
        });
        let Some(ino) = next.filter(|_| total(population()) > goal && !sb.mount().is_stopping())
        else {
            break;
        };
        sb.cached_inode(ino.0).into_iter().for_each(Inode::evict_if_unused);
        from = Ino(ino.0.wrapping_add(1));
    }
    // All other inodes are in use, so those latest go after all, and then names.
    meta.update(|cache| {
        cache.shed(total(cache.population()).saturating_sub(goal));
        cache.trim_names(total(cache.population()).saturating_sub(goal));
    });
    from
}
