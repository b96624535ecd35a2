//! A file of many pages that is overwritten in place.
//!
//! A write that fails or is lost may leave some pages old and some new, and a large read is not
//! atomic. So each page is a register of its own.

use std::collections::HashSet;

use crate::{evidence::Evidence, register, Kind, Op};

pub fn check(evidence: &mut Evidence<'_>, calls: &[usize]) {
    let history = evidence.calls;
    let written = |&index: &usize| match history[index].op {
        Op::Overwrite(value) => Some((value, index)),
        _ => None,
    };
    let writes: Vec<_> = calls.iter().filter_map(written).collect();
    let scans = evidence.looks(calls, |op| op == Op::Scan);
    let pages = scans.iter().map(|(_, seen)| seen.len()).max().unwrap_or(0);
    if let Some(&(short, _)) = scans.iter().find(|(_, seen)| seen.len() < pages) {
        return evidence.report(Kind::Garbled, short, None);
    }

    // Most pages have the same history, and one report is enough for a file.
    let (mut judged, reported) = (HashSet::new(), evidence.violations.len());
    for page in 0..pages {
        let reads: Vec<_> = scans.iter().map(|&(scan, seen)| (scan, &seen[page..=page])).collect();
        if evidence.violations.len() == reported && judged.insert(reads.clone()) {
            let mut of_page = evidence.fork();
            register::judge(&mut of_page, &writes, &reads);
            evidence.violations.append(&mut of_page.violations);
        }
    }
}
