// SPDX-License-Identifier: GPL-2.0

//! What the I/O server does to ranges of a file: allocating, copying and finding holes.

use super::write::await_freed_space;
use crate::block::Block;
use crate::{node::GrantRef, File, Inode};
use core::ops::Range;
use kinfs_client::ops::{driver::PageCache, grant::Use, io, write, writeback::write_ticket};
use kinfs_client::{Need, Priority};
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::limits::{MAX_COPY, MAX_INLINE};
use sys::errno::EPROTO;
use sys::mapping::WHOLE;
use sys::ops::{Allocation, Seek};
use sys::prelude::*;

/// Takes the write grant for changing `file`, whose inode is locked. Nothing `clears` a range of a file
/// that is append-only.
fn start_change(file: &File, clears: bool) -> Result<GrantRef<'_>> {
    let inode = file.inode();
    await_freed_space(inode)?;
    let allowed = || (!clears || !inode.access().append_only).then_some(()).ok_or(EPERM);
    let grant = file.start_change(Use::Write, allowed)?;
    inode.modified();
    Ok(grant)
}

/// Has the I/O server change the contents of `range`, with none of it cached meanwhile.
fn overwrite(grant: &GrantRef<'_>, range: &Range<u64>, request: Request) -> Result {
    let _frozen = write::bypass_cache(grant.inode(), range).block()?;
    write::alter(grant, request).block()
}

pub(crate) fn allocate(
    file: &File,
    Allocation { range, clear, reserve, extend }: Allocation,
) -> Result {
    let inode = file.inode();
    let _locked = inode.lock()?;
    let grant = start_change(file, clear)?;
    if extend {
        inode.check_size(range.end)?;
    }
    let (ticket, offset, len) =
        (write_ticket(inode, Priority::Urgent).block()?, range.start, range.end - range.start);
    if clear {
        overwrite(&grant, &range, Request::Punch { ticket, offset, len })?;
    }
    if reserve {
        write::alter(&grant, Request::Allocate { ticket, offset, len }).block()?;
    }
    if extend && range.end > inode.size() {
        inode.flush(&WHOLE)?;
        inode.clear_tail(range.end).block()?;
        write::extend(&grant, range.end).finish();
    }
    Ok(())
}

pub(crate) fn copy(from: &File, range: Range<u64>, to: &File, to_offset: u64) -> Result<usize> {
    let (source, sink) = (from.inode(), to.inode());
    // No grant is taken on the source: a copy is as little atomic as a read and a write would be.
    source.refresh(Need::Contents)?;
    let len = range.end.min(source.size()).saturating_sub(range.start).min(MAX_COPY);
    if len == 0 {
        return Ok(0);
    }
    source.flush(&(range.start..range.start + len))?;
    if source.snapshot()?.attrs.inline {
        return from.splice_to(range.start..range.start + len, to, to_offset);
    }
    let _locked = sink.lock()?;
    let (grant, end) = (start_change(to, false)?, to_offset + len);
    let (from_ticket, to_ticket) =
        (source.snapshot()?.ticket, write_ticket(sink, Priority::Urgent).block()?);
    let request = Request::Copy {
        from: from_ticket,
        from_offset: range.start,
        to: to_ticket,
        to_offset,
        len,
    };
    sink.clear_tail(end).block()?;
    overwrite(&grant, &(to_offset..end), request)?;
    write::extend(&grant, end).finish();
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
    let latest = inode.snapshot()?;
    let reply = match latest.attrs.inline {
        true => seek_inline(inode, offset, hole),
        false => io::ask(inode, Request::Seek { ticket: latest.ticket, offset, hole }).block(),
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
    let allocated = inode.node().file.allocated();
    let end = allocated.min(MAX_INLINE as u64).next_multiple_of(PAGE_SIZE as u64);
    match hole {
        true => Ok(Reply::Offset { offset: end }),
        false => (offset < end).then_some(Reply::Offset { offset }).ok_or(ENXIO),
    }
}
