//! The sessions with all ranks, and where one rank may send a client on to.

use super::Link;
use crate::base::{ByRank, Memory, OutOfMemory};
use core::ops::{Index, IndexMut};
use kinfs_proto::{meta::Session, Rank, Ranks};

/// A place in one rank's log.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    rank: Rank,
    /// The number of the last change before this place.
    number: u64,
}

impl Mark {
    /// Whether `session` has refused a change that lies before this place.
    pub fn follows_a_loss(self, session: &Session) -> bool {
        !session.resumed || (session.delegation_revoked && self.number > session.applied)
    }
}

/// The inodes of one rank that had been dropped at some moment.
#[derive(Clone, Copy)]
pub struct Flush {
    rank: Rank,
    round: u64,
}

/// A link for the root's rank, and for each other rank that has been [opened](crate::Cache::open_link).
pub struct Links<M: Memory> {
    links: ByRank<M, Link<M>>,
    /// The root's rank, and the ranks that it has named.
    named: Ranks,
}

impl<M: Memory> Index<Rank> for Links<M> {
    type Output = Link<M>;

    fn index(&self, rank: Rank) -> &Link<M> {
        self.links.get(rank)
    }
}

impl<M: Memory> IndexMut<Rank> for Links<M> {
    fn index_mut(&mut self, rank: Rank) -> &mut Link<M> {
        self.links.get_mut(rank)
    }
}

impl<M: Memory> Links<M> {
    pub(crate) fn new(shared: M::Shared) -> Self {
        Self {
            links: ByRank::new(Link::new(shared, Rank::ROOT)),
            named: Ranks::default().with(Rank::ROOT),
        }
    }

    pub(crate) fn open(&mut self, shared: &M::Shared, rank: Rank) -> Result<(), OutOfMemory> {
        self.links.open(rank, || Link::new(shared.clone(), rank))
    }

    /// The ranks that have a link.
    pub fn ranks(&self) -> Ranks {
        self.links.ranks()
    }

    pub(crate) fn set_named(&mut self, ranks: Ranks) {
        self.named = ranks.with(Rank::ROOT);
    }

    pub(crate) fn is_named(&self, rank: Rank) -> bool {
        self.named.contains(rank)
    }

    /// Whether the server of `rank` can send a client on `to` that one.
    pub(crate) fn may_refer(&self, rank: Rank, to: Rank) -> bool {
        to != rank && (to == Rank::ROOT || (rank == Rank::ROOT && self.is_named(to)))
    }

    /// The connections that must be [broken](crate::Cache::disconnected) before `session` is taken in.
    /// They may be to a server that has since given a subtree to `rank`, and still promise something of it.
    pub fn outdated_by(&self, rank: Rank, session: &Session) -> Ranks {
        let news = session.transfers > self[Rank::ROOT].transfers;
        let counterpart = |&other: &Rank| other != rank && [other, rank].contains(&Rank::ROOT);
        self.ranks().iter().filter(counterpart).filter(|_| news).collect()
    }

    /// How many changes the servers have not confirmed.
    pub fn log_len(&self) -> usize {
        self.ranks().iter().map(|rank| self[rank].log.count()).sum()
    }

    /// Has all that is in the log sent at once. It is stable when [`Self::has_stored`] says so.
    pub fn flush_log(&mut self, rank: Rank) -> Mark {
        let log = &mut self[rank].log;
        log.hurry();
        Mark { rank, number: log.last() }
    }

    /// Whether a request that was made at `mark` may leave. It may depend on the changes before that.
    pub fn has_sent(&self, mark: Mark) -> bool {
        self[mark.rank].log.last_sent() >= mark.number
    }

    /// Whether each change up to `mark` has been applied, or else lost.
    pub fn has_stored(&self, mark: Mark) -> bool {
        self[mark.rank].log.last_retired() >= mark.number
    }

    /// Has the inodes that were dropped given back at once.
    pub fn flush_returns(&mut self, rank: Rank) -> Flush {
        Flush { rank, round: self[rank].give_backs.flush() }
    }

    /// Whether the inodes of `flush` have been given back.
    pub fn has_returned(&self, flush: Flush) -> bool {
        self[flush.rank].give_backs.has_finished(flush.round)
    }
}
