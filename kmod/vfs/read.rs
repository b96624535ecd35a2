// SPDX-License-Identifier: GPL-2.0

//! `read`.

use crate::clock;
use crate::grant::{Turn, Use};
use crate::net::Job;
use crate::{Inode, Kinfs};
use core::sync::atomic::Ordering;
use kinfs_client::{Need, Trust};
use kinfs_proto::{limits::MAX_IO, meta::Grant};
use sys::pages::Pages;
use sys::prelude::*;

type Transfer<'a> = sys::transfer::Transfer<'a, Kinfs>;

#[inline]
pub(crate) fn read(transfer: &mut Transfer<'_>) -> Result<usize> {
    let (file, node) = (transfer.file(), transfer.file().inode().node());
    let len = match transfer.direct() || node.direct.load(Ordering::Relaxed) {
        false => read_cached(transfer)?.map_or_else(|| read_in_turns(transfer), Ok),
        true => read_in_turns(transfer),
    }?;
    // The reader may believe that a lock has kept writers out.
    if file.take_lock_loss() {
        transfer.rewind(len);
        return Err(EIO);
    }
    Ok(len)
}

/// Reads through the page cache, holding nothing that a writer would have to wait for.
///
/// So a writer may get in, and then what was fetched meanwhile, or the size, may belong to its new
/// contents and the rest to the old. Such a read is taken back, and gives none.
#[inline]
fn read_cached(transfer: &mut Transfer<'_>) -> Result<Option<usize>> {
    let inode = transfer.file().inode();
    let node = inode.node();
    let fetches = node.transfers.fetches.load(Ordering::SeqCst);
    inode.refresh(Need::Contents)?;
    if node.direct.load(Ordering::Relaxed) {
        return Ok(None);
    }
    let lineage = node.page_lineage.load(Ordering::Acquire);
    let len = transfer.read_cached()?;
    let checked = match node.transfers.fetches.load(Ordering::SeqCst) == fetches {
        true => Ok(()),
        false => inode.refresh(Need::Contents),
    };
    if checked.is_ok() && node.size_lineage.load(Ordering::SeqCst) == lineage {
        return Ok(Some(len));
    }
    transfer.rewind(len);
    checked.map(|()| None)
}

/// Reads past the page cache, each piece under a grant that keeps writers out.
fn read_in_turns(transfer: &mut Transfer<'_>) -> Result<usize> {
    let (file, mut total) = (transfer.file(), 0);
    while transfer.iter.remaining() > 0 {
        let want = transfer.iter.remaining().min(MAX_IO);
        // The copy may fault, and so wait for another grant: it comes after the turn.
        let copied = fetch(file.inode(), transfer.position(), want).and_then(|job| {
            let Some(job) = job else { return Ok(0) };
            Some(job.pages.copy_to(&mut transfer.iter)).filter(|&len| len > 0).ok_or(EFAULT)
        });
        let len = if total > 0 { copied.unwrap_or(0) } else { copied? };
        transfer.advance(len);
        total += len;
        if len < want {
            break;
        }
    }
    file.accessed();
    Ok(total)
}

/// Up to `len` bytes from `position` on. None at the end of the file.
fn fetch(inode: &Inode, position: u64, len: usize) -> Result<Option<Arc<Job>>> {
    loop {
        let _turn = Turn::take(inode, Grant::Read, Use::Call)?;
        let len = inode.size().saturating_sub(position).min(len as u64);
        if len == 0 {
            return Ok(None);
        }
        inode.flush(&(position..position + len))?;
        let job = inode.read_pages(position, Pages::bounce(len as usize)?)?;
        // If the lease has ended meanwhile, the grant may have gone to a writer.
        let trust = inode
            .mount()
            .meta()
            .peek(|cache| cache.inodes.trust(inode.ino(), Need::Contents, clock::now()));
        if trust == Trust::Current {
            return Ok(Some(job));
        }
    }
}
