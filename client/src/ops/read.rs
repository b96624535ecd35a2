//! Reading a file: through the page cache, past it, and into it.

use super::call::call;
use super::driver::{Inode, Mount, MountJob, PagesOf};
use super::grant::{GrantRef, Use};
use super::inode::{is_fresh, revalidate, snapshot};
use super::{flush::flush, io};
use crate::base::{Error, Event, Host, Memory, Result};
use crate::coherence::{Need, Trust};
use crate::connection::{Job, JobRef, Pages, Priority};
use kinfs_proto::limits::{MAX_AHEAD_FILES, MAX_FILE_SIZE, MAX_INLINE};
use kinfs_proto::meta::{Grant, Outcome, Request};
use kinfs_proto::{data, Generation, Ino, List, Version};

type MemoryOf<I> = <<I as Inode>::Mount as Mount>::Memory;

/// A finished read, whose pages have the bytes.
pub type Read<I> = JobRef<MemoryOf<I>, PagesOf<I>>;

/// Has `copy` read from the page cache, holding nothing that a writer would have to wait for.
///
/// So a writer may get in, and then what was fetched meanwhile, or the size, may belong to its new
/// contents and the rest to the old. Unless the result is true, the caller has to take back what was
/// copied, and use [`read_direct`].
#[inline]
pub async fn read_cached(inode: &impl Inode, copy: impl AsyncFnOnce() -> Result) -> Result<bool> {
    let (tokens, fetches) = (inode.tokens(), inode.file().fetches());
    if !is_fresh(inode, Need::Contents) {
        revalidate(inode, Need::Contents).await?;
    }
    if tokens.is_direct() {
        return Ok(false);
    }
    let version = tokens.page_version();
    copy().await?;
    if inode.file().fetches() != fetches && !is_fresh(inode, Need::Contents) {
        revalidate(inode, Need::Contents).await?;
    }
    Ok(tokens.is_size_of(version))
}

/// Reads up to `len` bytes from `position` on, past the page cache and under a grant that keeps writers
/// out. None at the end of the file.
pub async fn read_direct<I: Inode>(
    inode: &I,
    position: u64,
    len: usize,
) -> Result<Option<Read<I>>> {
    let mount = inode.mount();
    loop {
        let _grant = GrantRef::acquire(inode, Grant::Read, Use::Call).await?;
        let len = inode.size().saturating_sub(position).min(len as u64);
        if len == 0 {
            return Ok(None);
        }
        flush(inode, &(position..position + len)).await?;
        let read = read_pages(inode, position, Pages::private(len as usize)?).await?;
        // If the lease has ended meanwhile, the grant may have gone to a writer.
        if mount.peek(|cache| cache.inodes.trust(inode.ino(), Need::Contents, mount.now()))
            == Trust::Current
        {
            return Ok(Some(read));
        }
    }
}

/// Starts filling `pages` of the page cache from `offset` on: from peers, as far as they can.
pub async fn start_read<I: Inode>(inode: &I, offset: u64, pages: PagesOf<I>) -> Result {
    if read_inline(inode, offset, &pages).await? {
        return Ok(());
    }
    let (mount, job) = (inode.mount(), read_job(inode, offset, pages)?);
    match mount.update(|cache| cache.fetching(inode.ino(), mount.now())) {
        Some((hints, size)) if offset < size => inode.read_from_peers(job, hints, size).await,
        _ => io::start(mount, job).await,
    }
}

/// Fills `pages` from `offset` on, and waits for that.
pub async fn read_pages<I: Inode>(inode: &I, offset: u64, pages: PagesOf<I>) -> Result<Read<I>> {
    let filled = read_inline(inode, offset, &pages).await?;
    let job = MemoryOf::<I>::new_arc(read_job(inode, offset, pages)?)?;
    if !filled {
        io::run(inode.mount(), &job).await?;
    }
    Ok(job)
}

/// Whether the clean pages of `inode` are those of `generation`, and so may be sent to a peer.
pub fn may_serve(inode: &impl Inode, generation: Generation) -> bool {
    let version = inode.mount().peek(|cache| cache.may_serve(inode.ino(), generation));
    version == Some(inode.tokens().page_version())
}

fn read_job<I: Inode>(inode: &I, offset: u64, pages: PagesOf<I>) -> Result<MountJob<I::Mount>> {
    let len = MAX_FILE_SIZE.saturating_sub(offset).min(pages.bytes() as u64) as u32;
    let request = data::Request::Read { ticket: snapshot(inode)?.ticket, offset, len };
    Ok(Job::new(request, pages, Some(inode.file().clone())))
}

/// Fills `pages` from `offset` on, if the file is inline. Pages are locked during this, so no request
/// here waits for another host's grant.
async fn read_inline<I: Inode>(inode: &I, offset: u64, pages: &PagesOf<I>) -> Result<bool> {
    if !snapshot(inode)?.attrs.inline {
        return Ok(false);
    }
    let mut contents = None;
    if offset < MAX_INLINE as u64 {
        contents = inline_contents(inode.mount(), inode.ino()).await?;
        if contents.is_none() {
            return Ok(false);
        }
    }
    let bytes = contents.as_deref().and_then(|all| all.get(offset as usize..)).unwrap_or_default();
    pages.fill(bytes);
    pages.settle();
    inode.file().fetched();
    inode.mount().observe(Event::InlineRead { bytes: bytes.len().min(pages.bytes()) });
    Ok(true)
}

/// All that the metadata server has of the file. None if a writer has moved it to an I/O server.
async fn inline_contents<M: Mount>(
    mount: &M,
    ino: Ino,
) -> Result<Option<<M::Memory as Memory>::Bytes>> {
    if let Some(contents) = mount.peek(|cache| cache.take_contents(ino)) {
        return Ok(Some(contents));
    }
    let most = if mount.prefetches() { MAX_AHEAD_FILES } else { 0 };
    let mut room = M::Memory::filled(most, Ino::default)?;
    let ahead = List::new(mount.peek(|cache| cache.files_ahead(ino, mount.now(), &mut room)));
    let answer = call(mount, &Request::ReadInline { ino, ahead }, Priority::Urgent).await?;
    if let Outcome::Bytes { bytes } = answer.outcome() {
        return (bytes.len() <= MAX_INLINE)
            .then(|| Ok(Some(M::Memory::copy(bytes)?)))
            .ok_or(Error::Protocol)?;
    }
    // A file that was made here has had no ticket for reading.
    call(mount, &Need::Access.question(ino, Version(0), 0), Priority::Urgent).await.map(|_| None)
}
