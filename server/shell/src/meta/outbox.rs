//! What waits to be sent on one connection. The engine never waits for a client, so a client that
//! lets too much pile up is cut off.

use kinfs_proto::limits::{MAX_BODY, SLOTS};
use std::sync::{Mutex, MutexGuard};
use tokio::sync::Notify;

/// The largest reply in every slot.
const LIMIT: usize = SLOTS * MAX_BODY;

#[derive(Default)]
pub struct Outbox {
    queue: Mutex<Queue>,
    filled: Notify,
    closing: Notify,
}

#[derive(Default)]
struct Queue {
    bytes: Vec<u8>,
    closed: bool,
}

/// The client has not been reading.
#[derive(Debug, PartialEq)]
pub struct Overflow;

impl Outbox {
    /// Adds a frame. After an overflow nothing more is sent, since the stream would have a gap.
    pub fn push(&self, frame: Vec<u8>) -> Result<(), Overflow> {
        let mut queue = self.queue();
        if queue.closed {
            return Ok(());
        } else if queue.bytes.is_empty() {
            queue.bytes = frame;
            self.filled.notify_one();
        } else if queue.bytes.len() + frame.len() <= LIMIT {
            queue.bytes.extend_from_slice(&frame);
        } else {
            queue.bytes = Vec::new();
            drop(queue);
            self.close();
            return Err(Overflow);
        }
        Ok(())
    }

    /// Ends the connection after what is already here.
    pub fn close(&self) {
        self.queue().closed = true;
        self.filled.notify_one();
        self.closing.notify_one();
    }

    /// All that is waiting, for one write. `None` once it is closed and empty.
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

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn frames_leave_together_and_before_the_close() {
        let outbox = Outbox::default();
        outbox.push(vec![1, 2]).unwrap();
        outbox.push(vec![3]).unwrap();
        outbox.close();
        assert_eq!(outbox.take().await, Some(vec![1, 2, 3]));
        assert_eq!(outbox.take().await, None);
    }

    #[tokio::test]
    async fn nothing_is_sent_after_an_overflow() {
        let outbox = Outbox::default();
        outbox.push(vec![0; LIMIT]).unwrap();
        assert_eq!(outbox.push(vec![1]), Err(Overflow));
        outbox.push(vec![2]).unwrap();
        assert_eq!(outbox.take().await, None);
    }
}
