// SPDX-License-Identifier: GPL-2.0

//! Giving grants up. Other hosts wait for this, so it waits only for the servers.

use crate::stats::Count;
use crate::sys::clock;
use crate::transport::Priority;
use crate::{heap::Cache, Inode, SuperBlock};
use core::sync::atomic::Ordering;
use kernel::prelude::*;
use kinfs_cache::{Map, Surrender};
use kinfs_proto::meta::{Grant, Request};

pub(crate) fn work(sb: &SuperBlock) {
    sb.mount().work(Cache::next_surrender, |surrender| give_up(sb, surrender));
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
    let transfers = &node.transfers;
    transfers.fenced.fetch_or(lost, Ordering::SeqCst);
    let flushed = inode.flush_for_good();
    let drained = mount.data().drain(transfers);
    let written = (!lost).then(|| inode.written(&mut node.state.lock()));
    let released =
        inode.sb().change(Request::Release { ino, written, writing }, Priority::Urgent).map(drop);
    let failed = lost || flushed.and(drained).and(released).is_err();
    let refused = node.dirtied.swap(false, Ordering::SeqCst) && failed;
    // After the reply, by when the cache has what the server has refused of the log.
    inode.salvage_grant(refused);
    if refused {
        mapping.set_error(EIO);
    }
    if transfers.failed.swap(false, Ordering::SeqCst) && !refused {
        pr_err!("writes to inode {} are lost: the server could not store them\n", ino.0);
        node.incomplete.store(true, Ordering::SeqCst);
    }
    if transfers.spoiled.swap(false, Ordering::SeqCst) || failed {
        mapping.discard();
    }
    transfers.fenced.store(false, Ordering::SeqCst);
    inode.end_writing();
}

impl Inode {
    /// Makes the cache's size and times the truth again.
    fn end_writing(&self) {
        let mut state = self.node().state.lock();
        state.writing = None;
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
            let size = node.transfers.stored_end.load(Ordering::SeqCst);
            let written = node.writing.load(Ordering::Acquire).then(|| self.written_up_to(size));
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
}
