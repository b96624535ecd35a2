//! The state of a file's writes under one write grant.
//!
//! ```text
//!        first write ref.         a change
//! Idle ──────────────────► Clean ──────────► Dirty ◄──► Closing
//!  ▲                         ▲─────fsync───────┘
//!  │                       any of those three ── a change fails ──► Uncertain
//!  │                       any of those four ── nothing more can be stored ──► Fenced
//!  └── the grant has been returned, from any state
//! ```

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

/// What this host has made of a file, compared with what the servers have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum WriteState {
    /// The file is not being written, and its size and times are the cache's. In every other state
    /// they are the driver's own.
    Idle,
    /// The servers have all that has been written, and its size.
    Clean,
    /// The servers may lack some changes.
    Dirty,
    /// The file is dirty, and a `close` is writing it back that will not wait until it is stable.
    Closing,
    /// A change has failed, so the servers may have bytes that the pages lack. The grant is being
    /// returned, which cuts the file to its known size and drops its pages.
    Uncertain,
    /// The file is uncertain, and nothing more can be stored under this grant. Dirty pages stay so
    /// until they are saved in `lost+found`.
    Fenced,
}

/// How many changes a file had had at some moment.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ChangeCount(u64);

/// What happens to a file that is being written.
#[derive(Clone, Copy)]
pub(crate) enum WriteEvent {
    /// A write grant is used for the first time.
    Began,
    /// A call that may have changed the file has ended.
    Changed,
    /// All that the file had at that count is stable and published.
    Stored(ChangeCount),
    CloseBegan,
    CloseEnded,
    /// It is unknown how much of a change the servers have made.
    ChangeFailed,
    /// The grant has been revoked, or writeback has been given up.
    Fenced,
    /// The grant has been returned.
    Ended,
}

impl WriteState {
    const BITS: u32 = 3;

    fn of(word: u64) -> Self {
        match word % (1 << Self::BITS) {
            0 => Self::Idle,
            1 => Self::Clean,
            2 => Self::Dirty,
            3 => Self::Closing,
            4 => Self::Uncertain,
            _ => Self::Fenced,
        }
    }

    /// The state that follows `event`, in a file that has had so many `changes`.
    fn after(self, event: WriteEvent, changes: ChangeCount) -> Self {
        match (self, event) {
            (Self::Idle, WriteEvent::Began) => Self::Clean,
            (Self::Idle, _) | (_, WriteEvent::Ended) => Self::Idle,
            (Self::Fenced, _) | (_, WriteEvent::Fenced) => Self::Fenced,
            (Self::Uncertain, _) | (_, WriteEvent::ChangeFailed) => Self::Uncertain,
            (_, WriteEvent::Changed) | (Self::Closing, WriteEvent::CloseEnded) => Self::Dirty,
            (_, WriteEvent::Stored(stored)) if stored == changes => Self::Clean,
            (Self::Dirty, WriteEvent::CloseBegan) => Self::Closing,
            (unchanged, _) => unchanged,
        }
    }

    /// Whether the driver's size and times are the truth.
    pub fn is_writing(self) -> bool {
        self != Self::Idle
    }

    /// Whether the servers may lack a change.
    pub fn has_changes(self) -> bool {
        self >= Self::Dirty
    }

    /// Whether the servers may have bytes that the pages lack.
    pub fn is_uncertain(self) -> bool {
        self >= Self::Uncertain
    }
}

/// A [`WriteState`] and a count of changes, in one word that needs no lock.
#[derive(Default)]
pub(super) struct WriteMachine(AtomicU64);

impl WriteMachine {
    #[inline]
    pub(super) fn state(&self) -> WriteState {
        WriteState::of(self.0.load(SeqCst))
    }

    pub(super) fn changes(&self) -> ChangeCount {
        ChangeCount(self.0.load(SeqCst) >> WriteState::BITS)
    }

    #[inline]
    pub(super) fn record(&self, event: WriteEvent) {
        let _ = self.0.fetch_update(SeqCst, SeqCst, |word| {
            let changes =
                (word >> WriteState::BITS) + u64::from(matches!(event, WriteEvent::Changed));
            let state = WriteState::of(word).after(event, ChangeCount(changes));
            Some((changes << WriteState::BITS) | state as u64)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::{WriteEvent::*, *};

    fn after(events: &[WriteEvent]) -> WriteMachine {
        let machine = WriteMachine::default();
        events.iter().for_each(|&event| machine.record(event));
        machine
    }

    #[test]
    fn a_file_stays_dirty_if_it_changes_while_it_is_being_stored() {
        let machine = after(&[Began, Changed]);
        let before = machine.changes();
        machine.record(Changed);
        machine.record(Stored(before));
        assert_eq!(machine.state(), WriteState::Dirty);
        machine.record(Stored(machine.changes()));
        assert_eq!(machine.state(), WriteState::Clean);
    }

    #[test]
    fn only_the_end_of_the_grant_clears_a_failure() {
        for (failure, state) in
            [(ChangeFailed, WriteState::Uncertain), (Fenced, WriteState::Fenced)]
        {
            let machine =
                after(&[Began, failure, Changed, CloseBegan, CloseEnded, Began, ChangeFailed]);
            machine.record(Stored(machine.changes()));
            assert_eq!(machine.state(), state);
            machine.record(Ended);
            assert_eq!(machine.state(), WriteState::Idle);
        }
    }
}
