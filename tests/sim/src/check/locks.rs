//! The specification of one file's locks. Each owner takes one lock, once.

use super::linearize::Model;
use kinfs_proto::meta::{Lock, LockClass, LockMode};
use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct OwnedLock {
    owner: u64,
    client: usize,
    whole: bool,
    exclusive: bool,
    start: u64,
    end: u64,
}

impl OwnedLock {
    pub fn new(client: usize, Lock { class, mode, owner, start, end, .. }: Lock) -> Self {
        let (whole, exclusive) = (class == LockClass::Whole, mode == LockMode::Exclusive);
        Self { owner, client, whole, exclusive, start, end }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Locks {
    held: BTreeSet<OwnedLock>,
    /// The locks whose `Attempt` has its place in the order, and whose `Retract` has not.
    attempted: BTreeSet<OwnedLock>,
}

#[derive(Debug)]
pub enum LockOp {
    Free(OwnedLock),
    Blocked(OwnedLock),
    Take(OwnedLock),
    Unlock(OwnedLock),
    /// A request that had to be repeated may have got its lock the first time, and lost it before
    /// its client heard of it.
    Attempt(OwnedLock),
    /// The end of an `Attempt`.
    Retract(OwnedLock),
    /// This client was told that its locks have been taken away.
    Lose(usize),
}

impl Locks {
    fn block(&self, new: &OwnedLock) -> bool {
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
            LockOp::Free(owned) => Some(!self.block(owned)),
            LockOp::Blocked(owned) => Some(self.block(owned)),
            _ => None,
        }
    }

    fn after(&self, op: &LockOp) -> Option<Self> {
        let mut next = self.clone();
        match *op {
            LockOp::Take(owned) if !self.block(&owned) => _ = next.held.insert(owned),
            LockOp::Unlock(owned) => _ = next.held.remove(&owned),
            LockOp::Attempt(owned) => {
                next.attempted.insert(owned);
                next.held.extend(Some(owned).filter(|owned| !self.block(owned)));
            }
            LockOp::Retract(owned) if next.attempted.remove(&owned) => _ = next.held.remove(&owned),
            LockOp::Lose(client) => next.held.retain(|owned| owned.client != client),
            _ => return None,
        }
        Some(next)
    }
}
