//! Changing a file under the write grant. The driver itself copies a buffered write into its pages.

use super::call::submit;
use super::change::defer;
use super::driver::{Inode, InodeLock, Mount, PagesOf, WHOLE};
use super::grant::{written, written_up_to, GrantRef};
use super::{flush::flush, inode::snapshot, io, space, writeback::write_ticket};
use crate::base::Result;
use crate::connection::{Job, Pages, Priority};
use core::ops::Range;
use kinfs_proto::meta::{Caller, Changes, Request};
use kinfs_proto::{data, Error::NoSpace, Time};

/// Whether the server has refused the file's writeback. A writer then has to [`flush`] first, or it would
/// go on dirtying pages that cannot be stored.
#[inline]
pub fn is_refused(inode: &impl Inode) -> bool {
    inode.file().refusal().is_some()
}

/// Writes `pages` at `offset`, past the page cache and to stable storage.
pub async fn write_direct<I: Inode>(
    grant: &GrantRef<'_, I>,
    offset: u64,
    pages: PagesOf<I>,
) -> Result {
    let (inode, range) = (grant.inode(), offset..offset + pages.bytes() as u64);
    space::charge(grant, &range).await?;
    let frozen = bypass_cache(inode, &range).await?;
    let ticket = write_ticket(inode, Priority::Urgent).await?;
    let request = data::Request::Write { ticket, offset, sync: true };
    let stored =
        io::call(inode.mount(), Job::new(request, pages, Some(inode.file().clone()))).await;
    inode.file().charge().stored(range.end - range.start);
    space::spend_stored(inode);
    grant.guard(stored)?;
    drop(frozen);
    inode.grow(range.end);
    Ok(())
}

/// Keeps `range` out of the page cache while the result lives, so that it can be changed on the server.
pub async fn bypass_cache<'i, I: Inode>(
    inode: &'i I,
    range: &Range<u64>,
) -> Result<impl Sized + use<'i, I>> {
    let frozen = inode.freeze().await?;
    flush(inode, range).await?;
    inode.invalidate(range).await?;
    Ok(frozen)
}

/// Has the I/O server punch, allocate or copy. If the caller gives up, it is unknown whether it did, and a
/// copy that fails may have got some of the way.
pub async fn alter(grant: &GrantRef<'_, impl Inode>, request: data::Request) -> Result {
    let inode = grant.inode();
    space::remember_extent(inode, 0..0).await;
    let mut result = io::ask(inode, request).await.map(drop);
    if result.is_err_and(|error| error.is(NoSpace)) {
        result = space::return_space(inode).await;
        if result.is_ok() {
            result = io::ask(inode, request).await.map(drop);
        }
    }
    let copies = matches!(request, data::Request::Copy { .. });
    match result {
        Err(error) if error.gave_up() || copies => grant.guard(result),
        _ => result,
    }
}

/// Sets the size, and `mtime`. Without one, that moves only if the size does.
pub async fn truncate(grant: &GrantRef<'_, impl Inode>, size: u64, mtime: Option<Time>) -> Result {
    let inode = grant.inode();
    let (mount, file, old, now) = (inode.mount(), inode.file(), inode.size(), inode.mount().time());
    if let Some(mtime) = mtime.or((size != old).then_some(now)) {
        inode.set_mtime(mtime);
        inode.set_ctime(now);
    }
    let _frozen = inode.freeze().await?;
    match flush(inode, &WHOLE).await {
        // Emptying a file is the way out if its pages cannot be stored.
        Err(error) if size > 0 || error.gave_up() => return Err(error),
        _ if size == 0 => _ = mount.peek(|cache| cache.losses.take_incomplete(inode.ino())),
        _ => {}
    }
    if size > old || (old == 0 && file.allocated() == 0) {
        inode.clear_tail(size).await?;
        extend(grant, size).await;
        return Ok(());
    }
    inode.wait_idle(&(size..u64::MAX)).await?;
    // It is queued under the lock, so that no earlier size can be published after it.
    let mut locked = inode.lock_state().await;
    let written = written_up_to(inode, size);
    let request = Request::Truncate { ino: inode.ino(), written };
    let pending = submit(mount, &request, Priority::Urgent).await?;
    file.truncated(size);
    if let Some(writing) = locked.writing() {
        (writing.published, writing.stored, writing.extent) = (written, size, 0..0);
    }
    drop(locked);
    // It will happen now even if this task is killed.
    inode.cut(size).await;
    grant.guard(pending.wait(None).await)?;
    file.set_allocated(snapshot(inode)?.attrs.allocated);
    Ok(())
}

/// Makes the file at least `size` long. What that adds is stored, or is a hole.
pub async fn extend(grant: &GrantRef<'_, impl Inode>, size: u64) {
    let inode = grant.inode();
    inode.file().raise_stored_end(size);
    // The stored size advances now, while the pages before it are likely to be clean.
    written(inode, &mut inode.lock_state().await);
    inode.grow(size);
}

/// Makes `changes` to the attributes of `inode`. If this host has the write grant and the modification
/// time is among them, the caller must be using that `grant`, so that they come before its return.
pub async fn set_attrs<I: Inode>(
    inode: &I,
    caller: Caller,
    changes: Changes,
    grant: Option<&GrantRef<'_, I>>,
) -> Result {
    // Other hosts wait for the grant, so the request must not queue behind those that wait for them.
    let priority = if grant.is_some() { Priority::Urgent } else { Priority::Normal };
    let (mount, request) = (inode.mount(), Request::SetAttrs { caller, ino: inode.ino(), changes });
    let answered = match defer(inode, &request).await? {
        Some(_) => Ok(()),
        None => submit(mount, &request, priority).await?.wait(None).await.map(drop),
    };
    // Or else the return of the write grant would put the old time back.
    let may_be_made = answered.err().is_none_or(|error| error.gave_up());
    if let (Some(mtime), Some(_), true) = (changes.mtime, grant, may_be_made) {
        inode.set_mtime(mtime);
    }
    answered?;
    inode.install(false).await.map(drop)
}
