// SPDX-License-Identifier: GPL-2.0

//! Extended attributes. An inode's attributes say whether it has any; if so, all are fetched at once.

use crate::convert::ToWire;
use crate::node::Node;
use crate::vfs::recheck::checked;
use crate::{vfs::acl, vfs::principals, Inode, Kinfs};
use core::sync::atomic::Ordering;
use kinfs_client::Need;
use kinfs_client::Priority;
use kinfs_proto::limits::MAX_XATTR_NAME;
use kinfs_proto::meta::{Caller, Changes, Fact, Outcome, Request, Xattr, XattrMode};
use kinfs_proto::{decode, encode, encoded_len, AccessDigest, List, Policy, Rank, Version};
use sys::acl::{Acl, AclKind};
use sys::errno::{ENODATA, EOPNOTSUPP, EPROTO};
use sys::inode::FileType;
use sys::memory::{self, Bytes, GFP_NOFS};
use sys::permission::{MAY_WRITE, S_ISVTX};
use sys::prelude::*;
use sys::{ops::XattrOps, task};

/// The policy that is set on an inode. Like the next, it is not listed, so that it is not copied.
const POLICY: &[u8] = b"kinfs.policy";
/// What is in force for it now.
const CACHE_MODE: &[u8] = b"kinfs.regime";
/// The metadata server that has it, as a decimal number. Setting that pins a directory.
const RANK: &[u8] = b"kinfs.rank";
/// All that `kinfs explain` shows of it, encoded.
const EXPLAIN: &[u8] = b"kinfs.explain";

/// Checks that `name` is one that is stored as it is.
fn check_name(name: &[u8]) -> Result {
    let prefixes: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
    match prefixes.into_iter().find_map(|prefix| name.strip_prefix(prefix)) {
        Some([]) => Err(EINVAL),
        Some(_) => Ok(()),
        None => Err(EOPNOTSUPP),
    }
}

impl Node {
    /// The encoded list and its version, unless it is empty.
    fn xattrs(self: &Inode) -> Result<Option<Arc<(Version, Bytes)>>> {
        self.refresh(Need::Access)?;
        let node = self.node();
        if !node.has_xattrs.load(Ordering::Relaxed) {
            return Ok(None);
        }
        if let (current, Some(list)) = &node.state.lock().xattrs {
            if list.0 == *current {
                return Ok(Some(list.clone()));
            }
        }
        let answer =
            self.client().call(Request::GetXattrs { ino: self.ino() }, Priority::Normal)?;
        let reply = answer.reply().ok_or(EPROTO)?;
        let (Outcome::Xattrs { xattrs }, Some(Fact::Inode { attrs, .. })) =
            (reply.outcome, reply.facts.iter().next())
        else {
            return Err(EPROTO);
        };
        let mut list = memory::zeroed(encoded_len(&xattrs))?;
        encode(&xattrs, &mut list).map_err(|_| EPROTO)?;
        let list = Arc::new((attrs.xattrs, list), GFP_NOFS)?;
        node.state.lock().xattrs.1 = Some(list.clone());
        Ok(Some(list))
    }

    fn with_xattrs<R>(self: &Inode, read: impl FnOnce(List<'_, Xattr<'_>>) -> R) -> Result<R> {
        match self.xattrs()? {
            Some(list) => decode(&list.1).map(read).map_err(|_| EPROTO),
            None => Ok(read(List::default())),
        }
    }

    /// What `read` makes of the stored attribute `name`, if there is one.
    pub(crate) fn with_xattr<R>(
        self: &Inode,
        name: &[u8],
        read: impl FnOnce(&[u8]) -> R,
    ) -> Result<Option<R>> {
        self.with_xattrs(|list| {
            list.iter().find(|xattr| xattr.name == name).map(|xattr| read(xattr.value))
        })
    }

    /// Gives this directory's subtree to the rank whose number is `text`.
    fn pin(self: &Inode, text: &[u8]) -> Result {
        let number = core::str::from_utf8(text).ok().and_then(|text| text.parse().ok());
        let request =
            Request::Pin { dir: self.ino(), rank: number.and_then(Rank::new).ok_or(EINVAL)? };
        self.client().call(request, Priority::Normal).map(drop)
    }

