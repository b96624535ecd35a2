//! The specification of one file's locks. Each owner takes one lock, once.

use super::linearize::Model;
use kinfs_proto::meta::{Lock, LockClass, LockMode};
use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    owner: u64,
    client: usize,
    whole: bool,
    exclusive: bool,
    start: u64,
    end: u64,
}

impl Claim {
    pub fn new(client: usize, Lock { class, mode, owner, start, end, .. }: Lock) -> Self {
        let (whole, exclusive) = (class == LockClass::Whole, mode == LockMode::Exclusive);
        Self { owner, client, whole, exclusive, start, end }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Locks {
    held: BTreeSet<Claim>,
    /// Claims whose `Attempt` has its place in the order, and whose `Retract` has not.
    attempted: BTreeSet<Claim>,
}

#[derive(Debug)]
pub enum LockOp {
    Free(Claim),
    Blocked(Claim),
    Take(Claim),
    Unlock(Claim),
    /// A request that had to be repeated may have got its lock the first time, and lost it before
    /// its client heard of it.
    Attempt(Claim),
    /// The end of an `Attempt`.
    Retract(Claim),
    /// This client was told that its locks have been taken away.
    Lose(usize),
}

impl Locks {
    fn block(&self, new: &Claim) -> bool {
        self.held.iter().any(|old| {
            let overlap = old.whole == new.whole && old.start <= new.end && new.start <= old.end;
            overlap && (old.exclusive || new.exclusive)
        })
    }
}

impl Model for Locks {
    type Op = LockOp;

    fn explains(&self, op: &LockOp) -> Option<bool> {
        match op {
            LockOp::Free(claim) => Some(!self.block(claim)),
            LockOp::Blocked(claim) => Some(self.block(claim)),
            _ => None,
        }
    }

    fn after(&self, op: &LockOp) -> Option<Self> {
        let mut next = self.clone();
        match *op {
            LockOp::Take(claim) if !self.block(&claim) => _ = next.held.insert(claim),
            LockOp::Unlock(claim) => _ = next.held.remove(&claim),
            LockOp::Attempt(claim) => {
                next.attempted.insert(claim);
                next.held.extend(Some(claim).filter(|claim| !self.block(claim)));
            }
            LockOp::Retract(claim) if next.attempted.remove(&claim) => _ = next.held.remove(&claim),
            LockOp::Lose(client) => next.held.retain(|claim| claim.client != client),
            _ => return None,
        }
        Some(next)
    }
}
