// SPDX-License-Identifier: GPL-2.0

//! Small files, whose contents are with the metadata server.
//!
//! A file is inline from its birth until its writer needs the I/O server for anything. Folios are
//! locked during all of this, so no request here waits for another host's grant.

use crate::clock;
use crate::net::Priority;
use crate::node::Node;
use crate::vfs::stats::Count;
use crate::Inode;
use core::sync::atomic::Ordering;
use kinfs_client::{Deferral, Need};
use kinfs_proto::limits::{MAX_AHEAD_FILES, MAX_INLINE};
use kinfs_proto::meta::{inline_cost, Outcome, Request};
use kinfs_proto::{data::Ticket, Ino, List, Version};
use sys::errno::EPROTO;
use sys::memory::{self, Bytes};
use sys::pages::Pages;
use sys::prelude::*;

impl Node {
    /// Whether it is inline, as far as is known. If not, it never will be.
    pub(crate) fn is_inline(self: &Inode) -> Result<bool> {
        Ok(self.view()?.attrs.inline)
    }

    /// Fills `pages` from `offset` on, if the file is inline.
    pub(crate) fn read_inline(self: &Inode, offset: u64, pages: &Pages) -> Result<bool> {
        if !self.is_inline()? {
            return Ok(false);
        }
        let contents =
            if offset < MAX_INLINE as u64 { self.contents()? } else { Some(Bytes::new()) };
        let Some(contents) = contents else { return Ok(false) };
        let bytes = contents.get(offset as usize..).unwrap_or_default();
        pages.store(0, bytes);
        pages.zero(bytes.len()..usize::MAX);
        pages.settle();
        self.node().transfers.fetches.fetch_add(1, Ordering::SeqCst);
        self.mount().stats().add(Count::BytesRead, bytes.len().min(pages.len()));
        Ok(true)
    }

    /// All that the metadata server has of the file. None if a writer has moved it.
    fn contents(self: &Inode) -> Result<Option<Bytes>> {
        let (mount, ino) = (self.mount(), self.ino());
        if let Some(contents) = mount.meta().peek(|cache| cache.take_contents(ino)) {
            return Ok(Some(contents));
        }
        let mut room =
            memory::filled(if mount.prefetches { MAX_AHEAD_FILES } else { 0 }, Ino::default)?;
        let ahead = mount.meta().peek(|cache| cache.files_ahead(ino, clock::now(), &mut room));
        let request = Request::ReadInline { ino, ahead: List::new(ahead) };
        match mount.meta().call(request, Priority::Urgent)?.outcome() {
            Outcome::Bytes { bytes } if bytes.len() <= MAX_INLINE => {
                memory::copied(bytes).map(Some)
            }
            Outcome::Absent => {
                // A file that was made here has had no ticket for reading.
                let request = Need::Access.question(ino, Version(0), 0);
                mount.meta().call(request, Priority::Urgent).map(|_| None)
            }
            _ => Err(EPROTO),
        }
    }

    /// Logs `pages` as the contents from `offset` on, if the file can stay inline with them.
    pub(crate) fn write_inline(self: &Inode, offset: u64, pages: &Pages) -> Result<bool> {
        let (mount, transfers) = (self.mount(), &self.node().transfers);
        // The metadata server knows no holes but that at the end.
        let adjoins = offset <= transfers.allocated.load(Ordering::Relaxed);
        let end = offset + pages.len() as u64;
        if !adjoins || self.size().max(end) > MAX_INLINE as u64 || !self.is_inline()? {
            return Ok(false);
        }
        let bytes = pages.to_bytes()?;
        let priority = Priority::Writeback;
        let fill = || {
            mount.log(priority, |cache| {
                let deferral = cache.fill(self.ino(), offset, &bytes, clock::now());
                if let Deferral::Done(_) = deferral {
                    cache.refund(self.ino(), pages.footprint());
                }
                deferral
            })
        };
        // More space is reserved as the log is applied.
        if fill()?.is_none() && mount.store_log(priority).and_then(|()| fill())?.is_none() {
            return Ok(false);
        }
        transfers.logged.store(true, Ordering::SeqCst);
        pages.settle();
        transfers.allocated.fetch_max(inline_cost(end), Ordering::Relaxed);
        transfers.stored_end.fetch_max(end, Ordering::SeqCst);
        mount.stats().add(Count::BytesWritten, bytes.len());
        Ok(true)
    }

    /// The ticket of this host's write grant. To get one, an inline file moves to the I/O server.
    pub(crate) fn write_ticket(self: &Inode, priority: Priority) -> Result<Ticket> {
        let (meta, ino) = (self.mount().meta(), self.ino());
        let ticket = || {
            meta.peek(|cache| (cache.inodes.write_ticket(ino), cache.inodes.has_write_grant(ino)))
        };
        if let (ticket @ Some(_), _) | (ticket, false) = ticket() {
            return ticket.ok_or(EIO);
        }
        meta.call(Request::Spill { ino }, priority)?;
        let allocated = self.view()?.attrs.allocated;
        self.node().transfers.allocated.fetch_max(allocated, Ordering::Relaxed);
        ticket().0.ok_or(EIO)
    }
}
