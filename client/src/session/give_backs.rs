//! Telling the server what we no longer cache, in batches and beside other messages.
//!
//! If there is no memory to note something here, the server tracks it for longer than it needs to.
//! The server's next notice about it brings it up again.

use crate::base::{drain, ListWriter, Map, Memory};
use core::time::Duration;
use kinfs_proto::meta::{Accessed, HeldName, Request};
use kinfs_proto::{Ino, Instant, Position};

/// The most items of each kind in one `GiveBack`. This many are worth a message of their own.
pub const GIVE_BACK_BATCH: usize = 256;
/// How long something that the server is waiting for may wait for more items.
const SHORT_DELAY: Duration = Duration::from_millis(50);
/// How long anything else waits before it goes along with another message, and how long inodes
/// wait while more keep coming.
const LONG_DELAY: Duration = Duration::from_secs(1);

/// When the waiting items must leave.
#[derive(Default)]
struct Timing {
    /// Whether the items leave even if no other message does.
    wanted: bool,
    /// Whether somebody is waiting, so that more items are no reason to wait longer.
    pressing: bool,
    /// When [`GiveBacks::is_due`] first found something here.
    since: Option<Instant>,
    /// When it last found more inodes than the time before, and how many.
    grown_at: Instant,
    grown_to: usize,
}

/// The inodes, names and access times that one rank has yet to be told of.
pub struct GiveBacks<M: Memory> {
    /// The dropped inodes, each with whether the server may think that we have a grant on it.
    inodes: M::Map<Ino, bool>,
    names: M::Map<HeldName, ()>,
    accessed: M::Map<Ino, Accessed>,
    timing: Timing,
    /// How often a message has left nothing here.
    rounds: u64,
}

impl<M: Memory> GiveBacks<M> {
    pub(super) fn new() -> Self {
        let (inodes, names, accessed, timing) = Default::default();
        Self { inodes, names, accessed, timing, rounds: 0 }
    }

    /// Until the server hears of this, changes to the inode wait for us, and its space is not freed.
    pub(crate) fn inode(&mut self, ino: Ino) {
        self.timing.wanted |=
            self.inodes.get(&ino).is_some() || self.inodes.insert(ino, false).is_ok();
    }

    /// Gives back an inode along with its grant, for which a writer may be waiting.
    pub(crate) fn granted_inode(&mut self, ino: Ino) {
        self.timing.wanted |= self.inodes.insert(ino, true).is_ok();
        self.timing.pressing |= self.timing.wanted;
    }

    pub(crate) fn name(&mut self, name: HeldName) {
        let _ = self.names.insert(name, ());
    }

    pub(crate) fn accessed(&mut self, accessed: Accessed) {
        let _ = self.accessed.insert(accessed.ino, accessed);
    }

    /// The server has given `ino` again before hearing that we dropped it. True if that leaves a
    /// grant which nothing is going to end.
    pub(crate) fn keep_inode(&mut self, ino: Ino) -> bool {
        self.inodes.remove(&ino).unwrap_or(false)
    }

    pub(crate) fn keep_name(&mut self, name: HeldName) {
        self.names.remove(&name);
    }

    fn largest(&self) -> usize {
        self.inodes.count().max(self.names.count()).max(self.accessed.count())
    }

    /// The server is waiting for what is here.
    pub(crate) fn hurry(&mut self) {
        self.timing.wanted |= self.largest() > 0;
        self.timing.pressing |= self.timing.wanted;
    }

    /// Whether `Detach` may be sent. That ends all holds, but access times must go before it.
    pub fn ready_to_detach(&mut self) -> bool {
        (self.inodes, self.names) = Default::default();
        self.hurry();
        self.largest() == 0
    }

    /// Has the dropped inodes leave at once, and gives the round in which they do.
    pub(super) fn flush(&mut self) -> u64 {
        if self.inodes.count() > 0 {
            self.timing.since = Some(Instant(0));
            self.hurry();
        }
        self.rounds
    }

    pub(super) fn has_finished(&self, round: u64) -> bool {
        self.rounds > round || self.inodes.count() == 0
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        if self.largest() >= GIVE_BACK_BATCH {
            return Some(Instant(0));
        }
        let Timing { wanted, pressing, since, grown_at, .. } = self.timing;
        let latest = |since| if pressing { since } else { grown_at.min(since + LONG_DELAY) };
        wanted.then(|| since.map_or(Instant(0), |since| latest(since) + SHORT_DELAY))
    }

    /// Whether a `GiveBack` is to leave. `piggyback` says that another message is about to be sent, and
    /// `renewing` that a `Renew` is under way, after which the connection may be quiet for long.
    pub(super) fn is_due(&mut self, now: Instant, piggyback: bool, renewing: bool) -> bool {
        if self.largest() == 0 {
            self.timing = Timing::default();
            return false;
        }
        let since = *self.timing.since.get_or_insert(now);
        if self.inodes.count() > self.timing.grown_to {
            (self.timing.grown_at, self.timing.grown_to) = (now, self.inodes.count());
        }
        let ripe = self.timing.wanted || renewing || since + LONG_DELAY <= now;
        (piggyback && ripe) || self.deadline().is_some_and(|deadline| deadline <= now)
    }

    pub(super) fn take<'a>(&mut self, seen: Position, room: &'a mut [u8]) -> Request<'a> {
        let [inodes, names, accessed] = ListWriter::split(room);
        let names = drain(&mut self.names, GIVE_BACK_BATCH, names, |name, ()| name);
        let accessed = drain(&mut self.accessed, GIVE_BACK_BATCH, accessed, |_, accessed| accessed);
        // The server takes an access time only for an inode that is still held.
        let most = if self.accessed.count() == 0 { GIVE_BACK_BATCH } else { 0 };
        let inodes = drain(&mut self.inodes, most, inodes, |ino, _| ino);
        if self.largest() == 0 {
            self.timing = Timing::default();
            self.rounds += 1;
        }
        Request::GiveBack { seen, inodes, names, accessed }
    }
}
