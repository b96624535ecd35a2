//! What waits to be sent on one connection. The engine never waits for a client. So the requests of
//! one that lets its replies pile up are left unread, and if they pile up even so, it is cut off.

use super::host_budget::HostBudget;
use crate::limits::{MAX_HOST_UNSENT, MAX_UNREAD, MAX_UNSENT};
use kinfs_proto::limits::MAX_BODY;
use std::sync::{atomic::Ordering::Relaxed, Arc, Mutex, MutexGuard};
use tokio::sync::Notify;

pub struct Outbox {
    queue: Mutex<Queue>,
    host_budget: Arc<HostBudget>,
    filled: Notify,
    drained: Notify,
    closing: Notify,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    /// The number of those bytes, and of the ones that have been taken and not yet sent.
    unsent: usize,
    closed: bool,
}

/// The client has not been reading.
#[derive(Debug, PartialEq)]
pub struct Overflow;

impl Outbox {
    pub fn new(host_budget: Arc<HostBudget>) -> Self {
        let (queue, filled, drained, closing) = Default::default();
        Self { queue, host_budget, filled, drained, closing }
    }

    /// Adds a frame. After an overflow nothing more is sent, since the stream would have a gap.
    pub fn push(&self, frame: Vec<u8>) -> Result<(), Overflow> {
        let mut queue = self.queue();
        if queue.closed {
            return Ok(());
        }
        queue.unsent += frame.len();
        let of_host = self.host_budget.unsent.fetch_add(frame.len(), Relaxed) + frame.len();
        // A mount that keeps up does not pay for another of its host.
        let behind = queue.unsent > MAX_BODY;
        if queue.unsent > MAX_UNSENT || (behind && of_host > MAX_HOST_UNSENT) {
            let dropped = std::mem::take(&mut queue.bytes).len() + frame.len();
            drop(queue);
            self.close();
            self.sent(dropped);
            return Err(Overflow);
        } else if queue.bytes.is_empty() {
            queue.bytes = frame;
            self.filled.notify_one();
        } else {
            queue.bytes.extend_from_slice(&frame);
        }
        Ok(())
    }

    /// Notes that `len` of the bytes that were taken have been sent.
    pub fn sent(&self, len: usize) {
        self.queue().unsent -= len;
        self.host_budget.unsent.fetch_sub(len, Relaxed);
        self.drained.notify_one();
    }

    /// Waits until the client has read enough to be given more.
    pub async fn room(&self) {
        while self.queue().unsent > MAX_UNREAD {
            self.drained.notified().await;
        }
    }

    /// Ends the connection after what is already here.
    pub fn close(&self) {
        self.queue().closed = true;
        self.filled.notify_one();
        self.closing.notify_one();
    }

    /// Takes all that is waiting, for one write. `None` once the outbox is closed and empty.
    pub async fn take(&self) -> Option<Vec<u8>> {
        loop {
            match &mut *self.queue() {
                Queue { bytes, .. } if !bytes.is_empty() => return Some(std::mem::take(bytes)),
                Queue { closed: true, .. } => return None,
                _ => {}
            }
            self.filled.notified().await;
        }
    }

    /// Waits for [`Self::close`].
    pub async fn closed(&self) {
        self.closing.notified().await;
    }

    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().expect("nothing panics under this lock")
    }
}

impl Drop for Outbox {
    fn drop(&mut self) {
        self.host_budget.unsent.fetch_sub(self.queue().unsent, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn frames_leave_together_and_before_the_close() {
        let outbox = Outbox::new(Arc::default());
        outbox.push(vec![1, 2]).unwrap();
        outbox.push(vec![3]).unwrap();
        outbox.close();
        assert_eq!(outbox.take().await, Some(vec![1, 2, 3]));
        assert_eq!(outbox.take().await, None);
    }

    #[tokio::test]
    async fn nothing_is_sent_after_an_overflow() {
        let outbox = Outbox::new(Arc::default());
        outbox.push(vec![0; MAX_UNSENT]).unwrap();
        assert_eq!(outbox.push(vec![1]), Err(Overflow));
        outbox.push(vec![2]).unwrap();
        assert_eq!(outbox.take().await, None);
    }

    #[test]
    fn more_connections_give_a_host_no_more_room_and_cost_its_readers_nothing() {
        let host_budget = Arc::<HostBudget>::default();
        let [first, second, third, reader] = [(); 4].map(|()| Outbox::new(host_budget.clone()));
        [&first, &second].iter().for_each(|outbox| outbox.push(vec![0; MAX_UNSENT]).unwrap());
        assert_eq!(third.push(vec![0; MAX_BODY + 1]), Err(Overflow));
        reader.push(vec![0; MAX_BODY]).unwrap();
        drop((first, second, third));
        assert_eq!(host_budget.unsent.load(Relaxed), MAX_BODY);
    }
}
