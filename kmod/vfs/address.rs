// SPDX-License-Identifier: GPL-2.0

//! Filling the page cache, and writing it back, in requests as large as the protocol allows.

use crate::block::Block;
use crate::{Inode, Kinfs};
use core::mem::replace;
use kinfs_client::ops::{read::start_read, writeback::Writeback};
use kinfs_proto::limits::{MAX_IO, OBJECT_SIZE};
use sys::errno::ETIMEDOUT;
use sys::folio::LockedFolio;
use sys::ops::AddressOps;
use sys::pages::{Pages, PagesUse, Picked};
use sys::prelude::*;

/// Adjacent folios that are being gathered into one request.
struct Run<S> {
    usage: PagesUse,
    offset: u64,
    pages: Pages,
    /// Starts the request for pages at an offset, and is told whether that is the last.
    start: S,
}

impl<S: FnMut(u64, Pages, bool) -> Result> Run<S> {
    fn new(usage: PagesUse, start: S) -> Self {
        Self { usage, offset: 0, pages: Pages::new(usage), start }
    }

    /// Has `add` append `len` bytes at `offset`, to a new request if they cannot join this one.
    fn add(&mut self, offset: u64, len: usize, add: impl FnOnce(&mut Pages) -> Result) -> Result {
        // Each object goes to one I/O server, which keeps the writes to it in order.
        let adjoins =
            offset == self.offset + self.pages.len() as u64 && !offset.is_multiple_of(OBJECT_SIZE);
        if adjoins && self.pages.len() + len <= MAX_IO {
            return add(&mut self.pages);
        }
        let mut pages = Pages::new(self.usage);
        // This comes first, so that no folio that a fault could use stays locked while the queue is full.
        add(&mut pages)?;
        self.restart(offset, pages)
    }

    /// Starts the request that has been gathered, and goes on with the `next` pages at `offset`.
    fn restart(&mut self, offset: u64, next: Pages) -> Result {
        let last = next.len() == 0;
        match (replace(&mut self.offset, offset), replace(&mut self.pages, next)) {
            (offset, pages) if pages.len() > 0 => (self.start)(offset, pages, last),
            _ => Ok(()),
        }
    }

    fn finish(mut self) -> Result {
        self.restart(0, Pages::new(self.usage))
    }
}

impl AddressOps for Kinfs {
    // A folio is written back whole, so this is also what a one-byte change can cost.
    const MAX_FOLIO_ORDER: u32 = 6;
    // The kernel's window would grow to this in three round trips.
    const SMALL_FILE: u64 = 128 << 10;

    fn fill(inode: &Inode, folios: impl Iterator<Item = LockedFolio>) -> Result {
        let mut run = Run::new(PagesUse::Filling, |offset, pages, _| {
            start_read(inode, offset, pages).block()
        });
        for folio in folios {
            run.add(folio.position(), folio.size(), |pages| pages.add_for_reading(folio))?;
        }
        run.finish()
    }

    fn write_back(inode: &Inode, mut folios: impl Iterator<Item = Picked>) -> Result {
        let mut writeback = Writeback::begin(inode).ok_or(ETIMEDOUT)?;
        let mut run = Run::new(PagesUse::Flushing, |offset, pages, last| {
            writeback.write(offset, pages, last).block()
        });
        let gathered = folios.try_for_each(|picked| {
            let (position, len) =
                (picked.folio().position(), picked.folio().bytes_before(inode.size()));
            // What a mapping has stored beyond the end of the file is no part of it.
            picked.folio().zero(len..usize::MAX);
            match len {
                0 => picked.skip(),
                len => run.add(position, len, |pages| pages.add_for_writeback(picked, len))?,
            }
            Ok(())
        });
        // Whatever has failed, its pages are dirty again, and whoever waits for them finds the cause.
        let gathered = gathered.inspect_err(|_| inode.node().file.redirtying());
        gathered.and_then(|()| run.finish()).map_err(|_| ETIMEDOUT)
    }
}
