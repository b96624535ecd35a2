//! The changes that have been made here and that the server has not yet applied, in order.
//!
//! The inodes that a change names stay pinned until then, and what replies say of them is ignored
//! meanwhile, since it is older than what is known here.

use crate::base::{Map, Memory, OutOfMemory};
use core::time::Duration;
use kinfs_proto::limits::{
    MAX_BATCH, MAX_LOG_BATCH, MAX_LOG_BYTES, MAX_LOG_CHANGES, MAX_LOG_SILENCE,
};
use kinfs_proto::meta::{Deferred, Request};
use kinfs_proto::{encode, encoded_len, Instant, List};

/// How long a change waits for others to fill its batch.
const DELAY: Duration = Duration::from_millis(50);
/// This many bytes leave at once.
const WORTH_SENDING: usize = 32 << 10;

/// The log for one rank. Its changes are numbered from one.
pub struct Log<M: Memory> {
    changes: M::Map<u64, M::Bytes>,
    bytes: usize,
    /// The numbers of the last change that was made, and of the last one sent on this connection.
    last: u64,
    sent: u64,
    unsent_bytes: usize,
    /// When the unsent changes must leave.
    due: Option<Instant>,
    /// When the first change was made since the server last applied any.
    unanswered_since: Option<Instant>,
}

impl<M: Memory> Log<M> {
    pub(crate) fn new() -> Self {
        let (changes, due, unanswered_since) = Default::default();
        Self { changes, bytes: 0, last: 0, sent: 0, unsent_bytes: 0, due, unanswered_since }
    }

    /// How many changes the server has not confirmed.
    pub fn count(&self) -> usize {
        self.changes.count()
    }

    pub(crate) fn last(&self) -> u64 {
        self.last
    }

    pub(crate) fn last_sent(&self) -> u64 {
        self.sent
    }

    /// The number of the last change that has been applied, or else lost.
    pub(crate) fn last_retired(&self) -> u64 {
        self.last - self.count() as u64
    }

    /// Whether a change has to wait for the server, because the log is full or is not being
    /// answered. All that a host defers while it is cut off may be refused later.
    pub(crate) fn is_blocked(&self, now: Instant) -> bool {
        self.count() >= MAX_LOG_CHANGES
            || self.bytes + MAX_LOG_BATCH > MAX_LOG_BYTES
            || self.unanswered_since.is_some_and(|since| since + MAX_LOG_SILENCE <= now)
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.due
    }

    /// Whether the log must be sent now, even if no request is.
    pub fn is_due(&self, now: Instant) -> bool {
        self.due.is_some_and(|due| due <= now)
    }

    /// Whether any change has yet to be sent.
    pub fn has_unsent(&self) -> bool {
        self.due.is_some()
    }

    /// Has the unsent changes leave at once. False if there are none.
    pub(crate) fn hurry(&mut self) -> bool {
        self.due = self.due.and(Some(Instant(0)));
        self.has_unsent()
    }

    pub(crate) fn append(
        &mut self,
        change: &Deferred<'_>,
        now: Instant,
    ) -> Result<(), OutOfMemory> {
        let len = encoded_len(change);
        let mut bytes = M::zeroed(len)?;
        encode(change, &mut bytes).map_err(|_| OutOfMemory)?;
        self.changes.insert(self.last + 1, bytes)?;
        self.last += 1;
        self.bytes += len;
        self.unsent_bytes += len;
        self.due.get_or_insert(now + DELAY);
        self.unanswered_since.get_or_insert(now);
        if self.unsent_bytes >= WORTH_SENDING {
            self.hurry();
        }
        Ok(())
    }

    /// The next `Batch`, if any change is unsent. `room` has [`MAX_LOG_BATCH`] bytes.
    pub fn batch<'a>(&mut self, room: &'a mut [u8]) -> Option<Request<'a>> {
        let (first, mut len) = (self.sent + 1, 0);
        while let Some(change) = self.changes.get(&(self.sent + 1)) {
            let place = room.get_mut(len..len + change.len());
            let Some(place) = place.filter(|_| self.sent + 1 - first < MAX_BATCH as u64) else {
                break;
            };
            place.copy_from_slice(change);
            len += change.len();
            self.sent += 1;
        }
        self.unsent_bytes -= len;
        self.due = (self.sent < self.last).then_some(Instant(0));
        let changes = List::encoded((self.sent + 1 - first) as u32, room.get(..len)?);
        (len > 0).then_some(Request::Batch { first, changes })
    }

    /// Takes out the oldest change, unless its number is above `upto`.
    pub(crate) fn retire(&mut self, upto: u64) -> Option<M::Bytes> {
        let number = Some(self.last_retired() + 1).filter(|&number| number <= upto)?;
        let change = self.changes.remove(&number)?;
        self.bytes -= change.len();
        self.unanswered_since = None;
        Some(change)
    }

    /// Has all changes sent again.
    pub(crate) fn rewind(&mut self) {
        (self.sent, self.unsent_bytes) = (self.last_retired(), self.bytes);
        self.due = (self.count() > 0).then_some(Instant(0));
    }
}
