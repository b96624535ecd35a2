//! Requests for advisory locks.

use super::plan::{answer, Apply, Planned, Planner};
use super::reply::Next;
use crate::locks::normal;
use crate::records::Locked;
use crate::store::require;
use kinfs_proto::meta::{Lock, LockClass, LockMode, Outcome};
use kinfs_proto::{Error, Ino};

fn wanted(plan: &Planner<'_>, ino: Ino, lock: Lock) -> Result<Locked, Error> {
    let (inode, lock) = (plan.held(ino)?, normal(lock));
    require(lock.start <= lock.end, Error::Invalid)?;
    if lock.mode != LockMode::Unlocked {
        plan.from.credential.may_read(&inode.attrs)?;
    }
    Ok(Locked { ino, client: plan.from.client, lock })
}

fn outcome(conflict: Option<Lock>) -> Outcome<'static> {
    conflict.map_or(Outcome::Done, |lock| Outcome::Conflict { lock })
}

pub fn test_lock(plan: &mut Planner<'_>, ino: Ino, lock: Lock) -> Planned<impl Apply> {
    let wanted = wanted(plan, ino, lock)?;
    answer(move |reply| {
        let conflict = reply.parts.locks.test(&mut reply.parts.cx, &wanted);
        reply.finish(outcome(conflict))
    })
}

pub fn set_lock(plan: &mut Planner<'_>, ino: Ino, lock: Lock, wait: bool) -> Planned<impl Apply> {
    let wanted = wanted(plan, ino, lock)?;
    // Unlike `flock`, an exclusive lock on a range takes a descriptor that is open for writing.
    let for_writing = (lock.class, lock.mode) == (LockClass::Range, LockMode::Exclusive);
    require(!(for_writing && plan.from.credential.read_only), Error::ReadOnly)?;
    answer(move |reply| {
        match reply.parts.locks.set(&mut reply.parts.cx, wanted, wait.then_some(reply.from.conn)) {
            Ok(conflict) => reply.finish(outcome(conflict)),
            Err(error) => Next::Refuse(error),
        }
    })
}
