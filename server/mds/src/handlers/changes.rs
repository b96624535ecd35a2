//! Applying each change exactly once, however often its request comes, and describing the result.
//!
//! A change that has failed did nothing, so it is not recorded: its repeat is its first time.

use super::gate;
use super::parts::Parts;
use super::plan::{answer, change, Apply, Planned, Planner};
use super::profile::{Named, Operation, Profile};
use super::reply::Reply;
use crate::coherence::Cleared;
use crate::delegation::{plan_sweep, Earning, Offer};
use crate::namespace::{Edit, Edited, Name};
use crate::records::{Applied, Inode};
use crate::store::require;
use arrayvec::ArrayVec;
use kinfs_proto::meta::{Fact, Grant, Notice, Outcome, Place, Request};
use kinfs_proto::{AccessDigest, ClientId, Error, Ino, List};

/// Refuses a change whose permissions were checked against inodes that have changed since.
pub fn check_unchanged(plan: &Planner<'_>, request: &Request<'_>) -> Result<(), Error> {
    let Some((checked, inodes)) = request.checked() else { return Ok(()) };
    let digest = |ino| {
        let inode = plan.parts.held(plan.from.client, ino).filter(|it| it.away.is_none());
        inode.map(|inode| inode.attrs.access_digest())
    };
    // The handler has the right error for an inode that is not held, or is another rank's.
    let present: Option<AccessDigest> = inodes.map(digest).sum();
    require(present.is_none_or(|present| present == checked), Error::Stale)
}

/// What the removal of the name at `place` can earn.
pub fn removal(plan: &Planner<'_>, place: Place<'_>) -> Earning {
    let Parts { cx, coherence, delegations, .. } = plan.parts;
    let (client, name) = (plan.from.client, cx.store.name_at(place));
    let sweep = || plan_sweep(cx, plan.reader, &coherence.holds, delegations, client, name);
    Earning::Removed {
        dir: place.dir,
        siblings: plan.parts.may_defer(plan.from).then(sweep).flatten(),
    }
}

/// Makes the plan that applies `edit` for a request, and answers that.
pub fn edit<'r>(
    profile: &'r Profile<'r>,
    edit: Edit,
    earning: Earning,
) -> Planned<impl Apply<Edit> + 'r, Edit> {
    change(edit, move |mut reply, cleared| {
        let informed = |ino| profile.named.inodes.contains(&Some(ino)).then_some(reply.from.client);
        let Edited { names, made, .. } = apply_edit(reply.parts, cleared, informed);
        let made_ino = made.map(|inode| inode.ino());
        record(&mut reply, made_ino);
        if made.is_some() {
            reply.parts.top_up(reply.from);
        }
        let outcome = describe(&mut reply, profile, &names, made.as_ref());
        if let Some(file) = made.filter(|inode| inode.writer.is_some()) {
            reply.describe_grant(&file, Grant::Write);
        }
        offer_delegation(&mut reply, earning, made_ino);
        reply.finish(outcome)
    })
}

/// Applies an edit. `informed` gives the client that needs no notice of an inode's removal.
pub fn apply_edit(
    parts: &mut Parts,
    edit: Cleared<Edit>,
    informed: impl Fn(Ino) -> Option<ClientId>,
) -> Edited {
    let Parts { cx, coherence, heat, grants, jobs, .. } = parts;
    let edited = Edit::apply(edit, cx, heat);
    if let Some(made) = &edited.made {
        grants.add_writer(&mut cx.store, made);
    }
    if let Some(mut inode) = edited.updated {
        jobs.fence_if_needed(cx, &mut inode);
    }
    if let Some(ino) = edited.orphaned {
        for hold in coherence.holds.on(ino).iter().filter(|it| Some(it.client) != informed(ino)) {
            cx.tell(hold.client, Notice::Gone { ino });
        }
    }
    edited
}

