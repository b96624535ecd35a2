// SPDX-License-Identifier: GPL-2.0

//! Giving grants up. Other hosts wait for this, so it waits only for the servers.

use crate::stats::Count;
use crate::sys::{clock, mapping::WHOLE, memory};
use crate::transport::Priority;
use crate::{heap::Cache, Inode, SuperBlock};
use core::sync::atomic::Ordering;
use kernel::prelude::*;
use kinfs_cache::{Map, Surrender};
use kinfs_proto::meta::{Grant, Request};

pub(crate) fn work(sb: &SuperBlock) {
    sb.mount().work(Cache::next_surrender, |surrender| give_up(sb, surrender));
}

/// Undoes mappings when the lease ends. The servers may be out of reach, so it has its own thread.
pub(crate) fn unmap_lapsed(sb: &SuperBlock) {
    sb.mount()
        .work(Cache::next_unmap, |ino| _ = sb.cached_inode(ino.0).inspect(|inode| inode.unmap()));
}

fn give_up(sb: &SuperBlock, surrender: Surrender) {
    let Surrender { ino, grant, writing, .. } = surrender;
    let (mount, inode) = (sb.mount(), sb.cached_inode(ino.0));
    if let Some(inode) = &inode {
        inode.unmap();
    }
    match inode.as_deref().filter(|inode| inode.node().writing.load(Ordering::Acquire)) {
        Some(inode) => stop_writing(inode, surrender),
        None => {
            let release = Request::Release { ino, written: None, writing };
            // With nothing written, a failure loses nothing.
            let _ = match grant {
                Grant::Read => mount.meta().submit(release, Priority::Urgent).map(drop),
                Grant::Write => sb.change(release, Priority::Urgent).map(drop),
            };
        }
    }
    // First, so that whoever has removed the file and waits for this is its last user.
    drop(inode);
    mount.meta().update(|cache| cache.surrendered(ino));
}

fn stop_writing(inode: &Inode, Surrender { ino, lost, writing, .. }: Surrender) {
    let (mount, node, mapping) = (inode.mount(), inode.node(), inode.mapping());
    let flushed =
        if lost { mapping.wait_writeback(&WHOLE).and(Err(EIO)) } else { inode.flush(&WHOLE) };
    if flushed.is_err() {
        mapping.discard();
    }
    let drained = mount.data().drain(&node.transfers);
    let written = (!lost).then(|| inode.written());
    let released =
        inode.sb().change(Request::Release { ino, written, writing }, Priority::Urgent).map(drop);

    let failed = flushed.and(drained).and(released).is_err();
    if node.dirtied.swap(false, Ordering::SeqCst) && failed {
        pr_err!("writes to inode {} are lost: its grant ended before they were stored\n", ino.0);
        mapping.set_error(EIO);
    }
    if node.transfers.spoiled.swap(false, Ordering::SeqCst) || failed {
        mapping.discard();
    }
    inode.end_writing();
}

impl Inode {
    /// Makes the cache's size and times the truth again.
    fn end_writing(&self) {
        let mut state = self.node().state.lock();
        state.published = None;
        self.node().writing.store(false, Ordering::Release);
        self.mount().writers.lock().remove(&self.ino());
    }

    /// A file that was open for writing has been closed. If its grant can be given up without any
    /// wait, that is done here: a crash must not keep a later rename and lose this file's size.
    pub(crate) fn close_for_writing(&self) {
        let (mount, node, ino) = (self.mount(), self.node(), self.ino());
        let released = mount.meta().update(|cache| {
            // Under this lock, no turn begins or ends.
            let settled = self.mapping().is_clean()
                && !node.mapped.load(Ordering::Relaxed)
                && !node.transfers.spoiled.load(Ordering::SeqCst)
                && !self.sb().is_synchronous();
            let written = node.writing.load(Ordering::Acquire).then(|| self.written());
            let released = settled && cache.close_and_release(ino, written, clock::now());
            if !released {
                cache.closed_for_writing(ino);
            }
            released
        });
        if released {
            mount.stats().count(Count::Deferred);
            node.dirtied.store(false, Ordering::SeqCst);
            self.end_writing();
            mount.meta().update(|cache| cache.surrendered(ino));
        }
    }

    /// Makes every mapped page fault again. The seal on mapping must be broken already.
    pub(crate) fn unmap(&self) {
        let mapping = self.mapping();
        if mapping.is_mapped() {
            mapping.unmap();
            // Faults that began before are mapping their pages under RCU, or with those locked.
            memory::synchronize_rcu();
            let _ = mapping.wait_faults();
            mapping.unmap();
        }
    }
}
