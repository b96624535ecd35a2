//! Using a grant on a file's contents.
//!
//! Other hosts wait for a [`GrantRef`], so its holder must never wait for another grant. In the kernel
//! that means that it must not fault.

use super::call::submit;
use super::driver::{Inode, InodeLock, Mount, Writing};
use super::inode::drop_outdated_pages;
use crate::base::{Host, Result};
use crate::cache::Cache;
use crate::coherence::{AcquireStep, Need};
use crate::connection::Priority;
use crate::file::WriteEvent;
use kinfs_proto::meta::{Grant, Request, Written};

/// Why a task uses a grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Use {
    /// For one system call. If the file is write-shared, the grant is returned straight after.
    Call,
    /// For one system call on a descriptor that is open for writing.
    Write,
    /// For a page that stays mapped afterwards.
    Mapping,
    /// For a page of a private mapping, which may be used while the server is out of reach.
    PrivateMapping,
}

/// Where a user of a grant is counted.
#[derive(Clone, Copy)]
enum Counted {
    /// In the file's own state, which takes no lock.
    File,
    /// In the cache. If the use is `brief`, the grant of a write-shared file ends with it.
    Cache { brief: bool },
}

/// A reference to a grant, which cannot be returned while this lives.
pub struct GrantRef<'i, I: Inode> {
    inode: &'i I,
    counted: Counted,
    /// Whether its holder changes the file.
    writes: bool,
}

impl<'i, I: Inode> GrantRef<'i, I> {
    /// Waits for a grant, and brings the inode's size and pages up to date.
    pub async fn take(inode: &'i I, grant: Grant, purpose: Use) -> Result<Self> {
        match Self::try_take(inode, grant, purpose) {
            Some(reference) => Ok(reference),
            None => Self::acquire(inode, grant, purpose).await,
        }
    }

    /// The part of [`Self::take`] that takes no lock: uses a grant that is held and up to date.
    #[inline]
    pub fn try_take(inode: &'i I, grant: Grant, purpose: Use) -> Option<Self> {
        // The last `close` returns the grant without a look at these users, unless the file is mapped.
        if purpose == Use::Call || !inode.tokens().had_grant() || inode.tokens().is_write_shared() {
            return None;
        }
        inode.file().enter();
        let mut reference = Self { inode, counted: Counted::File, writes: false };
        is_up_to_date(inode, grant, purpose).then_some(())?;
        reference.writes = grant == Grant::Write;
        Some(reference)
    }

    /// The rest of [`Self::take`]: asks the cache, and if that has no grant, the server.
    pub async fn acquire(inode: &'i I, grant: Grant, purpose: Use) -> Result<Self> {
        become_user(inode, grant, purpose).await?;
        let brief = matches!(purpose, Use::Call | Use::Write);
        let mut reference = Self { inode, counted: Counted::Cache { brief }, writes: false };
        inode.check_locks();
        if !is_up_to_date(inode, grant, purpose) {
            let snapshot = inode.install(false).await?;
            drop_outdated_pages(inode, &snapshot).await?;
            if grant == Grant::Write {
                begin_writing(inode, snapshot.rank).await?;
            }
        }
        reference.writes = grant == Grant::Write;
        Ok(reference)
    }

    /// Uses the write grant if this host has it. If that is being returned, waits until it has been.
    pub async fn join(inode: &'i I) -> Result<Option<Self>> {
        let joined = inode.mount().wait(Priority::Normal, |cache| {
            Some(cache.join_write(inode.ino())).filter(|step| *step != Some(AcquireStep::Wait))
        });
        Ok(joined.await?.map(|_| Self::joined(inode)))
    }

    /// Like [`Self::join`], without waiting.
    pub fn try_join(inode: &'i I) -> Option<Self> {
        let step = inode.mount().peek(|cache| cache.join_write(inode.ino()));
        (step == Some(AcquireStep::Ready)).then(|| Self::joined(inode))
    }

    fn joined(inode: &'i I) -> Self {
        Self { inode, counted: Counted::Cache { brief: false }, writes: false }
    }

    /// The file that the grant is on.
    pub fn inode(&self) -> &'i I {
        self.inode
    }

    /// Passes the `result` of a change on. After a failure it is unknown what the servers have, so the
    /// grant and the pages are given up as soon as they can be.
    pub fn guard<T>(&self, result: Result<T>) -> Result<T> {
        if result.is_err() {
            self.inode.file().record(WriteEvent::ChangeFailed);
            self.inode.mount().update(|cache| cache.recall(self.inode.ino()));
        }
        result
    }
}

