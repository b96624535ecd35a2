//! The search for an order of overlapping operations that explains all their results.

use kinfs_proto::Rank;
use std::collections::BTreeSet;
use std::fmt::{Debug, Write};

/// The sequential specification of one object.
pub trait Model: Clone + Debug + Default + Ord {
    /// What a call did, with its result.
    type Op: Debug;

    /// Says whether `op` could have had its result in this state. Gives nothing if `op` changes the
    /// state, or shows a part of it that was unknown.
    fn explains(&self, op: &Self::Op) -> Option<bool>;

    /// The state after the change `op`, if it could have had its result in this one.
    fn after(&self, op: &Self::Op) -> Option<Self>;
}

/// The place of a deferred change in its client's logs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct LogEntry {
    pub rank: Rank,
    pub number: u64,
}

/// An operation, which took effect at some moment between two others.
#[derive(Debug)]
pub struct Span<Op> {
    pub client: usize,
    pub start: u64,
    pub end: u64,
    /// Set if the operation is a deferred change.
    pub logged: Option<LogEntry>,
    pub op: Op,
}

struct Search<'h, M: Model> {
    spans: &'h [Span<M::Op>],
    tried: BTreeSet<(Vec<usize>, usize, M)>,
    /// The dead end that got furthest, for the report.
    furthest: DeadEnd<M>,
}

#[derive(Default)]
struct DeadEnd<M> {
    /// How many spans had their place in the order.
    placed: usize,
    open: Vec<usize>,
    state: M,
}

impl<M: Model> Search<'_, M> {
    /// Searches on from a point at which all spans before `next` are placed, except those in `open`.
    fn explore(&mut self, open: Vec<usize>, mut next: usize, state: M) -> bool {
        let spans = self.spans;
        // What changes nothing is best placed as soon as it fits, so it needs no backtracking.
        let unplaced = |index: &usize| state.explains(&spans[*index].op) != Some(true);
        let mut open: Vec<_> = open.into_iter().filter(unplaced).collect();
        while spans.get(next).is_some_and(|new| open.iter().all(|&i| new.start < spans[i].end)) {
            open.extend(Some(next).filter(unplaced));
            next += 1;
        }
        if open.is_empty() {
            return true;
        }
        if !self.tried.insert((open.clone(), next, state.clone())) {
            return false;
        }
        let placed = next - open.len();
        if placed >= self.furthest.placed {
            self.furthest = DeadEnd { placed, open: open.clone(), state: state.clone() };
        }
        let mut changes = open.clone();
        changes.retain(|&index| state.explains(&spans[index].op).is_none());
        changes.sort_by_key(|&index| spans[index].end);
        changes.into_iter().any(|index| {
            let rest = open.iter().copied().filter(|&other| other != index).collect();
            state.after(&spans[index].op).is_some_and(|state| self.explore(rest, next, state))
        })
    }
}

/// Checks that `spans` are linearizable, or describes where every order gets stuck.
pub fn linearize<M: Model>(spans: &mut [Span<M::Op>]) -> Result<(), String> {
    spans.sort_by_key(|span| span.start);
    let mut search = Search { spans, tried: BTreeSet::new(), furthest: Default::default() };
    if search.explore(Vec::new(), 0, M::default()) {
        return Ok(());
    }
    let DeadEnd { open, state, .. } = search.furthest;
    let mut report = format!("in the state {state:?}, no order explains");
    for Span { client, start, end, op, .. } in open.into_iter().map(|index| &spans[index]) {
        write!(report, "\n  #{start} to #{end}, client {client}: {op:?}").unwrap();
    }
    Err(report)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::check::access::{Access, AccessOp::*};

    fn linearizable(history: Vec<(u64, u64, <Access as Model>::Op)>) -> bool {
        let spans = history.into_iter().map(|(start, end, op)| Span {
            client: 0,
            start,
            end,
            logged: None,
            op,
        });
        linearize::<Access>(&mut spans.collect::<Vec<_>>()).is_ok()
    }

    #[test]
    fn overlapping_changes_may_take_either_order() {
        for last in [1, 2] {
            assert!(linearizable(vec![(1, 3, Chmod(1)), (2, 4, Chmod(2)), (5, 6, Mode(last))]));
        }
    }

    #[test]
    fn a_read_after_a_change_must_see_it() {
        assert!(!linearizable(vec![(1, 2, Chmod(1)), (3, 4, Chmod(2)), (5, 6, Mode(1))]));
    }

    #[test]
    fn a_change_that_one_read_has_seen_stays_seen() {
        let history = vec![(1, 2, Chmod(1)), (3, 10, Chmod(2)), (4, 5, Mode(2)), (6, 7, Mode(1))];
        assert!(!linearizable(history));
    }
}
