//! Answering a mount's first request on a connection: what it may see, and where its root is.

use super::gate;
use super::parts::Parts;
use super::plan::{answer, Apply, Obstacle, Planned, Planner, Step, Stop};
use super::sessions::{end_hold, end_session};
use crate::context::Context;
use crate::interface::Host;
use crate::namespace::path_components;
use crate::records::{Inode, Log, Scope, SessionState};
use crate::session::{Credential, Origin, Unkept};
use crate::store::require;
use kinfs_proto::limits::{MAX_CLIENTS, MAX_PATH};
use kinfs_proto::meta::{Anchor, Outcome, Place, Rights, Session};
use kinfs_proto::{ClientId, Error, Ino};

pub fn attach(plan: &mut Planner<'_>, path: &[u8], anchor: Option<Anchor>) -> Planned<impl Apply> {
    let (cx, layout, client) = (plan.cx, &plan.parts.layout, plan.from.client);
    require(layout.is_root() || !layout.is_alone(), Error::NoRank)?;
    let incarnation = cx.store.superblock().incarnation;
    require(anchor.is_none_or(|anchor| anchor.incarnation == incarnation), Error::Restored)?;
    let host = cx.sessions.conn(plan.from.conn).ok_or(Error::Invalid)?.host.clone();
    let displaced = find_place(cx, client, &host)?;
    // A mount that comes back must not wait at the gate: the others may be waiting for its log.
    let gated = anchor.is_none();
    if gated || host.root_squash || !host.subtree.is_empty() {
        plan.await_replicas()?;
    }
    let whole = Credential::new(Scope::WHOLE, true);
    let top = match descend(plan, whole, Ino::ROOT, &host.subtree, gated) {
        Err(Stop::Elsewhere(_)) if !gated => Scope::NOWHERE,
        top => top?.ino(),
    };
    let credential = Credential::new(Scope { top, squashed: host.root_squash }, host.read_only);
    let (root, inode) = match anchor {
        Some(Anchor { root, .. }) => {
            (root, plan.keepable(credential.scope, root)?.filter(Inode::is_dir))
        }
        None => match descend(plan, credential, top, path, true)? {
            Inode { away: Some(rank), .. } => return Err(Stop::Elsewhere(rank)),
            dir => (dir.ino(), Some(dir)),
        },
    };
    // Another rank may have the root, and may have made it.
    require(inode.is_some() || !layout.is_alone(), Error::Stale)?;
    let state = if gated { SessionState::Good } else { SessionState::Returning };
    let Log { applied, delegation_revoked, .. } = plan.parts.delegations.log(client);
    let session = Session {
        root,
        lease_ms: cx.lease_ms(),
        key: cx.store.superblock().key,
        incarnation,
        resumed: cx.sessions.get(client).is_some_and(|known| known.state == SessionState::Good),
        applied,
        delegation_revoked,
        read_only: host.read_only,
        root_squash: host.root_squash,
        peer_epoch: plan.parts.peers.epoch(),
        ranks: layout.ranks_in_use(),
        transfers: cx.store.superblock().transfers,
    };
    answer(move |mut reply| {
        if let Some(dead) = displaced {
            end_session(reply.parts, dead);
        }
        reply.parts.cx.close_conn_of(client, "the mount has attached on another connection");
        reply.parts.cx.note_boot(client, &host);
        start_session(reply.parts, &Origin { credential, ..*reply.from }, root, state);
        if let Some((inode, unkept)) = inode.zip(reply.parts.cx.sessions.unkept(client)) {
            unkept.holds.remove(&root);
            reply.describe_with(&inode, |_| Rights::NONE);
        }
        reply.finish(Outcome::Attached { session })
    })
}

/// Checks that `host` may attach as `client`. Returns the session that has to end to make room.
fn find_place(cx: &Context, client: ClientId, host: &Host) -> Step<Option<ClientId>> {
    if let Some(known) = cx.sessions.get(client) {
        require(known.host.name == host.name, Error::Denied)?;
        // What was given under other rights is not passed on. Nor can a lesser credential speak for
        // the mount, which may still be trusting its cache.
        let other_rights = known.host.id != host.id;
        require(!other_rights || cx.lease_end(client).is_none(), Error::Denied)?;
        let ends = other_rights || known.state == SessionState::Evicted;
        return if ends { Err(Stop::Blocked(Obstacle::OwnSession)) } else { Ok(None) };
    }
    let (all, most) = (cx.sessions.iter().len(), cx.config.max_host_mounts);
    let own = || cx.sessions.iter().filter(|(_, session)| session.host.name == host.name);
    if all < MAX_CLIENTS && (all < most || own().count() < most) {
        return Ok(None);
    }
    // A host that keeps crashing is not locked out by the sessions that it has left behind.
    let dead = own().filter(|&(id, session)| session.conn.is_none() && cx.lease_end(id).is_none());
    let oldest = dead.min_by_key(|&(id, session)| (session.disconnected_at, id));
    Ok(Some(oldest.map(|(id, _)| id).ok_or(Error::TooMany)?))
}

/// The directory at `path` below `dir`, which may be a replica. It stops at the rank that knows the
/// rest of the way, if that is another.
fn descend(
    plan: &mut Planner<'_>,
    credential: Credential,
    dir: Ino,
    path: &[u8],
    gated: bool,
) -> Step<Inode> {
    require(path.len() <= MAX_PATH, Error::NameTooLong)?;
    let mut dir = plan.tree.load(dir)?;
    for name in path_components(path) {
        if gated {
            gate::pass(plan, dir.ino())?;
        }
        credential.may_search(&dir.attrs)?;
        let next = plan.tree.occupant(Place { dir: dir.ino(), name: name? })?;
        dir = next.ok_or(dir.away.map_or(Stop::Failed(Error::NotFound), Stop::Elsewhere))?;
        require(dir.is_dir(), Error::NotDirectory)?;
        if let Some(rank) = plan.parts.layout.pinned(dir.ino()) {
            return Err(Stop::Elsewhere(rank));
        }
    }
    Ok(dir)
}

/// Binds a session to the connection of `from`. The client has dropped all its rights, and so do
/// we.
fn start_session(parts: &mut Parts, from: &Origin, root: Ino, state: SessionState) {
    let Origin { conn, client, credential, .. } = *from;
    parts.coherence.forget_notices(&mut parts.cx, client);
    let same_scope = parts.cx.has_scope(client, credential.scope);
    for ino in parts.coherence.holds.of(client) {
        match same_scope {
            true => parts.coherence.holds.reset(client, ino),
            false => end_hold(parts, client, ino),
        }
    }
    let Parts { cx, coherence, grants, orphans, delegations, .. } = parts;
    orphans.note_scope(credential.scope);
    delegations.attach(client);
    cx.sessions.attach(&mut cx.store, conn, credential, root, state, cx.now);
    cx.sessions.renew_lease(conn, cx.now + cx.config.lease);
    if let Some(unkept) = cx.sessions.unkept(client) {
        *unkept = Unkept { holds: coherence.holds.of(client), grants: grants.of(client).collect() };
    }
}
