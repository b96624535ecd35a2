//! Checks what programs saw of a file system while its parts failed.
//!
//! No value is written, and no name made, twice. So each read shows which changes it has seen, and
//! no search for an order is needed.
//!
//! A change is *firm*, and may never be missed afterwards, if it was synced or another mount has
//! seen it. Any other may be lost: then its process has died, or has been told by its next `Sync`.
//! A call that has failed, or has no answer, may take effect at any time from its start, or never.
//!
//! Under [`Faults`] that may lose nothing, every change that has returned is firm.

mod evidence;
mod log;
mod names;
mod pages;
mod register;

use std::{collections::BTreeMap, fmt, ops::Range};

use evidence::Evidence;

/// What a call asks of its path. The numbers are values, or names in a directory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Op {
    /// Replaces the one value that the path has. At first that is zero.
    Write(u64),
    /// Gives the one value that the path has.
    Read,
    /// Replaces the value in each page of a file whose size is fixed. At first all are zero.
    Overwrite(u64),
    /// Gives the value in each page of a file whose size is fixed.
    Scan,
    /// Adds a value to the end of a log.
    Append(u64),
    /// Gives all the values in a log. Zero is a hole.
    Replay,
    /// Makes a name, which must not exist.
    Create(u64),
    /// Removes a name.
    Remove(u64),
    /// Removes the first name and makes the second, in one step.
    Rename(u64, u64),
    /// Gives the name, or nothing.
    Lookup(u64),
    /// Gives all the names.
    List,
    /// `syncfs`: makes all that this process has done stable, or says that something is lost.
    Sync,
}

/// How a call ended.
#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    /// The call succeeded, and saw these values if it only looks.
    Done(Vec<u64>),
    /// The call saw contents that no write has left whole. The text describes them.
    Garbled(String),
    /// The call failed with `ENOSPC`.
    NoSpace(NoSpace),
    /// The call failed with the errno of this name.
    Failed(String),
    /// The call's process or its host died first.
    Unanswered,
}

/// Which of a call's system calls failed with `ENOSPC`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NoSpace {
    /// A system call that asks for the change, or prepares it. The change may then never show.
    Refused,
    /// A `write` of several pages in place, which may have accepted the first of them.
    Short,
    /// A system call that came after the change was accepted, such as `close` or `fsync`.
    Late,
}

/// What the faults of a history may excuse.
#[derive(Clone, Debug)]
pub struct Faults {
    /// Whether a mount may have died or lost its lease. Nothing else excuses a loss, not even a
    /// server's loss of power.
    pub may_lose: bool,
    /// The times at which the server's disk was full.
    pub full: Vec<Range<u64>>,
}

/// One operation of one process.
#[derive(Clone, Debug)]
pub struct Call {
    /// The call's process, which makes one call at a time.
    pub process: u32,
    /// The call's mount. A host that boots again has another.
    pub mount: u32,
    /// A time before the call began, on a clock that all calls share.
    pub start: u64,
    /// A time after the call returned, or was given up.
    pub end: u64,
    /// The file or directory.
    pub path: String,
    /// What the call asks.
    pub op: Op,
    /// Whether the call includes an `fsync`.
    pub synced: bool,
    /// How the call ended.
    pub outcome: Outcome,
}

/// What kind of promise was broken.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Kind {
    /// The last look at a path misses a firm change.
    Lost,
    /// An earlier look at a path misses a firm change.
    Stale,
    /// A change took effect more than once.
    Twice,
    /// A call saw what nobody had begun to write.
    Invented,
    /// A call saw damaged bytes, or a replaced file that is neither the old nor the new.
    Garbled,
    /// A change was accepted, and there was no room to store it.
    Unstored,
    /// A log has its values in an order in which they cannot have been appended.
    Disordered,
    /// A call failed in a way that no fault explains.
    Refused,
}

/// A call that no correct file system could have answered so.
#[derive(Clone, Copy, Debug)]
pub struct Violation<'h> {
    /// What is wrong.
    pub kind: Kind,
    /// The call that shows it.
    pub call: &'h Call,
    /// The change that it concerns, if there is one.
    pub change: Option<&'h Call>,
}

/// Everything that is wrong with `history`, which has each process's calls in their order.
pub fn check<'h>(history: &'h [Call], faults: &Faults) -> Vec<Violation<'h>> {
    let mut evidence = Evidence::new(history, faults);
    let mut paths = BTreeMap::<_, Vec<_>>::new();
    for (index, call) in history.iter().enumerate() {
        paths.entry(&call.path).or_default().push(index);
        if let Some(kind) = call.violation(faults) {
            evidence.report(kind, index, None);
        }
    }
    for calls in paths.values_mut() {
        calls.sort_by_key(|&index| history[index].start);
        for check in [register::check, pages::check, log::check, names::check] {
            check(&mut evidence, calls);
        }
    }
    evidence.violations
}

impl Call {
    /// The values that the call saw, if it succeeded.
    fn seen(&self) -> Option<&[u64]> {
        match &self.outcome {
            Outcome::Done(values) => Some(values),
            _ => None,
        }
    }

    fn failed_with(&self, errno: &str) -> bool {
        matches!(&self.outcome, Outcome::Failed(found) if found == errno)
    }

    /// What is wrong with the way the call ended, whatever the other calls did.
    fn violation(&self, faults: &Faults) -> Option<Kind> {
        let excused = match &self.outcome {
            Outcome::Done(_) | Outcome::Unanswered => true,
            Outcome::Garbled(_) => return Some(Kind::Garbled),
            Outcome::NoSpace(NoSpace::Late) => return Some(Kind::Unstored),
            Outcome::NoSpace(NoSpace::Refused | NoSpace::Short) => {
                let overlaps = |full: &Range<u64>| full.start < self.end && self.start < full.end;
                self.op.may_need_space() && faults.full.iter().any(overlaps)
            }
            Outcome::Failed(errno) => match (&**errno, self.op) {
                // A loss is reported as `EIO`, and what was lost is `ESTALE`.
                ("EIO" | "ESTALE", _) => faults.may_lose,
                // These errors are for `names` to judge.
                ("EEXIST", Op::Create(_) | Op::Rename(..)) => true,
                ("ENOENT", Op::Remove(_) | Op::Rename(..)) => true,
                _ => false,
            },
        };
        (!excused).then_some(Kind::Refused)
    }
}

impl Op {
    /// Looking, renaming and removing go on when the disk is full.
    fn may_need_space(self) -> bool {
        matches!(self, Self::Write(_) | Self::Overwrite(_) | Self::Append(_) | Self::Create(_))
    }
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { process, mount, start, end, path, op, synced, outcome } = self;
        let synced = if *synced { " synced" } else { "" };
        write!(f, "{start}..{end} mount {mount} process {process}: {path} {op:?}{synced}: ")?;
        let (Op::Scan, Outcome::Done(pages)) = (op, outcome) else {
            return write!(f, "{outcome:?}");
        };
        let runs = pages.chunk_by(u64::eq).map(|run| format!("{} x {}", run.len(), run[0]));
        write!(f, "Done([{}])", Vec::from_iter(runs).join(", "))
    }
}

impl fmt::Display for Violation<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.call)?;
        self.change.iter().try_for_each(|change| write!(f, "\n    concerning {change}"))
    }
}
