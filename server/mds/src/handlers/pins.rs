//! Requests about subtrees: to move one, and to describe the way to those of a rank.

use super::gate;
use super::parts::Parts;
use super::plan::{answer, park_unless, Apply, Planned, Planner};
use super::reply::{Next, Reply};
use crate::data::Granter;
use crate::ranks::{Ancestry, Export};
use crate::records::Scope;
use crate::store::require;
use kinfs_proto::meta::{Outcome, Rights};
use kinfs_proto::{ClientId, Error, Ino, Rank};
use std::collections::BTreeSet;

pub fn pin(plan: &mut Planner<'_>, top: Ino, rank: Rank) -> Planned<impl Apply> {
    let Parts { cx, layout, exporter, delegations, .. } = plan.parts;
    require(!plan.from.credential.read_only, Error::ReadOnly)?;
    require(plan.from.credential.scope == Scope::WHOLE, Error::NotPermitted)?;
    let dir = plan.held(top)?;
    require(dir.is_dir(), Error::NotDirectory)?;
    require(!dir.is_removed(), Error::NotFound)?;
    let (stays, failure, mut busy) = (rank == cx.config.rank, exporter.failure(top), None);
    if !stays && failure.is_none() {
        require(exporter.is_served(rank), Error::NoRank)?;
        layout.check_pin(plan.tree, top)?;
        park_unless(!cx.restart.in_grace())?;
        // Files may have been moved into the subtree since the last look.
        if exporter.needs_look(plan.from.seq) && delegations.delegates().is_empty() {
            busy = Some(busy_files(plan)?);
        }
    }
    // A subtree that goes from one rank to another is passed on by the root's rank.
    let export = Export { top, to: if layout.is_root() { rank } else { Rank::ROOT } };
    answer(move |reply| match failure {
        _ if stays => reply.finish(Outcome::Done),
        Some(error) => {
            reply.parts.exporter.clear_failure();
            Next::Refuse(error)
        }
        None => drain(reply, export, busy),
    })
}

/// The files in the subtree that is being drained which have a grant or a job.
fn busy_files(plan: &Planner<'_>) -> Result<Vec<Ino>, Error> {
    let Parts { cx, grants, jobs, exporter, .. } = plan.parts;
    let leaving = |ino| {
        let Some(file) = plan.tree.find(ino)? else { return Ok(None) };
        Ok(exporter.is_leaving(plan.tree, &file)?.then_some(ino))
    };
    // All that is missed is fetched side by side.
    let all = Vec::from_iter(
        BTreeSet::from_iter(grants.all().chain(jobs.files(cx))).into_iter().map(leaving),
    );
    all.into_iter().filter_map(Result::transpose).collect()
}

/// Takes the next step towards a subtree with nothing `busy`, if the plan has looked for that.
fn drain(reply: Reply<'_>, export: Export, busy: Option<Vec<Ino>>) -> Next {
    let Parts { cx, coherence, grants, jobs, delegations, exporter, .. } = reply.parts;
    if !exporter.start_drain(reply.from.seq, export.top) {
        return Next::Park;
    }
    let granter = &mut Granter { cx, coherence, grants, jobs };
    let delegates = delegations.delegates();
    delegates.iter().for_each(|&delegate| delegations.recall(granter.cx, delegate));
    reply.wait.delegate = delegates.into_iter().find(|&it| !delegations.await_return(granter, it));
    if reply.wait.delegate.is_some() {
        return Next::Park;
    }
    if busy.as_ref().is_some_and(Vec::is_empty) {
        exporter.set_ready(export);
        return Next::Park;
    }
    reply.wait.file = exporter.recall(granter, busy.unwrap_or_default());
    reply.wait.file.map_or(Next::Again, |_| Next::Park)
}

/// Describes the way to the subtrees of `rank`, whose server then hears of any change to it.
pub fn above(plan: &mut Planner<'_>, rank: Rank) -> Planned<impl Apply> {
    let (Parts { cx, coherence, layout, .. }, client) = (plan.parts, plan.from.client);
    let server = client == ClientId::of_rank(rank) && plan.from.credential.scope == Scope::WHOLE;
    require(layout.is_root() && server, Error::Denied)?;
    let Ancestry { ancestors, description } =
        Ancestry::read(plan.tree, layout.tops_of(rank).collect())?;
    ancestors.iter().try_for_each(|dir| gate::pass(plan, dir.ino()))?;
    let names =
        Vec::from_iter(ancestors.iter().filter(|it| it.ino() != Ino::ROOT).map(|it| it.home));
    let mut dirs = ancestors.iter().map(|dir| dir.ino());
    let new_mode = dirs.find(|&dir| coherence.unsettled_rights(cx, dir).contains(Rights::ACCESS));
    let new_name = names.iter().find(|&&name| coherence.is_unsettled(cx, name));
    plan.notes.wait.behind = new_mode.or(new_name.map(|name| name.dir));
    plan.await_file(plan.notes.wait.behind)?;
    answer(move |reply| {
        let position = reply.position();
        let Parts { cx, coherence, .. } = &mut *reply.parts;
        for dir in &ancestors {
            coherence.holds.give(&mut cx.store, client, dir, Rights::ACCESS, position);
        }
        for name in names {
            coherence.holds.give_name(client, name, position);
        }
        reply.finish(Outcome::Bytes { bytes: &description })
    })
}
