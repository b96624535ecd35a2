// SPDX-License-Identifier: GPL-2.0

//! Giving grants up. Other hosts wait for this, so it waits only for the servers.

use crate::clock;
use crate::net::Priority;
use crate::node::Node;
use crate::vfs::stats::Count;
use crate::{heap::Cache, Inode, SuperBlock};
use core::sync::atomic::Ordering;
use kinfs_client::{GrantReturn, Map};
use kinfs_proto::meta::{Grant, Request};
use kinfs_proto::{limits::WRITE_TIMEOUT, Instant};
use sys::mapping::WHOLE;
use sys::prelude::*;

pub(crate) fn work(sb: &SuperBlock) {
    sb.mount().work(Cache::next_grant_return, |surrender| give_up(sb, surrender));
}

fn give_up(sb: &SuperBlock, surrender: GrantReturn) {
    let GrantReturn { ino, grant, writing, .. } = surrender;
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
    // The chore for that has left it alone, since its path may have been needed for `lost+found`.
    if let Some(inode) = inode.as_ref().filter(|it| it.view().is_ok_and(|it| it.attrs.nlink == 0)) {
        inode.doom();
    }
    // First, so that whoever has removed the file and waits for this is its last user.
    drop(inode);
    mount.meta().update(|cache| cache.grant_returned(ino));
}

fn stop_writing(inode: &Inode, GrantReturn { ino, lost, writing, .. }: GrantReturn) {
    let (mount, node, mapping) = (inode.mount(), inode.node(), inode.mapping());
    let transfers = &node.transfers;
    transfers.fenced.fetch_or(lost, Ordering::SeqCst);
    let flushed = inode.flush_for_good();
    let drained = mount.data().drain(transfers);
    let written = (!lost).then(|| inode.written(&mut node.state.lock()));
    let spoiled = transfers.spoiled.swap(false, Ordering::SeqCst);
    if let Some(written) = written.filter(|_| spoiled || flushed.is_err()) {
        // What a failed change has stored beyond the size would show when the file grows.
        let _ = mount.meta().call(Request::Truncate { ino, written }, Priority::Urgent);
    }
    let released =
        inode.sb().change(Request::Release { ino, written, writing }, Priority::Urgent).map(drop);
    let failed = lost || flushed.and(drained).and(released).is_err();
    let refused = node.dirtied.swap(false, Ordering::SeqCst) && failed;
    // After the reply, by when the cache has what the server has refused of the log.
    inode.salvage_grant(refused);
    if refused {
        mount.meta().peek(|cache| cache.mark_incomplete(ino));
        inode.report_loss();
    }
    if spoiled || failed {
        mapping.discard();
    }
    inode.end_writing();
}

impl Node {
    /// Like [`Self::flush`] for all of the file, whose last chance this is. A server whose disk has
    /// failed gets time to be restarted, unless it has just used that up for another file.
    pub(crate) fn flush_persistently(self: &Inode) -> Result {
        let (mount, transfers) = (self.mount(), &self.node().transfers);
        let began = clock::now();
        let given_up = Instant(mount.gave_up_writing.load(Ordering::Relaxed));
        let repeated = given_up.0 != 0 && began < given_up + WRITE_TIMEOUT;
        let error = loop {
            let Err(error) = self.flush(&WHOLE) else { return Ok(()) };
            if mount.client.closed.load(Ordering::Relaxed)
                || transfers.fenced.load(Ordering::SeqCst)
                || mount.meta().peek(|cache| cache.inodes.has_lost_grant(self.ino()))
            {
                break error;
            }
            if repeated || began + WRITE_TIMEOUT <= clock::now() {
                mount.gave_up_writing.store(clock::now().0, Ordering::Relaxed);
                break error;
            }
        };
        transfers.fenced.store(true, Ordering::SeqCst);
        Err(error)
    }

    /// Makes the cache's size and times the truth again.
    fn end_writing(self: &Inode) {
        let mut state = self.node().state.lock();
        state.writing = None;
        self.node().writing.store(false, Ordering::Release);
        self.mount().writers.lock().remove(&self.ino());
    }

    /// A file that was open for writing has been closed. If its grant can be given up without any
    /// wait, that is done here: a crash must not keep a later rename and lose this file's size.
    pub(crate) fn close_for_writing(self: &Inode) {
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
            mount.meta().update(|cache| cache.grant_returned(ino));
        }
    }
}
