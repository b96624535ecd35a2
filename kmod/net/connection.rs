// SPDX-License-Identifier: GPL-2.0

//! The work item of one connection: it dials, moves bytes both ways, and dials again after a break.

use super::dial::{Complain, Dialed, Dialer, Endpoint};
use crate::helper::Submitted;
use crate::stats::Count;
use crate::{block::to_errno, clock, convert::ToKernel};
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use core::{cell::Cell, fmt::Arguments, time::Duration};
use kinfs_client::{Broken, Disconnect};
use kinfs_proto::{Error as Refusal, Instant};
use sys::errno::{is_of_network, EPROTO};
use sys::prelude::*;
use sys::{socket::Socket, task, work::Work};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// An item sends and receives this many times in a row, and then lets the other connections go first.
const ROUNDS: usize = 64;
const NEVER: u64 = u64::MAX;

/// The part of a connection that tasks and other items use. It needs no lock.
pub(super) struct Line {
    pub(super) work: Work,
    /// When there is something to send, as an [`Instant`].
    send_at: AtomicU64,
    /// Whether the item is running, and will look at `send_at` before it ends.
    running: AtomicBool,
    /// Whether the present socket is to be closed.
    hung_up: AtomicBool,
}

impl Line {
    pub(super) fn new(work: Work) -> Self {
        let (running, hung_up) = Default::default();
        Self { work, send_at: AtomicU64::new(NEVER), running, hung_up }
    }

    /// Has the item send at `due`, or earlier. It is called under the lock of what is to be sent.
    #[inline]
    pub(super) fn send_by(&self, due: Instant) {
        if due.0 < self.send_at.load(SeqCst) {
            self.send_at.store(due.0, SeqCst);
            if !self.running.load(SeqCst) {
                self.schedule();
            }
        }
    }

    /// The item is taking what is due. It is called under the same lock.
    pub(super) fn sending(&self) {
        self.send_at.store(NEVER, SeqCst);
    }

    pub(super) fn is_due(&self) -> bool {
        self.send_at.load(SeqCst) <= clock::now().0
    }

    fn schedule(&self) {
        match self.send_at.load(SeqCst) {
            NEVER => {}
            due if due <= clock::now().0 => self.work.queue(),
            due => self.work.queue_at(Instant(due).to_kernel()),
        }
    }

    /// Has the item look whether it should connect.
    pub(super) fn wake(&self) {
        self.work.queue();
    }

    /// Has the item close its socket.
    pub(super) fn hang_up(&self) {
        self.hung_up.store(true, SeqCst);
        self.work.queue();
    }
}

/// Why a connection has ended.
#[derive(Clone, Copy)]
pub(super) enum Failure {
    Socket(Error),
    Client(Disconnect),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Socket(error)
    }
}

impl From<Broken> for Failure {
    fn from(broken: Broken) -> Self {
        Self::Client(broken.into())
    }
}

impl Failure {
    /// An inbox fails with `EPROTO` if the bytes are no frame.
    pub(super) fn of_inbox(error: Error) -> Self {
        match error == EPROTO {
            true => Broken::Protocol.into(),
            false => Self::Socket(error),
        }
    }

    /// Whether the server has said something impossible.
    fn is_breach(self) -> bool {
        matches!(self, Self::Client(Disconnect::Broken(Broken::Protocol)))
    }

    /// Says why `server` has not attached a mount of `path`.
    pub(super) fn explain(self, server: &CStr, path: &[u8], complain: Complain<'_>) -> Error {
        match self {
            Self::Socket(error) => complain(
                error,
                fmt!("{server} accepted the connection but did not answer ({error:?})"),
            ),
            Self::Client(Disconnect::Refused(error @ (Refusal::Io | Refusal::NoSpace))) => {
                complain(
                    to_errno(error.into()),
                    fmt!("{server} cannot use its metadata store ({error}); see its log"),
                )
            }
            Self::Client(Disconnect::Refused(error)) => complain(
                to_errno(error.into()),
                fmt!("cannot mount {server}:{}: {error} on the server", path.escape_ascii()),
            ),
            Self::Client(Disconnect::Broken(Broken::Protocol) | Disconnect::Elsewhere(_)) => {
                complain(EPROTO, fmt!("{server} is not the file system that it should be"))
            }
            Self::Client(Disconnect::Broken(Broken::Memory)) => ENOMEM,
            Self::Client(Disconnect::Outdated) => EIO,
        }
    }
}

/// What one step of sending has come to.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Sent {
    /// All that was due has left.
    All,
    /// Some bytes have left, and there may be more.
    Some,
    /// The socket is full, and queues the item when it has room.
    Blocked,
}

/// What is said on a connection: metadata or file contents.
pub(super) trait Protocol {
    fn dialer(&self) -> &Dialer;

    fn endpoint(&self) -> &Endpoint;

    /// The rank or share at the other end.
    fn shard(&self) -> u8;

    /// A socket that the mounting task has dialed.
    fn take_dialed(&mut self) -> Option<Socket>;

    /// Whether there should be a connection.
    fn is_wanted(&self) -> bool;

    /// Starts on a new socket.
    fn connected(&mut self) -> Result;

    /// Whether the server has accepted the mount on the present socket.
    fn is_established(&self) -> bool;

    /// Sends some of what is due.
    fn send(&mut self, socket: &Socket, line: &Line) -> Result<Sent>;

