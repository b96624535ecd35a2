// SPDX-License-Identifier: GPL-2.0

//! Listing a directory. An entry's offset is the hash of its name, which nothing else can move.

use crate::sys::errno::EPROTO;
use crate::sys::memory::{self, GFP_NOFS};
use crate::sys::{clock, file::Listing};
use crate::transport::Priority;
use crate::Inode;
use kernel::prelude::*;
use kinfs_cache::Listed;
use kinfs_proto::meta::{Entry, Outcome, Request, Target};
use kinfs_proto::NameHash;

/// Entries, and bytes of their names, that are copied out of the cache at a time. Giving them to
/// the program may fault, which cannot be done under the cache's lock.
const BATCH: (usize, usize) = (96, 4096);

/// Lists `dir` until the program's buffer is full.
pub(crate) fn list(dir: &Inode, listing: &mut Listing<'_>) -> Result {
    while listing.position() < NameHash::END.0 {
        let more = match emit_cached(dir, listing)? {
            None => false,
            Some(Listed::Paused) => true,
            Some(Listed::End) => {
                listing.seek(NameHash::END.0);
                false
            }
            Some(Listed::Ask(request)) => emit_fetched(dir, listing, request)?,
        };
        if !more {
            break;
        }
    }
    Ok(())
}

/// Gives a batch from the cache, and says what follows it. None if the program's buffer is full.
fn emit_cached(dir: &Inode, listing: &mut Listing<'_>) -> Result<Option<Listed>> {
    let mut entries: KVec<(NameHash, Target, usize)> = KVec::with_capacity(BATCH.0, GFP_NOFS)?;
    let (mut names, mut used) = (memory::zeroed(BATCH.1)?, 0);
    let listed = dir.mount().meta().peek(|cache| {
        cache.list(dir.ino(), NameHash(listing.position()), clock::now(), |hash, name, target| {
            let room = names.get_mut(used..used + name.len()).filter(|_| entries.len() < BATCH.0);
            room.is_some_and(|room| {
                room.copy_from_slice(name);
                used += name.len();
                entries.push((hash, target, used), GFP_NOFS).is_ok()
            })
        })
    });
    let mut start = 0;
    for &(hash, Target { ino, kind }, end) in entries.iter() {
        if !listing.emit(hash.0, names.get(start..end).ok_or(EIO)?, ino.0, kind) {
            return Ok(None);
        }
        start = end;
    }
    Ok(Some(listed))
}

/// Gives the entries that `request` brings, cached or not. False if the program's buffer is full.
fn emit_fetched(dir: &Inode, listing: &mut Listing<'_>, request: Request<'_>) -> Result<bool> {
    let answer = dir.mount().meta().call(request, Priority::Normal)?;
    let Outcome::Entries { entries, next, .. } = answer.outcome() else { return Err(EPROTO) };
    let key = dir.mount().session.key;
    let fitted = entries.iter().all(|Entry { name, target }| {
        listing.emit(key.hash(name).0, name.as_bytes(), target.ino.0, target.kind)
    });
    if fitted {
        listing.seek(next.0);
    }
    Ok(fitted)
}
