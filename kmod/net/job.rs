// SPDX-License-Identifier: GPL-2.0

//! One request to the I/O server, and what it leaves behind for its file.

use crate::clock;
use core::ops::Range;
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering};
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::limits::WRITE_RETRY;
use sys::errno;
use sys::pages::{Pages, Role};
use sys::prelude::*;

/// What has come of one file's requests. It is apart from the inode, because the receiving thread
/// must not be the one to drop that.
#[derive(Default)]
pub(crate) struct Transfers {
    /// Rises whenever a read ends.
    pub(crate) fetches: AtomicU32,
    /// Under a write grant: the end of the last byte that is stable or logged. Earlier bytes may not be.
    pub(crate) stored_end: AtomicU64,
    /// The bytes of folios that have been stored since the cache last heard of that.
    pub(crate) spent: AtomicU64,
    /// The bytes that the file takes up.
    pub(crate) allocated: AtomicU64,
    /// Contents have been logged, and the server has not said since that the grant still stood.
    pub(crate) logged: AtomicBool,
    /// The pages may differ from what the server has.
    pub(crate) spoiled: AtomicBool,
    /// Rises before writeback ends with its pages dirty again.
    pub(crate) put_off: AtomicU32,
    /// A `close` is writing the pages back, and will not wait until they are stable. It is only a hint.
    pub(crate) closing: AtomicBool,
    /// The error with which writeback has last failed, or zero, and when it may be tried again. The
    /// pages stay dirty.
    failure: AtomicU32,
    retry_at: AtomicU64,
    /// The bytes that have become dirty since a cgroup's limit last had the file written back.
    pub(crate) fresh: AtomicU64,
    /// Nothing more can be stored under the grant. Dirty pages stay so, until they are saved elsewhere.
    pub(crate) fenced: AtomicBool,
    /// The inode is being evicted, which waits for its reads and cannot be killed.
    pub(crate) evicted: AtomicBool,
    /// Whether a `Sync` of its unstable writes is in flight. It changes under the connection's lock.
    pub(super) committing: AtomicBool,
}

impl Transfers {
    pub(crate) fn put_off(&self) {
        self.put_off.fetch_add(1, Ordering::SeqCst);
    }

    /// The server has refused writeback. The pages are about to become dirty again.
    pub(crate) fn fail(&self, error: Error) {
        self.retry_at.store((clock::now() + WRITE_RETRY).0, Ordering::Relaxed);
        self.failure.store(error.to_errno().unsigned_abs(), Ordering::SeqCst);
        self.put_off();
    }

    /// Why writeback has failed, unless it has been tried again since.
    pub(crate) fn failure(&self) -> Option<Error> {
        let errno = self.failure.load(Ordering::SeqCst);
        (errno != 0).then(|| errno::from_number(errno as i32))
    }

    /// Whether writeback may start. If not, it has been put off.
    pub(crate) fn may_write_back(&self) -> bool {
        let resting = || clock::now().0 < self.retry_at.load(Ordering::Relaxed);
        if self.fenced.load(Ordering::SeqCst) || (self.failure().is_some() && resting()) {
            self.put_off();
            return false;
        }
        self.failure.store(0, Ordering::SeqCst);
        true
    }

    /// A new write grant begins, at a file of `size` bytes.
    pub(crate) fn begin_writing(&self, size: u64) {
        self.stored_end.store(size, Ordering::SeqCst);
        self.spent.store(0, Ordering::Relaxed);
        self.failure.store(0, Ordering::SeqCst);
        self.fenced.store(false, Ordering::SeqCst);
    }
}

/// A request with its payload, or with room for the reply's.
pub(crate) struct Job {
    pub(crate) request: Request,
    pub(crate) pages: Pages,
    pub(crate) file: Option<Arc<Transfers>>,
    /// The part of `pages` that a read fills.
    pub(crate) window: Range<usize>,
}

impl Job {
    /// One that moves all of `pages`.
    pub(crate) fn new(request: Request, pages: Pages, file: Option<Arc<Transfers>>) -> Self {
        Self { request, window: 0..pages.len(), pages, file }
    }

    /// One that moves no contents.
    pub(crate) fn bare(request: Request, file: Option<Arc<Transfers>>) -> Self {
        Self::new(request, Pages::new(Role::Bounce), file)
    }

    pub(super) fn reads(&self) -> bool {
        matches!(self.request, Request::Read { .. })
    }

    pub(super) fn writes_back(&self) -> bool {
        self.pages.role() == Role::Flushing
    }

    pub(super) fn is_of(&self, file: &Arc<Transfers>) -> bool {
        self.file.as_ref().is_some_and(|own| Arc::ptr_eq(own, file))
    }

    pub(super) fn changes_file(&self) -> bool {
        use Request::{Allocate, Copy, Punch, Write};
        matches!(self.request, Write { .. } | Punch { .. } | Allocate { .. } | Copy { .. })
    }

    pub(super) fn is_probe(&self) -> bool {
        self.request == Request::Space
    }

    pub(super) fn is_unwanted(&self) -> bool {
        self.reads() && self.file.as_ref().is_some_and(|file| file.evicted.load(Ordering::Relaxed))
    }

    /// It is about to be dropped unanswered.
    pub(super) fn put_off(&self) {
        self.file.as_ref().filter(|_| self.writes_back()).inspect(|file| file.put_off());
    }

    /// Whether it is going to fill the page of `file` at `position`.
    pub(super) fn fills(&self, file: &Arc<Transfers>, position: u64) -> bool {
        let Request::Read { offset, .. } = self.request else { return false };
        let start = offset - self.window.start as u64;
        (start..start + self.pages.len() as u64).contains(&position) && self.is_of(file)
    }

    /// Tells its pages and its file how it has ended. A write must be stable by then.
    pub(crate) fn record(&self, result: Result<Reply>) {
        if result.is_ok() {
            self.pages.settle();
        }
        let Some(file) = &self.file else { return };
        if self.writes_back() {
            if let Err(error) = result {
                return file.fail(error);
            }
            file.spent.fetch_add(self.pages.footprint(), Ordering::Relaxed);
        }
        match (self.request, result) {
            (Request::Read { .. }, _) => _ = file.fetches.fetch_add(1, Ordering::SeqCst),
            (Request::Write { offset, .. }, Ok(Reply::Synced { allocated })) => {
                // Writes end in any order, and none frees space.
                file.allocated.fetch_max(allocated, Ordering::Relaxed);
                file.stored_end.fetch_max(offset + self.pages.len() as u64, Ordering::SeqCst);
            }
            (_, Ok(Reply::Synced { allocated })) => {
                file.allocated.store(allocated, Ordering::Relaxed)
            }
            (Request::Write { .. }, Err(_)) => file.spoiled.store(true, Ordering::SeqCst),
            _ => {}
        }
    }
}
