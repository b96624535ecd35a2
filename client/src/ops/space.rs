//! Free space.
//!
//! No page becomes dirty before the servers have promised space for it, so a full store fails the `write`
//! or the fault, and not the writeback that nobody may hear of.
//!
//! A removed file's space is freed in the background. But a program that has removed a file expects to
//! find the space, so `statfs` and large changes wait for that.

use super::call::submit_to;
use super::change::store_log;
use super::driver::{Inode, InodeLock, Mount, WHOLE};
use super::{flush::flush, grant::GrantRef, io, writeback::write_ticket};
use crate::base::{Charged, Error, Host, Result};
use crate::connection::Priority;
use crate::file::SpaceWait;
use core::ops::Range;
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::{data, Error::NoSpace, Rank};

/// Removed bytes that a change does not wait for, since that costs a request.
const MAX_UNFREED: u64 = 4 << 20;

/// Whether a change that may need space has to wait for [`count_after_freeing`] first.
#[inline]
pub fn has_much_to_free(mount: &impl Mount) -> bool {
    mount.shared().unfreed() > MAX_UNFREED
}

/// The number of inodes, once the servers have freed those that were dropped here.
pub async fn count_after_freeing(mount: &impl Mount) -> Result<u64> {
    let removed = mount.shared().removed();
    // The log keeps the inodes that it names.
    store_log(mount, Priority::Normal).await?;
    let mut count = 0u64;
    for rank in mount.peek(|cache| cache.ranks_in_use()).iter() {
        count = count.saturating_add(count_at(mount, rank).await?);
    }
    mount.shared().freed(removed);
    Ok(count)
}

async fn count_at(mount: &impl Mount, rank: Rank) -> Result<u64> {
    let mut flushed = None;
    let counts = mount.wait(Priority::Normal, |cache| {
        // A rank that is gone costs only its part of the count.
        let gone = rank != Rank::ROOT && mount.check_reach(Priority::Writeback, || rank).is_err();
        if gone || !cache.ranks_in_use().contains(rank) {
            return Some(false);
        }
        let flush = *flushed.get_or_insert_with(|| cache.links.flush_returns(rank));
        cache.links.has_returned(flush).then_some(true)
    });
    if !counts.await? {
        return Ok(0);
    }
    let pending = submit_to(mount, Some(rank), &Request::CountInodes, Priority::Normal).await?;
    let answer = pending.wait(None).await?;
    let Outcome::Count { count } = answer.outcome() else { return Err(Error::Protocol) };
    Ok(count)
}

/// Charges for `range`, which is about to become dirty, unless it lies in `extent`. It takes no lock. If
/// it is false, the caller unlocks its page, and tries again with what [`find_space`] gives.
pub fn try_charge(
    grant: &GrantRef<'_, impl Inode>,
    range: &Range<u64>,
    extent: &Range<u64>,
) -> bool {
    let (mount, file) = (grant.inode().mount(), grant.inode().file());
    let (space, bytes) = (mount.shared().space(file.rank()), range.end - range.start);
    file.charge().spend_stored(space);
    if covers(extent, range) {
        file.charge().exempt(bytes);
        return true;
    }
    let charged = file.charge().add(space, bytes, mount.now());
    if charged == Charged::RunningLow {
        // This wakes the sender, which asks for more.
        mount.update(|_| ());
    }
    charged != Charged::No
}

/// Charges for `range`, of which the caller has no page locked.
pub async fn charge(grant: &GrantRef<'_, impl Inode>, range: &Range<u64>) -> Result {
    let mut extent = 0..0;
    while !try_charge(grant, range, &extent) {
        extent = find_space(grant, range).await?;
    }
    Ok(())
}

/// Ends the charge of the pages that have been stored, so that the server can be told.
pub(super) fn spend_stored(inode: &impl Inode) {
    let (mount, file) = (inode.mount(), inode.file());
    if file.charge().spend_stored(mount.shared().space(file.rank())) {
        mount.update(|_| ());
    }
}

/// Waits until space is available for `range`. In a full store, gives the extent in which the file has
/// that space already, or fails.
pub async fn find_space(
    grant: &GrantRef<'_, impl Inode>,
    range: &Range<u64>,
) -> Result<Range<u64>> {
    let (inode, bytes) = (grant.inode(), range.end - range.start);
    let known = inode.lock_state().await.writing().map(|writing| writing.extent.clone());
    if let Some(extent) = known.filter(|extent| covers(extent, range)) {
        return Ok(extent);
    }
    match await_space(inode, bytes).await {
        Err(error) if error.is(NoSpace) => {}
        promised => return promised.map(|()| 0..0),
    }
    let extent = ask_extent(inode, range.start).await?;
    if covers(&extent, range) {
        return Ok(extent);
    }
    // Pages that overwrite others have been charged too, and removed files may not be freed yet.
    flush(inode, &WHOLE).await?;
    spend_stored(inode);
    if inode.mount().shared().unfreed() > 0 {
        count_after_freeing(inode.mount()).await?;
    }
    await_space(inode, bytes).await.map(|()| 0..0)
}

async fn await_space(inode: &impl Inode, bytes: u64) -> Result {
    let (rank, mut wait) = (inode.file().rank(), SpaceWait::default());
    let promised = inode.mount().wait(Priority::Normal, |cache| {
        // A file that has moved has lost its grant, and its old rank may never be connected to again.
        let moved = cache.inodes.rank_of(inode.ino()) != rank;
        let answer = cache.links[rank].promise.ask_for(bytes, &mut wait);
        answer.map(|answer| answer.map_err(Error::from)).or(moved.then_some(Err(Error::Io)))
    });
    promised.await?
}

/// Asks which bytes around `offset` can be written without new space, and remembers that.
async fn ask_extent(inode: &impl Inode, offset: u64) -> Result<Range<u64>> {
    if inode.file().allocated() == 0 {
        return Ok(0..0);
    }
    let ticket = write_ticket(inode, Priority::Urgent).await?;
    let reply = io::ask(inode, data::Request::Extent { ticket, offset }).await?;
    let data::Reply::Extent { start, end } = reply else { return Err(Error::Protocol) };
    remember_extent(inode, start..end).await;
    Ok(start..end)
}

pub(super) async fn remember_extent(inode: &impl Inode, extent: Range<u64>) {
    if let Some(writing) = inode.lock_state().await.writing() {
        writing.extent = extent;
    }
}

/// Gives back the space that this mount has been promised and has not used, and waits until the I/O
/// server knows. It is for requests that cannot use promised space.
pub(super) async fn return_space(inode: &impl Inode) -> Result {
    spend_stored(inode);
    inode.mount().update(|cache| cache.links[inode.file().rank()].promise.give_back());
    await_space(inode, 1).await
}

fn covers(extent: &Range<u64>, range: &Range<u64>) -> bool {
    extent.start <= range.start && range.end <= extent.end
}
