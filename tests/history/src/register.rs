//! A path with one value, which each write replaces.
//!
//! Among firm writes this is the test of Gibbons and Korach for linearizability: no two values may
//! each be known to have come before some use of the other.

use std::collections::HashMap;

use crate::{evidence::Evidence, Kind, Op};

pub fn check(evidence: &mut Evidence<'_>, calls: &[usize]) {
    let history = evidence.calls;
    let written = |&index: &usize| match history[index].op {
        Op::Write(value) => Some((value, index)),
        _ => None,
    };
    let writes: Vec<_> = calls.iter().filter_map(written).collect();
    let reads = evidence.looks(calls, |op| op == Op::Read);
    judge(evidence, &writes, &reads);
}

/// `writes` are values with the calls that wrote them, and `reads` are calls with what they saw.
pub fn judge(evidence: &mut Evidence<'_>, writes: &[(u64, usize)], reads: &[(usize, &[u64])]) {
    let history = evidence.calls;
    let write_of: HashMap<_, _> = writes.iter().copied().collect();

    // The start of the last read of each value.
    let mut last_read = HashMap::new();
    for &(read, seen) in reads {
        match *seen {
            [0] => {}
            [value] => {
                evidence.witness(read, write_of.get(&value).copied());
                last_read.insert(value, history[read].start);
            }
            _ => evidence.report(Kind::Invented, read, None),
        }
    }

    for &(read, seen) in reads {
        let &[value] = seen else { continue };
        let shown = write_of.get(&value).copied();
        let replaces = |&&(other, write): &&(u64, usize)| {
            let start = history[write].start;
            let Some(shown) = shown else { return value == 0 };
            // A value that is lost may give way to the one before it.
            let used = last_read.get(&other).filter(|_| evidence.is_firm(shown));
            other != value && evidence.is_before(shown, used.map_or(start, |&used| used.max(start)))
        };
        let missed =
            writes.iter().filter(|&&(_, write)| evidence.binds(write, read)).rfind(replaces);
        if let Some(&(_, write)) = missed {
            evidence.missed(read, reads, write);
        }
    }
}
