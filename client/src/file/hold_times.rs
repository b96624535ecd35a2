//! Keeping a write-shared file for a moment, for a program that writes to it without pause.
//!
//! A write to such a file costs three requests: for the grant, the bytes and the release. A writer
//! that keeps coming back before its last release is over gets a *minimum hold time* instead. It
//! buffers as if it were alone, and a recall waits until that time is over.

use crate::coherence::Node;
use core::time::Duration;
use kinfs_proto::{Ino, Instant};

/// How long a contended grant is kept after its first call. Other hosts wait that much longer for it.
pub const MIN_HOLD_TIME: Duration = Duration::from_millis(4);
/// How many files can be within their minimum hold time at once.
const FILES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    /// The first call is under way. It may have to fetch a page, however long that takes.
    Open,
    /// The first call is over, and the next tick tells the time.
    Unset,
    At(Instant),
}

#[derive(Clone, Copy)]
pub(super) struct HoldTime {
    pub(super) ino: Ino,
    end: End,
    /// Whether the grant would have been returned by now. A grant that only a mapping uses is kept.
    pub(super) owed: bool,
}

#[derive(Default)]
pub(super) struct HoldTimes {
    files: [Option<HoldTime>; FILES],
    count: usize,
}

impl HoldTimes {
    fn of(&mut self, node: &Node) -> Option<&mut HoldTime> {
        let files = node.grant.in_hold_time.then_some(&mut self.files)?;
        files.iter_mut().flatten().find(|hold| hold.ino == node.ino())
    }

    fn take_if(&mut self, wanted: impl Fn(&mut HoldTime) -> bool) -> Option<HoldTime> {
        let hold = self.files.iter_mut().find_map(|place| place.take_if(&wanted))?;
        self.count -= 1;
        Some(hold)
    }

    /// Starts a hold time, if there is room for one.
    pub(super) fn begin(&mut self, node: &mut Node) {
        if let Some(place) = self.files.iter_mut().find(|place| place.is_none()) {
            *place = Some(HoldTime { ino: node.ino(), end: End::Open, owed: false });
            self.count += 1;
            node.grant.in_hold_time = true;
        }
    }

    pub(super) fn call_ended(&mut self, node: &Node) {
        if let Some(hold) = self.of(node).filter(|hold| hold.end == End::Open) {
            hold.end = End::Unset;
        }
    }

    /// Puts a recall off until the hold time ends. False if the file has no hold time.
    pub(super) fn delay_recall(&mut self, node: &Node) -> bool {
        self.of(node).map(|hold| hold.owed = true).is_some()
    }

    pub(super) fn remove(&mut self, node: &mut Node) {
        if core::mem::take(&mut node.grant.in_hold_time) {
            self.take_if(|hold| hold.ino == node.ino());
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let due = |hold: &HoldTime| match hold.end {
            End::Open => None,
            End::Unset => Some(Instant(0)),
            End::At(time) => Some(time),
        };
        self.files.iter().flatten().take(self.count).filter_map(due).min()
    }

    /// Takes out a hold time that is over. The caller clears the file's `in_hold_time`.
    pub(super) fn take_ended(&mut self, now: Instant) -> Option<HoldTime> {
        for hold in self.files.iter_mut().flatten().filter(|hold| hold.end == End::Unset) {
            hold.end = End::At(now + MIN_HOLD_TIME);
        }
        self.take_if(|hold| matches!(hold.end, End::At(time) if time <= now))
    }
}
