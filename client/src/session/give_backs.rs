//! Telling the server what we no longer cache, in batches and beside other messages.
//!
//! If there is no memory to note something here, the server tracks it for longer than it needs to.
//! Its next notice about it brings it up again.

use crate::{session::links::Link, Cache, Map, Memory};
use core::time::Duration;
use kinfs_proto::meta::{Accessed, HeldName, Request};
use kinfs_proto::{Ino, Instant, List, Rank, Time, Version};

/// Items of each kind in one message. This many are worth a message of their own.
const BATCH: usize = 256;
/// How long something that the server is waiting for may wait for company.
const HASTE: Duration = Duration::from_millis(50);
/// How long anything else waits before it goes along with another message, and how long inodes
/// wait while more keep coming.
const LEISURE: Duration = Duration::from_secs(1);

pub(crate) struct Returns<M: Memory> {
    /// Each with whether the server may think that we have a grant on it.
    inodes: M::Map<Ino, bool>,
    names: M::Map<HeldName, ()>,
    accessed: M::Map<Ino, (Version, Time)>,
    wanted: bool,
    /// When [`Cache::give_back`] first found something here.
    since: Option<Instant>,
    /// When it last found more inodes than the time before, and how many.
    grown: (Instant, usize),
    /// Whether somebody is waiting, so that more company is no reason to wait longer.
    pressing: bool,
    /// How often it has left nothing here.
    rounds: u64,
}

/// The inodes that had been dropped at some moment.
#[derive(Clone, Copy)]
pub struct Flush(Rank, u64);

impl<M: Memory> Default for Returns<M> {
    fn default() -> Self {
        let (inodes, names, accessed) = Default::default();
        Self {
            inodes,
            names,
            accessed,
            wanted: false,
            since: None,
            grown: (Instant(0), 0),
            pressing: false,
            rounds: 0,
        }
    }
}

impl<M: Memory> Returns<M> {
    /// Until the server hears of this, changes to the inode wait for us, and its space is not freed.
    pub(crate) fn inode(&mut self, ino: Ino) {
        self.wanted |= self.inodes.get(&ino).is_some() || self.inodes.insert(ino, false).is_ok();
    }

    /// The server is waiting for what is here.
    pub(crate) fn hurry(&mut self) {
        self.wanted |= self.largest() > 0;
        self.pressing |= self.wanted;
    }

    /// Gives back an inode along with its grant, for which a writer may be waiting.
    pub(crate) fn granted_inode(&mut self, ino: Ino) {
        self.wanted |= self.inodes.insert(ino, true).is_ok();
        self.pressing |= self.wanted;
    }

    pub(crate) fn name(&mut self, name: HeldName) {
        let _ = self.names.insert(name, ());
    }

    pub(crate) fn accessed(&mut self, ino: Ino, version: Version, atime: Time) {
        let _ = self.accessed.insert(ino, (version, atime));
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

    pub(crate) fn deadline(&self) -> Option<Instant> {
        if self.largest() >= BATCH {
            return Some(Instant(0));
        }
        let latest = |since| if self.pressing { since } else { self.grown.0.min(since + LEISURE) };
        self.wanted.then(|| self.since.map_or(Instant(0), |since| latest(since) + HASTE))
    }

    fn emptied(&mut self) {
        (self.since, self.grown, self.wanted, self.pressing) =
            (None, (Instant(0), 0), false, false);
    }
}

/// Room for one `GiveBack`. Too large for a kernel's stack.
pub struct Parcel<'a> {
    /// Room for inodes.
    pub inodes: &'a mut [Ino],
    /// Room for names.
    pub names: &'a mut [HeldName],
    /// Room for access times.
    pub accessed: &'a mut [Accessed],
}

impl Parcel<'_> {
    /// How many items of each kind to make room for.
    pub const ROOM: usize = BATCH;
}

pub(crate) fn drain<'a, K: Default, V, T>(
    map: &mut impl Map<K, V>,
    room: &'a mut [T],
    item: impl Fn(K, V) -> T,
) -> &'a [T] {
    let items = core::iter::from_fn(|| {
        let key = map.first_from(&K::default())?;
        map.remove(&key).map(|value| item(key, value))
    });
    let count = room.iter_mut().zip(items).map(|(place, item)| *place = item).count();
    room.get(..count).unwrap_or_default()
}

impl<M: Memory> Cache<M> {
    /// Whether `Detach` may be sent. That ends all holds, but access times must go before it.
    pub fn ready_to_detach(&mut self, rank: Rank) -> bool {
        let returns = &mut self.links.at(rank).returns;
        (returns.inodes, returns.names) = Default::default();
        returns.hurry();
        returns.largest() == 0
    }

    /// Has the inodes that were dropped leave at once.
    pub fn flush_returns(&mut self, rank: Rank) -> Flush {
        let returns = &mut self.links.at(rank).returns;
        if returns.inodes.count() > 0 {
            returns.since = Some(Instant(0));
            returns.hurry();
        }
        Flush(rank, returns.rounds)
    }

    /// Whether they have left.
    pub fn has_returned(&self, Flush(rank, rounds): Flush) -> bool {
        let returns = &self.links.get(rank).returns;
        returns.rounds > rounds || returns.inodes.count() == 0
    }

    /// The bytes of all the removed files that have been evicted.
    pub fn removed(&self) -> u64 {
        self.removed
    }

    /// The first `bytes` of those have been freed.
    pub fn freed(&mut self, bytes: u64) {
        self.freed = self.freed.max(bytes);
    }

    /// The bytes of removed files that the I/O server may not have freed yet.
    pub fn unfreed(&self) -> u64 {
        self.removed.saturating_sub(self.freed)
    }

    /// A `GiveBack`, if one is due. `riding` says that another message is about to be sent.
    pub fn give_back<'a>(
        &mut self,
        rank: Rank,
        now: Instant,
        riding: bool,
        parcel: Parcel<'a>,
    ) -> Option<Request<'a>> {
        let Link { returns, lease, log, seen, .. } = self.links.at(rank);
        if returns.largest() == 0 {
            returns.emptied();
            return None;
        }
        let since = *returns.since.get_or_insert(now);
        if returns.inodes.count() > returns.grown.1 {
            returns.grown = (now, returns.inodes.count());
        }
        let ripe = returns.wanted || lease.renewing || since + LEISURE <= now;
        if !(riding && ripe) && returns.deadline().is_none_or(|deadline| now < deadline) {
            return None;
        }
        // An access time may be for a version that only the log makes.
        if log.hurry() {
            return None;
        }

        let names = drain(&mut returns.names, parcel.names, |name, ()| name);
        let accessed = drain(&mut returns.accessed, parcel.accessed, |ino, (version, atime)| {
            Accessed { ino, version, atime }
        });
        // The server takes an access time only for an inode that is still held.
        let room = if returns.accessed.count() == 0 { parcel.inodes } else { &mut [] };
        let inodes = drain(&mut returns.inodes, room, |ino, _| ino);
        if returns.largest() == 0 {
            returns.emptied();
            returns.rounds += 1;
        }
        Some(Request::GiveBack {
            seen: *seen,
            inodes: List::new(inodes),
            names: List::new(names),
            accessed: List::new(accessed),
        })
    }
}
