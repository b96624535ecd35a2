//! Keeping a shared file for a moment, for a program that writes to it without pause.
//!
//! A write to a shared file costs three requests: for the grant, the bytes and the release. A writer
//! that keeps coming back before its last release is over gets a *stint* instead. It buffers as if
//! it were alone, and recalls are not heeded, since the grant is given up when the stint ends.

use crate::{Cache, Memory};
use core::time::Duration;
use kinfs_proto::{Ino, Instant};

/// How long a stint goes on after its first call. Other hosts wait that much longer for the file.
pub const STINT: Duration = Duration::from_millis(4);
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

#[derive(Default)]
pub(crate) struct Stints([Option<(Ino, End)>; FILES]);

impl Stints {
    fn place(&mut self, ino: Option<Ino>) -> Option<&mut Option<(Ino, End)>> {
        self.0.iter_mut().find(|stint| stint.map(|(file, _)| file) == ino)
    }

    pub(crate) fn has(&self, ino: Ino) -> bool {
        self.0.iter().flatten().any(|&(file, _)| file == ino)
    }

    /// Does nothing if there is no room.
    pub(crate) fn begin(&mut self, ino: Ino) {
        self.place(None).into_iter().for_each(|place| *place = Some((ino, End::Open)));
    }

    pub(crate) fn call_ended(&mut self, ino: Ino) {
        if let Some(Some((_, end @ End::Open))) = self.place(Some(ino)) {
            *end = End::Unset;
        }
    }

    pub(crate) fn remove(&mut self, ino: Ino) {
        self.place(Some(ino)).and_then(Option::take);
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        let due = |&(_, end): &(Ino, End)| match end {
            End::Open => None,
            End::Unset => Some(Instant(0)),
            End::At(time) => Some(time),
        };
        self.0.iter().flatten().filter_map(due).min()
    }

    fn take_ended(&mut self, now: Instant) -> Option<Ino> {
        for (_, end) in self.0.iter_mut().flatten().filter(|(_, end)| *end == End::Unset) {
            *end = End::At(now + STINT);
        }
        let over = |(_, end): &mut (Ino, End)| matches!(*end, End::At(time) if time <= now);
        self.0.iter_mut().find_map(|stint| stint.take_if(over)).map(|(ino, _)| ino)
    }
}

impl<M: Memory> Cache<M> {
    pub(crate) fn end_stints(&mut self, now: Instant) {
        while let Some(ino) = self.stints.take_ended(now) {
            self.recall(ino);
        }
    }
}
