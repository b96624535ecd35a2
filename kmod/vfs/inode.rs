// SPDX-License-Identifier: GPL-2.0

//! Attributes and permissions.

use crate::block::Block;
use crate::convert::{ToKernel, ToWire};
use crate::node::GrantRef;
use crate::vfs::recheck::checked;
use crate::{node::Node, stats::Count, Inode, Kinfs};
use core::sync::atomic::Ordering;
use kinfs_client::ops::{grant::Use, inode::is_fresh, write};
use kinfs_client::Need;
use kinfs_client::Priority;
use kinfs_proto::meta::{Caller, Changes, Outcome, Request};
use kinfs_proto::{limits::MAX_PATH, upcall::Realm, Flags, PrincipalId};
use sys::attr::{AttrChange, AttrRequest};
use sys::errno::{EPROTO, ESTALE};
use sys::inode::FileType;
use sys::memory::{self, Bytes};
use sys::ops::{InodeFlags, InodeOps, Stat};
use sys::permission::{MAY_EXEC, MAY_WRITE};
use sys::prelude::*;
use sys::{inode::Access, permission::Permission, task};

/// What programs are told to read and write at a time.
const IO_SIZE: u32 = 128 << 10;

/// Whom a squashed root acts as.
const NOBODY: u32 = PrincipalId::NOBODY.0 as u32;

/// What the server will let a squashed root do, so that it fails early and as it would there.
fn permit_as_nobody(access: Access, wanted: u32) -> Result {
    let shift = match (access.uid, access.gid) {
        (NOBODY, _) => 6,
        (_, NOBODY) => 3,
        _ => 0,
    };
    (u32::from(access.mode >> shift) & wanted == wanted).then_some(()).ok_or(EACCES)
}

impl Node {
    /// Makes `changes`. The caller is using the write `grant` if this host has it and a time is among them.
    pub(crate) fn change(
        self: &Inode,
        caller: Caller,
        changes: Changes,
        grant: Option<&GrantRef<'_>>,
    ) -> Result {
        write::set_attrs(self, caller, changes, grant).block()
    }

    fn set_attributes(self: &Inode, caller: Caller, change: AttrChange) -> Result {
        let principal =
            |realm, id: Option<u32>| id.map(|id| self.mount().principal(realm, id)).transpose();
        let (uid, gid) =
            (principal(Realm::User, change.uid)?, principal(Realm::Group, change.gid)?);
        let [atime, mtime] =
            [change.atime, change.mtime].map(|it| Some(it?.at(caller.now.to_kernel()).to_wire()));
        let changes = Changes { mode: change.mode, uid, gid, atime, mtime, ..Changes::default() };
        let Some(size) = change.size else {
            return self.change(caller, changes, GrantRef::join(self).block()?.as_ref());
        };
        let grant = self.write_as(caller, Use::Call)?;
        let others = Changes { mtime: None, ..changes };
        if others != Changes::default() {
            self.change(caller, others, Some(&grant))?;
        }
        // Another host may have written while this waited for the grant.
        self.check_size(size)?;
        let mtime = change.mtime.map(|mtime| mtime.at(self.now()).to_wire());
        write::truncate(&grant, size, mtime).block()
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
                mount.client().stats().count(Count::SlowWalks);
                return Err(ECHILD);
            };
            // The server forgets a removed directory when a host has been away for too long. For a
            // path that starts there, it is as empty as any removed directory.
            let searches = wanted & MAY_EXEC != 0 && inode.kind() == FileType::Directory;
            let refreshed = inode.refresh(Need::Access);
            refreshed.map_err(|error| if searches && error == ESTALE { ENOENT } else { error })?;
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
        let is_current = cached || is_fresh(inode, Need::Status);
        let size = if is_current { None } else { Some(inode.revalidate_status()?) };
        let node = inode.node();
        let mut allocated = node.file.allocated();
        // Programs take a file without blocks for one big hole, so pages that are not stored count.
        if node.file.writes().has_changes() {
            let size = inode.size().next_multiple_of(PAGE_SIZE as u64);
            allocated = allocated.max(inode.mapping().cached_bytes().min(size));
        }
        Ok(Stat { size, btime: node.btime().to_kernel(), allocated, io_size: IO_SIZE })
    }

    fn setattr(inode: &Inode, request: &AttrRequest<'_, Self>) -> Result {
        let has_capabilities = || Ok(inode.with_xattr(b"security.capability", |_| ())?.is_some());
        checked(&[inode], |caller| inode.set_attributes(caller, request.check(has_capabilities)?))
    }

    fn set_flags(inode: &Inode, flags: InodeFlags) -> Result {
        let flag = |set, flag| if set { flag } else { Flags::NONE };
        let flags =
            flag(flags.immutable, Flags::IMMUTABLE) | flag(flags.append_only, Flags::APPEND);
        checked(&[inode], |caller| {
            inode.check_owner()?;
            let same = inode.snapshot()?.attrs.flags == flags;
            (same || task::may_change_flags()).then_some(()).ok_or(EPERM)?;
            inode.change(caller, Changes { flags: Some(flags), ..Changes::default() }, None)
        })
    }

    fn accessed(inode: &Inode) {
        inode.client().update(|cache| cache.accessed(inode.ino(), inode.atime().to_wire()));
    }

    fn read_link(inode: &Inode) -> Result<Bytes> {
        let answer =
            inode.client().call(Request::ReadLink { ino: inode.ino() }, Priority::Normal)?;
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
