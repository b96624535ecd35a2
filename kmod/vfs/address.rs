// SPDX-License-Identifier: GPL-2.0

//! Filling the page cache, and writing it back, in requests as large as the protocol allows.

use crate::clock;
use crate::net::{gave_up, Job, Priority};
use crate::node::Node;
use crate::{peers, Inode, Kinfs};
use core::{cell::Cell, mem::replace, sync::atomic::Ordering};
use kinfs_proto::data::Request;
use kinfs_proto::limits::{MAX_FILE_SIZE, MAX_IO, OBJECT_SIZE};
use sys::folio::LockedFolio;
use sys::ops::AddressOps;
use sys::pages::{Pages, Picked, Role};
use sys::prelude::*;
use sys::{errno::ETIMEDOUT, memory::GFP_NOFS};

impl Node {
    /// A request for the I/O server to fill `pages` from `offset` on.
    fn read_job(self: &Inode, offset: u64, pages: Pages) -> Result<Job> {
        let len = MAX_FILE_SIZE.saturating_sub(offset).min(pages.len() as u64) as u32;
        let request = Request::Read { ticket: self.view()?.ticket, offset, len };
        Ok(Job::new(request, pages, Some(self.node().transfers.clone())))
    }

    /// Starts filling `pages` of the page cache from `offset` on: from peers, as far as they can.
    fn start_read(self: &Inode, offset: u64, pages: Pages) -> Result {
        if self.read_inline(offset, &pages)? {
            return Ok(());
        }
        let (mount, job) = (self.mount(), self.read_job(offset, pages)?);
        match mount.meta().update(|cache| cache.fetching(self.ino(), clock::now())) {
            Some((hints, size)) if offset < size => peers::fetch(mount, job, hints, size),
            _ => mount.data().start(job),
        }
    }

    /// Fills `pages` from `offset` on, and waits for that.
    pub(crate) fn read_pages(self: &Inode, offset: u64, pages: Pages) -> Result<Arc<Job>> {
        let filled = self.read_inline(offset, &pages)?;
        let job = Arc::new(self.read_job(offset, pages)?, GFP_NOFS)?;
        if !filled {
            self.mount().data().run(&job)?;
        }
        Ok(job)
    }

    fn start_write(self: &Inode, offset: u64, pages: Pages, sync: bool) -> Result {
        let transfers = &self.node().transfers;
        let fail = |&error: &Error| match gave_up(error) || error == ENOMEM {
            true => transfers.put_off(),
            false => transfers.fail(error),
        };
        if self.write_inline(offset, &pages).inspect_err(fail)? {
            return Ok(());
        }
        let ticket = self.write_ticket(Priority::Writeback).inspect_err(fail)?;
        let file = Some(transfers.clone());
        self.mount().data().start(Job::new(Request::Write { ticket, offset, sync }, pages, file))
    }
}

/// Adjacent folios that are being gathered into one request.
struct Run<S> {
    role: Role,
    offset: u64,
    pages: Pages,
    start: S,
}

impl<S: Fn(u64, Pages) -> Result> Run<S> {
    fn new(role: Role, start: S) -> Self {
        Self { role, offset: 0, pages: Pages::new(role), start }
    }

    /// Has `add` append `len` bytes at `offset`, to a new request if they cannot join this one.
    fn add(&mut self, offset: u64, len: usize, add: impl FnOnce(&mut Pages) -> Result) -> Result {
        // Each object goes to one I/O server, which keeps the writes to it in order.
        let adjoins =
            offset == self.offset + self.pages.len() as u64 && !offset.is_multiple_of(OBJECT_SIZE);
        if adjoins && self.pages.len() + len <= MAX_IO {
            return add(&mut self.pages);
        }
        let mut pages = Pages::new(self.role);
        // First, so that no folio that a fault could use stays locked while the queue is full.
        add(&mut pages)?;
        self.restart(offset, pages)
    }

    fn restart(&mut self, offset: u64, pages: Pages) -> Result {
        match (replace(&mut self.offset, offset), replace(&mut self.pages, pages)) {
            (offset, pages) if pages.len() > 0 => (self.start)(offset, pages),
            _ => Ok(()),
        }
    }

    fn finish(mut self) -> Result {
        self.restart(0, Pages::new(self.role))
    }
}

impl AddressOps for Kinfs {
    // A folio is written back whole, so this is also what a one-byte change can cost.
    const MAX_FOLIO_ORDER: u32 = 6;
    // The kernel's window would grow to this in three round trips.
    const SMALL_FILE: u64 = 128 << 10;

    fn fill(inode: &Inode, folios: impl Iterator<Item = LockedFolio>) -> Result {
        let mut run = Run::new(Role::Filling, |offset, pages| inode.start_read(offset, pages));
        for folio in folios {
            run.add(folio.position(), folio.size(), |pages| pages.fill(folio))?;
        }
        run.finish()
    }

    fn write_back(inode: &Inode, mut folios: impl Iterator<Item = Picked>) -> Result {
        let (transfers, sync, started) =
            (&inode.node().transfers, Cell::new(false), Cell::new(false));
        if !transfers.may_write_back() {
            return Err(ETIMEDOUT);
        }
        let mut run = Run::new(Role::Flushing, |offset, pages| {
            started.set(true);
            inode.start_write(offset, pages, sync.get())
        });
        let gathered = folios.try_for_each(|picked| {
            let (position, len) =
                (picked.folio().position(), picked.folio().bytes_before(inode.size()));
            // What a mapping has stored beyond the end of the file is no part of it.
            picked.folio().zero(len..usize::MAX);
            match len {
                0 => picked.skip(),
                len => run.add(position, len, |pages| pages.flush(picked, len))?,
            }
            Ok(())
        });
        // Where one request has all, it can bring its own sync. `close` would have to wait for that.
        sync.set(!started.get() && !transfers.closing.load(Ordering::Relaxed));
        // Whatever has failed, its pages are dirty again, and whoever waits for them finds the cause.
        let written = gathered.inspect_err(|_| transfers.put_off()).and_then(|()| run.finish());
        written.map_err(|_| ETIMEDOUT)
    }
}
