// SPDX-License-Identifier: GPL-2.0

//! ACLs, which are stored as extended attributes with users and groups by name.

use crate::sys::acl::{Acl, AclEntry, AclKind};
use crate::sys::errno::{ENODATA, EPROTO};
use crate::sys::memory::{self, Bytes, GFP_NOFS};
use crate::{mount::Mount, Inode};
use kernel::prelude::*;
use kinfs_proto::meta::{AclLine, Caller, Changes, XattrMode};
use kinfs_proto::{decode, encode, encoded_len, List, Who};

pub(crate) fn xattr_name(kind: AclKind) -> &'static [u8] {
    match kind {
        AclKind::Access => b"system.posix_acl_access",
        AclKind::Default => b"system.posix_acl_default",
    }
}

/// A list as it is stored, or no list.
pub(crate) struct StoredAcl(Option<Bytes>);

impl StoredAcl {
    pub(crate) fn of(inode: &Inode, kind: AclKind) -> Result<Self> {
        inode.with_xattr(xattr_name(kind), memory::copied)?.transpose().map(Self)
    }

    /// The stored form of `acl`, which has been made from `origin`. A user or a group that is in both
    /// stays as it is stored there, since other hosts may tell a name and its number apart.
    pub(crate) fn new(mount: &Mount, acl: Option<&Acl>, origin: &Self) -> Result<Self> {
        let Some(acl) = acl else { return Ok(Self(None)) };
        let (mut lines, mut unused) = (KVVec::new(), KVVec::new());
        for line in origin.lines()?.iter() {
            if let Some(realm) = AclLine::realm_of(line.tag) {
                unused.push(Some((line, mount.local_id(realm, line.who)?.id)), GFP_NOFS)?;
            }
        }
        for AclEntry { tag, permissions, id } in acl.entries() {
            // Two lines may have one id here, so each is used once.
            let same = |(line, local): &mut (AclLine, u32)| (line.tag, *local) == (tag, id);
            let who = match unused.iter_mut().find_map(|stored| stored.take_if(same)) {
                Some((stored, _)) => stored.who,
                None => AclLine::realm_of(tag).map_or(Ok(Who::ROOT), |it| mount.who(it, id))?,
            };
            lines.push(AclLine { tag, permissions, who }, GFP_NOFS)?;
        }
        let mut bytes = memory::zeroed(encoded_len(&List::new(&lines)))?;
        encode(&List::new(&lines), &mut bytes).map_err(|_| E2BIG)?;
        Ok(Self(Some(bytes)))
    }

    pub(crate) fn as_bytes(&self) -> Option<&[u8]> {
        self.0.as_deref()
    }

    pub(crate) fn lines(&self) -> Result<List<'_, AclLine>> {
        self.as_bytes().map_or(Ok(List::default()), |bytes| decode(bytes).map_err(|_| EPROTO))
    }
}

pub(crate) fn get(inode: &Inode, kind: AclKind) -> Result<Option<Acl>> {
    let parse = |value: &[u8]| {
        let lines = decode::<List<'_, AclLine>>(value).map_err(|_| EPROTO)?;
        let mut entries = KVVec::new();
        let mut add = |AclLine { tag, permissions, who }| -> Result {
            let local = AclLine::realm_of(tag).map(|realm| inode.mount().local_id(realm, who));
            let id = local.transpose()?.map_or(0, |local| local.id);
            Ok(entries.push(AclEntry { tag, permissions, id }, GFP_NOFS)?)
        };
        match kind {
            AclKind::Access => AclLine::under_mode(lines, inode.access().mode).try_for_each(add)?,
            AclKind::Default => lines.iter().try_for_each(&mut add)?,
        }
        Acl::new(&entries)
    };
    inode.with_xattr(xattr_name(kind), parse)?.transpose()
}

/// Sets or removes a list, if the calling task may.
pub(crate) fn set(inode: &Inode, caller: Caller, kind: AclKind, acl: Option<&Acl>) -> Result {
    inode.check_flags()?;
    inode.check_owner()?;
    let (permissions, needed) = match acl {
        Some(acl) if kind == AclKind::Access => {
            acl.mode_for(inode).map(|(mode, needed)| (Some(mode), needed))?
        }
        _ => (None, true),
    };
    let new = StoredAcl::new(inode.mount(), acl.filter(|_| needed), &StoredAcl::of(inode, kind)?)?;
    match inode.store_xattr(caller, xattr_name(kind), new.as_bytes(), XattrMode::Any, permissions) {
        // Removing a list that is not there is no error.
        Err(error) if error == ENODATA => {
            inode.change(caller, Changes { mode: permissions, ..Changes::default() }, None)
        }
        result => result,
    }
}
