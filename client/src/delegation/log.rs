//! The changes that have been made here and that the server has not yet applied, in order.
//!
//! The inodes that a change names stay pinned until then, and what replies say of them is ignored
//! meanwhile, since it is older than what is known here.

use crate::{Broken, Cache, Map, Memory, OutOfMemory};
use core::time::Duration;
use kinfs_proto::limits::{
    MAX_BATCH, MAX_LOG_BATCH, MAX_LOG_BYTES, MAX_LOG_CHANGES, MAX_LOG_SILENCE,
};
use kinfs_proto::meta::{Deferred, Request, Session};
use kinfs_proto::{decode, encode, encoded_len, Ino, Instant, List, Rank, Version};

/// How long a change waits for others to fill its batch.
const DELAY: Duration = Duration::from_millis(50);
/// This many bytes leave at once.
const WORTH_SENDING: usize = 32 << 10;

pub(crate) struct Log<M: Memory> {
    changes: M::Map<u64, M::Bytes>,
    bytes: usize,
    /// The numbers of the last change that was made, and of the last one sent on this connection.
    last: u64,
    sent: u64,
    unsent_bytes: usize,
    /// When what is unsent must leave.
    due: Option<Instant>,
    /// When the first change was made since the server last applied any.
    unanswered_since: Option<Instant>,
}

impl<M: Memory> Default for Log<M> {
    fn default() -> Self {
        let changes = Default::default();
        Self {
            changes,
            bytes: 0,
            last: 0,
            sent: 0,
            unsent_bytes: 0,
            due: None,
            unanswered_since: None,
        }
    }
}

impl<M: Memory> Log<M> {
    pub(crate) fn is_empty(&self) -> bool {
        self.changes.count() == 0
    }

    /// Whether a change has to wait for the server, because the log is full or is not being
    /// answered. All that a host defers while it is cut off may be refused later.
    pub(crate) fn is_blocked(&self, now: Instant) -> bool {
        self.changes.count() >= MAX_LOG_CHANGES
            || self.bytes + MAX_LOG_BATCH > MAX_LOG_BYTES
            || self.unanswered_since.is_some_and(|since| since + MAX_LOG_SILENCE <= now)
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.due
    }

    /// Has what is unsent leave at once. False if there is nothing.
    pub(crate) fn hurry(&mut self) -> bool {
        self.due = self.due.and(Some(Instant(0)));
        self.due.is_some()
    }

    fn take_first(&mut self, upto: u64) -> Option<M::Bytes> {
        let number = self.changes.first_from(&0).filter(|&first| first <= upto)?;
        self.unanswered_since = None;
        self.changes.remove(&number).inspect(|bytes| self.bytes -= bytes.len())
    }

    /// Everything has to be sent again.
    pub(crate) fn rewind(&mut self) {
        self.sent = self.last - self.changes.count() as u64;
        self.unsent_bytes = self.bytes;
        self.due = (!self.is_empty()).then_some(Instant(0));
    }
}

/// A place in one rank's log.
#[derive(Clone, Copy, Debug)]
pub struct Mark(Rank, u64);

impl Mark {
    /// Whether `session` has refused a change that lies before this place.
    pub fn follows_a_loss(self, session: &Session) -> bool {
        !session.resumed || (session.delegation_revoked && self.1 > session.applied)
    }
}

impl<M: Memory> Cache<M> {
    /// Logs `change`, all of whose inodes are known.
    pub(crate) fn append(
        &mut self,
        rank: Rank,
        change: &Deferred<'_>,
        now: Instant,
    ) -> Result<(), OutOfMemory> {
        let (log, len) = (&mut self.links.at(rank).log, encoded_len(change));
        let mut bytes = M::zeroed(len)?;
        encode(change, &mut bytes).map_err(|_| OutOfMemory)?;
        log.changes.insert(log.last + 1, bytes)?;
        log.last += 1;
        log.bytes += len;
        log.unsent_bytes += len;
        log.due.get_or_insert(now + DELAY);
        log.unanswered_since.get_or_insert(now);
        if log.unsent_bytes >= WORTH_SENDING {
            log.hurry();
        }
        for ino in change.inodes() {
            self.pin(ino);
            self.count_logged(change, ino, 1);
        }
        Ok(())
    }

