//! Explaining an inode. That gives nothing and takes nothing away, so it does not pass the gate.

use super::parts::Parts;
use super::plan::{answer, Apply, Planned, Planner};
use crate::records::{Locked, Scope};
use crate::store::require;
use kinfs_proto::explain::{Claim, ClaimEntry, Explanation};
use kinfs_proto::limits::MAX_CLAIMS;
use kinfs_proto::meta::{Lock, Outcome, Rights};
use kinfs_proto::{to_vec, Error, Ino, List};

pub fn explain(plan: &mut Planner<'_>, ino: Ino) -> Planned<impl Apply> {
    let Parts { cx, coherence, grants, delegations, locks, .. } = plan.parts;
    let (inode, credential) = (plan.held(ino)?, plan.from.credential);
    credential.may_read(&inode.attrs)?;
    if credential.scope != Scope::WHOLE {
        // A hold outlives a move out of the subtree. Who uses the file then is not its business.
        plan.await_replicas()?;
        require(plan.tree.reaches(credential.scope, &inode)?, Error::Stale)?;
    }
    let lock = |&Locked { client, lock, .. }: &Locked, waiting| {
        let known = client == plan.from.client || credential.scope == Scope::WHOLE;
        let lock = Lock { owner: 0, pid: if known { lock.pid } else { 0 }, ..lock };
        (client, Claim::Lock { lock, waiting })
    };
    let mut claims = (grants.claims(&inode))
        .chain(delegations.delegate_of(ino).map(|delegate| (delegate, Claim::Delegation)))
        .chain(locks.table().on(ino).map(|held| lock(held, false)))
        .chain(locks.table().waits_on(ino).map(|wanted| lock(wanted, true)));
    let listed = Vec::from_iter(claims.by_ref().take(MAX_CLAIMS).map(|(client, claim)| {
        let host = cx.sessions.get(client).map_or("", |session| &session.host.name);
        ClaimEntry { client, host, claim }
    }));
    let holds = coherence.holds.on(ino).iter().filter(|hold| !hold.client.is_of_rank());
    let bytes = to_vec(&Explanation {
        kind: inode.attrs.kind,
        version: inode.attrs.version,
        generation: inode.attrs.generation,
        policy: inode.attrs.policy,
        cache_mode: coherence.modes.of(cx, &inode),
        reason: coherence.modes.reason(cx, &inode),
        holders: holds.clone().count() as u32,
        notified: holds.filter(|hold| hold.rights.contains(Rights::STATUS)).count() as u32,
        claims: List::new(&listed),
        unlisted: claims.count() as u32,
    });
    answer(move |reply| reply.finish(Outcome::Bytes { bytes: &bytes }))
}
