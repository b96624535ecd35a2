//! How holds, connections and sessions end. None of this reads a record, so it needs no plan.

use super::parts::Parts;
use crate::context::{Closed, Context};
use crate::session::Origin;
use kinfs_proto::meta::{Accessed, HeldName};
use kinfs_proto::{ClientId, Ino, List, Position};

pub fn note_access(parts: &mut Parts, from: &Origin, accessed: Accessed) {
    let Some(&(mut inode)) = parts.held(from.client, accessed.ino) else { return };
    let newer = inode.attrs.version == accessed.version && inode.attrs.atime != accessed.atime;
    if newer && !from.credential.read_only && from.credential.may_read(&inode.attrs).is_ok() {
        inode.attrs.atime = accessed.atime;
        parts.cx.store.save(&inode);
    }
}

pub fn give_back(
    parts: &mut Parts,
    client: ClientId,
    seen: Position,
    inodes: List<'_, Ino>,
    names: List<'_, HeldName>,
) {
    for name in names.iter() {
        parts.coherence.holds.take_name(client, name, seen);
    }
    for ino in inodes.iter() {
        let Some(hold) = parts.coherence.holds.get(client, ino) else { continue };
        let ended = hold.given <= seen;
        // The client has dropped what it has seen, even if a later message has given the inode
        // again.
        let read_grant = parts.grants.read_grant(client, ino).is_some_and(|given| given <= seen);
        if read_grant || (ended && parts.grants.has(client, ino)) {
            parts.granter().abandon(client, ino);
        }
        parts.locks.cancel_waits_seen(client, ino, seen);
        parts.coherence.holds.take_names(client, ino, seen);
        if ended {
            parts.orphans.confirm(&mut parts.cx, client, ino);
            end_hold(parts, client, ino);
        }
    }
}

pub fn end_hold(parts: &mut Parts, client: ClientId, ino: Ino) {
    let Parts { cx, coherence, peers, delegations, .. } = parts;
    coherence.modes.sharing.closed(ino, client);
    peers.leave(client, ino);
    let unheld = coherence.holds.take(&mut cx.store, client, ino);
    delegations.hold_ended(client, ino, unheld.is_some());
    if let Some(inode) = unheld {
        coherence.modes.sharing.forget(ino);
        cx.review_orphan(&inode);
    }
}

/// Ends what lasts only as long as a connection.
pub fn connection_ended(parts: &mut Parts, closed: &Closed) {
    parts.peers.set_offer(closed.conn, None);
    let Some(client) = closed.client else { return };
    // Without a grant the client has no dirty page.
    if parts.grants.of(client).next().is_none() {
        parts.promises.hold(client, 0);
    }
    parts.locks.cancel_all_waits(client);
    parts.space.release(client, u64::MAX);
}

/// Ends the session of `client` if that has been without a connection for too long.
pub fn end_if_abandoned(parts: &mut Parts, client: ClientId) {
    let session = parts.cx.sessions.get(client).filter(|session| session.conn.is_none());
    match session.map(|session| session.lingers_until() <= parts.cx.now) {
        Some(true) => end_session(parts, client),
        Some(false) => parts.cx.arm_linger(client),
        None => {}
    }
}

pub fn end_session(parts: &mut Parts, client: ClientId) {
    parts.orphans.forget_made_by(&mut parts.cx, client);
    if let Some(conn) = parts.cx.sessions.conn_of(client) {
        parts.cx.parking.abandon(conn);
    }
    // The session goes first, so that its client is sent no notice of what follows.
    parts.cx.sessions.remove(&mut parts.cx.store, client);
    parts.cx.outbox.barrier();
    for ino in Vec::from_iter(parts.grants.of(client)) {
        parts.granter().abandon(client, ino);
    }
    parts.grants.forget(client);
    parts.delegations.remove(&mut parts.cx, client);
    parts.space.release(client, u64::MAX);
    parts.promises.hold(client, 0);
    parts.coherence.forget_notices(&mut parts.cx, client);
    parts.locks.remove_client(&mut parts.cx, client);
    for ino in parts.coherence.holds.of(client) {
        end_hold(parts, client, ino);
    }
    account_for(parts, client);
}

/// Stops waiting for a client from before the restart, which is ready or has no session any more.
pub fn account_for(parts: &mut Parts, client: ClientId) {
    if parts.cx.restart.account_for(client) {
        leave_grace(&mut parts.cx);
    }
    parts.orphans.review_postponed(&mut parts.cx);
}

/// Stops waiting for the clients that have not come back, now and at later restarts.
pub fn end_grace(parts: &mut Parts) {
    if !parts.cx.restart.in_grace() {
        return;
    }
    for client in parts.cx.restart.end_grace() {
        parts.cx.sessions.mark_absent(&mut parts.cx.store, client);
    }
    let (mut granter, delegations) = parts.split();
    for client in delegations.unknown().clone() {
        let reason = "the mount had not sent its log when the grace period ended";
        delegations.revoke(&mut granter, client, reason);
    }
    leave_grace(&mut parts.cx);
}

fn leave_grace(cx: &mut Context) {
    cx.record_lease();
    cx.parking.wake_all();
}
