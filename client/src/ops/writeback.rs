//! Writing dirty pages back: to the I/O servers, or while a file is inline, into the client's log of
//! deferred changes.
//!
//! A file is inline from its birth until its writer needs an I/O server for anything. Pages are locked
//! during all of this, so no request here waits for another host's grant.

use super::call::call;
use super::change::{log, store_log};
use super::driver::{Inode, Mount, PagesOf};
use super::{inode::snapshot, io};
use crate::base::{Error, Event, Host, Result};
use crate::cache::Deferral;
use crate::connection::Delivery;
use crate::connection::{Job, Pages, Priority};
use crate::file::WriteState;
use kinfs_proto::data::{Request, Ticket};
use kinfs_proto::limits::MAX_INLINE;
use kinfs_proto::meta::{self, inline_cost};

/// One pass over a file's dirty pages. The driver gathers adjacent pages into runs.
pub struct Writeback<'i, I> {
    inode: &'i I,
    started: bool,
}

impl<'i, I: Inode> Writeback<'i, I> {
    /// Begins a pass, unless the pages have to stay dirty for now.
    pub fn begin(inode: &'i I) -> Option<Self> {
        inode.file().may_write_back(inode.mount().now()).then_some(Self { inode, started: false })
    }

    /// Starts writing `pages` at `offset`. They are the `last` if no run follows in this pass. After a
    /// failure they are dirty again, and whoever waits for them finds the cause.
    pub async fn write(&mut self, offset: u64, pages: PagesOf<I>, last: bool) -> Result {
        let (inode, file) = (self.inode, self.inode.file());
        let fail = |&error: &Error| match error.gave_up() || error == Error::OutOfMemory {
            true => file.redirtying(),
            false => file.refused(error, inode.mount().now()),
        };
        // A run that is alone can bring its own sync, but `close` would have to wait for that.
        let alone = !core::mem::replace(&mut self.started, true) && last;
        let sync = alone && file.writes() != WriteState::Closing;
        if write_inline(inode, offset, &pages).await.inspect_err(fail)? {
            return Ok(());
        }
        let ticket = write_ticket(inode, Priority::Writeback).await.inspect_err(fail)?;
        let job = Job::new(Request::Write { ticket, offset, sync }, pages, Some(file.clone()));
        let delivery = if last { Delivery::Background } else { Delivery::MoreToCome };
        io::start_as(inode.mount(), job, delivery).await
    }
}

/// Logs `pages` as the contents from `offset` on, if the file can stay inline with them.
async fn write_inline<I: Inode>(inode: &I, offset: u64, pages: &PagesOf<I>) -> Result<bool> {
    let (mount, file, end) = (inode.mount(), inode.file(), offset + pages.bytes() as u64);
    // The metadata server knows no holes but the one at the end.
    let fits = offset <= file.allocated() && inode.size().max(end) <= MAX_INLINE as u64;
    if !fits || !snapshot(inode)?.attrs.inline {
        return Ok(false);
    }
    let bytes = pages.to_bytes()?;
    let fill = async || {
        let logged = log(inode, None, Priority::Writeback, |cache| {
            let deferral = cache.fill(inode.ino(), offset, &bytes, mount.now());
            if let Deferral::Done(_) = deferral {
                file.charge().refund(mount.shared().space(file.rank()), pages.footprint());
            }
            deferral
        });
        logged.await.map(|logged| logged.is_some())
    };
    if !fill().await? {
        // More space is reserved as the log is applied.
        store_log(mount, Priority::Writeback).await?;
        if !fill().await? {
            return Ok(false);
        }
    }
    file.count_inline_write();
    pages.settle();
    file.raise_allocated(inline_cost(end));
    file.raise_stored_end(end);
    mount.observe(Event::InlineWritten { bytes: bytes.len() });
    Ok(true)
}

/// The ticket of this host's write grant. To get one, an inline file moves to the I/O server.
pub async fn write_ticket(inode: &impl Inode, priority: Priority) -> Result<Ticket> {
    let (mount, ino) = (inode.mount(), inode.ino());
    let (ticket, granted) =
        mount.peek(|cache| (cache.inodes.write_ticket(ino), cache.inodes.has_write_grant(ino)));
    if ticket.is_some() || !granted {
        return ticket.ok_or(Error::Io);
    }
    call(mount, &meta::Request::Spill { ino }, priority).await?;
    inode.file().raise_allocated(snapshot(inode)?.attrs.allocated);
    mount.peek(|cache| cache.inodes.write_ticket(ino)).ok_or(Error::Io)
}
