// SPDX-License-Identifier: GPL-2.0

//! Using a grant on a file's contents.
//!
//! In the [lock order](crate#lock-order) a turn follows `mmap_lock`, so its holder must not fault.

use crate::clock;
use crate::convert::ToWire;
use crate::net::Priority;
use crate::node::Node;
use crate::node::{State, Writing};
use crate::Inode;
use core::sync::atomic::Ordering;
use kinfs_client::{AcquireStep as Next, Map, Need};
use kinfs_proto::meta::{Grant, Request, Written};
use sys::mapping::WHOLE;
use sys::prelude::*;
use sys::{memory::GFP_NOFS, wait::Sleep};

/// Why a task takes a turn.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Use {
    /// For one system call. If the file is write-shared, the grant is released straight after.
    Call,
    /// For a page that stays mapped afterwards.
    Mapping,
    /// For a page of a private mapping, which may be used while the server is out of reach.
    PrivateMapping,
}

/// The use of a grant, which cannot be surrendered while this lives.
pub(crate) struct Turn<'a> {
    inode: &'a Inode,
    brief: bool,
    /// Whether it changes the file.
    writes: bool,
}

impl<'a> Turn<'a> {
    /// Waits for a grant, and brings the inode's size and pages up to date.
    pub(crate) fn take(inode: &'a Inode, grant: Grant, purpose: Use) -> Result<Self> {
        Self::acquire(inode, grant, purpose)?;
        let mut turn = Self { inode, brief: purpose == Use::Call, writes: false };
        inode.check_locks();
        let node = inode.node();
        let ready = match (grant, purpose) {
            (Grant::Write, Use::Call) => node.writing.load(Ordering::Acquire),
            (Grant::Write, _) => {
                node.writing.load(Ordering::Acquire) && node.may_map(inode.mount())
            }
            (Grant::Read, _) => {
                node.may_map(inode.mount()) && node.meets(Need::Contents, inode.mount())
            }
        };
        if !ready {
            inode.sync_pages(&inode.install()?)?;
            if grant == Grant::Write {
                turn.start_writing()?;
            }
        }
        turn.writes = grant == Grant::Write;
        Ok(turn)
    }

    fn acquire(inode: &Inode, want: Grant, purpose: Use) -> Result {
        let (meta, ino) = (inode.mount().meta(), inode.ino());
        loop {
            // A lease that has ended is being renewed already.
            let next = meta.wait(Sleep::Killable, |cache| {
                let next = match purpose {
                    Use::PrivateMapping if cache.inodes.use_unleased(ino) => Next::Ready,
                    Use::Mapping if !cache.inodes.may_map(ino, clock::now()) => Next::Renew,
                    _ => cache.begin_use(ino, want, clock::now()),
                };
                Some(next).filter(|next| !matches!(next, Next::Wait | Next::Renew))
            })?;
            let Next::Acquire(grant) = next else { return Ok(()) };
            let pending = meta.submit(Request::Acquire { ino, grant }, Priority::Normal);
            let _answer = pending
                .inspect_err(|_| meta.update(|cache| cache.inodes.cancel_acquire(ino)))?
                .wait(None)?;
            let enough = |cache: &crate::heap::Cache| {
                want == Grant::Read || cache.inodes.has_write_grant(ino)
            };
            if meta.peek(|cache| enough(cache) && cache.inodes.use_granted(ino, clock::now())) {
                return Ok(());
            }
        }
    }

    /// Makes the inode's size and times the truth.
    fn start_writing(&self) -> Result {
        let (inode, node) = (self.inode, self.inode.node());
        let mut state = node.state.lock();
        if state.writing.is_none() {
            let room = KBox::new_uninit(GFP_NOFS)?;
            inode.mount().writers.lock().insert(inode.ino(), inode.into()).map_err(|_| ENOMEM)?;
            let stored = inode.size();
            node.transfers.begin_writing(stored);
            let published = inode.written_up_to(stored);
            state.writing = Some(KBox::write(room, Writing { published, stored, extent: 0..0 }));
            node.writing.store(true, Ordering::Release);
        }
        Ok(())
    }

    /// Uses the write grant if this host has it. If that is being surrendered, waits for the end.
    pub(crate) fn join(inode: &'a Inode) -> Result<Option<Self>> {
        let joined = inode.mount().meta().wait(Sleep::Killable, |cache| {
            Some(cache.join_write(inode.ino())).filter(|next| *next != Some(Next::Wait))
        })?;
        Ok(joined.map(|_| Self { inode, brief: false, writes: false }))
    }

    /// Like [`Self::join`], without waiting.
    pub(crate) fn try_join(inode: &'a Inode) -> Option<Self> {
        let joined = inode.mount().meta().peek(|cache| cache.join_write(inode.ino()));
        (joined == Some(Next::Ready)).then(|| Self { inode, brief: false, writes: false })
    }