    /// Repeats those of the kernel's checks on setting the attribute `name` that go by the inode.
    /// It had the digest `seen` when the kernel made them.
    fn check_set_xattr(self: &Inode, name: &[u8], seen: AccessDigest) -> Result {
        self.check_flags()?;
        if name.starts_with(b"security.") {
            return self.check_unchanged(seen);
        } else if !name.starts_with(b"user.") {
            return Ok(());
        }
        if self.kind() == FileType::Directory && u32::from(self.access().mode) & S_ISVTX != 0 {
            self.check_owner()?;
        }
        self.permits(MAY_WRITE)
    }

    /// Sets or removes the stored attribute `name`, and with it the mode's `permissions`.
    pub(crate) fn store_xattr(
        self: &Inode,
        caller: Caller,
        name: &[u8],
        value: Option<&[u8]>,
        mode: XattrMode,
        permissions: Option<u16>,
    ) -> Result {
        let request = Request::SetXattr { caller, ino: self.ino(), name, value, mode, permissions };
        self.client().call(request, Priority::Normal)?;
        self.install().map(drop)
    }
}

impl XattrOps for Kinfs {
    fn get_xattr(inode: &Inode, name: &[u8], mut emit: impl FnMut(&[u8])) -> Result {
        if let Some(value) = principals::get(inode, name) {
            return value.map(|value| emit(&value));
        }
        let word = match name {
            RANK => {
                inode.refresh(Need::Access)?;
                let rank = inode.client().peek(|cache| cache.inodes.rank_of(inode.ino()));
                let text = CString::try_from_fmt(fmt!("{}", rank.number()))?;
                emit(text.as_bytes());
                return Ok(());
            }
            EXPLAIN => return inode.explain().map(|value| emit(&value)),
            POLICY => {
                inode.refresh(Need::Access).and_then(|()| inode.snapshot())?.attrs.policy.name()
            }
            CACHE_MODE => {
                inode.refresh(Need::Status).and_then(|()| inode.snapshot())?.cache_mode.name()
            }
            _ => {
                return check_name(name).and_then(|()| inode.with_xattr(name, emit))?.ok_or(ENODATA)
            }
        };
        emit(word.as_bytes());
        Ok(())
    }

    fn list_xattrs(inode: &Inode, emit: impl FnMut(&[u8])) -> Result {
        let visible = |name: &&[u8]| {
            let possible = (1..=MAX_XATTR_NAME).contains(&name.len()) && !name.contains(&0);
            possible && (!name.starts_with(b"trusted.") || task::is_admin())
        };
        inode.with_xattrs(|list| list.iter().map(|xattr| xattr.name).filter(visible).for_each(emit))
    }

    fn set_xattr(
        inode: &Inode,
        name: &[u8],
        value: Option<&[u8]>,
        mode: sys::ops::XattrMode,
    ) -> Result {
        let mode = mode.to_wire();
        if let Some(result) = principals::set(inode, name, value) {
            return result;
        }
        let seen = inode.node().access_digest();
        match name {
            POLICY => checked(&[inode], |caller| {
                inode.check_owner()?;
                let policy = value.map_or(Some(Policy::Adaptive), Policy::parse).ok_or(EINVAL)?;
                inode.change(caller, Changes { policy: Some(policy), ..Changes::default() }, None)
            }),
            RANK if task::is_admin() => inode.pin(value.ok_or(EINVAL)?),
            CACHE_MODE | RANK | EXPLAIN => Err(EPERM),
            _ => checked(&[inode], |caller| {
                check_name(name)?;
                inode.check_set_xattr(name, seen)?;
                inode.store_xattr(caller, name, value, mode, None)
            }),
        }
    }

    fn get_acl(inode: &Inode, kind: AclKind) -> Result<Option<Acl>> {
        acl::get(inode, kind)
    }

    fn set_acl(inode: &Inode, kind: AclKind, list: Option<&Acl>) -> Result {
        checked(&[inode], |caller| acl::set(inode, caller, kind, list))
    }
}
