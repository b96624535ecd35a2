// SPDX-License-Identifier: GPL-2.0

//! The work item that has the helper listen, and gets the readers' connections from it.

use super::server::{PeerServer, Reader};
use crate::helper::{Answered, Submitted};
use core::time::Duration;
use kinfs_proto::upcall::Answer;
use sys::{clock::Deadline, errno::ETIMEDOUT, memory::GFP_NOFS, prelude::*, work::Work};

/// The pause before the helper is asked to listen again.
const PAUSE: Duration = Duration::from_millis(20);
/// The pause after the helper has failed to listen.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

enum State {
    Paused(Deadline),
    /// The helper has been asked to listen.
    Starting(Submitted),
    /// The helper has been asked for the next reader.
    Accepting(Submitted),
    Closed,
}

pub(super) struct Listener {
    server: Arc<PeerServer>,
    work: Work,
    state: State,
    /// Whether the log says already that the helper cannot listen.
    complained: bool,
}

impl Listener {
    pub(super) fn new(server: Arc<PeerServer>, work: Work) -> Self {
        Self { server, work, state: State::Paused(Deadline(0)), complained: false }
    }

    pub(super) fn run(&mut self) {
        if self.server.context().is_closed() {
            return self.close();
        }
        while let Some(next) = self.step() {
            self.state = next;
        }
    }

    /// Returns the next state, or `None` to wait until the item is queued again.
    fn step(&mut self) -> Option<State> {
        match &self.state {
            State::Paused(until) if !until.has_passed() => {
                self.work.queue_at(*until);
                None
            }
            State::Paused(_) => Some(match self.server.context().listen(&self.work) {
                Ok(upcall) => State::Starting(upcall),
                Err(error) => self.started(Err(error)),
            }),
            State::Starting(upcall) => {
                let port = upcall.poll()?.and_then(|answered| self.port_of(&answered));
                Some(self.started(port))
            }
            State::Accepting(upcall) => {
                let Some(reader) = upcall.poll()?.ok().and_then(reader_of) else {
                    return Some(State::Paused(Deadline::after(PAUSE)));
                };
                self.server.admit(reader);
                Some(self.accept())
            }
            State::Closed => None,
        }
    }

    fn port_of(&mut self, answered: &Answered) -> Result<u16> {
        let answer = answered.answer()?;
        if let Answer::Listening { port } = answer {
            self.complained = false;
            return Ok(port);
        }
        if let (Answer::Failed { reason, .. }, false) = (answer, self.complained) {
            pr_warn!("no peer can read from this host: {reason}\n");
            self.complained = true;
        }
        Err(EIO)
    }

    /// Acts on the helper's answer to the request to listen.
    fn started(&self, port: Result<u16>) -> State {
        // A helper that does not answer is probably being replaced, by one with the same port.
        if port == Err(ETIMEDOUT) {
            return State::Paused(Deadline::after(PAUSE));
        }
        self.server.context().offer(port.unwrap_or(0));
        match port {
            Ok(_) => self.accept(),
            Err(_) => State::Paused(Deadline::after(PAUSE_AFTER_FAILURE)),
        }
    }

    fn accept(&self) -> State {
        match self.server.context().accept(&self.work) {
            Ok(upcall) => State::Accepting(upcall),
            Err(_) => State::Paused(Deadline::after(PAUSE)),
        }
    }

    fn close(&mut self) {
        // The old state is dropped first, so that a new helper is not asked for a reader again.
        let was_open = !matches!(core::mem::replace(&mut self.state, State::Closed), State::Closed);
        if was_open {
            self.server.context().leave();
        }
    }
}

/// The item may be stopped before it has seen that the mount is closed.
impl Drop for Listener {
    fn drop(&mut self) {
        self.close();
    }
}

fn reader_of(mut answered: Answered) -> Option<Reader> {
    let socket = Arc::new(answered.socket.take()?, GFP_NOFS).ok()?;
    let Ok(Answer::Peer { host, clear, .. }) = answered.answer() else { return None };
    Some(Reader { socket, host, clear })
}
