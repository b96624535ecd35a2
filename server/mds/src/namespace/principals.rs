//! The table of users' and groups' names. Inodes and ACLs store a name's place in it, so renaming a
//! user changes no inode. Only the root's rank has the table.

use crate::context::Context;
use crate::records::keys::Key;
use crate::store::{require, Reader, Store};
use kinfs_proto::limits::{MAX_PRINCIPAL, MAX_PRINCIPALS, PRINCIPAL_PAGE};
use kinfs_proto::principal::{Principal, Realm};
use kinfs_proto::{to_vec, Error, List, PrincipalId, Rank};

/// Refuses a principal that has not been entered in the table.
pub fn check(cx: &Context, principal: PrincipalId) -> Result<(), Error> {
    let known = (cx.config.rank == Rank::ROOT).then_some(cx.store.superblock().principals);
    require(principal < PrincipalId::named(known.unwrap_or(MAX_PRINCIPALS as u32)), Error::Invalid)
}

/// The principals that have `name`. There are several once a rename has merged two.
pub fn named(
    cx: &Context,
    reader: &Reader<'_>,
    realm: Realm,
    name: &[u8],
) -> Result<Vec<PrincipalId>, Error> {
    let valid = !name.is_empty() && !name.contains(&0);
    require(cx.config.rank == Rank::ROOT && valid, Error::Invalid)?;
    require(name.len() <= MAX_PRINCIPAL, Error::NameTooLong)?;
    let Some(bytes) = reader.bytes(&Key::principals(realm, name))? else { return Ok(Vec::new()) };
    Ok(reader.parse::<List<PrincipalId>>(&bytes)?.iter().collect())
}

/// Encodes one page of the table. Returns None beyond the last page.
pub fn page(
    cx: &Context,
    reader: &Reader<'_>,
    realm: Realm,
    page: u32,
) -> Result<Option<Vec<u8>>, Error> {
    let first = page.checked_mul(PRINCIPAL_PAGE);
    let Some(first) = first.filter(|&first| first < cx.store.superblock().principals) else {
        return Ok(None);
    };
    let ends = [first, first + PRINCIPAL_PAGE].map(PrincipalId::named);
    let mut names = Vec::new();
    reader.scan(&ends.map(|end| Key::principal_name(realm, end)), |key, name| {
        let principal = key.last_chunk().copied().map(u64::from_be_bytes).map(PrincipalId);
        names.extend(principal.map(|principal| (principal, name.to_vec())));
        Ok(true)
    })?;
    let listed = names.iter().map(|&(principal, ref name)| Principal { principal, name });
    Ok(Some(to_vec(&List::new(&Vec::from_iter(listed)))))
}

/// Gives `name` to all of `principals`, and to no other.
pub fn set_name(store: &mut Store, realm: Realm, name: &[u8], principals: &[PrincipalId]) {
    store.put(Key::principals(realm, name), &List::new(principals));
    for &principal in principals {
        store.set(Key::principal_name(realm, principal), Some(name.to_vec()));
    }
}
