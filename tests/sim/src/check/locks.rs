//! The specification of one file's locks. Each owner takes one lock, once.

use super::linearize::Model;
use kinfs_proto::meta::{Lock, LockClass, LockMode};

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
pub struct Locks(Vec<Claim>);

#[derive(Debug)]
pub enum LockOp {
    Free(Claim),
    Blocked(Claim),
    Take(Claim),
    Unlock(Claim),
    /// This client was told that its locks have been taken away.
    Lose(usize),
}

impl Locks {
    fn block(&self, new: &Claim) -> bool {
        self.0.iter().any(|old| {
            let overlap = old.whole == new.whole && old.start <= new.end && new.start <= old.end;
            overlap && (old.exclusive || new.exclusive)
        })
    }

    fn without(&self, gone: impl Fn(&Claim) -> bool) -> Self {
        Self(self.0.iter().copied().filter(|claim| !gone(claim)).collect())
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
        match op {
            LockOp::Take(claim) if !self.block(claim) => {
                let mut claims = self.0.clone();
                claims.insert(claims.partition_point(|other| other < claim), *claim);
                Some(Self(claims))
            }
            LockOp::Unlock(claim) => Some(self.without(|other| other == claim)),
            LockOp::Lose(client) => Some(self.without(|other| other.client == *client)),
            _ => None,
        }
    }
}
