//! Keeping a shared file for a moment, for a program that writes to it without pause.
//!
//! A write to a shared file costs three requests: for the grant, the bytes and the release. A writer
//! that keeps coming back before its last release is over gets a *stint* instead. It buffers as if
//! it were alone, and a recall waits for the stint's end.

use crate::{Cache, Memory};
use core::time::Duration;
use kinfs_proto::{Ino, Instant};

/// How long a stint goes on after its first call. Other hosts wait that much longer for the file.
pub const MIN_HOLD_TIME: Duration = Duration::from_millis(4);
/// Files that are in a stint at a time.
const FILES: usize = 8;
/// So that a header and a body, written one after the other, keep nobody waiting.
const HASTY_GRANTS: u8 = 2;

/// How eagerly one file is being written.
#[derive(Default)]
pub(crate) struct Haste {
    /// Whether a writer has found the last write grant still being given up.
    pub(crate) waited: bool,
    /// Write grants in a row before which one has.
    grants: u8,
}

impl Haste {
    /// Counts a write grant, and says whether that deserves a stint.
    pub(crate) fn granted(&mut self) -> bool {
        let waited = core::mem::take(&mut self.waited);
        self.grants = if waited { self.grants.saturating_add(1) } else { 0 };
        self.grants >= HASTY_GRANTS
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    /// The first call is under way. It may have to fetch a page, however long that takes.
    Open,
    /// It is over, and the next tick tells the time.
    Unset,
    At(Instant),
}

#[derive(Clone, Copy)]
struct Stint {
    ino: Ino,
    end: End,
    /// Whether the grant would have been given up by now. One that only a mapping uses is kept.
    owed: bool,
}

#[derive(Default)]
pub(crate) struct Stints([Option<Stint>; FILES]);

impl Stints {
    fn of(&mut self, ino: Ino) -> Option<&mut Stint> {
        self.0.iter_mut().flatten().find(|stint| stint.ino == ino)
    }

    pub(crate) fn has(&self, ino: Ino) -> bool {
        self.0.iter().flatten().any(|stint| stint.ino == ino)
    }

    /// Does nothing if there is no room.
    pub(crate) fn begin(&mut self, ino: Ino) {
        if let Some(place) = self.0.iter_mut().find(|place| place.is_none()) {
            *place = Some(Stint { ino, end: End::Open, owed: false });
        }
    }

    pub(crate) fn call_ended(&mut self, ino: Ino) {
        if let Some(stint) = self.of(ino).filter(|stint| stint.end == End::Open) {
            stint.end = End::Unset;
        }
    }

    pub(crate) fn remove(&mut self, ino: Ino) {
        self.0.iter_mut().find_map(|place| place.take_if(|stint| stint.ino == ino));
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let due = |stint: &Stint| match stint.end {
            End::Open => None,
            End::Unset => Some(Instant(0)),
            End::At(time) => Some(time),
        };
        self.0.iter().flatten().filter_map(due).min()
    }

    fn take_ended(&mut self, now: Instant) -> Option<Stint> {
        for stint in self.0.iter_mut().flatten().filter(|stint| stint.end == End::Unset) {
            stint.end = End::At(now + MIN_HOLD_TIME);
        }
        let over = |stint: &mut Stint| matches!(stint.end, End::At(time) if time <= now);
        self.0.iter_mut().find_map(|place| place.take_if(over))
    }
}

impl<M: Memory> Cache<M> {
    /// Gives the grant on `ino` up: now, or when its stint ends.
    pub(crate) fn give_way(&mut self, ino: Ino) {
        match self.stints.of(ino) {
            Some(stint) => stint.owed = true,
            None => self.recall(ino),
        }
    }

    pub(crate) fn end_stints(&mut self, now: Instant) {
        while let Some(Stint { ino, owed, .. }) = self.stints.take_ended(now) {
            if owed {
                self.recall(ino);
            }
        }
    }
}
