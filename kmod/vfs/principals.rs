// SPDX-License-Identifier: GPL-2.0

//! The extended attributes through which `kinfs ids` shows and renames stored users and groups.

use crate::{vfs::acl::StoredAcl, Inode};
use kinfs_client::Priority;
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::principal::{Owners, Realm, OWNERS_XATTR};
use kinfs_proto::{decode, encode, encoded_len};
use sys::acl::AclKind;
use sys::errno::{ENODATA, EPROTO};
use sys::memory::{self, Bytes};
use sys::prelude::*;
use sys::task;

const REALMS: [Realm; 2] = [Realm::User, Realm::Group];

/// The value of the attribute `name`, if it is one of these.
pub(crate) fn get(inode: &Inode, name: &[u8]) -> Option<Result<Bytes>> {
    if name == OWNERS_XATTR.as_bytes() {
        return Some(owners(inode));
    }
    REALMS.into_iter().find_map(|realm| {
        let number = name.strip_prefix(realm.page_xattr().as_bytes())?;
        Some(page(inode, realm, core::str::from_utf8(number).ok()?.parse().ok()?))
    })
}

/// Sets the attribute `name`, if it is one of these.
pub(crate) fn set(inode: &Inode, name: &[u8], value: Option<&[u8]>) -> Option<Result> {
    let realm = REALMS.into_iter().find(|realm| name == realm.rename_xattr().as_bytes())?;
    let rename = || {
        task::is_admin().then_some(()).ok_or(EPERM)?;
        let renaming = decode(value.ok_or(EINVAL)?).map_err(|_| EINVAL)?;
        let request = Request::RenamePrincipal { realm, renaming };
        inode.client().call(request, Priority::Normal).map(drop)
    };
    Some(rename())
}

fn owners(inode: &Inode) -> Result<Bytes> {
    let access = StoredAcl::of(inode, AclKind::Access)?;
    let default = StoredAcl::of(inode, AclKind::Default)?;
    let attrs = inode.snapshot()?.attrs;
    let (access, default) = (access.lines()?, default.lines()?);
    let owners = Owners { user: attrs.uid, group: attrs.gid, access, default };
    let mut value = memory::zeroed(encoded_len(&owners))?;
    encode(&owners, &mut value).map_err(|_| EPROTO)?;
    Ok(value)
}

fn page(inode: &Inode, realm: Realm, page: u32) -> Result<Bytes> {
    let request = Request::ListPrincipals { realm, page };
    match inode.client().call(request, Priority::Normal)?.outcome() {
        Outcome::Bytes { bytes } => memory::copied(bytes),
        _ => Err(ENODATA),
    }
}
