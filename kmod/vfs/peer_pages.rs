// SPDX-License-Identifier: GPL-2.0

//! Finding the pages that a peer has asked for.

use crate::node::Node;
use crate::peers::{CachedPages, PageCache};
use crate::{Inode, SuperBlock};
use core::ops::Range;
use kinfs_client::ops::read;
use kinfs_proto::limits::{MAX_FILE_SIZE, MAX_IO, PEER_PAGE};
use kinfs_proto::peer::Fetch;
use kinfs_proto::Instant;
use sys::errno::EPROTO;
use sys::folio::{Cached, CleanFolio};
use sys::inode::FileType;
use sys::memory::GFP_NOFS;
use sys::pages::{Pages, PagesUse};
use sys::prelude::*;

impl Node {
    /// Whether its clean pages are those of the generation that `fetch` is for.
    fn has_pages_for(self: &Inode, fetch: &Fetch) -> bool {
        self.kind() == FileType::File && read::may_serve(self, fetch.ticket.generation)
    }
}

impl PageCache for SuperBlock {
    fn gather(&self, fetch: &Fetch, deadline: Instant) -> Result<CachedPages> {
        let len = fetch.len as usize;
        let aligned = fetch.offset.is_multiple_of(PEER_PAGE as u64);
        if !aligned || len > MAX_IO || fetch.offset > MAX_FILE_SIZE - len as u64 {
            return Err(EPROTO);
        }
        let inode = self.cached_inode(fetch.ticket.ino.0);
        let Some(inode) = inode.filter(|inode| inode.has_pages_for(fetch)) else {
            return Ok(CachedPages::default());
        };
        let mut cached = CachedPages::default();
        // A host that is short of memory has nothing to serve.
        let gathered =
            fetch.wanted.runs(len).try_for_each(|run| cached.add(&inode, fetch, run, deadline));
        Ok(if gathered.is_ok() && inode.has_pages_for(fetch) {
            cached
        } else {
            CachedPages::default()
        })
    }
}

impl CachedPages {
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
            let Some(folio) = self.find(inode, position, fetch.waits_for_peers, deadline) else {
                next += PEER_PAGE;
                continue;
            };
            if self.runs.last().is_none_or(|(start, pages)| start + pages.len() != next) {
                self.runs.push((next, Pages::new(PagesUse::Borrowed)), GFP_NOFS)?;
            }
            let (_, pages) = self.runs.last_mut().ok_or(EIO)?;
            let end = next + pages.add_clean(folio, position, wanted.end - next)?;
            self.found.add(next..end);
            next = end;
        }
        Ok(())
    }

    fn find(
        &mut self,
        inode: &Inode,
        position: u64,
        any_read: bool,
        deadline: Instant,
    ) -> Option<CleanFolio> {
        let peek = || inode.mapping().peek(position);
        let mut cached = peek();
        if matches!(cached, Cached::Coming) && !self.stalled {
            let (file, ended) = (&inode.node().file, || !matches!(peek(), Cached::Coming));
            self.stalled =
                inode.client().await_read(file, position, any_read, deadline, ended).is_err();
            cached = peek();
        }
        let Cached::Clean(folio) = cached else { return None };
        Some(folio)
    }
}
