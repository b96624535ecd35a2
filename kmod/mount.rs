// SPDX-License-Identifier: GPL-2.0

//! The state of one mount.

use crate::block::Block;
use crate::heap::{Shared, StandIns, Tree};
use crate::moves::MoveCount;
use crate::net::{Client, Link};
use crate::{clock, ids::Ids, options::Options, peers::Peers, salvage, Inode};
use core::sync::atomic::{AtomicBool, Ordering};
use kinfs_client::{ops, Map, Priority};
use kinfs_proto::{meta::Session, HashKey, Ino, Time};
use sys::prelude::*;

type Writers = Tree<Ino, ARef<Inode>>;

/// The state of a superblock.
pub(crate) struct Mount {
    pub(crate) link: Link,
    /// The client's own, which every path walk looks at.
    pub(crate) shared: Arc<Shared>,
    pub(crate) session: Session,
    pub(crate) options: Options,
    pub(crate) peers: Peers,
    pub(crate) ids: Pin<KBox<Mutex<Ids>>>,
    pub(crate) stand_ins: Arc<Mutex<StandIns>>,
    pub(crate) moves: MoveCount,
    /// The files that are being written under a grant, which keeps them in the cache.
    pub(crate) writers: Pin<KBox<Mutex<Writers>>>,
    pub(crate) salvaged: Pin<KBox<Mutex<salvage::Queue>>>,
    /// Hides the kernel addresses that name the owners of locks.
    pub(crate) owner_key: HashKey,
    /// The mount is ending, so upkeep that has begun is not worth finishing.
    pub(crate) stopping: AtomicBool,
}

impl Mount {
    #[inline]
    pub(crate) fn client(&self) -> &Client {
        &self.link.client
    }

    /// The timestamp for a change that is made now.
    #[inline]
    pub(crate) fn now(&self) -> Time {
        self.shared.clock.time(clock::now())
    }

    /// Fails every request, now and from now on.
    pub(crate) fn abort(&self) {
        self.client().close();
        self.peers.close();
    }

    /// Waits until all deferred changes are on stable storage, or lost.
    pub(crate) fn store_log(&self) -> Result {
        ops::change::store_log(self.client(), Priority::Normal).block()
    }

    /// The number of inodes, once the servers have freed those that were dropped here.
    #[inline(never)]
    pub(crate) fn count_after_freeing(&self) -> Result<u64> {
        ops::space::count_after_freeing(self.client()).block()
    }

    /// The files that are being written under a grant, in order of number.
    pub(crate) fn files_being_written(&self) -> impl Iterator<Item = ARef<Inode>> + '_ {
        let mut next = Some(Ino(0));
        core::iter::from_fn(move || {
            let mut writers = self.writers.lock();
            let inode = writers.first_from(&next?).and_then(|ino| writers.get(&ino))?.clone();
            next = inode.number().checked_add(1).map(Ino);
            Some(inode)
        })
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }
}
