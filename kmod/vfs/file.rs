// SPDX-License-Identifier: GPL-2.0

//! Open files. The server does not know of them: holding the inode is what keeps a file usable.

use crate::grant::Turn;
use crate::net::Priority;
use crate::{vfs::extents, vfs::read, vfs::readdir, vfs::write, File, Inode, Kinfs};
use core::{ops::Range, sync::atomic::Ordering};
use kinfs_client::Need;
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
        if file.starts_empty() && inode.node().writing.load(Ordering::Acquire) {
            Turn::join(inode)?;
        }
        // Earlier losses are not this file's.
        file.take_lock_loss();
        file.forget_losses();
        if file.writable() {
            inode.node().read_write.fetch_or(file.readable(), Ordering::Relaxed);
            inode.mount().meta().update(|cache| cache.inodes.opened_for_writing(inode.ino()));
        }
        if file.readable() && !inode.node().meets(Need::Status, inode.mount()) {
            inode.follow_if_open();
        }
        Ok(())
    }

    // So that a write that cannot be stored fails here at the latest. A task that is exiting would
    // never hear of that, nor could it be killed, so it leaves the work to the end of the grant.
    fn flush(file: &File) -> Result {
        if !file.writable() || task::is_exiting() {
            return Ok(());
        }
        if file.inode().node().writing.load(Ordering::Acquire) {
            let _turn = Turn::join(file.inode())?;
            file.inode().flush_to_close()?;
        }
        file.loss_for_close()
    }

    fn release(file: &File) {
        if file.writable() {
            file.inode().close_for_writing();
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

    fn fsync(file: &File, data_only: bool) -> Result {
        let inode = file.inode();
        let synced = match Turn::join(inode)? {
            Some(turn) => turn.store_all(data_only),
            // If another host is writing the file, this has it store all that it has.
            None if inode.kind() == FileType::File => inode.refresh(Need::Status),
            None => Ok(()),
        };
        // All of the log, so that the file's name is stable too.
        let stored = synced.and_then(|()| inode.mount().store_log(Priority::Normal));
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
