// SPDX-License-Identifier: GPL-2.0

//! `write`. It is always under the write grant, which is what orders appends between hosts.

use crate::block::Block;
use crate::{node::GrantRef, Inode, Kinfs};
use core::{ops::Range, sync::atomic::Ordering};
use kinfs_client::ops::{self, driver::PageCache, grant::Use};
use kinfs_proto::limits::MAX_IO;
use sys::mapping::WHOLE;
use sys::pages::{Pages, PagesUse};
use sys::prelude::*;
use sys::wait::Sleep;

type Transfer<'a> = sys::transfer::Transfer<'a, Kinfs>;

/// How much of the source is brought into memory before the grant is used. A write of up to this much
/// is not interleaved with those of other hosts, unless its source is paged out meanwhile.
const WINDOW: usize = 64 << 20;

pub(crate) fn write(transfer: &mut Transfer<'_>) -> Result<usize> {
    let inode = transfer.file().inode();
    await_freed_space(inode)?;
    let _locked = inode.lock()?;
    let (mut total, mut purpose, mut window) = (0, Use::Write, WINDOW);
    while transfer.iter.remaining() > 0 {
        let before = total;
        // A fault may wait for another grant, so none must happen while this file's is in use.
        let result = transfer
            .iter
            .fault_in(window)
            .and_then(|()| write_under_grant(transfer, purpose, &mut total));
        if let Err(error) = result {
            return if total > 0 { Ok(total) } else { Err(error) };
        }
        // Without progress, the source may be a mapping of this very file. Returning the grant unmaps
        // that, and `Use::Mapping` keeps the grant.
        purpose = if total == before { Use::Mapping } else { Use::Write };
        // It may also be that the end of the window has pushed its start out of memory.
        if total == before {
            window = (window / 4).max(PAGE_SIZE);
        }
    }
    Ok(total)
}

/// Lets the servers free the space of files that have been removed here, before a change that needs it.
#[inline]
pub(super) fn await_freed_space(inode: &Inode) -> Result {
    if ops::space::has_much_to_free(inode.client()) {
        inode.mount().count_after_freeing()?;
    }
    Ok(())
}

/// Writes until the source is not in memory, and adds what it wrote to `total`.
fn write_under_grant(transfer: &mut Transfer<'_>, purpose: Use, total: &mut usize) -> Result {
    let (file, inode) = (transfer.file(), transfer.file().inode());
    let grant = file.start_change(purpose, || Ok(()))?;
    if *total == 0 {
        file.loss_for_write()?;
        if ops::write::is_refused(inode) {
            inode.flush(&WHOLE)?;
        }
    }
    transfer.check_write()?;
    inode.modified();
    inode.clear_tail(transfer.position()).block()?;
    let direct = transfer.direct() || inode.node().tokens.is_direct();

    while transfer.iter.remaining() > 0 {
        Sleep::Killable.check()?;
        let len = match direct {
            true => write_direct(transfer, &grant)?,
            false => write_cached(transfer, &grant)?,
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
fn write_cached(transfer: &mut Transfer<'_>, grant: &GrantRef<'_>) -> Result<usize> {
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
            let (start, mut pages) = (folio.position(), Pages::new(PagesUse::Filling));
            pages.add_for_reading(folio)?;
            read_pages(inode, start, pages)?;
            continue;
        }
        let whole = folio.range();
        if !folio.is_dirty() && !try_charge(grant, &whole, &extent) {
            drop(folio);
            extent = find_space(grant, &whole)?;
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

#[inline(never)]
fn read_pages(inode: &Inode, offset: u64, pages: Pages) -> Result {
    ops::read::read_pages(inode, offset, pages).block().map(drop)
}

/// Like [`ops::space::try_charge`], and counts the bytes towards the cgroup's limit.
pub(super) fn try_charge(grant: &GrantRef<'_>, range: &Range<u64>, extent: &Range<u64>) -> bool {
    let charged = ops::space::try_charge(grant, range, extent);
    if charged {
        grant.inode().node().newly_dirty.fetch_add(range.end - range.start, Ordering::Relaxed);
    }
    charged
}

#[inline(never)]
pub(super) fn find_space(grant: &GrantRef<'_>, range: &Range<u64>) -> Result<Range<u64>> {
    ops::space::find_space(grant, range).block()
}

/// Writes one piece past the page cache.
#[inline(never)]
fn write_direct(transfer: &mut Transfer<'_>, grant: &GrantRef<'_>) -> Result<usize> {
    let mut pages = Pages::bounce(transfer.iter.remaining().min(MAX_IO))?;
    pages.copy_from(&mut transfer.iter);
    let len = pages.len();
    if len > 0 {
        let written = ops::write::write_direct(grant, transfer.position(), pages).block();
        written.inspect_err(|_| _ = transfer.iter.revert(len))?;
    }
    Ok(len)
}
