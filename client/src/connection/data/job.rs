//! One request to an I/O server, with the pages that it moves.

use crate::base::{Memory, Result};
use crate::file::{FileState, WriteEvent};
use core::ops::Range;
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::Instant;

/// A run of bytes in the driver's pages. Dropping it ends their I/O: pages that were being read are
/// unlocked, and pages that were being written back are dirty again unless the run was settled.
pub trait Pages<M: Memory>: Sized {
    /// `len` zeros in pages that belong to no file.
    fn private(len: usize) -> Result<Self>;

    /// A run of no bytes.
    fn none() -> Self;

    /// The number of bytes in the run.
    fn bytes(&self) -> usize;

    /// The size of its pages, with the bytes beyond its end.
    fn footprint(&self) -> u64;

    /// Whether its pages are being written back from the page cache.
    fn is_writeback(&self) -> bool;

    /// Copies `bytes` to the start of the run, as far as they fit, and zeroes the rest of it.
    fn fill(&self, bytes: &[u8]);

    /// A copy of the run.
    fn to_bytes(&self) -> Result<M::Bytes>;

    /// Records that the I/O has succeeded.
    fn settle(&self);
}

/// A shared handle on a [`Job`].
pub type JobRef<M, P> = <M as Memory>::Arc<Job<M, P>>;

/// A request with its payload, or with room for the reply's.
pub struct Job<M: Memory, P> {
    /// What is asked.
    pub request: Request,
    /// What a write sends, or a read fills.
    pub pages: P,
    /// The file that is told how the request ends.
    pub file: Option<M::Arc<FileState>>,
    /// The part of `pages` that a read fills.
    pub window: Range<usize>,
}

impl<M: Memory, P: Pages<M>> Job<M, P> {
    /// A request that moves all of `pages`.
    pub fn new(request: Request, pages: P, file: Option<M::Arc<FileState>>) -> Self {
        Self { request, window: 0..pages.bytes(), pages, file }
    }

    /// A request that moves no contents.
    pub fn bare(request: Request, file: Option<M::Arc<FileState>>) -> Self {
        Self::new(request, P::none(), file)
    }

    /// How many bytes of `pages` follow the request.
    pub fn payload(&self) -> usize {
        if let Request::Write { .. } = self.request {
            self.pages.bytes()
        } else {
            0
        }
    }

    /// Whether the request is a `Read`.
    pub fn reads(&self) -> bool {
        matches!(self.request, Request::Read { .. })
    }

    pub(super) fn is_of(&self, file: &FileState) -> bool {
        self.file.as_deref().is_some_and(|own| core::ptr::eq(own, file))
    }

    pub(super) fn changes_file(&self) -> bool {
        use Request::{Allocate, Copy, Punch, Write};
        matches!(self.request, Write { .. } | Punch { .. } | Allocate { .. } | Copy { .. })
    }

    pub(super) fn is_probe(&self) -> bool {
        self.request == Request::Space
    }

    pub(super) fn is_unwanted(&self) -> bool {
        self.reads() && self.file.as_deref().is_some_and(FileState::is_evicted)
    }

    /// Whether the request is going to fill the page of `file` at `position`.
    pub(super) fn fills(&self, file: &FileState, position: u64) -> bool {
        let Request::Read { offset, .. } = self.request else { return false };
        let start = offset - self.window.start as u64;
        (start..start + self.pages.bytes() as u64).contains(&position) && self.is_of(file)
    }

    /// Whether `reply` is one that the request can get.
    pub(super) fn fits(&self, reply: &Reply) -> bool {
        let request = self.request;
        match reply {
            Reply::Failed { .. } => true,
            Reply::Data => self.reads(),
            Reply::Done => matches!(request, Request::Sync { .. }),
            Reply::Space { .. } => matches!(request, Request::Space),
            Reply::Offset { .. } => matches!(request, Request::Seek { .. }),
            Reply::Extent { .. } => matches!(request, Request::Extent { .. }),
            Reply::Accepted { .. } => matches!(request, Request::Write { sync: false, .. }),
            Reply::Synced { .. } => self.changes_file(),
            Reply::Promised { .. } => false,
        }
    }

    /// The job is about to be dropped unanswered, so pages that it writes back become dirty again.
    pub(crate) fn redirty(&self) {
        if let Some(file) = self.file.as_deref().filter(|_| self.pages.is_writeback()) {
            file.redirtying();
        }
    }

    /// Tells the pages and the file how the request has ended. A write must be stable by then.
    pub fn record(&self, result: Result<Reply>, now: Instant) {
        if result.is_ok() {
            self.pages.settle();
        }
        let Some(file) = self.file.as_deref() else { return };
        if self.pages.is_writeback() {
            if let Err(error) = result {
                return file.refused(error, now);
            }
            file.charge().stored(self.pages.footprint());
        }
        let allocated =
            if let Ok(Reply::Synced { allocated }) = result { Some(allocated) } else { None };
        if let Request::Write { offset, .. } = self.request {
            let Some(allocated) = allocated else { return file.record(WriteEvent::ChangeFailed) };
            file.raise_allocated(allocated);
            file.raise_stored_end(offset + self.pages.bytes() as u64);
        } else if let Some(allocated) = allocated {
            file.set_allocated(allocated);
        } else if self.reads() {
            file.fetched();
        }
    }
}