impl<I: Inode> Drop for GrantRef<'_, I> {
    #[inline]
    fn drop(&mut self) {
        let inode = self.inode;
        if self.writes {
            inode.file().record(WriteEvent::Changed);
        }
        let brief = match self.counted {
            Counted::Cache { brief } => brief,
            Counted::File if inode.file().leave() => false,
            Counted::File => return,
        };
        inode.mount().update(|cache| cache.end_use(inode.ino(), brief));
    }
}

/// Whether the inode's copy shows `grant`, and its size and pages are fit for `purpose`.
#[inline]
fn is_up_to_date(inode: &impl Inode, grant: Grant, purpose: Use) -> bool {
    let (tokens, mount) = (inode.tokens(), inode.mount());
    let (shared, now) = (mount.shared(), mount.now());
    let writing = || inode.file().writes().is_writing();
    match (grant, purpose) {
        (Grant::Read, _) => tokens.may_map(shared, now) && inode.meets(Need::Contents),
        (Grant::Write, Use::Call | Use::Write) => tokens.have_grant(shared, now) && writing(),
        (Grant::Write, Use::Mapping | Use::PrivateMapping) => {
            tokens.may_map(shared, now) && writing()
        }
    }
}

/// Waits until the cache counts the caller as a user of a grant that is at least `want`.
async fn become_user(inode: &impl Inode, want: Grant, purpose: Use) -> Result {
    let (mount, ino) = (inode.mount(), inode.ino());
    loop {
        let step = mount.wait(Priority::Normal, |cache| {
            let step = match purpose {
                Use::PrivateMapping if cache.inodes.use_unleased(ino) => AcquireStep::Ready,
                Use::Mapping if !cache.inodes.may_map(ino, mount.now()) => AcquireStep::Renew,
                _ => cache.begin_use(ino, want, mount.now()),
            };
            // A lease that has ended is being renewed already.
            Some(step).filter(|step| !matches!(step, AcquireStep::Wait | AcquireStep::Renew))
        });
        let AcquireStep::Acquire(grant) = step.await? else { return Ok(()) };
        let pending = submit(mount, &Request::Acquire { ino, grant }, Priority::Normal).await;
        let pending =
            pending.inspect_err(|_| mount.update(|cache| cache.inodes.cancel_acquire(ino)))?;
        // The answer is the grant's first user, so that a prompt recall cannot starve this task.
        let _answer = pending.wait(None).await?;
        let enough = |cache: &Cache<_>| want == Grant::Read || cache.inodes.has_write_grant(ino);
        if mount.peek(|cache| enough(cache) && cache.inodes.use_granted(ino, mount.now())) {
            return Ok(());
        }
    }
}

/// Makes the inode's own size and times the truth.
async fn begin_writing(inode: &impl Inode, rank: kinfs_proto::Rank) -> Result {
    let (file, mut locked) = (inode.file(), inode.lock_state().await);
    if locked.writing().is_none() {
        let stored = inode.size();
        let (published, published_inline_writes) =
            (written_up_to(inode, stored), file.inline_writes());
        locked.begin_writing(Writing {
            published,
            published_inline_writes,
            stored,
            extent: 0..0,
        })?;
        file.begin_writing(rank, stored);
    }
    Ok(())
}

/// This host's times for the file, with `size`.
pub(super) fn written_up_to(inode: &impl Inode, size: u64) -> Written {
    Written {
        size,
        allocated: inode.file().allocated(),
        mtime: inode.mtime(),
        ctime: inode.ctime(),
    }
}

/// What this host has made of the file, as far as that is stable or logged without a gap. A greater size
/// could outlive this host and the bytes that it stands for.
pub(super) fn written(inode: &impl Inode, locked: &mut impl InodeLock) -> Written {
    let end = inode.file().stored_end();
    let Some(writing) = locked.writing() else { return written_up_to(inode, end) };
    if writing.stored < end {
        // A page is written from its start, so the one that has `end` may be dirty again.
        let gap = inode.first_unwritten(writing.stored).filter(|page| page.end < end);
        writing.stored = gap.map_or(end, |gap| gap.start.max(writing.stored));
    }
    written_up_to(inode, writing.stored)
}
