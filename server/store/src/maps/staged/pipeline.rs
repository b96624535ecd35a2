//! The journal's stages, side by side.
//!
//! Two threads have a buffer each. While one flushes its own, the other encodes whatever comes,
//! and flushes that as soon as the first is done. So a flush commits all that was waiting, and a
//! lone transaction is encoded and flushed at once by the one thread that it wakes.

use super::{Buffer, Thread, Writer};
use crate::lock;
use crate::maps::Transaction;
use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::{io, mem};

/// Takes transactions to a [`Writer`].
pub trait Stages: Send {
    /// Queues the next transaction.
    fn append(&mut self, transaction: Transaction);
    /// Ends the segment after the transactions so far.
    fn end_segment(&mut self);
    /// Starts on the queued transactions, since no more are coming for now.
    fn start(&mut self);
}

#[derive(Default)]
struct State {
    queue: VecDeque<Transaction>,
    end_segment: bool,
    /// Whether a thread is filling its buffer. The other then takes nothing from the queue.
    filling: bool,
    /// The thread that is flushing takes the writer out.
    writer: Option<Writer>,
    stopping: bool,
}

impl State {
    fn has_work(&self) -> bool {
        !self.queue.is_empty() || self.end_segment
    }
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

impl Shared {
    /// Waits for a condition. Returns `None` when it is time to stop.
    fn wait<'a>(
        &self,
        state: MutexGuard<'a, State>,
        until: impl Fn(&State) -> bool,
    ) -> Option<MutexGuard<'a, State>> {
        let waited = self.changed.wait_while(state, |state| !state.stopping && !until(state));
        waited.ok().filter(|state| !state.stopping)
    }

    /// Fills `buffer` until the writer is free, and flushes it.
    fn fill_and_flush(&self, buffer: &mut Buffer) -> Option<()> {
        let mut state = self.wait(lock(&self.state), |state| !state.filling && state.has_work())?;
        state.filling = true;
        let mut full = false;
        let mut writer = loop {
            if !full && state.has_work() {
                let (mut taken, end) =
                    (mem::take(&mut state.queue), mem::take(&mut state.end_segment));
                drop(state);
                while taken.pop_front_if(|next| buffer.add(next)).is_some() {}
                full = !taken.is_empty();
                buffer.ends_segment |= end && !full;
                state = lock(&self.state);
                taken.append(&mut state.queue);
                state.queue = taken;
                state.end_segment |= end && full;
            }
            if let Some(writer) = state.writer.take() {
                break writer;
            }
            state =
                self.wait(state, |state| state.writer.is_some() || (!full && state.has_work()))?;
        };
        state.filling = false;
        if state.has_work() {
            self.changed.notify_one();
        }
        drop(state);
        writer.write(buffer);
        let mut state = lock(&self.state);
        state.writer = Some(writer);
        if state.filling {
            self.changed.notify_one();
        }
        Some(())
    }
}

/// Encodes and flushes on two threads of its own.
pub struct Pipeline {
    /// Transactions wait here, so that a round of requests wakes one thread, once.
    queue: VecDeque<Transaction>,
    end_segment: bool,
    shared: Arc<Shared>,
    threads: Vec<Thread>,
}

impl Pipeline {
    /// Starts the threads.
    pub fn spawn(writer: Writer) -> io::Result<Box<dyn Stages>> {
        let (queue, end_segment, shared, threads) = Default::default();
        let mut pipeline = Self { queue, end_segment, shared, threads };
        for _ in 0..2 {
            let (shared, mut buffer) = (pipeline.shared.clone(), writer.buffer());
            let work = move || while shared.fill_and_flush(&mut buffer).is_some() {};
            pipeline.threads.push(Thread::spawn("kinfs-journal", work)?);
        }
        lock(&pipeline.shared.state).writer = Some(writer);
        Ok(Box::new(pipeline))
    }
}

impl Stages for Pipeline {
    fn append(&mut self, transaction: Transaction) {
        self.queue.push_back(transaction);
    }

    fn end_segment(&mut self) {
        self.end_segment = true;
    }

    fn start(&mut self) {
        if self.queue.is_empty() && !self.end_segment {
            return;
        }
        let mut state = lock(&self.shared.state);
        state.queue.append(&mut self.queue);
        state.end_segment |= mem::take(&mut self.end_segment);
        drop(state);
        // If this wakes the thread that may not fill, the other has been woken already.
        self.shared.changed.notify_one();
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        lock(&self.shared.state).stopping = true;
        self.shared.changed.notify_all();
        self.threads.clear();
    }
}
