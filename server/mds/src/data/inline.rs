//! Small files, whose bytes are stored with their metadata until their writer spills them.
//!
//! A file stays inline, and is read and cut here, until the I/O server has its latest bytes. No
//! write ticket exists before that, so nothing can race with the `Put`.

use crate::context::Context;
use crate::records::{Inode, Table};
use crate::store::Reader;
use kinfs_proto::{meta::inline_cost, Error};

/// Reads the bytes of an inline file, without those that a pending cut is going to drop.
///
/// Bytes that are damaged stay so, until all of them are replaced.
pub fn read(reader: &Reader<'_>, inode: &Inode) -> Result<Vec<u8>, Error> {
    reader.observe(inode.ino());
    if inode.inline_len == 0 {
        return Ok(Vec::new());
    }
    let bytes = reader.bytes(&Table::Contents.key([inode.ino().0]))?;
    let bytes = bytes.ok_or_else(|| reader.lacks(inode.ino(), "its contents"))?;
    Ok(inode.cut.and_then(|cut| bytes.get(..cut.size as usize)).unwrap_or(&bytes).to_vec())
}

/// Replaces the bytes of `inode`, which the caller saves.
pub(super) fn replace(cx: &mut Context, inode: &mut Inode, bytes: Vec<u8>) {
    let (before, after) = (u64::from(inode.inline_len), bytes.len() as u64);
    if before == 0 && after == 0 {
        return;
    }
    let total = &mut cx.store.superblock_mut().inline_bytes;
    *total = *total + inline_cost(after) - inline_cost(before);
    inode.inline_len = bytes.len() as u32;
    cx.store.set(Table::Contents.key([inode.ino().0]), (after > 0).then_some(bytes));
}