    /// Tells the server how much of the file it has. With `data_only`, not just for new times.
    pub(crate) fn publish(&self, data_only: bool, priority: Priority) -> Result {
        self.publish_during(data_only, priority, || Ok(()))
    }

    /// The same, and does `work` while the request is on its way.
    fn publish_during(
        &self,
        data_only: bool,
        priority: Priority,
        work: impl FnOnce() -> Result,
    ) -> Result {
        let (inode, node) = (self.inode, self.inode.node());
        // Queued under the lock, so that it cannot undo a truncation.
        let mut state = node.state.lock();
        let (before, written) = (state.published(), inode.written(&mut state));
        let same = |old: Written| old == written || (data_only && old.size == written.size);
        // The server drops logged contents in silence if the grant has gone, but refuses this.
        let logged = node.transfers.logged.swap(false, Ordering::SeqCst);
        let request = Request::Publish { ino: inode.ino(), written };
        let due = before.is_some_and(|old| !same(old) || logged);
        let pending = due.then(|| inode.mount().meta().submit(request, priority));
        drop(state);
        let worked = work();
        let Some(pending) = pending else { return worked };
        let answered = pending.and_then(|pending| pending.wait(None)).map(drop);
        answered.inspect_err(|_| _ = node.transfers.logged.fetch_or(logged, Ordering::SeqCst))?;
        let mut state = node.state.lock();
        // Unless a truncation has followed it.
        if state.published() == before {
            state.while_writing(|writing| writing.published = written);
        }
        worked
    }

    /// Takes the contents to stable storage, and publishes the result.
    pub(crate) fn store_all(&self, data_only: bool) -> Result {
        let (inode, node) = (self.inode, self.inode.node());
        let size = inode.size();
        let same_size = node.state.lock().published().is_some_and(|old| old.size == size);
        // New times need not wait for the contents, as a new size must. But their request keeps its
        // slot meanwhile, which may be for as long as the I/O server is out.
        let ahead = same_size && !inode.is_inline()? && inode.mount().meta().has_slots_to_spare();
        let was_dirtied = node.dirtied.swap(false, Ordering::SeqCst);
        let store = || {
            inode.flush(&WHOLE)?;
            // That holds even if some of the pages are dirty again by now.
            node.state.lock().while_writing(|writing| {
                let end = node.transfers.stored_end.load(Ordering::SeqCst);
                writing.stored = writing.stored.max(size.min(end));
            });
            inode.report_spent();
            Ok(())
        };
        let settled = match ahead {
            true => self.publish_during(data_only, Priority::Urgent, store),
            false => store(),
        };
        let stored = settled.and_then(|()| self.publish(data_only, Priority::Urgent));
        stored.inspect_err(|_| _ = node.dirtied.fetch_or(was_dirtied, Ordering::SeqCst))
    }

    /// Passes `result` on. After a failure it is unknown what the server has, so the grant and the
    /// pages are given up as soon as they can be.
    pub(crate) fn guard<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|_| {
            self.inode.node().transfers.spoiled.store(true, Ordering::SeqCst);
            self.inode.mount().meta().update(|cache| cache.recall(self.inode.ino()));
        })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if self.writes {
            self.inode.node().dirtied.store(true, Ordering::Release);
        }
        self.inode.mount().meta().update(|cache| cache.end_use(self.inode.ino(), self.brief));
    }
}

impl Node {
    /// What this host has made of the file, as far as that is stable or logged without a gap. A
    /// greater size could outlive this host and the bytes that it stands for.
    pub(crate) fn written(self: &Inode, state: &mut State) -> Written {
        let end = self.node().transfers.stored_end.load(Ordering::SeqCst);
        let Some(writing) = &mut state.writing else { return self.written_up_to(end) };
        if writing.stored < end {
            // A folio is written from its start, so the one that has `end` may be dirty again.
            let gap = self.mapping().first_unwritten(writing.stored).filter(|it| it.end < end);
            writing.stored = gap.map_or(end, |gap| gap.start.max(writing.stored));
        }
        self.written_up_to(writing.stored)
    }

    /// This host's times for the file, with `size`.
    pub(crate) fn written_up_to(self: &Inode, size: u64) -> Written {
        let allocated = self.node().transfers.allocated.load(Ordering::Relaxed);
        Written { size, allocated, mtime: self.mtime().to_wire(), ctime: self.ctime().to_wire() }
    }

    /// If this host is writing the file, takes its contents and its size to stable storage or into
    /// the log.
    pub(crate) fn store_if_writing(self: &Inode) -> Result {
        if !self.node().writing.load(Ordering::Acquire) {
            return Ok(());
        }
        Turn::join(self)?.map_or(Ok(()), |turn| turn.store_all(false))
    }
}
