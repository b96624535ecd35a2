//! What a client says that it still uses, between its `Attach` and its `Ready`.

use super::parts::Parts;
use super::plan::Planner;
use super::sessions::{account_for, end_hold};
use crate::coherence::has_room_to_keep;
use crate::records::{Inode, Log, SessionState};
use crate::session::{Origin, Phase, Unkept};
use kinfs_proto::meta::{Grant, Kept, Notice, Rights};
use kinfs_proto::{List, Position, Rank};

/// What has become of an inode that a client has listed.
pub struct Found {
    kept: Kept,
    /// The rank that the client is to be sent to. No grant goes along.
    moved_to: Option<Rank>,
    /// The inode, if it is here and the client may have it. One that is damaged is as good as gone.
    inode: Option<Inode>,
}

/// Plans a `Keep`.
pub fn plan_keep(plan: &Planner<'_>, inodes: List<'_, Kept>) -> Vec<Found> {
    let find = |kept: Kept| {
        let moved_to = plan.parts.layout.rank_of(plan.tree, kept.ino).unwrap_or_default();
        let inode = plan.keepable(plan.from.credential.scope, kept.ino).unwrap_or_default();
        Found { kept, moved_to, inode }
    };
    inodes.iter().map(find).collect()
}

/// Plans a `Trace`, which lists inodes that their client believes to be elsewhere.
pub fn plan_trace(plan: &Planner<'_>, inodes: List<'_, Kept>) -> Vec<Found> {
    let here = plan_keep(plan, inodes).into_iter().filter(|found| found.inode.is_some());
    here.map(|found| Found { moved_to: Some(plan.cx.config.rank), ..found }).collect()
}

pub fn apply(parts: &mut Parts, from: &Origin, Found { mut kept, moved_to, inode }: Found) {
    let (client, ino) = (from.client, kept.ino);
    if let Some(rank) = moved_to {
        // The client hears of the grant while it believes the inode to be at this rank.
        if inode.is_some() {
            parts.cx.tell(client, Notice::Moved { ino, rank });
        }
        if kept.grant.take().is_some() {
            parts.cx.tell(client, Notice::Revoked { ino });
        }
        if inode.is_none() {
            parts.cx.tell(client, Notice::Moved { ino, rank });
            return;
        }
    }
    let Parts { cx, coherence, grants, orphans, .. } = parts;
    // If the list has the inode twice, it may have changed since the plan.
    let inode = inode.map(|planned| cx.store.inode(ino).copied().unwrap_or(planned));
    let inode = inode.filter(|_| has_room_to_keep(cx, &coherence.holds, client, ino));
    let mut granted = false;
    if let Some(inode) = &inode {
        coherence.holds.give(&mut cx.store, client, inode, Rights::NONE, Position(0));
        orphans.confirm(cx, client, ino);
        let allowed = grants.has(client, ino) || from.credential.may_read(&inode.attrs).is_ok();
        // The grants of a session that has ended went with it, and so may their tickets have.
        let resumed = cx.sessions.get(client).is_some_and(|it| it.state == SessionState::Good);
        granted = allowed && resumed && grants.keep(client, kept, inode);
        if let Some(unkept) = cx.sessions.unkept(client) {
            unkept.holds.remove(&ino);
            if granted {
                unkept.grants.remove(&ino);
            }
        }
    }
    match kept.grant.filter(|_| !granted) {
        // The client may have written, so this grant cannot be dropped as never used.
        Some(Grant::Write) if grants.has(client, ino) => parts.granter().revoke(client, ino),
        Some(_) => _ = cx.tell(client, Notice::Revoked { ino }),
        None => {}
    }
    if kept.locks && !parts.locks.table().holders(ino).contains(&client) {
        parts.cx.tell(client, Notice::LocksLost { ino });
    }
    // The client may have missed the notice, and would then keep a removed file's space for good.
    if inode.is_none_or(|inode| inode.is_removed() && !inode.linkable) {
        parts.cx.tell(client, Notice::Gone { ino });
    }
}

/// Ends all that the client has not kept.
pub fn ready(parts: &mut Parts, from: &Origin) {
    let (cx, client) = (&mut parts.cx, from.client);
    cx.sessions.set_phase(from.conn, Phase::Ready);
    if cx.sessions.get(client).is_some_and(|it| it.state != SessionState::Good) {
        // The client takes its next renewal to mean that a restart would resume the session.
        cx.outbox.barrier();
    }
    let Some(Unkept { holds, grants }) = cx.sessions.ready(&mut cx.store, client, cx.now) else {
        return;
    };
    let Log { applied, delegation_revoked, .. } = parts.delegations.log(client);
    parts.orphans.expect_repeats(cx, client);
    for ino in grants {
        match (parts.grants.has(client, ino), delegation_revoked) {
            (false, _) => {}
            (true, false) => parts.granter().drop_unused(client, ino),
            // The `Release` may have been dropped with the log, and so the client may have written.
            (true, true) => parts.granter().abandon(client, ino),
        }
    }
    parts.delegations.end(&mut parts.cx, client);
    // What was reserved for earlier connections was good for their changes only.
    let reset = |log: &mut Log| *log = Log { applied, ..Log::default() };
    parts.delegations.update_log(&mut parts.cx.store, client, reset);
    for ino in holds {
        end_hold(parts, client, ino);
    }
    parts.grants.renew_recalls(&mut parts.cx, client);
    account_for(parts, client);
}
