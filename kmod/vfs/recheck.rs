// SPDX-License-Identifier: GPL-2.0

//! Checking permissions against inodes that are current.
//!
//! The kernel checks a change against its cached inodes before it calls the module, and a call on a
//! descriptor refreshes nothing first. Another host's change may also cross this one on the way. So
//! each change refreshes its inodes, repeats the kernel's checks, and tells the server what it has
//! checked. If that has changed meanwhile, the server refuses it and it starts again.

use crate::node::GrantRef;
use crate::node::Node;
use crate::Kinfs;
use crate::{File, Inode};
use kinfs_client::ops::grant::Use;
use kinfs_client::Need;
use kinfs_proto::meta::{Caller, Grant};
use kinfs_proto::{limits::MAX_RECHECKS, AccessDigest};
use sys::permission::{MAY_EXEC, MAY_WRITE};
use sys::prelude::*;
use sys::{errno::ESTALE, syscall, task};

/// Runs `attempt`, which checks permissions and then makes a change that names exactly `inodes`,
/// until that does not fail with `ESTALE`.
#[inline]
pub(crate) fn checked<T>(
    inodes: &[&Inode],
    mut attempt: impl FnMut(Caller) -> Result<T>,
) -> Result<T> {
    let mount = inodes.first().ok_or(EINVAL)?.mount();
    for _ in 0..MAX_RECHECKS {
        inodes.iter().try_for_each(|inode| inode.refresh(Need::Access))?;
        // Before the checks, which may then see a later state but no earlier one.
        let checked = Some(inodes.iter().map(|inode| inode.node().access_digest()).sum());
        match attempt(Caller { root: task::fsuid() == 0, now: mount.now(), checked }) {
            Err(error) if error == ESTALE => {}
            result => return result,
        }
    }
    Err(ESTALE)
}

impl Node {
    /// Fails if it is immutable or append-only.
    pub(crate) fn check_flags(self: &Inode) -> Result {
        let access = self.access();
        (!access.immutable && !access.append_only).then_some(()).ok_or(EPERM)
    }

    /// Fails unless the calling task owns it, or may act as if.
    pub(crate) fn check_owner(self: &Inode) -> Result {
        self.is_callers().then_some(()).ok_or(EPERM)
    }

    /// Fails unless the calling task may add a name to this directory.
    pub(crate) fn check_add(self: &Inode) -> Result {
        self.permits(MAY_WRITE | MAY_EXEC)
    }

    /// Fails unless the calling task may take a name of `child` out of this directory.
    pub(crate) fn check_remove(self: &Inode, child: &Inode) -> Result {
        self.check_add()?;
        self.check_flags()?;
        child.check_flags()?;
        (!self.protects(child)).then_some(()).ok_or(EPERM)
    }

    /// For a check that only the kernel can make, and has made when the inode had the digest `seen`:
    /// has the system call start again if the inode has changed since.
    pub(crate) fn check_unchanged(self: &Inode, seen: AccessDigest) -> Result {
        let unchanged = self.node().access_digest() == seen;
        unchanged.then_some(()).ok_or_else(|| syscall::restart().unwrap_or(ESTALE))
    }

    /// Takes the write grant, for a change that `caller` has checked. That may wait for long, so it
    /// is `ESTALE` if the inode has changed meanwhile.
    pub(crate) fn write_as<'a>(
        self: &'a Inode,
        caller: Caller,
        purpose: Use,
    ) -> Result<GrantRef<'a>> {
        let grant = self.use_grant(Grant::Write, purpose)?;
        (caller.checked == Some(self.node().access_digest())).then_some(grant).ok_or(ESTALE)
    }
}

impl Kinfs {
    /// Takes the write grant for changing the contents, if that is `allowed`, and first takes away the privileges
    /// that a change ends. The inode is locked.
    #[inline]
    pub(crate) fn start_change<'a>(
        self: &'a File,
        purpose: Use,
        allowed: impl Fn() -> Result,
    ) -> Result<GrantRef<'a>> {
        let inode = self.inode();
        checked(&[inode], |caller| {
            (!inode.access().immutable).then_some(()).ok_or(EPERM)?;
            allowed()?;
            self.remove_privileges()?;
            inode.write_as(caller, purpose)
        })
    }
}
