//! Flow control. A session has only so many frames in flight each way, and every queue on the
//! path takes that many, so that a command which does not read holds up no other.

use std::sync::{Condvar, Mutex, PoisonError};

use crate::process::lock;

const MAX_IN_FLIGHT: usize = 8;

#[derive(Default)]
pub struct Window {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    in_flight: usize,
    closed: bool,
}

impl Window {
    /// Waits for room for one frame. Returns false if the receiver has gone.
    pub fn reserve(&self) -> bool {
        let full = |state: &mut State| state.in_flight >= MAX_IN_FLIGHT && !state.closed;
        let mut state = self
            .changed
            .wait_while(lock(&self.state), full)
            .unwrap_or_else(PoisonError::into_inner);
        state.in_flight += 1;
        !state.closed
    }

    pub fn release(&self) {
        let mut state = lock(&self.state);
        state.in_flight = state.in_flight.saturating_sub(1);
        self.changed.notify_all();
    }

    pub fn close(&self) {
        lock(&self.state).closed = true;
        self.changed.notify_all();
    }
}