    /// Takes in some of what has arrived, and says whether there was anything.
    fn receive(&mut self, socket: &Socket) -> core::result::Result<bool, Failure>;

    /// The socket has been closed. Says whether the mounting task is going to report `failure`.
    fn disconnected(&mut self, failure: Failure) -> bool;
}

enum State {
    /// There is no socket, and none is asked for before this time.
    Closed(Instant),
    Dialing(Submitted),
    Open(Socket),
}

/// The state of one connection's work item.
pub(super) struct Connection<P> {
    protocol: P,
    state: State,
    /// How long to wait after the next failure.
    pause: Duration,
    /// Whether the present socket has been accepted, and whether an earlier one had been.
    established: bool,
    reconnecting: bool,
    /// Why the last attempt has failed. Each reason is logged once in a row.
    last_error: Cell<Option<Error>>,
}

impl<P: Protocol> Connection<P> {
    pub(super) fn new(protocol: P) -> Self {
        Self {
            protocol,
            state: State::Closed(Instant(0)),
            pause: FIRST_PAUSE,
            established: false,
            reconnecting: false,
            last_error: Cell::new(None),
        }
    }

    /// One run of the item.
    pub(super) fn run(&mut self, line: &Line) {
        if !matches!(self.state, State::Open(_)) && self.connect(line).is_err() {
            self.retry_later(line);
        }
        line.running.store(true, SeqCst);
        let sent = self.converse(line);
        line.running.store(false, SeqCst);
        match sent {
            Ok(Some(Sent::All)) => line.schedule(),
            Ok(Some(Sent::Some)) => line.work.queue(),
            Ok(Some(Sent::Blocked) | None) => {}
            Err(failure) => self.close(line, failure),
        }
    }

    /// Takes the next step towards an open socket.
    fn connect(&mut self, line: &Line) -> Result {
        let complain = |error, reason: Arguments<'_>| log_once(&self.last_error, error, reason);
        let socket = match (&self.state, self.protocol.take_dialed()) {
            _ if self.protocol.dialer().is_closed() => {
                self.state = State::Closed(Instant(0));
                return Ok(());
            }
            (_, Some(socket)) => socket,
            (State::Dialing(upcall), None) => match upcall.poll() {
                Some(answered) => Dialed::from(answered, &complain)?.socket,
                None => return Ok(()),
            },
            (&State::Closed(until), None) if clock::now() < until => {
                line.work.queue_at(until.to_kernel());
                return Ok(());
            }
            (State::Closed(_), None) if self.protocol.is_wanted() => {
                let (dialer, to) = (self.protocol.dialer(), self.protocol.endpoint());
                let upcall = dialer.start(to, self.protocol.shard(), &line.work, &complain)?;
                self.state = State::Dialing(upcall);
                return Ok(());
            }
            (State::Closed(_) | State::Open(_), None) => return Ok(()),
        };
        line.hung_up.store(false, SeqCst);
        let opened = socket.watch(&line.work, &line.work).and_then(|()| self.protocol.connected());
        self.state = State::Open(socket);
        if let Err(error) = opened {
            self.close(line, error.into());
        }
        Ok(())
    }

    /// Sends and receives until neither can go on, or others are due. None if there is no socket.
    fn converse(&mut self, line: &Line) -> core::result::Result<Option<Sent>, Failure> {
        let State::Open(socket) = &self.state else { return Ok(None) };
        for _ in 0..ROUNDS {
            if line.hung_up.load(SeqCst) || self.protocol.dialer().is_closed() {
                return Err(Failure::Socket(sys::errno::ETIMEDOUT));
            }
            let received = self.protocol.receive(socket)?;
            if !self.established && self.protocol.is_established() {
                self.protocol.dialer().stats.add(Count::Reconnects, self.reconnecting.into());
                (self.established, self.reconnecting, self.pause) = (true, true, FIRST_PAUSE);
                self.last_error.set(None);
            }
            let sent = self.protocol.send(socket, line)?;
            if !received && sent != Sent::Some {
                return Ok(Some(sent));
            }
            task::relax();
        }
        Ok(Some(Sent::Some))
    }

    fn close(&mut self, line: &Line, failure: Failure) {
        if let State::Open(socket) = core::mem::replace(&mut self.state, State::Closed(Instant(0)))
        {
            socket.shut_down();
        }
        let reported = self.protocol.disconnected(failure);
        let (dialer, server) = (self.protocol.dialer(), &*self.protocol.endpoint().address);
        if core::mem::take(&mut self.established) {
            if failure.is_breach() && dialer.stats.is_news(Count::Breaches) {
                pr_warn!("{server} has broken the protocol; connecting again\n");
            }
        } else if !reported && !dialer.is_closed() {
            failure
                .explain(server, b"", &|error, reason| log_once(&self.last_error, error, reason));
        }
        self.retry_later(line);
    }

    fn retry_later(&mut self, line: &Line) {
        self.state = State::Closed(clock::now() + self.pause);
        line.work.queue_after(self.pause);
        self.pause = LONGEST_PAUSE.min(self.pause.saturating_mul(2));
    }
}

/// Logs why a connection could not be made, unless that is the `last` reason again. A server that is out
/// of reach is the watchdog's to report.
fn log_once(last: &Cell<Option<Error>>, error: Error, reason: Arguments<'_>) -> Error {
    if !is_of_network(error) && last.replace(Some(error)) != Some(error) {
        pr_warn!("{reason}\n");
    }
    error
}
