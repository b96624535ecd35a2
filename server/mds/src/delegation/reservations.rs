//! Inode numbers and bytes that a client gets ahead of need, so that what it defers cannot fail.
//!
//! Both are journalled, since a log may come again after a restart, and both end at the next
//! `Ready`. The bytes are set aside only while the connection lasts: a replay may overdraw the
//! space, by no more than its client had left.

use super::table::Delegations;
use crate::context::Context;
use crate::data::Space;
use crate::records::{Log, Numbers};
use kinfs_proto::limits::MAX_INLINE;
use kinfs_proto::{meta::Notice, ClientId, Ino};

/// The most inode numbers in one range.
const RANGE: usize = 4096;

/// Sends `Reserved` if `client` is running low, with at most `most_numbers` inode numbers.
pub fn top_up(
    cx: &mut Context,
    delegations: &mut Delegations,
    space: &mut Space,
    client: ClientId,
    most_numbers: usize,
) {
    let (log, first) = (delegations.log(client), cx.store.superblock().next_ino);
    let count = if log.fresh == Numbers::default() { most_numbers.min(RANGE) as u32 } else { 0 };
    let (end, bytes) = (Ino(first.0 + u64::from(count)), space.set_aside(cx, client, log.bytes));
    if count > 0 {
        cx.store.superblock_mut().next_ino = end;
        delegations.update_log(&mut cx.store, client, |log| log.fresh = Numbers { first, end });
    }
    if count > 0 || bytes > 0 {
        delegations.update_log(&mut cx.store, client, |log| log.bytes += u64::from(bytes));
        cx.tell(client, Notice::Reserved { first, count, bytes });
    }
}

/// Whether the client of `log` has, or can be given, the bytes for a whole inline file.
pub fn has_inline_room(cx: &Context, space: &Space, log: &Log) -> bool {
    cx.config.inline_files && log.bytes + space.allowance(cx, log.bytes) >= MAX_INLINE as u64
}

/// Uses up the reserved number `ino`, and every number below it.
pub fn take_number(log: &mut Log, ino: Ino) {
    if log.fresh.contains(ino) {
        log.begun = std::mem::take(&mut log.fresh);
    }
    log.begun.first = Ino(ino.0 + 1);
}
