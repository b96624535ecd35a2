//! Making a change: in the log if this host has the delegation, or else through the server.

use super::call::{call, Answer};
use super::driver::{Inode, Mount};
use crate::base::{Error, Event, Host, Result};
use crate::cache::{Cache, Deferral, Made};
use crate::connection::Priority;
use kinfs_proto::meta::{Outcome, Request};

/// A change that has been made. The inode that it made stays in the cache, and its grant in use, until
/// this is dropped.
pub enum Change<'m, M: Mount> {
    /// The change is in the log.
    Deferred(Logged<'m, M>),
    /// The server has made it.
    Answered(Answer<'m, M>),
}

impl<M: Mount> Change<'_, M> {
    /// How the change has ended.
    pub fn outcome(&self) -> Outcome<'_> {
        match self {
            Self::Deferred(Logged { made: Some(made), .. }) => Outcome::Inode { ino: made.ino },
            Self::Deferred(Logged { made: None, .. }) => Outcome::Done,
            Self::Answered(answer) => answer.outcome(),
        }
    }
}

/// A change that is in the log.
pub struct Logged<'m, M: Mount> {
    mount: &'m M,
    made: Option<Made>,
}

impl<M: Mount> Drop for Logged<'_, M> {
    fn drop(&mut self) {
        if let Some(made) = self.made {
            self.mount.update(|cache| cache.finished_with(made));
        }
    }
}

/// Makes the change to `inode`, or to a name in it, that `request` asks for: here or else through the
/// server.
pub async fn change<'i, I: Inode>(
    inode: &'i I,
    request: &Request<'_>,
    priority: Priority,
) -> Result<Change<'i, I::Mount>> {
    match defer(inode, request).await? {
        Some(logged) => Ok(Change::Deferred(logged)),
        None => call(inode.mount(), request, priority).await.map(Change::Answered),
    }
}

/// Makes the change that `request` asks for here, if this host may.
pub(super) async fn defer<'i, I: Inode>(
    inode: &'i I,
    request: &Request<'_>,
) -> Result<Option<Logged<'i, I::Mount>>> {
    let defer = |cache: &mut Cache<_>| cache.defer(request, inode.mount().now());
    match inode.defers() {
        true => log(inode, Some(request), Priority::Normal, defer).await,
        false => Ok(None),
    }
}

/// Has `add` put a change to `inode` in the log, once there is room. None if that is refused. The change
/// is that of `request`, or else a write to an inline file.
pub(super) async fn log<'i, I: Inode>(
    inode: &'i I,
    request: Option<&Request<'_>>,
    priority: Priority,
    mut add: impl FnMut(&mut Cache<<I::Mount as Mount>::Memory>) -> Deferral,
) -> Result<Option<Logged<'i, I::Mount>>> {
    let mount = inode.mount();
    let decided = mount.wait(priority, |cache| match add(cache) {
        Deferral::Done(made) => {
            mount.observe(Event::Logged { rank: cache.inodes.rank_of(inode.ino()), request });
            Some(Some(Logged { mount, made }))
        }
        Deferral::Refused => Some(None),
        Deferral::Wait => None,
    });
    decided.await
}

/// Waits until all that is in the logs is on stable storage, or lost.
pub async fn store_log(mount: &impl Mount, priority: Priority) -> Result {
    for rank in mount.peek(|cache| cache.links.ranks()).iter() {
        let mut mark = None;
        let stored = mount.wait(priority, |cache| {
            let mark = *mark.get_or_insert_with(|| cache.links.flush_log(rank));
            cache.links.has_stored(mark).then_some(())
        });
        stored.await?;
    }
    Ok(())
}

/// Makes the `Rename` or `Link` of `request`, which gives `inode` a name.
pub async fn give_name<'i, I: Inode>(
    inode: &'i I,
    request: &Request<'_>,
) -> Result<Change<'i, I::Mount>> {
    refuse_incomplete(inode)?;
    if let Some(logged) = defer(inode, request).await? {
        return Ok(Change::Deferred(logged));
    }
    // That may have waited for the log, which may have been refused.
    refuse_incomplete(inode)?;
    call(inode.mount(), request, Priority::Normal).await.map(Change::Answered)
}

/// Fails once if writes to `inode`, or to a file beneath it, have been lost. Their writer may not know,
/// and be about to put the file in place of a good one.
pub fn refuse_incomplete(inode: &impl Inode) -> Result {
    let (mount, ino) = (inode.mount(), inode.ino());
    if !mount.peek(|cache| cache.losses.take_incomplete(ino)) {
        return Ok(());
    }
    mount.observe(Event::NameRefused { ino });
    Err(Error::Io)
}
