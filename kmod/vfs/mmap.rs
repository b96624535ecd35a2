// SPDX-License-Identifier: GPL-2.0

//! Mapped files. A page is mapped only under a grant, and unmapped before that is given up, so
//! loads and stores are as coherent between hosts as reads and writes are.
//!
//! When the server is out of reach, it may give the grant to another host. Shared mappings are undone
//! before that. Private ones stay, so that programs which were started from the mount run on.

use super::write::{find_space, try_charge};
use crate::clock;
use crate::net::Worker;
use crate::node::Mapped;
use crate::node::Node;
use crate::{heap::Cache, File, Inode, Kinfs, SuperBlock};
use core::sync::atomic::Ordering;
use kinfs_client::ops::grant::Use;
use kinfs_proto::meta::Grant;
use sys::folio::LockedFolio;
use sys::ops::{Fault, Faulted, MapOps};
use sys::prelude::*;
use sys::{memory, memory::GFP_NOFS, task};

impl Node {
    /// Whether the pages may be mapped as they are.
    fn may_map(self: &Inode) -> bool {
        self.node().tokens.may_map(&self.mount().shared, clock::now())
    }

    /// Whether the lease is fresh enough for a shared mapping to get a page. That is asked with the
    /// folio locked, which [`Self::unmap`] waits for.
    fn is_leased_to_map(self: &Inode) -> bool {
        self.may_map() || self.client().peek(|cache| cache.inodes.may_map(self.ino(), clock::now()))
    }

    /// Makes every mapped page fault again. The grant's token must be invalid already.
    pub(crate) fn unmap(self: &Inode) {
        if self.begin_unmap() {
            memory::synchronize_rcu();
            self.finish_unmap();
        }
    }

    fn begin_unmap(self: &Inode) -> bool {
        let mapped = self.mapping().is_mapped();
        if mapped {
            self.mapping().unmap();
        }
        mapped
    }

    /// Faults that began before are mapping their pages under RCU, or with those locked. So this
    /// comes a grace period after [`Self::begin_unmap`].
    fn finish_unmap(self: &Inode) {
        let _ = self.mapping().wait_faults();
        self.mapping().unmap();
    }
}

/// Undoes shared mappings before the lease ends. The servers may be out of reach, so it has a worker
/// of its own.
pub(crate) fn unmap_lapsed(sb: &SuperBlock) {
    let mount = sb.mount();
    while let Some(first) = mount.client().next_work(Worker::Unmap, Cache::next_unmap) {
        let rest = core::iter::from_fn(|| mount.client().update(Cache::next_unmap));
        let inodes =
            Iterator::chain(core::iter::once(first), rest).filter_map(|ino| sb.cached_inode(ino.0));
        // All of them share one grace period, which takes far longer than the unmapping.
        let mut begun = KVVec::new();
        for inode in inodes.filter(|inode| inode.node().mapped() == Mapped::Shared) {
            if inode.begin_unmap() && begun.push(inode.clone(), GFP_NOFS).is_err() {
                inode.unmap();
            }
            task::relax();
        }
        if !begun.is_empty() {
            memory::synchronize_rcu();
            begun.iter().for_each(|inode: &ARef<Inode>| inode.finish_unmap());
        }
    }
}

impl MapOps for Kinfs {
    fn map(file: &File, shared: bool) {
        file.inode().map(if shared { Mapped::Shared } else { Mapped::Private });
        file.accessed();
    }

    fn fault(fault: Fault<'_, Self>) -> Result<Faulted> {
        let (inode, shared) = (fault.file.inode(), fault.is_shared());
        // A store would get a read grant only to trade it, and might lose the page in between.
        let grant = if fault.writes_file() { Grant::Write } else { Grant::Read };
        let _grant =
            inode.use_grant(grant, if shared { Use::Mapping } else { Use::PrivateMapping })?;
        Ok(fault.resolve(|| !shared || inode.is_leased_to_map()))
    }

    fn may_map(file: &File) -> bool {
        file.inode().may_map()
    }

    fn make_writable(
        file: &File,
        lock: impl Fn() -> Result<Option<LockedFolio>>,
    ) -> Result<Option<LockedFolio>> {
        let inode = file.inode();
        let grant = inode.use_grant(Grant::Write, Use::Mapping)?;
        inode.respect_memory_limit()?;
        inode.modified();
        let mut extent = 0..0;
        loop {
            let thawed = inode.mapping().keep_thawed()?;
            let usable = |folio: &LockedFolio| {
                folio.is_uptodate() && folio.position() < inode.size() && inode.is_leased_to_map()
            };
            let Some(folio) = lock()?.filter(usable) else { return Ok(None) };
            let range = folio.range();
            if folio.is_dirty() || try_charge(&grant, &range, &extent) {
                inode.node().stored_to.store(true, Ordering::SeqCst);
                folio.mark_dirty();
                return Ok(Some(folio));
            }
            drop((folio, thawed));
            extent = find_space(&grant, &range)?;
        }
    }
}
