// SPDX-License-Identifier: GPL-2.0

//! Listing a directory. An entry's offset is the hash of its name, which nothing else can move.
//!
//! Entries are copied out of the cache in batches, since giving them to the program may fault. The
//! directory keeps those copies, so that listing it again needs no lock of the cache.

use crate::batches::{Batch, Batches};
use crate::block::Block;
use crate::clock;
use crate::convert::ToKernel;
use crate::Inode;
use kinfs_client::ops::lookup;
use kinfs_client::Listed;
use kinfs_client::Priority;
use kinfs_proto::meta::{Entry, HeldName, Outcome, Request};
use kinfs_proto::{decode_prefix, encode, encoded_len, Name, NameHash};
use sys::errno::EPROTO;
use sys::listing::Listing;
use sys::memory::{self, GFP_NOFS};
use sys::prelude::*;

/// Bytes in one batch.
const BATCH: usize = 4096;

/// What comes next in a listing.
enum Next {
    Cached(Arc<Batch>),
    Ask(Request<'static>),
}

/// Lists `dir` until the program's buffer is full.
pub(crate) fn list(dir: &Inode, listing: &mut Listing<'_>) -> Result {
    let mut room = true;
    while room && listing.position() < NameHash::END.0 {
        let from = NameHash(listing.position());
        room = match kept(dir, from)
            .map_or_else(|| copy(dir, from), |batch| Ok(Next::Cached(batch)))?
        {
            Next::Cached(batch) => emit_batch(&batch, listing)?,
            Next::Ask(_) if prefetch(dir, from) => true,
            Next::Ask(request) => emit_fetched(dir, listing, request)?,
        };
    }
    Ok(())
}

/// Fetches the listing from `hash` on with its inodes, if that is due, and says whether it has.
fn prefetch(dir: &Inode, hash: NameHash) -> bool {
    let fetched = lookup::prefetch_listing(dir.client(), HeldName { dir: dir.ino(), hash });
    async { Ok(fetched.await) }.block() == Ok(true)
}

/// The batch that has `from`, if the directory has it and it is still true.
fn kept(dir: &Inode, from: NameHash) -> Option<Arc<Batch>> {
    let mut state = dir.node().state.lock();
    let batches = state.batches.as_mut()?;
    dir.mount().shared.is_valid(batches.token, clock::now()).then(|| batches.find(from))?
}

/// Copies a batch out of the cache, and has the directory keep it.
fn copy(dir: &Inode, from: NameHash) -> Result<Next> {
    let (mut buffer, mut len, mut end) = (memory::zeroed(BATCH)?, 0, from);
    let mut add = |hash: NameHash, name: &[u8], target| {
        let (entry, room) = (Entry { name: Name::new(name).ok()?, target }, buffer.get_mut(len..)?);
        let head = encode(&hash, room).ok()?;
        len += head + encode(&entry, room.get_mut(head..)?).ok()?;
        end = hash.next();
        Some(())
    };
    let (listed, token) = dir.client().peek(|cache| {
        let add = |hash, name: &[u8], target| add(hash, name, target).is_some();
        (cache.list(dir.ino(), from, clock::now(), add), cache.inodes.listing_token(dir.ino()))
    });
    let range = match listed {
        Listed::End => from..NameHash::END,
        _ if len > 0 => from..end,
        Listed::Ask(request) => return Ok(Next::Ask(request)),
        Listed::Paused => return Err(EIO),
    };
    let bytes = memory::copied(buffer.get(..len).unwrap_or_default())?;
    let batch = Arc::new(Batch { range, bytes }, GFP_NOFS)?;
    Batches::keep(&mut dir.node().state.lock().batches, token, &batch);
    Ok(Next::Cached(batch))
}

/// Gives the entries of `batch` that are still to come. False if the program's buffer is full.
fn emit_batch(batch: &Batch, listing: &mut Listing<'_>) -> Result<bool> {
    let mut rest = &*batch.bytes;
    while !rest.is_empty() {
        let hash: NameHash = decode_prefix(rest).map_err(|_| EIO)?;
        let bytes = rest.get(encoded_len(&hash)..).ok_or(EIO)?;
        let entry: Entry<'_> = decode_prefix(bytes).map_err(|_| EIO)?;
        if hash.0 >= listing.position() && !emit(listing, hash, entry) {
            return Ok(false);
        }
        rest = bytes.get(encoded_len(&entry)..).ok_or(EIO)?;
    }
    listing.seek(batch.range.end.0);
    Ok(true)
}

/// Gives the entries that `request` brings, cached or not. False if the program's buffer is full.
fn emit_fetched(dir: &Inode, listing: &mut Listing<'_>, request: Request<'_>) -> Result<bool> {
    let answer = dir.client().call(request, Priority::Normal)?;
    let Outcome::Entries { entries, next, .. } = answer.outcome() else { return Err(EPROTO) };
    let key = dir.mount().session.key;
    let fitted = entries.iter().all(|entry| emit(listing, key.hash(entry.name), entry));
    if fitted {
        listing.seek(next.0);
    }
    Ok(fitted)
}

fn emit(listing: &mut Listing<'_>, hash: NameHash, Entry { name, target }: Entry<'_>) -> bool {
    listing.emit(hash.0, name.as_bytes(), target.ino.0, target.kind.to_kernel())
}
