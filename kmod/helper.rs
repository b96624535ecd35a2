// SPDX-License-Identifier: GPL-2.0

//! `/dev/kinfs`: questions to `kinfs-helperd`, and its answers.

use crate::heap::Tree;
use core::sync::atomic::{AtomicBool, Ordering};
use core::time::Duration;
use kinfs_client::Map;
use kinfs_proto::limits::{CONNECT_TIMEOUT, MAX_UPCALL, PEER_TIMEOUT};
use kinfs_proto::limits::{PROTOCOL_VERSION, UPCALL_VERSION};
use kinfs_proto::upcall::{Answer, Downcall, Question, Upcall};
use kinfs_proto::{decode, encode, encoded_len};
use sys::clock::Deadline;
use sys::errno::{ENOTCONN, EPROTO, ETIMEDOUT};
use sys::memory::{self, Bytes, GFP_NOFS};
use sys::prelude::*;
use sys::wait::{Event, Sleep};
use sys::{device::DeviceOps, socket::Socket, task};

/// How long a helper may take. It gives up on connecting before this.
const PATIENCE: Duration = CONNECT_TIMEOUT.saturating_add(Duration::from_secs(2));

/// What the helper wrote.
pub(crate) struct Answered {
    bytes: Bytes,
    /// With `Connected` and `Peer`.
    pub(crate) socket: Option<Socket>,
}

impl Answered {
    pub(crate) fn answer(&self) -> Result<Answer<'_>> {
        decode::<Downcall<'_>>(&self.bytes).map(|call| call.answer).map_err(|_| EPROTO)
    }
}

/// There is one for each task that waits, and for each mount that has ended since the helper last
/// read. No mount is made meanwhile.
struct Pending {
    upcall: Bytes,
    answered: Option<Answered>,
    awaited: bool,
}

#[derive(Default)]
struct State {
    running: bool,
    pending: Tree<u64, Pending>,
    last_id: u64,
    /// The running helper has read the upcalls below this.
    unread: u64,
}

impl State {
    fn next_unread(&mut self) -> Option<u64> {
        self.pending.first_from(&self.unread)
    }
}

/// The module's end of the device.
#[pin_data]
pub(crate) struct Helper {
    #[pin]
    state: Mutex<State>,
    #[pin]
    asked: Event,
    #[pin]
    answered: Event,
}

impl Helper {
    pub(crate) fn new() -> Result<Arc<Self>> {
        let helper = pin_init!(Self {
            state <- new_mutex!(State::default()),
            asked <- Event::new(),
            answered <- Event::new(),
        });
        Arc::pin_init(helper, GFP_NOFS)
    }

    pub(crate) fn is_running(&self) -> bool {
        self.state.lock().running
    }

    /// Asks, and waits for a helper to start if none runs. Fails with `ENOTCONN` once `cancel` is
    /// set through [`Self::cancel`].
    pub(crate) fn ask(&self, question: Question<'_>, cancel: &AtomicBool) -> Result<Answered> {
        let id = self.shard(question, true)?;
        let (sleep, patience) = match question {
            Question::Call { .. } => (Sleep::Killable, Some(PEER_TIMEOUT)),
            Question::Listen { .. } => (Sleep::Idle, Some(PATIENCE)),
            Question::Accept { .. } => (Sleep::Idle, None),
            _ => (Sleep::Killable, Some(PATIENCE)),
        };
        let deadline = patience.map(Deadline::after);
        let waited = self.answered.wait(&self.state, sleep, deadline, |state| {
            let answered = state.pending.get_mut(&id).and_then(|pending| pending.answered.take());
            answered.map(Ok).or(cancel.load(Ordering::Relaxed).then_some(Err(ENOTCONN)))
        });
        let answered = waited.and_then(|(_, answered)| answered);
        self.state.lock().pending.remove(&id);
        answered
    }

    /// Leaves a question whose answer is of no interest.
    pub(crate) fn tell(&self, question: Question<'_>) -> Result {
        self.shard(question, false).map(drop)
    }

    fn shard(&self, question: Question<'_>, awaited: bool) -> Result<u64> {
        let mut state = self.state.lock();
        state.last_id += 1;
        let (version, protocol) = (UPCALL_VERSION, PROTOCOL_VERSION);
        let call = Upcall { version, id: state.last_id, protocol, question };
        let mut upcall = memory::zeroed(encoded_len(&call).min(MAX_UPCALL))?;
        encode(&call, &mut upcall).map_err(|_| E2BIG)?;
        state
            .pending
            .insert(call.id, Pending { upcall, answered: None, awaited })
            .map_err(|_| ENOMEM)?;
        self.asked.wake();
        Ok(call.id)
    }

    /// Waits for `span`. Fails like [`Self::ask`].
    pub(crate) fn pause(&self, span: Duration, cancel: &AtomicBool) -> Result {
        let cancelled = |_: &mut State| cancel.load(Ordering::Relaxed).then_some(());
        match self.answered.wait(&self.state, Sleep::Idle, Some(Deadline::after(span)), cancelled) {
            Err(error) if error == ETIMEDOUT => Ok(()),
            _ => Err(ENOTCONN),
        }
    }

    /// Sets `cancel`, and ends the waits that watch it.
    pub(crate) fn cancel(&self, cancel: &AtomicBool) {
        let _state = self.state.lock();
        cancel.store(true, Ordering::Relaxed);
        self.answered.wake();
    }
}

impl DeviceOps for Helper {
    fn open(&self) -> Result {
        if !task::is_admin() {
            return Err(EPERM);
        }
        let mut state = self.state.lock();
        if core::mem::replace(&mut state.running, true) {
            return Err(EBUSY);
        }
        // What an earlier helper left unanswered is asked again.
        state.unread = 0;
        Ok(())
    }

    fn release(&self) {
        self.state.lock().running = false;
    }

    fn read(&self, mut to: UserSliceWriter, block: bool) -> Result<usize> {
        let (mut state, id) =
            self.asked.wait(&self.state, Sleep::Interruptible, None, |state| {
                state.next_unread().map(Ok).or((!block).then_some(Err(EAGAIN)))
            })?;
        let id = id?;
        let pending = state.pending.get(&id).ok_or(EIO)?;
        let (upcall, awaited) = (memory::copied(&pending.upcall)?, pending.awaited);
        if upcall.len() > to.len() {
            return Err(EINVAL);
        }
        state.unread = id + 1;
        if !awaited {
            state.pending.remove(&id);
        }
        // The copy may fault, on a kinfs mount even.
        drop(state);
        to.write_slice(&upcall).map(|()| upcall.len())
    }

    fn write(&self, mut from: UserSliceReader) -> Result {
        if from.len() > MAX_UPCALL {
            return Err(E2BIG);
        }
        let mut bytes = memory::zeroed(from.len())?;
        from.read_slice(&mut bytes)?;
        let Downcall { id, answer } = decode(&bytes).map_err(|_| EINVAL)?;
        let socket = match answer {
            Answer::Connected { fd, .. } | Answer::Peer { fd, .. } => Some(Socket::from_fd(fd)?),
            _ => None,
        };
        let mut state = self.state.lock();
        state.pending.get_mut(&id).ok_or(ENOENT)?.answered = Some(Answered { bytes, socket });
        self.answered.wake();
        Ok(())
    }

    fn readable(&self) -> bool {
        self.state.lock().next_unread().is_some()
    }

    fn event(&self) -> &Event {
        &self.asked
    }
}
