// SPDX-License-Identifier: GPL-2.0

//! The kernel's inodes and pages, as the client's operations use them.

use crate::block::from_errno;
use crate::convert::{ToKernel, ToWire};
use crate::heap::Heap;
use crate::net::{Client, Job};
use crate::node::{Mapped, Node, State};
use crate::Inode;
use core::ops::Range;
use kinfs_client::ops::driver::{self, InodeLock, PageCache, Writing};
use kinfs_client::ops::tokens::Tokens;
use kinfs_client::{Error, FileState, Map, Need, PeerHints, Result, Snapshot};
use kinfs_proto::{Ino, Time};
use sys::memory::{Bytes, GFP_NOFS};
use sys::pages::{Pages, PagesUse};
use sys::prelude::{ARef, Arc, KBox, ENOENT};
use sys::wait::Locked;

impl kinfs_client::Pages<Heap> for Pages {
    fn private(len: usize) -> Result<Self> {
        Self::bounce(len).map_err(from_errno)
    }

    fn none() -> Self {
        Self::new(PagesUse::Bounce)
    }

    fn bytes(&self) -> usize {
        self.len()
    }

    fn footprint(&self) -> u64 {
        self.footprint()
    }

    fn is_writeback(&self) -> bool {
        self.usage() == PagesUse::Flushing
    }

    fn fill(&self, bytes: &[u8]) {
        self.store(0, bytes);
        self.zero(bytes.len()..usize::MAX);
    }

    fn to_bytes(&self) -> Result<Bytes> {
        self.to_bytes().map_err(from_errno)
    }

    fn settle(&self) {
        self.settle();
    }
}

/// [`Node::state`], locked.
struct LockedInode<'a> {
    inode: &'a Inode,
    state: Locked<'a, State>,
}

impl InodeLock for LockedInode<'_> {
    fn writing(&mut self) -> Option<&mut Writing> {
        self.state.writing.as_deref_mut()
    }

    fn begin_writing(&mut self, writing: Writing) -> Result {
        let writing = KBox::new(writing, GFP_NOFS).map_err(|_| Error::OutOfMemory)?;
        self.inode.mount().writers.lock().insert(self.inode.ino(), self.inode.into())?;
        self.state.writing = Some(writing);
        Ok(())
    }

    fn end_writing(&mut self) {
        if self.state.writing.take().is_some() {
            self.inode.mount().writers.lock().remove(&self.inode.ino());
        }
    }
}

impl driver::Inode for Inode {
    type Mount = Client;
    type Ref = ARef<Self>;

    #[inline]
    fn mount(&self) -> &Client {
        self.sb().mount().client()
    }

    fn ino(&self) -> Ino {
        Ino(self.number())
    }

    #[inline]
    fn tokens(&self) -> &Tokens {
        &self.node().tokens
    }

    #[inline]
    fn file(&self) -> &Arc<FileState> {
        &self.node().file
    }

    fn defers(&self) -> bool {
        !self.sb().is_synchronous()
    }

    async fn read_from_peers(&self, job: Job, hints: PeerHints, size: u64) -> Result {
        self.sb().mount().peers.fetch(job, hints, size).map_err(from_errno)
    }

    async fn lock_state(&self) -> impl InodeLock {
        LockedInode { inode: self, state: self.node().state.lock() }
    }

    async fn obtain(&self, ino: Ino) -> Result<ARef<Self>> {
        Node::obtain(self.sb(), ino).map_err(from_errno)
    }

    #[inline]
    fn meets(&self, need: Need) -> bool {
        self.node().meets(need, self.sb().mount())
    }

    async fn install(&self, unhurried: bool) -> Result<Snapshot> {
        Node::install_with(self, unhurried).map_err(from_errno)
    }

    fn size(&self) -> u64 {
        self.size()
    }

    fn set_size(&self, size: u64) {
        self.set_size(size);
    }

    fn grow(&self, size: u64) {
        Node::grow(self, size);
    }

    fn mtime(&self) -> Time {
        self.mtime().to_wire()
    }

    fn set_mtime(&self, time: Time) {
        self.set_mtime(time.to_kernel());
    }

    fn ctime(&self) -> Time {
        self.ctime().to_wire()
    }

    fn set_ctime(&self, time: Time) {
        self.set_ctime(time.to_kernel());
    }

    fn check_locks(&self) {
        Node::check_locks(self);
    }

    fn report_loss(&self) {
        Node::report_loss(self);
    }

    fn salvage_refused(&self) {
        Node::salvage_refused(self);
    }

    fn salvage_grant(&self, failed: bool) {
        Node::salvage_grant(self, failed);
    }

    fn evict_when_unused(&self) {
        self.mark_dontcache();
    }
}

impl PageCache for Inode {
    async fn freeze(&self) -> Result<impl Sized> {
        self.mapping().freeze().map_err(from_errno)
    }

    async fn invalidate(&self, range: &Range<u64>) -> Result {
        self.mapping().invalidate(range).map_err(from_errno)
    }

    async fn discard(&self) {
        self.mapping().discard();
    }

    async fn cut(&self, size: u64) {
        self.mapping().truncate(size);
    }

    async fn clear_tail(&self, position: u64) -> Result {
        let size = self.size();
        match (position > size).then(|| self.mapping().cached_folio(size)) {
            Some(Ok(folio)) => folio.zero(folio.bytes_before(size)..usize::MAX),
            Some(Err(error)) if error != ENOENT => return Err(from_errno(error)),
            Some(Err(_)) | None => {}
        }
        Ok(())
    }

    async fn start_writeback(&self, range: &Range<u64>) -> Result {
        self.mapping().start_writeback(range).map_err(from_errno)
    }

    async fn wait_writeback(&self, range: &Range<u64>) -> Result {
        self.mapping().wait_writeback(range).map_err(from_errno)
    }

    async fn wait_idle(&self, range: &Range<u64>) -> Result {
        self.mapping().wait_idle(range).map_err(from_errno)
    }

    fn first_unwritten(&self, position: u64) -> Option<Range<u64>> {
        self.mapping().first_unwritten(position)
    }

    fn is_clean(&self) -> bool {
        self.mapping().is_clean()
    }

    fn was_mapped(&self) -> bool {
        self.node().mapped() != Mapped::Never
    }

    async fn unmap(&self) {
        Node::unmap(self);
    }

    async fn flush_last(&self, flush: impl AsyncFn() -> Result) -> Result {
        let stored_to = self.await_pins();
        loop {
            let flushed = flush().await;
            if !stored_to {
                return flushed;
            }
            self.watch_referenced(flushed.is_ok());
            // A page may have been dirtied since, by one who has let go of it.
            if flushed.is_err() || self.mapping().is_clean() {
                return flushed;
            }
        }
    }
}
