// SPDX-License-Identifier: GPL-2.0

//! Finding the pages that a reader has asked for. Nothing is read on its behalf.

use crate::node::Node;
use crate::{Inode, SuperBlock};
use core::{ops::Range, sync::atomic::Ordering};
use kinfs_proto::limits::{MAX_FILE_SIZE, MAX_IO, PEER_PAGE};
use kinfs_proto::peer::{Fetch, PageSet};
use kinfs_proto::Instant;
use sys::errno::EPROTO;
use sys::folio::{Cached, CleanFolio};
use sys::inode::FileType;
use sys::memory::GFP_NOFS;
use sys::pages::{Pages, Role};
use sys::prelude::*;

/// What this host has of one request.
#[derive(Default)]
pub(super) struct Loan {
    /// Adjacent pages, each with where in the request they start.
    pub(super) runs: KVec<(usize, Pages)>,
    pub(super) sent: PageSet,
    /// Whether a read of this host's has been waited for in vain.
    pub(super) stalled: bool,
}

impl Node {
    /// Whether its clean pages are those of the generation that `fetch` is for.
    fn has_pages_for(self: &Inode, fetch: &Fetch) -> bool {
        let generation = fetch.ticket.generation;
        let lineage = self.mount().meta().peek(|cache| cache.may_serve(self.ino(), generation));
        let pages = self.node().page_lineage.load(Ordering::Acquire);
        self.kind() == FileType::File && lineage.is_some_and(|lineage| lineage.0 == pages)
    }
}

impl Loan {
    /// Pages that this host is reading anyway are waited for, until the `deadline`.
    pub(super) fn gather(sb: &SuperBlock, fetch: &Fetch, deadline: Instant) -> Result<Self> {
        let len = fetch.len as usize;
        let aligned = fetch.offset.is_multiple_of(PEER_PAGE as u64);
        if !aligned || len > MAX_IO || fetch.offset > MAX_FILE_SIZE - len as u64 {
            return Err(EPROTO);
        }
        let inode = sb.cached_inode(fetch.ticket.ino.0);
        let Some(inode) = inode.filter(|inode| inode.has_pages_for(fetch)) else {
            return Ok(Self::default());
        };
        let mut loan = Self::default();
        // A host that is short of memory has nothing to lend.
        let gathered =
            fetch.wanted.runs(len).try_for_each(|run| loan.add(&inode, fetch, run, deadline));
        Ok(if gathered.is_ok() && inode.has_pages_for(fetch) { loan } else { Self::default() })
    }

    fn add(
        &mut self,
        inode: &Inode,
        fetch: &Fetch,
        wanted: Range<usize>,
        deadline: Instant,
    ) -> Result {
        let mut next = wanted.start;
        while next < wanted.end {
            let position = fetch.offset + next as u64;
            let Some(folio) = self.find(inode, position, fetch.patient, deadline) else {
                next += PEER_PAGE;
                continue;
            };
            if self.runs.last().is_none_or(|(start, pages)| start + pages.len() != next) {
                self.runs.push((next, Pages::new(Role::Lent)), GFP_NOFS)?;
            }
            let (_, pages) = self.runs.last_mut().ok_or(EIO)?;
            let end = next + pages.lend(folio, position, wanted.end - next)?;
            self.sent.add(next..end);
            next = end;
        }
        Ok(())
    }

    fn find(
        &mut self,
        inode: &Inode,
        position: u64,
        patient: bool,
        deadline: Instant,
    ) -> Option<CleanFolio> {
        let peek = || inode.mapping().peek(position);
        let mut cached = peek();
        if matches!(cached, Cached::Coming) && !self.stalled {
            let (page, ended) =
                ((&inode.node().transfers, position), || !matches!(peek(), Cached::Coming));
            self.stalled = inode.mount().data().await_read(page, patient, deadline, ended).is_err();
            cached = peek();
        }
        let Cached::Clean(folio) = cached else { return None };
        Some(folio)
    }
}
