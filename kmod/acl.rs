// SPDX-License-Identifier: GPL-2.0

//! ACLs, which are stored as extended attributes with users and groups by name.

use crate::sys::acl::{Acl, AclEntry, AclKind};
use crate::sys::errno::{ENODATA, EPROTO};
use crate::sys::memory::{self, Bytes, GFP_NOFS};
use crate::{mount::Mount, Inode};
use kernel::bindings::{ACL_GROUP, ACL_USER};
use kernel::prelude::*;
use kinfs_proto::meta::{AclLine, Changes, XattrMode};
use kinfs_proto::{decode, encode, encoded_len, upcall::Realm, List, Who};

pub(crate) fn xattr_name(kind: AclKind) -> &'static [u8] {
    match kind {
        AclKind::Access => b"system.posix_acl_access",
        AclKind::Default => b"system.posix_acl_default",
    }
}

/// Whom a line with `tag` names, if anyone.
fn realm(tag: u16) -> Option<Realm> {
    match tag.into() {
        ACL_USER => Some(Realm::User),
        ACL_GROUP => Some(Realm::Group),
        _ => None,
    }
}

/// A list as it is stored.
pub(crate) struct EncodedAcl(Bytes);

impl EncodedAcl {
    pub(crate) fn new(mount: &Mount, acl: &Acl) -> Result<Self> {
        let mut lines = KVVec::new();
        for AclEntry { tag, permissions, id } in acl.entries() {
            let who = realm(tag).map_or(Ok(Who::ROOT), |realm| mount.who(realm, id))?;
            lines.push(AclLine { tag, permissions, who }, GFP_NOFS)?;
        }
        let mut bytes = memory::zeroed(encoded_len(&List::new(&lines)))?;
        encode(&List::new(&lines), &mut bytes).map_err(|_| E2BIG)?;
        Ok(Self(bytes))
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

pub(crate) fn get(inode: &Inode, kind: AclKind) -> Result<Option<Acl>> {
    let parse = |value: &[u8]| {
        let mut entries = KVVec::new();
        for AclLine { tag, permissions, who } in
            decode::<List<'_, AclLine>>(value).map_err(|_| EPROTO)?.iter()
        {
            let id = realm(tag).map_or(Ok(0), |realm| inode.mount().local_id(realm, who))?;
            entries.push(AclEntry { tag, permissions, id }, GFP_NOFS)?;
        }
        Acl::new(&entries)
    };
    inode.with_xattr(xattr_name(kind), parse)?.transpose()
}

pub(crate) fn set(inode: &Inode, kind: AclKind, acl: Option<&Acl>) -> Result {
    let (permissions, needed) = match acl {
        Some(acl) if kind == AclKind::Access => {
            acl.mode_for(inode).map(|(mode, needed)| (Some(mode), needed))?
        }
        _ => (None, true),
    };
    let encoded =
        acl.filter(|_| needed).map(|acl| EncodedAcl::new(inode.mount(), acl)).transpose()?;
    let value = encoded.as_ref().map(EncodedAcl::as_bytes);
    match inode.store_xattr(xattr_name(kind), value, XattrMode::Any, permissions) {
        // Removing a list that is not there is no error.
        Err(error) if error == ENODATA => {
            inode.change(Changes { mode: permissions, ..Changes::default() }, None)
        }
        result => result,
    }
}
