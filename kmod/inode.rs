// SPDX-License-Identifier: GPL-2.0

//! Attributes and permissions.

use crate::grant::{Turn, Use};
use crate::ids::NOBODY;
use crate::sys::errno::EPROTO;
use crate::sys::memory::{self, Bytes};
use crate::sys::ops::{AttrChange, InodeOps, Stat};
use crate::sys::{clock, inode::Access, permission::Permission, task};
use crate::transport::Priority;
use crate::{node::Node, stats::Count, Inode, Kinfs};
use core::sync::atomic::Ordering;
use kernel::{bindings::MAY_WRITE, page::PAGE_SIZE, prelude::*};
use kinfs_cache::Need;
use kinfs_proto::meta::{Caller, Changes, Grant, Outcome, Request};
use kinfs_proto::{limits::MAX_PATH, upcall::Realm, Flags};

/// What programs are told to read and write at a time.
const IO_SIZE: u32 = 128 << 10;

/// The calling task, now.
pub(crate) fn caller() -> Caller {
    Caller { root: task::fsuid() == 0, now: clock::time_of_day() }
}

/// What the server will let a squashed root do, so that it fails early and as it would there.
fn permit_as_nobody(access: Access, wanted: u32) -> Result {
    let shift = match (access.uid, access.gid) {
        (NOBODY, _) => 6,
        (_, NOBODY) => 3,
        _ => 0,
    };
    (u32::from(access.mode >> shift) & wanted == wanted).then_some(()).ok_or(EACCES)
}

impl Inode {
    /// Makes `changes`. Under a `turn` it must not queue behind other requests.
    pub(crate) fn change(&self, changes: Changes, turn: Option<&Turn<'_>>) -> Result {
        let priority = if turn.is_some() { Priority::Urgent } else { Priority::Normal };
        let request = Request::SetAttrs { caller: caller(), ino: self.ino(), changes };
        let pending = match self.sb().defer(&request)? {
            Some(_) => None,
            None => Some(self.mount().meta().submit(request, priority)?),
        };
        // Or else the end of the write grant would put the old time back.
        if let (Some(mtime), Some(_)) = (changes.mtime, turn) {
            self.set_mtime(mtime);
        }
        pending.map(|pending| pending.wait(None)).transpose()?;
        self.install().map(drop)
    }
}

impl InodeOps for Kinfs {
    fn refresh_access(inode: &Inode) -> Result {
        inode.refresh(Need::Access)
    }

    #[inline]
    fn permission(check: &Permission<'_, Self>) -> Result {
        let (mount, wanted) = (check.mount(), check.wanted());
        if !check.node().meets(Need::Access, mount) {
            let Some(inode) = check.held_inode() else {
                mount.stats().count(Count::SlowWalks);
                return Err(ECHILD);
            };
            inode.refresh(Need::Access)?;
            // The kernel has checked this against the old flags.
            if wanted & MAY_WRITE != 0 && inode.access().immutable {
                return Err(EPERM);
            }
        }
        if mount.session.root_squash && task::fsuid() == 0 {
            return permit_as_nobody(check.access(), wanted);
        }
        // Without an ACL, what the mode allows everybody needs no look at the caller.
        let of_everybody = wanted * 0o111;
        let open = u32::from(check.access().mode) & of_everybody == of_everybody;
        if open && Self::lacks_acl(check.node()) {
            return Ok(());
        }
        check.by_kernel()
    }

    #[inline]
    fn lacks_acl(node: &Node) -> bool {
        !node.has_xattrs.load(Ordering::Relaxed)
    }

    fn getattr(inode: &Inode, cached: bool) -> Result<Stat> {
        if !cached {
            inode.refresh(Need::Status)?;
        }
        let node = inode.node();
        let mut allocated = node.transfers.allocated.load(Ordering::Relaxed);
        // Programs take a file without blocks for one big hole, so pages that are not stored count.
        if node.dirtied.load(Ordering::Acquire) {
            let size = inode.size().next_multiple_of(PAGE_SIZE as u64);
            allocated = allocated.max(inode.mapping().cached_bytes().min(size));
        }
        Ok(Stat { btime: node.btime(), allocated, io_size: IO_SIZE })
    }

    fn setattr(inode: &Inode, change: AttrChange) -> Result {
        let who = |realm, id: Option<u32>| id.map(|id| inode.mount().who(realm, id)).transpose();
        let AttrChange { mode, atime, mtime, .. } = change;
        let (uid, gid) = (who(Realm::User, change.uid)?, who(Realm::Group, change.gid)?);
        let changes = Changes { mode, uid, gid, atime, mtime, ..Changes::default() };
        let Some(size) = change.size else {
            return inode.change(changes, Turn::join(inode)?.as_ref());
        };
        let turn = Turn::take(inode, Grant::Write, Use::Call)?;
        let others = Changes { mtime: None, ..changes };
        if others != Changes::default() {
            inode.change(others, Some(&turn))?;
        }
        inode.truncate(&turn, size, mtime)
    }

    fn set_flags(inode: &Inode, flags: Flags) -> Result {
        inode.change(Changes { flags: Some(flags), ..Changes::default() }, None)
    }

    fn accessed(inode: &Inode) {
        inode.mount().meta().update(|cache| cache.accessed(inode.ino(), inode.atime()));
    }

    fn read_link(inode: &Inode) -> Result<Bytes> {
        let answer =
            inode.mount().meta().call(Request::ReadLink { ino: inode.ino() }, Priority::Normal)?;
        match answer.outcome() {
            Outcome::Bytes { bytes }
                if (1..=MAX_PATH).contains(&bytes.len()) && !bytes.contains(&0) =>
            {
                memory::copied(bytes)
            }
            _ => Err(EPROTO),
        }
    }
}