/// Journals a change's outcome along with the change.
pub fn record(reply: &mut Reply<'_>, made: Option<Ino>) {
    let (Parts { cx, orphans, .. }, applied) =
        (&mut *reply.parts, Applied { id: reply.from.id, made });
    let last = cx.sessions.record(&mut cx.store, reply.from.client, applied);
    if let Some(ino) = last.and_then(|last| last.made) {
        orphans.forget_made(cx, ino);
    }
}

/// Plans the reply to a change that has been applied before, and has `made` an inode or not.
pub fn repeat<'r>(
    plan: &mut Planner<'_>,
    request: &Request<'_>,
    profile: &'r Profile<'r>,
    made: Option<Ino>,
) -> Planned<impl Apply + 'r> {
    made.map_or(Ok(()), |ino| gate::pass(plan, ino))?;
    // A `Truncate` also comes this way at its first time, and is answered when its cut is made.
    if let Request::Truncate { ino, .. } = *request {
        let cutting = plan.held(ino)?.cut.is_some();
        plan.await_file(cutting.then_some(ino))?;
    }
    let made = made.map(|ino| plan.tree.find(ino)?.ok_or(Error::Stale)).transpose()?;
    require(subject(profile).is_none_or(|ino| plan.holds(ino)), Error::Stale)?;
    let mut names = ArrayVec::<Name, 2>::new();
    for &place in profile.named.places.iter().flatten() {
        let target = plan.searchable(place.dir).map_or(Ok(None), |_| plan.tree.target(place))?;
        names.push(Name { held: plan.cx.store.name_at(place), target });
    }
    answer(move |mut reply| {
        let outcome = describe(&mut reply, profile, &names, made.as_ref());
        reply.finish(outcome)
    })
}

/// The inode that is the outcome of a change, unless the change makes one.
pub fn subject(profile: &Profile<'_>) -> Option<Ino> {
    let has_subject = ![Operation::Remove, Operation::Rename].contains(&profile.operation);
    profile.named.inodes[0].filter(|_| has_subject)
}

/// Describes what a change names, as it is now. `names` has a name for each of the change's places.
pub fn describe(
    reply: &mut Reply<'_>,
    profile: &Profile<'_>,
    names: &[Name],
    made: Option<&Inode>,
) -> Outcome<'static> {
    let (from, Named { places, inodes }) = (reply.from, &profile.named);
    let mut described = ArrayVec::<Ino, 4>::new();
    let dirs = places.iter().flatten().map(|place| place.dir);
    for ino in dirs.chain(inodes.iter().flatten().copied()) {
        let inode = reply.parts.held(from.client, ino).filter(|_| !described.contains(&ino));
        if let Some(&inode) = inode {
            reply.describe(&inode);
            described.push(ino);
        }
    }
    if let Some(made) = made {
        reply.describe(made);
    }
    for (&place, &name) in places.iter().flatten().zip(names) {
        let dir = reply.parts.held(from.client, place.dir).filter(|dir| dir.is_dir());
        if dir.is_some_and(|dir| from.credential.may_search(&dir.attrs).is_ok()) {
            reply.describe_name(place, name);
        }
    }
    let empty = made.filter(|made| made.is_dir() && made.attrs.size == 0).map(Inode::ino);
    if let Some(dir) = empty.filter(|&dir| reply.give_listing(dir)) {
        reply.push(Fact::Empty { dir });
    }
    made.map(Inode::ino).or(subject(profile)).map_or(Outcome::Done, |ino| Outcome::Inode { ino })
}

/// Adds `Delegated` to the reply to a change that has just been applied and described.
fn offer_delegation(reply: &mut Reply<'_>, earning: Earning, made: Option<Ino>) {
    let allowed = reply.parts.may_defer(reply.from) && !reply.parts.cx.restart.in_grace();
    let (Parts { cx, coherence, grants, delegations, .. }, client) =
        (&mut *reply.parts, reply.from.client);
    let Some(term) = delegations.term(client).filter(|_| allowed) else { return };
    let inodes = Offer::new(cx, coherence, grants, delegations, client).make(earning, made);
    if !inodes.is_empty() {
        reply.push(Fact::Delegated { term, inodes: List::new(&inodes) });
    }
}
