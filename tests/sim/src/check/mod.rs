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
pub use linearize::{LogEntry, Span};
pub use locks::{LockOp, OwnedLock};
pub use names::{NameOp, Path};

use kinfs_proto::{Generation, Ino, Rank};
use linearize::{linearize, Model};
use std::collections::{BTreeMap, BTreeSet};
use std::{fmt::Debug, ops::RangeInclusive};

/// Changes that a client made to one file, and that may be lost.
#[derive(Debug)]
pub struct Loss {
    pub ino: Ino,
    /// When the first of the changes had been made.
    pub begun: u64,
    /// The generation of the write grant, if the I/O server must have fenced it off.
    pub fenced: Option<Generation>,
    pub unsynced: Offsets,
}

/// The end of a client's log for one rank, which that rank never applied.
#[derive(Debug)]
pub struct LostLog {
    pub client: usize,
    pub rank: Rank,
    pub numbers: RangeInclusive<u64>,
    /// When the client was told.
    pub told: u64,
}

impl LostLog {
    /// Takes out these changes, and what their client saw for as long as it believed in them.
    fn strike<M: Model>(&self, spans: &mut Vec<Span<M::Op>>) {
        let own = |span: &Span<_>| span.client == self.client;
        let lost = |span: &Span<_>| {
            span.logged.is_some_and(|entry| {
                entry.rank == self.rank && self.numbers.contains(&entry.number)
            })
        };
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
    /// The names that are renamed and linked are one object, which has no key. Each name in the
    /// large directory, or below it, is an object of its own.
    pub names: Histories<Option<(Ino, Path)>, NameOp>,
    pub access: Histories<Ino, AccessOp>,
    pub contents: Histories<Ino, (usize, ContentOp)>,
    pub locks: Histories<Ino, LockOp>,
    pub losses: Vec<Span<Loss>>,
    pub lost_logs: Vec<LostLog>,
    /// The inodes whose creation was lost.
    pub lost_inodes: BTreeSet<Ino>,
    /// The inodes that had names when all changes were over.
    pub surveyed: BTreeSet<Ino>,
}

fn linearize_each<M: Model>(
    what: &str,
    histories: Histories<impl Debug, M::Op>,
    lost_logs: &[LostLog],
) -> Result<(), String> {
    histories.into_iter().try_for_each(|(key, mut spans)| {
        for log in lost_logs {
            log.strike::<M>(&mut spans);
        }
        linearize::<M>(&mut spans).map_err(|report| format!("the {what} of {key:?}: {report}"))
    })
}

impl History {
    pub fn is_lossless(&self) -> bool {
        self.losses.is_empty() && self.lost_logs.is_empty()
    }

    /// `remains` gives the contents of a file when the write grant of a generation was fenced off.
    pub fn check(
        mut self,
        remains: impl Fn(Ino, Generation) -> Option<Vec<u8>>,
    ) -> Result<(), String> {
        for Span { client, start, end, op: loss, .. } in self.losses {
            let remains = loss.fenced.and_then(|generation| remains(loss.ino, generation));
            let lose = ContentOp::Lose { unsynced: loss.unsynced, remains };
            let span = |(end, op)| Span { client, start, end, logged: None, op: (client, op) };
            let spans = [(loss.begun, ContentOp::Risk), (end, lose)].map(span);
            self.contents.entry(loss.ino).or_default().extend(spans);
        }
        self.access.retain(|ino, _| !self.lost_inodes.contains(ino));
        linearize_each::<names::Names>("names", self.names, &self.lost_logs)?;
        linearize_each::<access::Access>("mode", self.access, &self.lost_logs)?;
        linearize_each::<contents::Contents>("contents", self.contents, &[])?;
        linearize_each::<locks::Locks>("locks", self.locks, &[])
    }
}
