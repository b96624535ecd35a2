//! A file that is only appended to.

use std::collections::{BTreeMap, HashSet};

use crate::{evidence::Evidence, Kind, Op};

pub fn check(evidence: &mut Evidence<'_>, calls: &[usize]) {
    let history = evidence.calls;
    let appended = |&index: &usize| match history[index].op {
        Op::Append(value) => Some((value, index)),
        _ => None,
    };
    let appends: BTreeMap<_, _> = calls.iter().filter_map(appended).collect();
    let replays = evidence.looks(calls, |op| op == Op::Replay);
    for &(replay, seen) in &replays {
        for value in seen.iter().filter(|&&value| value != 0) {
            evidence.witness(replay, appends.get(value).copied());
        }
        if !evidence.may_lose && seen.contains(&0) {
            evidence.report(Kind::Garbled, replay, None);
        }
    }

    // The firm appends, in the order in which they have been seen so far.
    let mut order = Vec::new();
    for &(replay, seen) in &replays {
        let mut shown: Vec<_> =
            seen.iter().filter_map(|value| appends.get(value)).copied().collect();
        let mut distinct = HashSet::new();
        let repeated = shown.iter().filter(|&&append| !distinct.insert(append)).last().copied();
        shown.retain(|&append| evidence.is_firm(append));
        let missed =
            |append: &&usize| evidence.binds(**append, replay) && !distinct.contains(append);
        if repeated.is_some() {
            evidence.report(Kind::Twice, replay, repeated);
        } else if let Some(&append) = appends.values().find(missed) {
            evidence.missed(replay, &replays, append);
        } else if let Some(append) = misplaced(evidence, &shown, &order) {
            evidence.report(Kind::Disordered, replay, Some(append));
        } else if shown.len() > order.len() {
            order = shown;
        }
    }
}

/// One of `shown` that is not where `order` has it, or follows one that began after it was over.
fn misplaced(evidence: &Evidence<'_>, shown: &[usize], order: &[usize]) -> Option<usize> {
    let mut latest_start = 0;
    let mut appends = shown.iter().copied().enumerate();
    let found = appends.find(|&(place, append)| {
        let late = evidence.is_before(append, latest_start);
        latest_start = latest_start.max(evidence.calls[append].start);
        late || order.get(place).is_some_and(|&known| known != append)
    });
    found.map(|(_, append)| append)
}
