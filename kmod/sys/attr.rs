// SPDX-License-Identifier: GPL-2.0

//! A `chmod`, `chown`, `utimes` or `truncate`, and the kernel's checks of it.

use super::{clock, dentry::Dentry, inode::Inode, permission::idmap, FileSystem};
use crate::clock::Timestamp;
use kernel::bindings::{self, ATTR_FORCE, ATTR_KILL_PRIV, ATTR_KILL_SGID, ATTR_KILL_SUID};
use kernel::bindings::{ATTR_MODE, ATTR_SIZE};
use kernel::{error::to_result, prelude::*};

/// A timestamp that is to be set.
#[derive(Clone, Copy)]
pub enum NewTime {
    /// The time of the change itself.
    Now,
    Chosen(Timestamp),
}

impl NewTime {
    pub fn at(self, now: Timestamp) -> Timestamp {
        match self {
            Self::Now => now,
            Self::Chosen(time) => time,
        }
    }
}

/// The attributes that are to be set. The calling task is allowed to set them.
#[derive(Clone, Copy)]
pub struct AttrChange {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<NewTime>,
    pub mtime: Option<NewTime>,
}

/// What a program has asked to set. The kernel has checked it, and has decided which privileges go
/// with it, by an inode that may have been out of date.
///
/// # Invariants
///
/// `inode` is that of `dentry`, and is locked. `asked` is what the kernel has passed for it.
pub struct AttrRequest<'a, F> {
    dentry: &'a Dentry<F>,
    inode: &'a Inode<F>,
    asked: &'a bindings::iattr,
}

impl<'a, F: FileSystem> AttrRequest<'a, F> {
    /// # Safety
    ///
    /// The arguments must meet the invariant.
    pub(super) unsafe fn new(
        dentry: &'a Dentry<F>,
        inode: &'a Inode<F>,
        asked: &'a bindings::iattr,
    ) -> Self {
        Self { dentry, inode, asked }
    }

    /// Decides anew, by the inode as it is, and removes the file's capabilities if they go with the
    /// change. `has_capabilities` says whether it has any.
    pub fn check(&self, has_capabilities: impl FnOnce() -> Result<bool>) -> Result<AttrChange> {
        let (mut attr, access) = (*self.asked, self.inode.access());
        let kills_ids =
            |attr: &bindings::iattr| attr.ia_valid & (ATTR_KILL_SUID | ATTR_KILL_SGID) != 0;
        // A mode that comes with these is the kernel's own: the old one less those bits.
        if kills_ids(&attr) {
            attr.ia_valid &= !ATTR_MODE;
        }
        if attr.ia_valid & ATTR_SIZE != 0 && (access.immutable || access.append_only) {
            return Err(EPERM);
        }
        // SAFETY: By the invariant.
        to_result(unsafe { bindings::may_setattr(idmap(), self.inode.raw(), attr.ia_valid) })?;
        let lost = self.lost_privileges(attr.ia_valid);
        if lost.is_some() || attr.ia_valid & ATTR_KILL_PRIV != 0 {
            let capabilities = if has_capabilities()? { ATTR_KILL_PRIV } else { 0 };
            attr.ia_valid = (attr.ia_valid & !ATTR_KILL_PRIV) | lost.unwrap_or(0) | capabilities;
        }
        let bit = |flag, bit: u32| if attr.ia_valid & flag != 0 { bit as u16 } else { 0 };
        let killed =
            bit(ATTR_KILL_SUID, bindings::S_ISUID) | bit(ATTR_KILL_SGID, bindings::S_ISGID);
        if access.mode & killed != 0 {
            (attr.ia_valid, attr.ia_mode) = (attr.ia_valid | ATTR_MODE, access.mode & !killed);
        }
        // SAFETY: By the invariant. The description is our own copy.
        to_result(unsafe { bindings::setattr_prepare(idmap(), self.dentry.raw(), &mut attr) })?;
        Ok(Self::describe(&attr))
    }

    /// The flags that say what a change of contents or of owner takes away, or `None` for other
    /// changes.
    fn lost_privileges(&self, valid: u32) -> Option<u32> {
        let (idmap, inode) = (idmap(), self.inode.raw());
        if valid & ATTR_MODE != 0 {
            None
        } else if valid & (ATTR_SIZE | ATTR_FORCE) != 0 {
            // SAFETY: By the invariant.
            let lost = unsafe { bindings::setattr_should_drop_suidgid(idmap, inode) } as u32;
            // Whoever may write the file takes them away, without owning it.
            Some(if lost == 0 { 0 } else { lost | ATTR_FORCE })
        } else {
            // SAFETY: By the invariant.
            let setgid = || unsafe { bindings::setattr_should_drop_sgid(idmap, inode) } as u32;
            (valid & ATTR_KILL_SUID != 0).then(setgid)
        }
    }

    fn describe(attr: &bindings::iattr) -> AttrChange {
        let has = |bit| attr.ia_valid & bit != 0;
        let time = |chosen, time| match has(chosen) {
            true => NewTime::Chosen(clock::from_timespec(time)),
            false => NewTime::Now,
        };
        // SAFETY: Each union is one number.
        let (uid, gid) =
            unsafe { (attr.__bindgen_anon_1.ia_uid.val, attr.__bindgen_anon_2.ia_gid.val) };
        AttrChange {
            mode: has(ATTR_MODE).then_some(attr.ia_mode & 0o7777),
            uid: has(bindings::ATTR_UID).then_some(uid),
            gid: has(bindings::ATTR_GID).then_some(gid),
            size: has(ATTR_SIZE).then_some(attr.ia_size as u64),
            atime: has(bindings::ATTR_ATIME).then(|| time(bindings::ATTR_ATIME_SET, attr.ia_atime)),
            mtime: has(bindings::ATTR_MTIME).then(|| time(bindings::ATTR_MTIME_SET, attr.ia_mtime)),
        }
    }
}
