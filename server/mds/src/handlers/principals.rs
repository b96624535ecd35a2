//! Requests about the table of users' and groups' names.

use super::changes::record;
use super::plan::{answer, Apply, Planned, Planner};
use crate::namespace::principals;
use crate::records::{keys::Key, Scope};
use crate::store::require;
use kinfs_proto::limits::{MAX_MERGED_PRINCIPALS, MAX_PRINCIPALS};
use kinfs_proto::meta::{Notice, Outcome};
use kinfs_proto::principal::{Realm, Renaming};
use kinfs_proto::{Error, PrincipalId};

/// Root is stored as the number zero. As a name it would be root on every other host, and nobody
/// here would notice.
const ROOT: &[u8] = b"root";

pub fn intern<'r>(
    plan: &mut Planner<'_>,
    realm: Realm,
    name: &'r [u8],
) -> Planned<impl Apply + 'r> {
    let known = principals::named(plan.cx, plan.reader, realm, name)?.first().copied();
    let known = known.or((name == ROOT).then_some(PrincipalId::ROOT));
    let count = plan.cx.store.superblock().principals;
    if known.is_none() {
        require(!plan.from.credential.read_only, Error::ReadOnly)?;
        require((count as usize) < MAX_PRINCIPALS, Error::NoSpace)?;
    }
    answer(move |reply| {
        let (store, principal) =
            (&mut reply.parts.cx.store, known.unwrap_or(PrincipalId::named(count)));
        if known.is_none() {
            store.superblock_mut().principals += 1;
            principals::set_name(store, realm, name, &[principal]);
        }
        reply.finish(Outcome::PrincipalId { principal })
    })
}

pub fn name_of(
    plan: &mut Planner<'_>,
    realm: Realm,
    principal: PrincipalId,
) -> Planned<impl Apply> {
    let name = plan.reader.bytes(&Key::principal_name(realm, principal))?.ok_or(Error::NotFound)?;
    answer(move |reply| reply.finish(Outcome::Bytes { bytes: &name }))
}

pub fn list(plan: &mut Planner<'_>, realm: Realm, page: u32) -> Planned<impl Apply> {
    let page = principals::page(plan.cx, plan.reader, realm, page)?;
    answer(move |reply| {
        reply.finish(page.as_ref().map_or(Outcome::Absent, |bytes| Outcome::Bytes { bytes }))
    })
}

pub fn rename<'r>(
    plan: &mut Planner<'_>,
    realm: Realm,
    Renaming { old, new }: Renaming<'r>,
) -> Planned<impl Apply + 'r> {
    require(!plan.from.credential.read_only, Error::ReadOnly)?;
    // The rename changes the owner of files everywhere in the tree.
    require(plan.from.credential.scope == Scope::WHOLE, Error::NotPermitted)?;
    require(old != new && old != ROOT && new != ROOT, Error::Invalid)?;
    let [had_old, had_new] =
        [old, new].map(|it| principals::named(plan.cx, plan.reader, realm, it));
    let mut merged = had_old?;
    require(!merged.is_empty(), Error::NotFound)?;
    merged.extend(had_new?);
    require(merged.len() <= MAX_MERGED_PRINCIPALS, Error::TooMany)?;
    merged.sort_unstable();
    answer(move |mut reply| {
        let cx = &mut reply.parts.cx;
        cx.store.remove(Key::principals(realm, old));
        principals::set_name(&mut cx.store, realm, new, &merged);
        for client in cx.sessions.clients().into_iter().filter(|client| !client.is_of_rank()) {
            cx.tell(client, Notice::Renamed);
        }
        record(&mut reply, None);
        reply.finish(Outcome::Done)
    })
}
