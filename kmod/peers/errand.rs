// SPDX-License-Identifier: GPL-2.0

//! A read on its way from holder to holder.

use crate::mount::Mount;
use crate::net::{Job, Transfers};
use crate::vfs::stats::Count;
use kinfs_client::PeerHints;
use kinfs_proto::data::{Reply, Request, Ticket};
use kinfs_proto::peer::{Fetch, PageSet};
use sys::prelude::*;
use sys::{memory::GFP_NOFS, pages::Pages};

/// All of an errand but its pages.
pub(super) struct Plan {
    /// For the I/O server.
    ticket: Ticket,
    file: Option<Arc<Transfers>>,
    offset: u64,
    /// The bytes that lie within the file.
    pub(super) len: usize,
    /// The pages that have not come yet.
    pub(super) wanted: PageSet,
    /// The first is the one that it is with, or is going to next.
    pub(super) hints: PeerHints,
}

impl Plan {
    /// The request to the first holder.
    pub(super) fn fetch(&self, region: Option<u32>) -> Option<Fetch> {
        let (hint, offset, len) = (self.hints.first()?, self.offset, self.len as u32);
        let (ticket, wanted, patient) = (hint.ticket, self.wanted, hint.earlier);
        Some(Fetch { ticket, offset, len, wanted, patient, region })
    }
}

pub(super) struct Errand {
    pub(super) plan: KBox<Plan>,
    pub(super) pages: Pages,
}

/// Starts the read `job` of a file of `size` bytes, with the holders in `hints`.
pub(crate) fn fetch(mount: &Mount, job: Job, hints: PeerHints, size: u64) -> Result {
    let (Request::Read { ticket, offset, .. }, Ok(room)) =
        (job.request, KBox::new_uninit(GFP_NOFS))
    else {
        return mount.data().start(job);
    };
    let Job { pages, file, .. } = job;
    let len = size.saturating_sub(offset).min(pages.len() as u64) as usize;
    pages.zero(len..usize::MAX);
    let wanted = PageSet::covering(0..len);
    let plan = KBox::write(room, Plan { ticket, file, offset, len, wanted, hints });
    Errand { plan, pages }.dispatch(mount, true)
}

impl Errand {
    /// Hands it to the first holder that can be asked, or else to the I/O server. Only with
    /// `may_wait` does it wait for room at a holder: the threads must not wait for each other.
    fn dispatch(mut self, mount: &Mount, may_wait: bool) -> Result {
        while let Some(peer) = self.plan.hints.first().map(|hint| hint.peer) {
            match mount.peers.seats.queue(&peer, self, may_wait)? {
                Some(refused) => self = refused,
                None => return Ok(()),
            }
            self.plan.hints.advance();
        }
        mount.data().start(self.into_job())
    }

    /// One request for all that is still wanted, and for whatever lies between.
    fn into_job(self) -> Job {
        let (Self { mut plan, pages }, empty) = (self, 0..0);
        let runs = plan.wanted.runs(plan.len);
        let window = runs.reduce(|first, last| first.start..last.end).unwrap_or(empty);
        let (offset, len) = (plan.offset + window.start as u64, window.len() as u32);
        let request = Request::Read { ticket: plan.ticket, offset, len };
        Job { request, pages, file: plan.file.take(), window }
    }

    /// The first holder has been asked, and has `sent` these pages.
    pub(super) fn answered(mut self, mount: &Mount, sent: &PageSet) {
        let (asked, got) = (self.plan.wanted.count(), sent.count());
        mount.stats().add(Count::PeerPagesAsked, asked as usize);
        mount.stats().add(Count::PeerPagesGot, got as usize);
        if let Some(hint) = self.plan.hints.first() {
            mount.meta().update(|cache| cache.count_peer_pages(hint, asked, got));
        }
        self.plan.wanted = self.plan.wanted.without(sent);
        if got < asked {
            return self.pass_on(mount);
        }
        self.into_job().record(Ok(Reply::Data));
        mount.data().read_ended();
    }

    /// Goes on to the next holder.
    pub(super) fn pass_on(mut self, mount: &Mount) {
        self.plan.hints.advance();
        // Whoever needs a folio that this leaves unread asks for it again, and gets the error then.
        let _ = self.dispatch(mount, false);
    }
}
