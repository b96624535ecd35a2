// SPDX-License-Identifier: GPL-2.0

//! What the I/O server does to ranges of a file: truncating, allocating, copying, finding holes.

use crate::grant::{Turn, Use};
use crate::net::{gave_up, Job, Priority};
use crate::node::Node;
use crate::{node::Writing, File, Inode};
use core::{ops::Range, sync::atomic::Ordering};
use kinfs_client::Need;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::limits::{MAX_COPY, MAX_INLINE};
use kinfs_proto::meta;
use sys::clock::Timestamp;
use sys::errno::EPROTO;
use sys::mapping::WHOLE;
use sys::ops::{Allocation, Seek};
use sys::prelude::*;

impl Node {
    /// Sets the size, and `mtime`. Without one, that moves only if the size does.
    pub(crate) fn truncate(
        self: &Inode,
        turn: &Turn<'_>,
        size: u64,
        mtime: Option<Timestamp>,
    ) -> Result {
        let (node, mapping, old) = (self.node(), self.mapping(), self.size());
        self.check_size(size)?;
        let now = self.now();
        if let Some(mtime) = mtime.or((size != old).then_some(now)) {
            self.set_mtime(mtime);
            self.set_ctime(now);
        }
        let _frozen = mapping.freeze()?;
        match self.flush(&WHOLE) {
            // Emptying a file is the way out if its pages cannot be stored.
            Err(error) if size > 0 || gave_up(error) => return Err(error),
            _ if size == 0 => {
                _ = self.mount().meta().peek(|cache| cache.losses.take_incomplete(self.ino()))
            }
            _ => {}
        }
        if size > old || (old == 0 && node.transfers.allocated.load(Ordering::Relaxed) == 0) {
            self.clear_tail(size)?;
            self.extend(size);
            return Ok(());
        }
        mapping.wait_idle(&(size..u64::MAX))?;
        // Queued under the lock, so that no earlier size can be published after it.
        let mut state = node.state.lock();
        let written = self.written_up_to(size);
        let pending = self
            .mount()
            .meta()
            .submit(meta::Request::Truncate { ino: self.ino(), written }, Priority::Urgent)?;
        node.transfers.stored_end.store(size, Ordering::SeqCst);
        state.while_writing(|writing| {
            *writing = Writing { published: written, stored: size, extent: 0..0 };
        });
        drop(state);
        // It will happen now even if this task is killed.
        mapping.truncate(size);
        turn.guard(pending.wait(None))?;
        node.transfers.allocated.store(self.view()?.attrs.allocated, Ordering::Relaxed);
        Ok(())
    }

    /// Makes the file at least `size` long. What that adds is stored, or is a hole.
    fn extend(self: &Inode, size: u64) {
        self.node().transfers.stored_end.fetch_max(size, Ordering::SeqCst);
        // Now, while the pages before it are likely to be clean.
        self.written(&mut self.node().state.lock());
        self.grow(size);
    }

    fn request(self: &Inode, request: Request) -> Result<Reply> {
        self.mount().data().call(Job::bare(request, Some(self.node().transfers.clone())))
    }

    /// Has the I/O server change the file. If the caller gives up, it is unknown whether it did, and
    /// a copy that fails may have got some of the way.
    fn alter(self: &Inode, turn: &Turn<'_>, request: Request) -> Result {
        self.forget_extent();
        let result = match self.request(request) {
            Err(error) if error == ENOSPC => {
                self.return_space().and_then(|()| self.request(request))
            }
            result => result,
        };
        match result {
            Err(error) if gave_up(error) || matches!(request, Request::Copy { .. }) => {
                turn.guard(Err(error))
            }
            result => result.map(drop),
        }
    }
}

/// Takes a turn at changing `file`, whose inode is locked. Nothing `clears` a range of a file that is
/// append-only.
fn start_change(file: &File, clears: bool) -> Result<Turn<'_>> {
    let inode = file.inode();
    inode.mount().make_room()?;
    let allowed = || (!clears || !inode.access().append_only).then_some(()).ok_or(EPERM);
    let turn = file.start_change(Use::Call, allowed)?;
    inode.modified();
    Ok(turn)
}

pub(crate) fn allocate(
    file: &File,
    Allocation { range, clear, reserve, extend }: Allocation,
) -> Result {
    let inode = file.inode();
    let _locked = inode.lock()?;
    let turn = start_change(file, clear)?;
    if extend {
        inode.check_size(range.end)?;
    }
    let (ticket, offset, len) =
        (inode.write_ticket(Priority::Urgent)?, range.start, range.end - range.start);
    if clear {
        inode.past_cache(&range, || inode.alter(&turn, Request::Punch { ticket, offset, len }))?;
    }
    if reserve {
        inode.alter(&turn, Request::Allocate { ticket, offset, len })?;
    }
    if extend && range.end > inode.size() {
        inode.flush(&WHOLE)?;
        inode.clear_tail(range.end)?;
        inode.extend(range.end);
    }
    Ok(())
}

pub(crate) fn copy(from: &File, range: Range<u64>, to: &File, to_offset: u64) -> Result<usize> {
    let (source, sink) = (from.inode(), to.inode());
    // No turn is taken at the source: a copy is as little atomic as a read and a write would be.
    source.refresh(Need::Contents)?;
    let len = range.end.min(source.size()).saturating_sub(range.start).min(MAX_COPY);
    if len == 0 {
        return Ok(0);
    }
    source.flush(&(range.start..range.start + len))?;
    if source.is_inline()? {
        return from.splice_to(range.start..range.start + len, to, to_offset);
    }
    let _locked = sink.lock()?;
    let (turn, end) = (start_change(to, false)?, to_offset + len);
    let (from_ticket, to_ticket) = (source.view()?.ticket, sink.write_ticket(Priority::Urgent)?);
    let request = Request::Copy {
        from: from_ticket,
        from_offset: range.start,
        to: to_ticket,
        to_offset,
        len,
    };
    sink.clear_tail(end)?;
    sink.past_cache(&(to_offset..end), || sink.alter(&turn, request))?;
    sink.extend(end);
    from.accessed();
    Ok(len as usize)
}

pub(crate) fn seek(inode: &Inode, seek: Seek) -> Result<u64> {
    inode.refresh(Need::Contents)?;
    let size = inode.size();
    let (offset, hole) = match seek {
        Seek::End => return Ok(size),
        Seek::Data(offset) | Seek::Hole(offset) if offset >= size => return Err(ENXIO),
        Seek::Data(offset) => (offset, false),
        Seek::Hole(offset) => (offset, true),
    };
    inode.flush(&(offset..size))?;
    let reply = match inode.is_inline()? {
        true => seek_inline(inode, offset, hole),
        false => inode.request(Request::Seek { ticket: inode.view()?.ticket, offset, hole }),
    };
    match reply? {
        // The end of the file counts as a hole.
        Reply::Offset { offset: found } if hole => Ok(found.max(offset).min(size)),
        Reply::Offset { offset: found } => (found < size).then_some(found.max(offset)).ok_or(ENXIO),
        _ => Err(EPROTO),
    }
}

/// What the I/O server would answer. An inline file has its data first, and then one hole.
fn seek_inline(inode: &Inode, offset: u64, hole: bool) -> Result<Reply> {
    let allocated = inode.node().transfers.allocated.load(Ordering::Relaxed);
    let end = allocated.min(MAX_INLINE as u64).next_multiple_of(PAGE_SIZE as u64);
    match hole {
        true => Ok(Reply::Offset { offset: end }),
        false => (offset < end).then_some(Reply::Offset { offset }).ok_or(ENXIO),
    }
}
