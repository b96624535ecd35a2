//! `fsync`, `close` and background writeback: taking contents to stable storage, and publishing their
//! size and times to the metadata server.

use super::call::{submit, Pending};
use super::change::store_log;
use super::driver::{Inode, InodeLock, Mount, WHOLE};
use super::flush::{flush, flush_to_close};
use super::grant::{written, GrantRef};
use super::inode::{refresh, snapshot};
use super::space::spend_stored;
use crate::base::Result;
use crate::coherence::Need;
use crate::connection::Priority;
use crate::file::WriteEvent;
use kinfs_proto::meta::{Request, Written};

/// What has to be stable when a sync returns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncScope {
    /// The contents and the size, as for `fdatasync`.
    Data,
    /// The times too.
    All,
}

/// Takes all that any host has written to the regular file `inode` to stable storage, and its name too.
pub async fn fsync(inode: &impl Inode, scope: SyncScope) -> Result {
    match GrantRef::join(inode).await? {
        Some(grant) => store(&grant, scope).await?,
        // If another host is writing the file, this has it store all that it has.
        None => refresh(inode, Need::Status).await?,
    }
    store_log(inode.mount(), Priority::Normal).await
}

/// If this host is writing the file, takes its contents and its size to stable storage or into the log.
pub async fn store_if_writing(inode: &impl Inode) -> Result {
    if !inode.file().writes().is_writing() {
        return Ok(());
    }
    let Some(grant) = GrantRef::join(inode).await? else { return Ok(()) };
    store(&grant, SyncScope::All).await
}

/// What every `close` of a file that is open for writing does, so that a write that cannot be stored
/// fails there at the latest.
pub async fn flush_at_close(inode: &impl Inode) -> Result {
    if !inode.file().writes().is_writing() {
        return Ok(());
    }
    let _grant = GrantRef::join(inode).await?;
    flush_to_close(inode).await
}

/// Keeps the size on the server close behind the data of a file that stays open, and says whether it is
/// still behind. It never waits for the grant, whose user may be waiting for writeback.
pub async fn publish_in_background(inode: &impl Inode) -> Result<bool> {
    let Some(grant) = GrantRef::try_join(inode) else { return Ok(false) };
    inode.wait_writeback(&WHOLE).await?;
    spend_stored(inode);
    publish(&grant, SyncScope::All, Priority::Writeback).await?;
    Ok(published_size(inode).await.is_some_and(|size| size < inode.size()))
}

async fn published_size(inode: &impl Inode) -> Option<u64> {
    inode.lock_state().await.writing().map(|writing| writing.published.size)
}

/// Takes the contents to stable storage, and publishes the result.
async fn store(grant: &GrantRef<'_, impl Inode>, scope: SyncScope) -> Result {
    let (inode, file) = (grant.inode(), grant.inode().file());
    let (changes, size) = (file.changes(), inode.size());
    // New times need not wait for the contents, as a new size must. But their request keeps its slot
    // meanwhile, which may be for as long as the I/O server is out of reach.
    let ahead = published_size(inode).await == Some(size)
        && !snapshot(inode)?.attrs.inline
        && inode.mount().peek_client(|client| client.has_slots_to_spare());
    let early =
        if ahead { Publication::start(inode, scope, Priority::Urgent).await } else { Ok(None) };
    let flushed = flush(inode, &WHOLE).await;
    if flushed.is_ok() {
        // That much is stored even if some of the pages are dirty again by now.
        if let Some(writing) = inode.lock_state().await.writing() {
            writing.stored = writing.stored.max(size.min(file.stored_end()));
        }
        spend_stored(inode);
    }
    if let Some(publication) = early? {
        publication.finish().await?;
    }
    flushed?;
    publish(grant, scope, Priority::Urgent).await?;
    file.record(WriteEvent::Stored(changes));
    Ok(())
}

/// Tells the metadata server how much of the file is stored, if that is news within `scope`.
async fn publish(grant: &GrantRef<'_, impl Inode>, scope: SyncScope, priority: Priority) -> Result {
    match Publication::start(grant.inode(), scope, priority).await? {
        Some(publication) => publication.finish().await,
        None => Ok(()),
    }
}

/// A `Publish` that is on its way.
struct Publication<'i, I: Inode> {
    inode: &'i I,
    pending: Pending<'i, I::Mount>,
    before: Written,
    written: Written,
    inline_writes: u32,
}

impl<'i, I: Inode> Publication<'i, I> {
    async fn start(inode: &'i I, scope: SyncScope, priority: Priority) -> Result<Option<Self>> {
        // It is queued under the lock, so that it cannot undo a truncation.
        let mut locked = inode.lock_state().await;
        let (inline_writes, written) = (inode.file().inline_writes(), written(inode, &mut locked));
        let Some(writing) = locked.writing() else { return Ok(None) };
        let before = writing.published;
        let same = before == written || (scope == SyncScope::Data && before.size == written.size);
        // The server drops logged contents in silence if the grant has gone, but refuses a `Publish`.
        if same && writing.published_inline_writes == inline_writes {
            return Ok(None);
        }
        let request = Request::Publish { ino: inode.ino(), written };
        let pending = submit(inode.mount(), &request, priority).await?;
        Ok(Some(Self { inode, pending, before, written, inline_writes }))
    }

    async fn finish(self) -> Result {
        self.pending.wait(None).await?;
        if let Some(writing) = self.inode.lock_state().await.writing() {
            writing.published_inline_writes = self.inline_writes;
            // A truncation may have followed it.
            if writing.published == self.before {
                writing.published = self.written;
            }
        }
        Ok(())
    }
}
