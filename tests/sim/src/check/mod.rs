//! What the clients saw, and whether one file system could have shown it to them.
//!
//! A history is linearizable if that of each object is, so they are checked one by one. A path walk
//! is one operation for each component, and a listing one for each name, as in POSIX.
//!
//! A deferred change that is lost is struck out, and what all other clients saw must be explained
//! without it.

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
use std::{fmt::Debug, ops::RangeInclusive};

/// Changes that a client made to one file, and that may be lost.
#[derive(Debug)]
pub struct Loss {
    pub ino: Ino,
    /// When the first of them had been made.
    pub begun: u64,
    /// The generation of the write grant, if the I/O server must have fenced it off.
    pub fenced: Option<Generation>,
    pub unsynced: Offsets,
}

/// The end of a client's log, which the server never applied.
#[derive(Debug)]
pub struct Void {
    pub client: usize,
    pub numbers: RangeInclusive<u64>,
    /// When the client was told.
    pub told: u64,
}

impl Void {
    /// Takes out these changes, and what their client saw for as long as it believed in them.
    fn strike<M: Model>(&self, spans: &mut Vec<Span<M::Op>>) {
        let own = |span: &Span<_>| span.client == self.client;
        let lost = |span: &Span<_>| span.logged.is_some_and(|n| self.numbers.contains(&n));
        let struck = spans.extract_if(.., |span| own(span) && lost(span));
        let Some(made) = struck.map(|span| span.end).min() else { return };
        spans.retain(|span| {
            let misled = own(span) && made < span.end && span.start < self.told;
            !misled || M::default().explains(&span.op).is_none()
        });
    }
}

type Histories<Key, Op> = BTreeMap<Key, Vec<Span<Op>>>;

#[derive(Default)]
pub struct History {
    /// The names that are renamed and linked are one object. Each other is its own, in a directory.
    pub names: Histories<Option<(Ino, Path)>, NameOp>,
    pub access: Histories<Ino, AccessOp>,
    pub contents: Histories<Ino, (usize, ContentOp)>,
    pub locks: Histories<Ino, LockOp>,
    pub losses: Vec<Span<Loss>>,
    pub voids: Vec<Void>,
    /// The inodes whose creation was lost.
    pub phantoms: BTreeSet<Ino>,
    /// The inodes that had names when all changes were over.
    pub surveyed: BTreeSet<Ino>,
}

fn linearize_each<M: Model>(
    what: &str,
    histories: Histories<impl Debug, M::Op>,
    voids: &[Void],
) -> Result<(), String> {
    histories.into_iter().try_for_each(|(key, mut spans)| {
        voids.iter().for_each(|void| void.strike::<M>(&mut spans));
        linearize::<M>(&mut spans).map_err(|report| format!("the {what} of {key:?}: {report}"))
    })
}

impl History {
    /// `iod` knows what was left after each fence.
    pub fn check(mut self, iod: &Iod) -> Result<(), String> {
        for Span { client, start, end, op: loss, .. } in self.losses {
            let remains = loss.fenced.and_then(|generation| iod.remains(loss.ino, generation));
            let lose = ContentOp::Lose { unsynced: loss.unsynced, remains: remains.map(Vec::from) };
            let span = |(end, op)| Span { client, start, end, logged: None, op: (client, op) };
            let spans = [(loss.begun, ContentOp::Risk), (end, lose)].map(span);
            self.contents.entry(loss.ino).or_default().extend(spans);
        }
        self.access.retain(|ino, _| !self.phantoms.contains(ino));
        linearize_each::<names::Names>("names", self.names, &self.voids)?;
        linearize_each::<access::Access>("mode", self.access, &self.voids)?;
        linearize_each::<contents::Contents>("contents", self.contents, &[])?;
        linearize_each::<locks::Locks>("locks", self.locks, &[])
    }
}
