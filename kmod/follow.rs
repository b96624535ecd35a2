// SPDX-License-Identifier: GPL-2.0

//! Keeping open inodes close behind the server's, for the calls that the kernel answers by itself.
//! The cache's `follow` module says how.

use crate::node::Node;
use crate::Inode;
use core::sync::atomic::Ordering;
use kinfs_proto::meta::CacheMode;
use sys::inode::FileType;

impl Node {
    /// Has the server tell of its next change, if it is open and no right covers that.
    pub(crate) fn follow_if_open(self: &Inode) {
        if !self.has_readers_or_writers() {
            return;
        }
        let readable = self.has_readers() || self.node().read_write.load(Ordering::Relaxed);
        self.client().update(|cache| {
            // Hosts that only take turns at appending to a file would each be told of every turn.
            let shared = cache
                .inodes
                .snapshot(self.ino())
                .is_some_and(|snapshot| snapshot.cache_mode == CacheMode::Shared);
            cache.follow(self.ino(), self.kind() == FileType::File && (readable || !shared));
        });
    }

    /// Copies what the cache has been told into an open inode, and goes on following it.
    pub(crate) fn catch_up(self: &Inode) {
        if self.has_readers_or_writers() {
            // If this fails, the next call that reaches the module brings the inode up to date.
            let _ = self.install();
            self.follow_if_open();
        }
    }

    fn has_readers_or_writers(self: &Inode) -> bool {
        self.has_readers() || self.has_writers()
    }
}
