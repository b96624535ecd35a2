// SPDX-License-Identifier: GPL-2.0

//! `read`.

use crate::block::{from_errno, Block};
use crate::Kinfs;
use kinfs_client::ops;
use kinfs_proto::limits::MAX_IO;
use sys::prelude::*;

type Transfer<'a> = sys::transfer::Transfer<'a, Kinfs>;

#[inline]
pub(crate) fn read(transfer: &mut Transfer<'_>) -> Result<usize> {
    let file = transfer.file();
    let len = match transfer.direct() || file.inode().node().tokens.is_direct() {
        false => read_cached(transfer)?.map_or_else(|| read_direct(transfer), Ok),
        true => read_direct(transfer),
    }?;
    // The reader may believe that a lock has kept writers out.
    if file.take_lock_loss() {
        transfer.rewind(len);
        return Err(EIO);
    }
    Ok(len)
}

/// Reads through the page cache. A read that another host's write has overtaken is taken back.
#[inline]
fn read_cached(transfer: &mut Transfer<'_>) -> Result<Option<usize>> {
    let (inode, mut len) = (transfer.file().inode(), 0);
    let copy = async || transfer.read_cached().map(|copied| len = copied).map_err(from_errno);
    let valid = ops::read::read_cached(inode, copy).block();
    if valid != Ok(true) {
        transfer.rewind(len);
    }
    valid.map(|valid| valid.then_some(len))
}

/// Reads past the page cache, each piece under a grant that keeps writers out.
#[inline(never)]
fn read_direct(transfer: &mut Transfer<'_>) -> Result<usize> {
    let (file, mut total) = (transfer.file(), 0);
    while transfer.iter.remaining() > 0 {
        let want = transfer.iter.remaining().min(MAX_IO);
        let read = ops::read::read_direct(file.inode(), transfer.position(), want).block();
        // The copy may fault, and so wait for another grant. It comes after this one's use.
        let copied = read.and_then(|read| {
            let Some(read) = read else { return Ok(0) };
            Some(read.pages.copy_to(&mut transfer.iter)).filter(|&len| len > 0).ok_or(EFAULT)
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