    fn count_logged(&mut self, change: &Deferred<'_>, ino: Ino, step: i16) {
        // Contents are no attribute, and replies must go on telling of a file that is not owned.
        let counts = !matches!(change, Deferred::Fill { .. });
        if let Some(node) = self.nodes.get_mut(&ino).filter(|_| counts) {
            node.logged = node.logged.saturating_add_signed(step);
        }
    }

    /// Whether the log must be sent now, even if no request is.
    pub fn log_due(&self, rank: Rank, now: Instant) -> bool {
        self.links.get(rank).log.due.is_some_and(|due| due <= now)
    }

    /// Whether any change has yet to be sent.
    pub fn has_unsent_changes(&self, rank: Rank) -> bool {
        self.links.get(rank).log.due.is_some()
    }

    /// The next `Batch`, if any change is unsent. `room` has [`MAX_LOG_BATCH`] bytes.
    pub fn batch<'a>(&mut self, rank: Rank, room: &'a mut [u8]) -> Option<Request<'a>> {
        let log = &mut self.links.at(rank).log;
        let (first, mut len) = (log.sent + 1, 0);
        while let Some(change) = log.changes.get(&(log.sent + 1)) {
            let place = room.get_mut(len..len + change.len());
            let Some(place) = place.filter(|_| log.sent + 1 - first < MAX_BATCH as u64) else {
                break;
            };
            place.copy_from_slice(change);
            len += change.len();
            log.sent += 1;
        }
        log.unsent_bytes -= len;
        log.due = (log.sent < log.last).then_some(Instant(0));
        let changes = List::encoded((log.sent + 1 - first) as u32, room.get(..len)?);
        (len > 0).then_some(Request::Batch { first, changes })
    }

    /// Has all that is in the log sent at once. It is stable when [`Self::has_stored`] says so.
    pub fn flush_log(&mut self, rank: Rank) -> Mark {
        let log = &mut self.links.at(rank).log;
        log.hurry();
        Mark(rank, log.last)
    }

    /// Whether a request that was made at `mark` may leave. It may depend on what precedes that.
    pub fn has_sent(&self, Mark(rank, mark): Mark) -> bool {
        self.links.get(rank).log.sent >= mark
    }

    /// Whether each change up to `mark` has been applied, or else lost.
    pub fn has_stored(&self, Mark(rank, mark): Mark) -> bool {
        let log = &self.links.get(rank).log;
        log.last - log.changes.count() as u64 >= mark
    }

    /// Whether changes to `ino`, or to anything, have been lost since this was last asked.
    pub fn take_loss(&mut self, ino: Option<Ino>) -> bool {
        match ino {
            Some(ino) => self.nodes.get_mut(&ino).is_some_and(|n| core::mem::take(&mut n.lost)),
            None => core::mem::take(&mut self.lost_changes),
        }
    }

    /// How many changes the servers have not confirmed.
    pub fn log_len(&self) -> usize {
        self.ranks().iter().map(|rank| self.log_len_at(rank)).sum()
    }

    /// The same for one of them.
    pub fn log_len_at(&self, rank: Rank) -> usize {
        self.links.get(rank).log.changes.count()
    }

    pub(crate) fn applied(&mut self, rank: Rank, upto: u64) -> Result<(), Broken> {
        (upto <= self.links.get(rank).log.sent)
            .then(|| self.retire(rank, upto, false))
            .ok_or(Broken::Protocol)
    }

    /// Takes in what a server that has just been attached to knows of the log.
    pub(crate) fn resume_log(&mut self, rank: Rank, session: &Session) {
        if session.resumed {
            self.retire(rank, session.applied, false);
        }
        if session.delegation_revoked || !session.resumed {
            self.retire(rank, u64::MAX, true);
        }
        self.links.at(rank).log.rewind();
    }

    fn retire(&mut self, rank: Rank, upto: u64, lost: bool) {
        while let Some(bytes) = self.links.at(rank).log.take_first(upto) {
            self.lost_changes |= lost;
            let Ok(change) = decode::<Deferred<'_>>(&bytes) else { continue };
            self.keep_refused(&change, lost);
            for ino in change.inodes() {
                self.count_logged(&change, ino, -1);
                if let Some(node) = self.nodes.get_mut(&ino).filter(|_| lost) {
                    // The server may reach that version by other changes.
                    (node.attrs.version, node.lost) = (Version(0), true);
                }
                self.unpin(ino);
            }
        }
    }
}
