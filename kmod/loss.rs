// SPDX-License-Identifier: GPL-2.0
//! Telling a file's descriptors that writes to it have been lost.
//!
//! Each open file hears of a loss from its next `write`, from every `close`, and last from its next
//! `fsync`. Neither of the first two may take it from `fsync`: they can come from another process that
//! shares the open file, and close-on-exec throws the result of `close` away. So the kernel's record
//! is for `fsync` and `syncfs` alone, and the other two compare a count.

use crate::node::Node;
use crate::Kinfs;
use crate::{File, Inode};
use core::sync::atomic::Ordering::Relaxed;
use sys::prelude::*;

impl Node {
    /// Lets each open file hear of a loss.
    pub(crate) fn report_loss(self: &Inode) {
        self.mapping().set_error(EIO);
        self.node().losses.fetch_add(1, Relaxed);
    }

    /// Reports it if its locks, its deferred changes or a pinned page have been lost.
    pub(crate) fn check_losses(self: &Inode) {
        self.check_locks();
        let logged = self.client().peek(|cache| cache.take_loss(Some(self.ino())));
        if logged | self.take_stray_store() {
            self.report_loss();
        }
    }
}

impl Kinfs {
    /// From now on, `write` and `close` report only later losses.
    pub(crate) fn forget_losses(self: &File) {
        let ([_, written, closed, _], losses) = (self.notes(), self.losses());
        written.store(losses, Relaxed);
        closed.store(losses, Relaxed);
    }

    fn losses(self: &File) -> u16 {
        self.inode().node().losses.load(Relaxed)
    }

    /// Fails once for each loss.
    pub(crate) fn loss_for_write(self: &File) -> Result {
        let ([_, reported, ..], losses) = (self.notes(), self.losses());
        (reported.swap(losses, Relaxed) == losses).then_some(()).ok_or(EIO)
    }

    /// Fails for as long as no `fsync` has reported a loss.
    pub(crate) fn loss_for_close(self: &File) -> Result {
        self.inode().check_losses();
        let [_, _, reported, _] = self.notes();
        (reported.load(Relaxed) == self.losses()).then_some(()).ok_or(EIO)
    }

    /// Fails once for each loss, and for one from before this file was opened that no `fsync` has had.
    pub(crate) fn loss_for_sync(self: &File) -> Result {
        self.inode().check_losses();
        self.forget_losses();
        self.take_error()
    }
}
