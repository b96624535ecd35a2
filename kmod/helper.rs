// SPDX-License-Identifier: GPL-2.0

//! `/dev/kinfs`: questions to `kinfs-helperd`, and its answers.

use crate::heap::Tree;
use core::sync::atomic::{AtomicBool, Ordering};
use core::time::Duration;
use kinfs_client::Map;
use kinfs_proto::limits::PROTOCOL_VERSION;
use kinfs_proto::limits::{CONNECT_TIMEOUT, MAX_UPCALL, PEER_TIMEOUT};
use kinfs_proto::upcall::{Answer, Downcall, Question, Upcall};
use kinfs_proto::{decode, encode, encoded_len, Features};
use sys::clock::Deadline;
use sys::errno::{ENOTCONN, EPROTO, ETIMEDOUT};
use sys::memory::{self, Bytes, GFP_NOFS};
use sys::prelude::*;
use sys::wait::{Event, Sleep};
use sys::{device::DeviceOps, socket::Socket, task, work::Work};

/// How long a helper may take. It gives up on connecting before this.
const TIMEOUT: Duration = CONNECT_TIMEOUT.saturating_add(Duration::from_secs(2));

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
    waiter: Waiter,
}

/// Who wants the answer to an upcall.
enum Waiter {
    Nobody,
    Task,
    Item(Work),
}

/// A question of a work item. Dropping this withdraws it.
pub(crate) struct Submitted {
    helper: Arc<Helper>,
    id: u64,
    work: Work,
    deadline: Option<Deadline>,
}

impl Submitted {
    /// Takes the answer, or gives `ETIMEDOUT` if the helper has taken too long. After `None`, the
    /// work item is queued when that changes.
    pub(crate) fn poll(&self) -> Option<Result<Answered>> {
        if let Some(answered) = self.helper.state.lock().take_answer(self.id) {
            return Some(Ok(answered));
        }
        let deadline = self.deadline?;
        self.work.queue_at(deadline);
        deadline.has_passed().then_some(Err(ETIMEDOUT))
    }
}

impl Drop for Submitted {
    fn drop(&mut self) {
        self.helper.state.lock().pending.remove(&self.id);
    }
}

/// How long the helper may take to answer `question`.
fn deadline_for(question: &Question<'_>) -> Option<Deadline> {
    match question {
        Question::Accept { .. } => None,
        Question::Call { .. } => Some(Deadline::after(PEER_TIMEOUT)),
        _ => Some(Deadline::after(TIMEOUT)),
    }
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
    fn take_answer(&mut self, id: u64) -> Option<Answered> {
        self.pending.get_mut(&id)?.answered.take()
    }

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
        let id = self.post(question, Waiter::Task)?;
        let deadline = deadline_for(&question);
        let waited = self.answered.wait(&self.state, Sleep::Killable, deadline, |state| {
            let answered = state.take_answer(id);
            answered.map(Ok).or(cancel.load(Ordering::Relaxed).then_some(Err(ENOTCONN)))
        });
        let answered = waited.and_then(|(_, answered)| answered);
        self.state.lock().pending.remove(&id);
        answered
    }

    /// Asks without waiting. `work` is queued when the answer comes or its time is up.
    pub(crate) fn submit(
        self: &Arc<Self>,
        question: Question<'_>,
        work: &Work,
    ) -> Result<Submitted> {
        let (id, deadline) =
            (self.post(question, Waiter::Item(work.clone()))?, deadline_for(&question));
        if let Some(deadline) = deadline {
            work.queue_at(deadline);
        }
        Ok(Submitted { helper: self.clone(), id, work: work.clone(), deadline })
    }

    /// Leaves a question whose answer is of no interest.
    pub(crate) fn tell(&self, question: Question<'_>) -> Result {
        self.post(question, Waiter::Nobody).map(drop)
    }

    fn post(&self, question: Question<'_>, waiter: Waiter) -> Result<u64> {
        let mut state = self.state.lock();
        state.last_id += 1;
        let (features, wire_features) = (Features::UPCALL, Features::WIRE);
        let call = Upcall {
            version: PROTOCOL_VERSION,
            id: state.last_id,
            features,
            wire_features,
            question,
        };
        let mut upcall = memory::zeroed(encoded_len(&call).min(MAX_UPCALL))?;
        encode(&call, &mut upcall).map_err(|_| E2BIG)?;
        state
            .pending
            .insert(call.id, Pending { upcall, answered: None, waiter })
            .map_err(|_| ENOMEM)?;
        self.asked.wake();
        Ok(call.id)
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
        let (upcall, awaited) =
            (memory::copied(&pending.upcall)?, !matches!(pending.waiter, Waiter::Nobody));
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
        let pending = state.pending.get_mut(&id).ok_or(ENOENT)?;
        pending.answered = Some(Answered { bytes, socket });
        match &pending.waiter {
            Waiter::Nobody => {}
            Waiter::Task => self.answered.wake(),
            Waiter::Item(work) => work.queue(),
        }
        Ok(())
    }

    fn readable(&self) -> bool {
        self.state.lock().next_unread().is_some()
    }

    fn event(&self) -> &Event {
        &self.asked
    }
}
