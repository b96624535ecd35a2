// SPDX-License-Identifier: GPL-2.0

//! A read on its way from peer to peer.

use crate::net::Job;
use kinfs_client::{FileState, PeerHints};
use kinfs_proto::data::{Request, Ticket};
use kinfs_proto::peer::{Fetch, PageSet, PeerHint};
use sys::{memory::GFP_NOFS, pages::Pages, prelude::*};

/// What a read still lacks, and where it may get that.
pub(super) struct Progress {
    /// The ticket for the I/O server.
    ticket: Ticket,
    file: Option<Arc<FileState>>,
    offset: u64,
    /// The number of bytes that lie within the file.
    pub(super) len: usize,
    /// The pages that have not come yet.
    pub(super) wanted: PageSet,
    /// The first hint names the peer that has the read, or gets it next.
    pub(super) hints: PeerHints,
}

impl Progress {
    /// The request to the first peer.
    pub(super) fn fetch(&self, region: Option<u32>) -> Option<Fetch> {
        let &PeerHint { ticket, earlier, .. } = self.hints.first()?;
        let (offset, len, wanted) = (self.offset, self.len as u32, self.wanted);
        Some(Fetch { ticket, offset, len, wanted, waits_for_peers: earlier, region })
    }
}

/// Dropping a read leaves its folios unread. Whoever needs one of them asks for it again.
pub(super) struct PeerRead {
    pub(super) progress: KBox<Progress>,
    pub(super) pages: Pages,
}

impl PeerRead {
    /// Takes over the read `job` of a file of `size` bytes, or gives it back for lack of memory.
    #[expect(clippy::result_large_err)]
    pub(super) fn new(job: Job, hints: PeerHints, size: u64) -> Result<Self, Job> {
        let (Request::Read { ticket, offset, .. }, Ok(room)) =
            (job.request, KBox::new_uninit(GFP_NOFS))
        else {
            return Err(job);
        };
        let Job { pages, file, .. } = job;
        let len = size.saturating_sub(offset).min(pages.len() as u64) as usize;
        pages.zero(len..usize::MAX);
        let wanted = PageSet::covering(0..len);
        let progress = KBox::write(room, Progress { ticket, file, offset, len, wanted, hints });
        Ok(Self { progress, pages })
    }

    /// One request to the I/O server for all that is still wanted, and for whatever lies between.
    pub(super) fn into_job(self) -> Job {
        let (Self { mut progress, pages }, empty) = (self, 0..0);
        let runs = progress.wanted.runs(progress.len);
        let window = runs.reduce(|first, last| first.start..last.end).unwrap_or(empty);
        let (offset, len) = (progress.offset + window.start as u64, window.len() as u32);
        let request = Request::Read { ticket: progress.ticket, offset, len };
        Job { request, pages, file: progress.file.take(), window }
    }
}
