//! What the clients saw, and whether one file system could have shown it to them.
//!
//! A history is linearizable if that of each object is, so they are checked one by one. A path walk
//! is one operation for each component, and a listing one for each name, as in POSIX.

mod access;
mod contents;
mod linearize;
mod locks;
mod names;

pub use access::AccessOp;
pub use contents::{ContentOp, Offsets};
pub use linearize::Span;
pub use locks::{Claim, LockOp};
pub use names::{NameOp, Path};

use crate::iod::Iod;
use kinfs_proto::{Generation, Ino};
use linearize::{linearize, Model};
use std::collections::{BTreeMap, BTreeSet};

/// A client's report that changes which it made under one write grant may be lost.
#[derive(Debug)]
pub struct Loss {
    pub ino: Ino,
    pub generation: Generation,
    pub unsynced: Offsets,
}

type PerInode<Op> = BTreeMap<Ino, Vec<Span<Op>>>;

#[derive(Default)]
pub struct History {
    pub names: Vec<Span<NameOp>>,
    pub access: PerInode<AccessOp>,
    pub contents: PerInode<ContentOp>,
    pub locks: PerInode<LockOp>,
    pub losses: Vec<Span<Loss>>,
    /// The inodes that had names when all changes were over.
    pub surveyed: BTreeSet<Ino>,
}

fn linearize_each<M: Model>(what: &str, histories: PerInode<M::Op>) -> Result<(), String> {
    histories.into_iter().try_for_each(|(ino, mut spans)| {
        linearize::<M>(&mut spans).map_err(|report| format!("the {what} of {ino:?}: {report}"))
    })
}

impl History {
    /// `iod` knows what was left after each loss.
    pub fn check(mut self, iod: &Iod) -> Result<(), String> {
        for Span { client, start, end, op: Loss { ino, generation, unsynced } } in self.losses {
            // With no fence the file was removed instead, and nobody can see what is left.
            if let Some(remains) = iod.remains(ino, generation) {
                let op = ContentOp::Lose { unsynced, remains: remains.to_vec() };
                self.contents.entry(ino).or_default().push(Span { client, start, end, op });
            }
        }
        linearize::<names::Names>(&mut self.names).map_err(|report| format!("names: {report}"))?;
        linearize_each::<access::Access>("mode", self.access)?;
        linearize_each::<contents::Contents>("contents", self.contents)?;
        linearize_each::<locks::Locks>("locks", self.locks)
    }
}
