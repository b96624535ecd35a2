//! A directory. Each name is made once, and removed at most once, after its creation has returned.
//!
//! As in POSIX, a listing is one look at each name, and not at all of them together.

use std::collections::{HashMap, HashSet};

use crate::{evidence::Evidence, Kind, Op};

/// The calls that made and removed one name. A rename is in the lives of two.
#[derive(Clone, Copy)]
struct Life {
    name: u64,
    creation: usize,
    removal: Option<usize>,
}

/// The life of each name, in the order of their creation.
fn lives(evidence: &Evidence<'_>, calls: &[usize]) -> Vec<Life> {
    let ops = calls.iter().map(|&index| (index, evidence.calls[index].op));
    let removed = |(index, op)| match op {
        Op::Remove(name) | Op::Rename(name, _) => Some((name, index)),
        _ => None,
    };
    let removals: HashMap<_, _> = ops.clone().filter_map(removed).collect();
    let made = |(creation, op)| match op {
        Op::Create(name) | Op::Rename(_, name) => {
            Some(Life { name, creation, removal: removals.get(&name).copied() })
        }
        _ => None,
    };
    ops.filter_map(made).collect()
}

pub fn check(evidence: &mut Evidence<'_>, calls: &[usize]) {
    let lives = lives(evidence, calls);
    let creations: HashMap<_, _> = lives.iter().map(|life| (life.name, life.creation)).collect();
    let looks = evidence.looks(calls, |op| matches!(op, Op::Lookup(_) | Op::List));
    for &(look, seen) in &looks {
        let mut distinct = HashSet::new();
        for name in seen {
            let creation = creations.get(name).copied();
            evidence.witness(look, creation);
            if !distinct.insert(name) {
                evidence.report(Kind::Twice, look, creation);
            }
        }
    }
    // That an old name has gone makes a rename firm, which the new name's check then needs.
    for &life in &lives {
        check_absences(evidence, life, &looks);
    }
    for &life in &lives {
        check_presences(evidence, life, &looks);
        check_refusals(evidence, life);
    }
}

fn check_absences(evidence: &mut Evidence<'_>, life: Life, looks: &[(usize, &[u64])]) {
    for &(look, seen) in looks {
        let call = &evidence.calls[look];
        let asked = [Op::List, Op::Lookup(life.name)].contains(&call.op);
        if asked && evidence.binds(life.creation, look) && !seen.contains(&life.name) {
            match life.removal.filter(|&removal| evidence.calls[removal].start < call.end) {
                Some(removal) => evidence.witness(look, Some(removal)),
                None => evidence.missed(look, looks, life.creation),
            }
        }
    }
}

fn check_presences(evidence: &mut Evidence<'_>, life: Life, looks: &[(usize, &[u64])]) {
    let Some(removal) = life.removal else { return };
    for &(look, seen) in looks {
        if evidence.binds(removal, look) && seen.contains(&life.name) {
            evidence.missed(look, looks, removal);
        }
    }
}

/// A change that finds its own work done has been applied before.
fn check_refusals(evidence: &mut Evidence<'_>, Life { creation, removal, .. }: Life) {
    if evidence.calls[creation].failed_with("EEXIST") {
        evidence.report(Kind::Twice, creation, None);
    }
    let refused = removal.filter(|&removal| evidence.calls[removal].failed_with("ENOENT"));
    if let Some(removal) = refused.filter(|&removal| evidence.binds(creation, removal)) {
        evidence.report(Kind::Twice, removal, Some(creation));
    }
}
