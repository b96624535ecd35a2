// SPDX-License-Identifier: GPL-2.0

//! Open files. The server does not know of them: holding the inode is what keeps a file usable.

use super::{extents, read, readdir, write};
use crate::block::Block;
use crate::{File, Inode, Kinfs};
use core::{ops::Range, sync::atomic::Ordering};
use kinfs_client::ops::sync::{self, SyncScope};
use kinfs_client::ops::{change::store_log, grant::GrantRef, grant_return};
use kinfs_client::{Need, Priority};
use sys::inode::FileType;
use sys::ops::{Allocation, FileOps, Seek};
use sys::prelude::*;
use sys::{listing::Listing, task, transfer::Transfer};

impl FileOps for Kinfs {
    fn open(file: &File) -> Result {
        let inode = file.inode();
        // A writer compares generations when it gets its grant, and need not disturb another now.
        if file.readable() && !file.starts_empty() {
            inode.refresh(Need::Contents)?;
        }
        // A loss may be reported only as the last writer's grant ends, which the truncation would wait for.
        if file.starts_empty() && inode.is_being_written() {
            GrantRef::join(inode).block()?;
        }
        // Earlier losses are not this file's.
        file.take_lock_loss();
        file.forget_losses();
        if file.writable() {
            inode.node().read_write.fetch_or(file.readable(), Ordering::Relaxed);
            grant_return::open_for_writing(inode);
        }
        if file.readable() && !inode.node().meets(Need::Status, inode.mount()) {
            inode.follow_if_open();
        }
        Ok(())
    }

    // A task that is exiting would never hear of a failure, nor could it be killed, so it leaves the
    // writeback to the return of the grant.
    fn flush(file: &File) -> Result {
        if !file.writable() || task::is_exiting() {
            return Ok(());
        }
        sync::flush_at_close(file.inode()).block()?;
        file.loss_for_close()
    }

    fn release(file: &File) {
        if file.writable() {
            grant_return::close_for_writing(file.inode()).finish();
        }
    }

    #[inline]
    fn read(transfer: &mut Transfer<'_, Self>) -> Result<usize> {
        read::read(transfer)
    }

    fn write(transfer: &mut Transfer<'_, Self>) -> Result<usize> {
        let written = write::write(transfer)?;
        if let (Some(data_only), 1..) = (transfer.sync(), written) {
            Self::fsync(transfer.file(), data_only)?;
        }
        Ok(written)
    }

    fn seek(inode: &Inode, seek: Seek) -> Result<u64> {
        extents::seek(inode, seek)
    }

    #[inline(never)]
    fn fsync(file: &File, data_only: bool) -> Result {
        let (inode, scope) =
            (file.inode(), if data_only { SyncScope::Data } else { SyncScope::All });
        let stored = match inode.kind() {
            FileType::File => sync::fsync(inode, scope).block(),
            _ => store_log(inode.client(), Priority::Normal).block(),
        };
        file.loss_for_sync().and(stored)
    }

    fn allocate(file: &File, allocation: Allocation) -> Result {
        extents::allocate(file, allocation)
    }

    fn copy(from: &File, range: Range<u64>, to: &File, position: u64) -> Result<usize> {
        extents::copy(from, range, to, position)
    }

    fn list(dir: &Inode, listing: &mut Listing<'_>) -> Result {
        readdir::list(dir, listing)
    }
}
