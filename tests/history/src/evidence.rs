//! What is known of whether, and when, each change took effect. A call is its index in the history.

use std::collections::HashMap;

use crate::{Call, Faults, Kind, NoSpace, Op, Outcome, Violation};

pub struct Evidence<'h> {
    pub calls: &'h [Call],
    pub may_lose: bool,
    firm: Vec<bool>,
    /// The time by which each change had taken effect, if it ever did.
    since: Vec<u64>,
    pub violations: Vec<Violation<'h>>,
}

impl<'h> Evidence<'h> {
    pub fn new(calls: &'h [Call], &Faults { may_lose, .. }: &Faults) -> Self {
        let mut firm = vec![false; calls.len()];
        let mut next_sync_succeeds = HashMap::new();
        for (index, call) in calls.iter().enumerate().rev() {
            let (done, kept) = (call.seen().is_some(), next_sync_succeeds.entry(call.process));
            let kept = kept.or_insert(false);
            if call.op == Op::Sync {
                *kept = done;
            }
            firm[index] = done && (call.synced || *kept || !may_lose);
        }
        let since = calls.iter().map(|call| call.seen().map_or(u64::MAX, |_| call.end)).collect();
        Self { calls, may_lose, firm, since, violations: Vec::new() }
    }

    /// A copy without the violations, for conclusions that hold for only part of a file.
    pub fn fork(&self) -> Self {
        let (firm, since) = (self.firm.clone(), self.since.clone());
        Self { firm, since, violations: Vec::new(), ..*self }
    }

    /// The `calls` that succeeded and are `wanted`, with what they saw.
    pub fn looks(&self, calls: &[usize], wanted: fn(Op) -> bool) -> Vec<(usize, &'h [u64])> {
        let calls = calls.iter().map(|&index| (index, &self.calls[index]));
        calls
            .filter_map(|(index, call)| Some((index, call.seen().filter(|_| wanted(call.op))?)))
            .collect()
    }

    /// `look` shows the effect of `change`, which must exist, have begun, and not have been refused.
    pub fn witness(&mut self, look: usize, change: Option<usize>) {
        let Call { end, mount, .. } = self.calls[look];
        let possible =
            |call: &Call| call.start < end && call.outcome != Outcome::NoSpace(NoSpace::Refused);
        match change.filter(|&change| possible(&self.calls[change])) {
            Some(change) => {
                self.firm[change] |= self.calls[change].mount != mount;
                self.since[change] = self.since[change].min(end);
            }
            None => self.report(Kind::Invented, look, change),
        }
    }

    pub fn is_firm(&self, change: usize) -> bool {
        self.firm[change]
    }

    /// Whether `change`, if it took effect at all, did so before `time`.
    pub fn is_before(&self, change: usize, time: u64) -> bool {
        self.since[change] < time
    }

    /// Whether `call` has to find `change` made.
    pub fn binds(&self, change: usize, call: usize) -> bool {
        self.firm[change] && self.is_before(change, self.calls[call].start)
    }

    /// `look`, which is one of `looks`, has missed a `change` that binds it.
    pub fn missed(&mut self, look: usize, looks: &[(usize, &[u64])], change: usize) {
        let last = looks.last().is_some_and(|&(last, _)| last == look);
        self.report(if last { Kind::Lost } else { Kind::Stale }, look, Some(change));
    }

    pub fn report(&mut self, kind: Kind, call: usize, change: Option<usize>) {
        let (call, change) = (&self.calls[call], change.map(|change| &self.calls[change]));
        self.violations.push(Violation { kind, call, change });
    }
}
