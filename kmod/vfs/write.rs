// SPDX-License-Identifier: GPL-2.0

//! `write`. It is always under the write grant, which is what orders appends between hosts.

use crate::grant::{Turn, Use};
use crate::net::{Job, Priority};
use crate::node::Node;
use crate::{Inode, Kinfs};
use core::sync::atomic::Ordering;
use kinfs_proto::{data::Request, limits::MAX_IO};
use sys::mapping::WHOLE;
use sys::pages::{Pages, Role};
use sys::prelude::*;
use sys::wait::Sleep;

type Transfer<'a> = sys::transfer::Transfer<'a, Kinfs>;

/// How much of the source is brought into memory before a turn. A write of up to this much is not
/// interleaved with those of other hosts, unless its source is paged out meanwhile.
const WINDOW: usize = 64 << 20;

pub(crate) fn write(transfer: &mut Transfer<'_>) -> Result<usize> {
    let file = transfer.file();
    file.inode().mount().make_room()?;
    let _locked = file.inode().lock()?;
    let (mut total, mut purpose) = (0, Use::Call);
    let mut window = WINDOW;
    while transfer.iter.remaining() > 0 {
        let before = total;
        // A fault may wait for another grant, so none is taken during the turn.
        let result = transfer
            .iter
            .fault_in(window)
            .and_then(|()| write_in_turn(transfer, purpose, &mut total));
        if let Err(error) = result {
            return if total > 0 { Ok(total) } else { Err(error) };
        }
        // The source may be a mapping of this very file, which each new grant would undo.
        purpose = if total == before { Use::Mapping } else { Use::Call };
        // Or the end of the window has pushed its start out of memory.
        if total == before {
            window = (window / 4).max(PAGE_SIZE);
        }
    }
    Ok(total)
}

/// Writes until the source is not in memory, and adds what it wrote to `total`.
fn write_in_turn(transfer: &mut Transfer<'_>, purpose: Use, total: &mut usize) -> Result {
    let (file, inode) = (transfer.file(), transfer.file().inode());
    let turn = file.start_change(purpose, || Ok(()))?;
    if *total == 0 {
        file.loss_for_write()?;
        // Or a writer would go on dirtying pages that cannot be stored.
        if inode.node().transfers.failure().is_some() {
            inode.flush(&WHOLE)?;
        }
    }
    transfer.check_write()?;
    inode.modified();
    inode.clear_tail(transfer.position())?;
    let direct = transfer.direct() || inode.node().direct.load(Ordering::Relaxed);

    while transfer.iter.remaining() > 0 {
        Sleep::Killable.check()?;
        let len = match direct {
            true => write_direct(transfer, &turn)?,
            false => write_cached(transfer)?,
        };
        if len == 0 {
            break;
        }
        transfer.advance(len);
        *total += len;
    }
    Ok(())
}

/// Writes into one folio.
fn write_cached(transfer: &mut Transfer<'_>) -> Result<usize> {
    let (inode, position) = (transfer.file().inode(), transfer.position());
    let mut len = transfer.iter.remaining().min(MAX_IO);
    let mut extent = 0..0;
    inode.throttle()?;
    loop {
        let folio = match inode.mapping().folio_to_write(position, len, false) {
            // Dirty pages may be all that could be reclaimed.
            Err(error) if error == ENOMEM => {
                inode.flush(&WHOLE)?;
                inode.mapping().folio_to_write(position, len, true)?
            }
            found => found?,
        };
        let range = folio.bytes_before(position)..folio.bytes_before(position + len as u64);
        let stored = folio.bytes_before(inode.size());
        if !folio.is_uptodate() && stored > 0 && (range.start > 0 || range.end < stored) {
            let (start, mut pages) = (folio.position(), Pages::new(Role::Filling));
            pages.fill(folio)?;
            inode.read_pages(start, pages)?;
            continue;
        }
        let whole = folio.range();
        if !folio.is_dirty() && !inode.try_charge(&whole, &extent) {
            drop(folio);
            extent = inode.find_space(&whole)?;
            continue;
        }
        let copied = match folio.write(range, &mut transfer.iter) {
            Ok(copied) => copied,
            Err(0) => 0,
            // A new folio takes all of its part of the source or none, so offer it less.
            Err(available) => {
                len = available;
                continue;
            }
        };
        if copied > 0 {
            // Dirty first, since a direct reader takes a clean range below the size to be stored. And
            // while the folio is locked, or writeback could take the new bytes for its tail.
            folio.mark_dirty();
            inode.grow(position + copied as u64);
        }
        return Ok(copied);
    }
}

/// Writes one piece past the page cache.
fn write_direct(transfer: &mut Transfer<'_>, turn: &Turn<'_>) -> Result<usize> {
    let (inode, offset) = (transfer.file().inode(), transfer.position());
    let mut pages = Pages::bounce(transfer.iter.remaining().min(MAX_IO))?;
    pages.copy_from(&mut transfer.iter);
    let len = pages.len();
    if len == 0 {
        return Ok(0);
    }
    let range = offset..offset + len as u64;
    let stored = inode.charge(&range).and_then(|()| {
        inode.past_cache(&range, || {
            let ticket = inode.write_ticket(Priority::Urgent)?;
            let request = Request::Write { ticket, offset, sync: true };
            let job = Job::new(request, pages, Some(inode.node().transfers.clone()));
            let stored = inode.mount().data().call(job);
            inode.mount().meta().update(|cache| cache.spend(inode.ino(), len as u64));
            turn.guard(stored)
        })
    });
    stored.inspect_err(|_| _ = transfer.iter.revert(len))?;
    inode.grow(range.end);
    Ok(len)
}

impl Node {
    /// Makes the file at least `size` long.
    pub(crate) fn grow(self: &Inode, size: u64) {
        if size > self.size() {
            self.set_size(size);
            self.mark_dirty();
        }
    }

    /// If the file is about to reach `position`, clears what a mapping has stored past its end.
    pub(crate) fn clear_tail(self: &Inode, position: u64) -> Result {
        let size = self.size();
        if position <= size {
            return Ok(());
        }
        match self.mapping().cached_folio(size) {
            Ok(folio) => folio.zero(folio.bytes_before(size)..usize::MAX),
            Err(error) if error == ENOENT => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Lets `change` alter `range` on the server, with none of it cached meanwhile.
    pub(crate) fn past_cache<T>(
        self: &Inode,
        range: &core::ops::Range<u64>,
        change: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let _frozen = self.mapping().freeze()?;
        self.flush(range)?;
        self.mapping().invalidate(range)?;
        change()
    }
}
