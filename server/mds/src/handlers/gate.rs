//! What every request has to pass before its handler: it must be this rank's, and need nothing that
//! is delegated to another client.

use super::plan::{Obstacle, Planner, Step, Stop};
use super::profile::{Gate, Named, Profile};
use kinfs_proto::{Ino, Rank};

/// The rank that has the inode `subject` is the one to answer.
pub fn admit(plan: &mut Planner<'_>, subject: Option<Ino>, profile: &Profile<'_>) -> Step {
    let layout = &plan.parts.layout;
    let other_rank = match (profile.gate, subject) {
        // The parent of a subtree's top is at the root's rank.
        (Gate::Parent(dir), _) if layout.is_top(dir) => (!layout.is_root()).then_some(Rank::ROOT),
        (_, Some(ino)) => layout.rank_of(plan.tree, ino)?,
        (_, None) => None,
    };
    match profile.gate {
        _ if let Some(rank) = other_rank => Err(Stop::Elsewhere(rank)),
        Gate::Inode(ino) => pass_if_held(plan, Some(ino)),
        Gate::Named => pass_named(plan, &profile.named),
        Gate::Parent(dir) if plan.holds(dir) || layout.pinned(dir).is_some() => {
            pass_upwards(plan, dir, 1)
        }
        Gate::Number(ino) => {
            // The inode may so far exist only in the log of the client that has its number.
            let absent = plan.tree.find(ino)?.is_none();
            match absent.then(|| plan.parts.delegations.maker_of(ino)).flatten() {
                Some(maker) if maker != plan.from.client => {
                    Err(Stop::Blocked(Obstacle::Delegation(maker)))
                }
                _ => pass_upwards(plan, ino, 0),
            }
        }
        Gate::Open | Gate::Parent(_) => Ok(()),
    }
}

/// Lets a request see or change `ino` unless that is delegated to another client.
pub fn pass(plan: &mut Planner<'_>, ino: Ino) -> Step {
    let (client, delegations) = (plan.from.client, &plan.parts.delegations);
    let delegate = delegations.other_delegate(&plan.cx.store, client, ino);
    if delegate.is_some() || delegations.has_other_run(client, ino) {
        plan.notes.visited.push(ino);
    }
    delegate.map_or(Ok(()), |delegate| Err(Stop::Blocked(Obstacle::Delegation(delegate))))
}

/// A request that names what its client does not hold is going to fail, and disturbs nobody.
fn pass_if_held(plan: &mut Planner<'_>, ino: Option<Ino>) -> Step {
    ino.filter(|&ino| plan.holds(ino)).map_or(Ok(()), |ino| pass(plan, ino))
}

fn pass_named(plan: &mut Planner<'_>, named: &Named<'_>) -> Step {
    // Both entries are fetched side by side.
    let targets = named.places.map(|place| {
        let place = place.filter(|place| plan.searchable(place.dir).is_ok());
        place.map_or(Ok(None), |place| plan.tree.target(place))
    });
    for ((place, ino), target) in named.places.iter().zip(named.inodes).zip(targets) {
        pass_if_held(plan, place.map(|place| place.dir))?;
        pass_if_held(plan, ino)?;
        target?.map_or(Ok(()), |target| pass(plan, target.ino))?;
    }
    Ok(())
}

/// Passes the gate of `ino` and of as many `ancestors`, or of all if their modes matter.
fn pass_upwards(plan: &mut Planner<'_>, mut ino: Ino, ancestors: usize) -> Step {
    let scope = plan.from.credential.scope;
    for _ in 0..=if scope.squashed { usize::MAX } else { ancestors } {
        pass(plan, ino)?;
        match plan.tree.find(ino)? {
            Some(inode) if ino != scope.top && !inode.is_removed() => ino = inode.home.dir,
            _ => break,
        }
    }
    Ok(())
}
