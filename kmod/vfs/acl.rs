// SPDX-License-Identifier: GPL-2.0

//! ACLs, which are stored as extended attributes with users and groups by name.
//!
//! Two stored lines may have one id on this host: a name and its number, or two names that a rename
//! has merged. They appear as one entry, which allows only what both do, and they change together.

use crate::{mount::Mount, Inode};
use kinfs_proto::meta::{AclLine, Caller, Changes, XattrMode};
use kinfs_proto::{decode, encode, encoded_len, List, PrincipalId};
use sys::acl::{Acl, AclEntry, AclKind};
use sys::errno::{ENODATA, EPROTO};
use sys::memory::{self, Bytes, GFP_NOFS};
use sys::prelude::*;

pub(crate) fn xattr_name(kind: AclKind) -> &'static [u8] {
    match kind {
        AclKind::Access => b"system.posix_acl_access",
        AclKind::Default => b"system.posix_acl_default",
    }
}

/// A stored line, with the id that it has on this host.
struct LocalLine {
    principal: PrincipalId,
    entry: AclEntry,
}

/// The `lines` in the order of their tags, and of their ids on this host.
fn localize(mount: &Mount, lines: impl Iterator<Item = AclLine>) -> Result<KVVec<LocalLine>> {
    let mut local = KVVec::new();
    for AclLine { tag, permissions, principal } in lines {
        let id =
            AclLine::realm_of(tag).map(|realm| mount.local_id(realm, principal)).transpose()?;
        let entry = AclEntry { tag, permissions, id: id.map_or(0, |local| local.id) };
        local.push(LocalLine { principal, entry }, GFP_NOFS)?;
    }
    local.sort_unstable_by_key(|line| (line.entry.tag, line.entry.id, line.principal));
    Ok(local)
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
        let (mut lines, origin) = (KVVec::new(), localize(mount, origin.lines()?.iter())?);
        for AclEntry { tag, permissions, id } in acl.entries() {
            let stored = || origin.iter().filter(|it| it.entry.tag == tag && it.entry.id == id);
            let shown = stored().map(|it| it.entry.permissions).reduce(|all, one| all & one);
            if shown.is_none() {
                let principal = AclLine::realm_of(tag)
                    .map_or(Ok(PrincipalId::ROOT), |it| mount.principal(it, id))?;
                lines.push(AclLine { tag, permissions, principal }, GFP_NOFS)?;
            }
            for &LocalLine { principal, entry } in stored() {
                let kept = Some(entry.permissions).filter(|_| shown == Some(permissions));
                lines.push(
                    AclLine { tag, permissions: kept.unwrap_or(permissions), principal },
                    GFP_NOFS,
                )?;
            }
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
        let local = match kind {
            AclKind::Access => {
                localize(inode.mount(), AclLine::under_mode(lines, inode.access().mode))
            }
            AclKind::Default => localize(inode.mount(), lines.iter()),
        };
        let mut entries = KVVec::<AclEntry>::new();
        for &LocalLine { entry, .. } in local?.iter() {
            match entries.last_mut().filter(|last| (last.tag, last.id) == (entry.tag, entry.id)) {
                Some(same) => same.permissions &= entry.permissions,
                None => entries.push(entry, GFP_NOFS)?,
            }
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
