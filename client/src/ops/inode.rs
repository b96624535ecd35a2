//! Keeping the driver's copy of an inode, and its pages, as good as the cache.

use super::call::call;
use super::driver::{Inode, Mount, WHOLE};
use crate::base::{Event, Host, Result};
use crate::cache::Cache;
use crate::coherence::{Need, Snapshot, Trust};
use crate::connection::Priority;
use kinfs_proto::Error::Stale;

/// The latest that the cache knows of `inode`.
pub fn snapshot(inode: &impl Inode) -> Result<Snapshot> {
    inode.mount().peek(|cache| cache.inodes.snapshot(inode.ino())).ok_or(Stale.into())
}

/// Makes `inode` meet `need`, for this system call at least.
pub async fn refresh(inode: &impl Inode, need: Need) -> Result {
    match is_fresh(inode, need) {
        true => Ok(()),
        false => revalidate(inode, need).await,
    }
}

/// Makes `inode` meet [`Need::Status`], and gives the size that goes with its times. Its own size may be
/// a [later one](Snapshot::later_size) already.
pub async fn refresh_status(inode: &impl Inode) -> Result<u64> {
    if is_fresh(inode, Need::Status) {
        return Ok(inode.size());
    }
    let snapshot = install_trusted(inode, Need::Status).await?;
    let is_ahead = snapshot.later_size.is_some() && !inode.file().writes().is_writing();
    Ok(if is_ahead { snapshot.attrs.size } else { inode.size() })
}

/// The part of [`refresh`] that takes no lock: whether `inode` meets `need` as it is.
#[inline]
pub fn is_fresh(inode: &impl Inode, need: Need) -> bool {
    let fresh = inode.meets(need);
    if fresh {
        count_hit(inode, need);
    }
    fresh
}

#[inline]
fn count_hit(inode: &impl Inode, need: Need) {
    if need != Need::Access {
        inode.mount().observe(Event::Hit);
        inode.tokens().count_hit();
    }
}

/// The rest of [`refresh`]: asks the cache, and if that cannot say, the server.
pub async fn revalidate(inode: &impl Inode, need: Need) -> Result {
    let snapshot = install_trusted(inode, need).await?;
    match need {
        Need::Contents => drop_outdated_pages(inode, &snapshot).await,
        Need::Access | Need::Status => Ok(()),
    }
}

/// Waits until what the cache knows meets `need`, and installs that.
async fn install_trusted(inode: &impl Inode, need: Need) -> Result<Snapshot> {
    let (mount, ino) = (inode.mount(), inode.ino());
    let trust = |cache: &mut Cache<_>| {
        Some(cache.inodes.trust(ino, need, mount.now())).filter(|trust| *trust != Trust::Wait)
    };
    loop {
        let Trust::Ask(version) = mount.wait(Priority::Normal, trust).await? else {
            count_hit(inode, need);
            break;
        };
        mount.observe(Event::Revalidation);
        let question = need.question(ino, version, inode.tokens().take_hits().into());
        call(mount, &question, Priority::Normal).await?;
        if mount.peek(trust).is_some_and(|trust| trust.settles(version)) {
            break;
        }
    }
    inode.check_locks();
    inode.install(true).await
}

/// Gives `inode` the size, the times and the tokens in `snapshot`. The driver holds the inode's lock, has
/// taken the snapshot under that, and has copied the other attributes.
pub fn adopt(inode: &impl Inode, snapshot: &Snapshot) {
    let (mount, attrs) = (inode.mount(), &snapshot.attrs);
    if inode.file().writes().is_writing() {
        inode.set_ctime(attrs.ctime.max(inode.ctime()));
    } else {
        inode.tokens().adopt_size(snapshot);
        inode.set_size(snapshot.later_size.unwrap_or(attrs.size));
        inode.set_mtime(attrs.mtime);
        inode.set_ctime(attrs.ctime);
        inode.file().set_allocated(attrs.allocated);
    }
    mount.shared().clock.saw(attrs.ctime, mount.now());
    inode.tokens().adopt(snapshot);
}

/// Drops the pages unless they are of the data version in `snapshot`, which has been installed.
pub(super) async fn drop_outdated_pages(inode: &impl Inode, snapshot: &Snapshot) -> Result {
    let outdated = || inode.tokens().page_version() < snapshot.data_version;
    if outdated() {
        let _frozen = inode.freeze().await?;
        if outdated() {
            inode.salvage_refused();
            inode.invalidate(&WHOLE).await?;
            inode.tokens().dropped_pages(snapshot);
        }
        inode.tokens().vouch_for_pages(snapshot);
    }
    Ok(())
}
