//! What is kept apart for each metadata server, and which of them has an inode.

use crate::{
    delegation::log::Log, delegation::state::Delegation, file::promise::Promise,
    peers::hints::Reports, session::lease::Lease,
};
use crate::{session::give_backs::Returns, work::Surrenders};
use crate::{Broken, Cache, Map, Memory, OutOfMemory};
use kinfs_proto::meta::{Request, Rights, Session};
use kinfs_proto::{Ino, Position, Rank, Ranks};

/// The session with one rank.
pub(crate) struct Link<M: Memory> {
    pub(crate) lease: Lease,
    pub(crate) ownership: Delegation,
    pub(crate) promise: Promise,
    pub(crate) log: Log<M>,
    pub(crate) returns: Returns<M>,
    pub(crate) surrenders: Surrenders,
    pub(crate) reports: Reports<M>,
    /// The inodes for which a `Follow` has yet to be sent.
    pub(crate) to_follow: M::Map<Ino, ()>,
    /// How much of the server's stream has been taken in.
    pub(crate) seen: Position,
    pub(crate) owes_ack: bool,
    /// The inodes that are known to be there.
    pub(crate) nodes: usize,
    /// From its last `Attach`, and from the last that is known to have found all that it has.
    transfers: u64,
    traced: Option<u64>,
    /// Whether it has claimed an inode, since that `Attach`, that could not be moved to it yet.
    unclaimed: bool,
}

impl<M: Memory> Default for Link<M> {
    fn default() -> Self {
        let (lease, ownership, log, returns, reports) = Default::default();
        let (seen, owes_ack, nodes, transfers, traced, unclaimed) = Default::default();
        Self {
            lease,
            ownership,
            promise: Promise::default(),
            log,
            returns,
            surrenders: Surrenders::default(),
            reports,
            to_follow: Default::default(),
            seen,
            owes_ack,
            nodes,
            transfers,
            traced,
            unclaimed,
        }
    }
}

impl<M: Memory> Link<M> {
    /// A reply has followed the greeting, and so has every answer to its `Trace`s.
    pub(crate) fn greeted(&mut self) {
        self.traced = (!self.unclaimed).then_some(self.transfers);
    }
}

/// A link for the root's rank, and for each other that has been [opened](Cache::open_link).
pub(crate) struct Links<M: Memory> {
    root: Link<M>,
    others: M::Map<Rank, Link<M>>,
    /// Those that there are, and those that the root's rank has named.
    open: Ranks,
    named: Ranks,
}

impl<M: Memory> Default for Links<M> {
    fn default() -> Self {
        let (root, others, only_root) =
            (Link::default(), Default::default(), Ranks::default().with(Rank::ROOT));
        Self { root, others, open: only_root, named: only_root }
    }
}

impl<M: Memory> Links<M> {
    /// No inode is ever with a rank that is not open.
    pub(crate) fn get(&self, rank: Rank) -> &Link<M> {
        self.others.get(&rank).unwrap_or(&self.root)
    }

    pub(crate) fn at(&mut self, rank: Rank) -> &mut Link<M> {
        self.others.get_mut(&rank).unwrap_or(&mut self.root)
    }
}

impl<M: Memory> Cache<M> {
    /// Must come before anything else that names `rank`, unless that is the root's.
    pub fn open_link(&mut self, rank: Rank) -> Result<(), OutOfMemory> {
        if !self.links.open.contains(rank) {
            self.links.others.insert(rank, Link::default())?;
            self.links.open = self.links.open.with(rank);
        }
        Ok(())
    }

    /// The ranks that have a link.
    pub fn ranks(&self) -> Ranks {
        self.links.open
    }

    /// Those of them to which there should be a connection.
    pub fn ranks_in_use(&self) -> Ranks {
        let used = |&rank: &Rank| self.links.named.contains(rank) || self.links.get(rank).nodes > 0;
        self.ranks().iter().filter(used).collect()
    }

    /// The rank that `ino` was last heard of from.
    pub fn rank_of(&self, ino: Ino) -> Rank {
        self.nodes.get(&ino).map_or(Rank::ROOT, |node| node.rank)
    }

    /// The rank to send `request` to first.
    pub fn route(&self, request: &Request<'_>) -> Rank {
        request.subject().map_or(Rank::ROOT, |ino| self.rank_of(ino))
    }

    /// Whether the server of `rank` can send a client on `to` that one.
    pub(crate) fn may_refer(&self, rank: Rank, to: Rank) -> bool {
        to != rank && (to == Rank::ROOT || (rank == Rank::ROOT && self.links.named.contains(to)))
    }

    /// The connections that must be [broken](Self::disconnected) before `session` is taken in. They
    /// may be to a server that has since given a subtree to `rank`, and still promise something of it.
    pub fn outdated_by(&self, rank: Rank, session: &Session) -> Ranks {
        let news = session.transfers > self.links.root.transfers;
        let counterpart = |&other: &Rank| other != rank && [other, rank].contains(&Rank::ROOT);
        self.ranks().iter().filter(counterpart).filter(|_| news).collect()
    }

    /// Whether `rank` may have inodes that are believed to be elsewhere, and is to be sent `Trace`.
    pub fn needs_trace(&self, rank: Rank) -> bool {
        let link = self.links.get(rank);
        link.traced != Some(link.transfers)
    }

    pub(crate) fn learn_ranks(&mut self, rank: Rank, session: &Session) -> Result<(), OutOfMemory> {
        if rank == Rank::ROOT {
            session.ranks.iter().try_for_each(|other| self.open_link(other))?;
            self.links.named = session.ranks.with(Rank::ROOT);
        }
        let link = self.links.at(rank);
        (link.transfers, link.unclaimed) = (session.transfers, false);
        Ok(())
    }

    pub(crate) fn learn_move(&mut self, from: Rank, ino: Ino, to: Rank) -> Result<(), Broken> {
        (from == to || self.may_refer(from, to)).then_some(()).ok_or(Broken::Protocol)?;
        // The rank that has it may have spoken before one that it has passed through.
        if from == to || self.rank_of(ino) == from {
            let refused = !self.rehome(ino, to) && self.nodes.get(&ino).is_some();
            self.links.at(to).unclaimed |= refused;
        }
        Ok(())
    }

    /// `rank` has `ino`. Says whether that is known now: while another rank's log has changes to it,
    /// it stays there.
    pub(crate) fn rehome(&mut self, ino: Ino, rank: Rank) -> bool {
        let Some(node) = self.nodes.get_mut(&ino) else { return false };
        if node.rank == rank || node.logged > 0 {
            return node.rank == rank;
        }
        self.spend(ino, u64::MAX);
        let Some(node) = self.nodes.get_mut(&ino) else { return false };
        let old = core::mem::replace(&mut node.rank, rank);
        (node.owned, node.lock_events) = (None, node.lock_events.wrapping_add(1));
        self.links.at(old).nodes -= 1;
        self.links.at(rank).nodes += 1;
        self.lose(ino, Rights::ALL);
        self.drop_names_in(ino);
        self.shared.spoil(crate::base::shared::Subject::Grant(ino));
        self.stop_following(ino);
        true
    }
}
