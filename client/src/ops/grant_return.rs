//! Returning grants. Other hosts wait for this, so it waits only for the servers.

use super::call::{call, submit};
use super::change::change;
use super::driver::{Inode, InodeLock, Mount};
use super::grant::{written, written_up_to};
use super::{flush::flush_persistently, inode::snapshot, io};
use crate::base::{Event, Host};
use crate::cache::Cache;
use crate::connection::Priority;
use crate::file::GrantReturn;
use crate::file::WriteEvent;
use kinfs_proto::meta::{Grant, Request};

/// Returns a grant that [`Cache::next_grant_return`] has given. `inode` is the driver's copy of the file,
/// if it has one.
pub async fn return_grant<I: Inode>(mount: &I::Mount, inode: Option<I::Ref>, work: GrantReturn) {
    let GrantReturn { ino, grant, writing, .. } = work;
    if let Some(inode) = inode.as_deref() {
        let postpone = |cache: &mut Cache<_>| {
            inode.file().postpone_return().then(|| cache.postpone_grant_return(ino)).is_some()
        };
        if inode.file().has_users() && mount.update(postpone) {
            return;
        }
        inode.unmap().await;
    }
    let release = Request::Release { ino, written: None, writing };
    match (inode.as_deref(), grant) {
        (Some(inode), _) if inode.file().writes().is_writing() => {
            store_and_release(inode, work).await
        }
        // With nothing written, a failure loses nothing.
        (_, Grant::Read) => drop(submit(mount, &release, Priority::Urgent).await),
        (Some(inode), Grant::Write) => drop(change(inode, &release, Priority::Urgent).await),
        (None, Grant::Write) => drop(call(mount, &release, Priority::Urgent).await),
    }
    // A removed file has been kept until now, since its path may have been needed for `lost+found`.
    let removed = |inode: &&I| snapshot(*inode).is_ok_and(|latest| latest.attrs.nlink == 0);
    if let Some(inode) = inode.as_deref().filter(removed) {
        inode.evict_when_unused();
    }
    // This comes first, so that whoever has removed the file and waits for its grant is its last user.
    drop(inode);
    mount.observe(Event::GrantReturned { ino });
    mount.update(|cache| cache.grant_returned(ino));
}

/// Writes the file back and releases its write grant. What cannot be stored is reported and saved.
async fn store_and_release(
    inode: &impl Inode,
    GrantReturn { ino, lost, writing, .. }: GrantReturn,
) {
    let (mount, file) = (inode.mount(), inode.file());
    let changed = file.writes().has_changes() || !inode.is_clean();
    if lost {
        file.record(WriteEvent::Fenced);
    }
    let flushed = inode.flush_last(async || flush_persistently(inode).await).await;
    let drained = io::drain(inode).await;
    // A page that the kernel had pinned may have become dirty meanwhile.
    let changed = changed || !inode.is_clean();
    let written = if lost { None } else { Some(written(inode, &mut inode.lock_state().await)) };
    let uncertain = file.writes().is_uncertain();
    if let Some(written) = written.filter(|_| uncertain) {
        // What a failed change has stored beyond the size would show when the file grows.
        let _ = call(mount, &Request::Truncate { ino, written }, Priority::Urgent).await;
    }
    let release = Request::Release { ino, written, writing };
    let released = change(inode, &release, Priority::Urgent).await.map(drop);
    let failed = lost || flushed.and(drained).and(released).is_err();
    // This follows the reply, by when the cache has what the server has refused of the log.
    inode.salvage_grant(changed && failed);
    if changed && failed {
        mount.peek(|cache| cache.mark_incomplete(ino));
        inode.report_loss();
    }
    if uncertain || failed {
        inode.discard().await;
    }
    end_writing(inode).await;
}

/// Makes the cache's size and times the truth again.
async fn end_writing(inode: &impl Inode) {
    let (file, mut locked) = (inode.file(), inode.lock_state().await);
    file.end_writing(inode.mount().shared().space(file.rank()));
    locked.end_writing();
}

/// The file has been opened for writing. A write grant is kept only while it is.
pub fn open_for_writing(inode: &impl Inode) {
    inode.mount().update(|cache| cache.inodes.opened_for_writing(inode.ino()));
}

/// Undoes [`open_for_writing`]. If the grant can be returned without any wait, that is done here: a crash
/// must not keep a later rename and lose this file's size.
pub async fn close_for_writing(inode: &impl Inode) {
    let (mount, file, ino) = (inode.mount(), inode.file(), inode.ino());
    let released = mount.update(|cache| {
        // If this is the last writer and nothing is mapped, no use of the grant begins under this lock.
        let state = file.writes();
        let settled = inode.is_clean() && !inode.was_mapped() && !state.is_uncertain();
        let written = state.is_writing().then(|| written_up_to(inode, file.stored_end()));
        let released =
            settled && inode.defers() && cache.close_and_release(ino, written, mount.now());
        if released {
            let request = Some(&Request::Release { ino, written, writing: false });
            mount.observe(Event::Logged { rank: cache.inodes.rank_of(ino), request });
        } else {
            cache.closed_for_writing(ino);
        }
        released
    });
    if released {
        end_writing(inode).await;
        mount.observe(Event::GrantReturned { ino });
        mount.update(|cache| cache.grant_returned(ino));
    }
}
