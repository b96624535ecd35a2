// SPDX-License-Identifier: GPL-2.0

//! The worker that does the cache's work items: tidying up after the server's notices.

use super::relocate;
use crate::{net::Worker, salvage, Inode, SuperBlock};
use core::time::Duration;
use kinfs_client::WorkItem;
use kinfs_proto::{limits::MAX_BATCH, Ino};
use sys::{errno::ETIMEDOUT, prelude::*};

const RETRY: Duration = Duration::from_millis(400);

/// The body of the worker.
pub(super) fn worker() -> impl FnMut(&SuperBlock) + Send {
    let mut trimmed_to = Ino(0);
    move |sb| {
        let client = sb.mount().client();
        let with_inode = |ino: Ino, work: fn(ARef<Inode>)| {
            if let Some(inode) = sb.cached_inode(ino.0) {
                work(inode);
            }
        };
        while let Some(item) = client.next_work(Worker::Upkeep, |cache| cache.next_work_item()) {
            match item {
                WorkItem::Evict(ino) => with_inode(ino, evict),
                WorkItem::Relocate(ino) => with_inode(ino, relocate),
                WorkItem::Follow(ino) => with_inode(ino, |inode| inode.catch_up()),
                WorkItem::LocksLost(ino) => with_inode(ino, |inode| inode.report_lost_locks()),
                WorkItem::Refused(ino) => salvage::collect_refused(sb, ino),
                WorkItem::Salvage => salvage::store_next(sb.mount()),
                WorkItem::Trim(count) => trimmed_to = trim(sb, trimmed_to, count as usize),
            }
            sys::task::relax();
        }
    }
}

/// If it fails, the directory is found by the next path that leads to it.
fn relocate(dir: ARef<Inode>) {
    let (mount, client) = (dir.mount(), dir.client());
    let follow = || client.outages.without_waiting(|| relocate::follow(&dir));
    // An outage is sat out here: a lookup holds a lock for which programs cannot wait killably.
    while !mount.is_stopping() && follow() == Err(ETIMEDOUT) && client.pause(RETRY).is_ok() {}
}

fn evict(inode: ARef<Inode>) {
    // With its link count at zero, the kernel evicts it when its last user has gone.
    let _ = inode.install();
    if !inode.is_being_written() {
        inode.mark_dontcache();
    }
}

/// Evicts about `count` inodes and names, going round from `from`, and returns where it stopped.
fn trim(sb: &SuperBlock, mut from: Ino, count: usize) -> Ino {
    let client = sb.mount().client();
    let population = || client.peek(|cache| cache.population());
    let total = |(inodes, names): (usize, usize)| inodes + names;
    let before = population();
    let goal = total(before).saturating_sub(count);
    // What was never used goes first, but for the latest, which a walk is about to reach.
    client.update(|cache| cache.shed(count.min(cache.spare.count().saturating_sub(2 * MAX_BATCH))));
    for _ in 0..before.0 {
        let next = client.peek(|cache| {
            cache.inodes.first_inode_from(from).or_else(|| cache.inodes.first_inode_from(Ino(0)))
        });
        let Some(ino) = next.filter(|_| total(population()) > goal && !sb.mount().is_stopping())
        else {
            break;
        };
        if let Some(inode) = sb.cached_inode(ino.0) {
            Inode::evict_if_unused(inode);
        }
        from = Ino(ino.0.wrapping_add(1));
    }
    // All other inodes are in use, so those latest go after all, and then names.
    client.update(|cache| {
        cache.shed(total(cache.population()).saturating_sub(goal));
        cache.trim_names(total(cache.population()).saturating_sub(goal));
    });
    from
}
