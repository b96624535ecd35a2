//! The table of inodes.

use super::{grant::GrantState, Need, Node, Snapshot, Trust};
use crate::base::{Map, Memory, OutOfMemory, Subject, Token};
use kinfs_proto::meta::{Request, Target};
use kinfs_proto::{data::Ticket, Ino, Instant, PerRank, Rank, Version};

/// The cached inodes. Each is pinned by something, and the cache forgets it with its last pin.
pub struct Inodes<M: Memory> {
    shared: M::Shared,
    nodes: M::Map<Ino, Node>,
    /// How many of the inodes each rank has.
    counts: PerRank<usize>,
}

impl<M: Memory> Inodes<M> {
    pub(crate) fn new(shared: M::Shared) -> Self {
        Self { shared, nodes: Default::default(), counts: Default::default() }
    }

    /// How many inodes are cached.
    pub fn count(&self) -> usize {
        self.nodes.count()
    }

    pub(crate) fn has_any_at(&self, rank: Rank) -> bool {
        self.counts[rank] > 0
    }

    pub(crate) fn get(&self, ino: Ino) -> Option<&Node> {
        self.nodes.get(&ino)
    }

    pub(crate) fn get_mut(&mut self, ino: Ino) -> Option<&mut Node> {
        self.nodes.get_mut(&ino)
    }

    pub(crate) fn insert(&mut self, node: Node) -> Result<(), OutOfMemory> {
        let rank = node.rank;
        self.nodes.insert(node.ino(), node).map(|()| self.counts[rank] += 1)
    }

    pub(crate) fn remove(&mut self, ino: Ino) -> Option<Node> {
        let node = self.nodes.remove(&ino)?;
        self.counts[node.rank] -= 1;
        Some(node)
    }

    pub(crate) fn set_rank(&mut self, ino: Ino, rank: Rank) {
        if let Some(node) = self.nodes.get_mut(&ino) {
            self.counts[core::mem::replace(&mut node.rank, rank)] -= 1;
            self.counts[rank] += 1;
        }
    }

    /// The first cached inode from `ino` on.
    pub fn first_inode_from(&mut self, ino: Ino) -> Option<Ino> {
        self.nodes.first_from(&ino)
    }

    /// What `read` makes of the first inode from `cursor` on. The cursor moves past that inode.
    pub(crate) fn read_next<R>(
        &mut self,
        cursor: &mut Option<Ino>,
        read: impl FnOnce(&Node) -> R,
    ) -> Option<R> {
        let (ino, result) = self.nodes.find_from(&cursor.take()?, |ino, node| (ino, read(node)))?;
        *cursor = ino.0.checked_add(1).map(Ino);
        Some(result)
    }

    pub(crate) fn for_each_at(&mut self, rank: Rank, mut visit: impl FnMut(&mut Self, Ino)) {
        let mut cursor = self.has_any_at(rank).then_some(Ino(0));
        while let Some((ino, at)) = self.read_next(&mut cursor, |node| (node.ino(), node.rank)) {
            if at == rank {
                visit(self, ino);
            }
        }
    }

    /// The rank that `ino` was last heard of from.
    pub fn rank_of(&self, ino: Ino) -> Rank {
        self.get(ino).map_or(Rank::ROOT, Node::rank)
    }

    /// The rank to send `request` to first.
    pub fn route(&self, request: &Request<'_>) -> Rank {
        request.subject().map_or(Rank::ROOT, |ino| self.rank_of(ino))
    }

    /// Whether a name can lead to `target`. An inode's type never changes.
    pub(crate) fn may_exist(&self, Target { ino, kind }: Target) -> bool {
        ino != Ino(0) && self.get(ino).is_none_or(|node| node.attrs().kind == kind)
    }

    /// Keeps `ino` held until [`Cache::unpin`](crate::Cache::unpin). False if it is not known.
    pub fn pin(&mut self, ino: Ino) -> bool {
        self.get_mut(ino).map(Node::pin).is_some()
    }

    /// Whether what is known of `ino` meets `need`.
    pub fn trust(&self, ino: Ino, need: Need, now: Instant) -> Trust {
        let Some(node) = self.get(ino) else { return Trust::Ask(Version(0)) };
        if need != Need::Access && node.grant.is_ending() {
            Trust::Wait
        } else if node.is_promised(need) && self.shared.is_leased(node.rank, now) {
            Trust::Current
        } else {
            Trust::Ask(node.attrs().version)
        }
    }

    /// The latest that is known of `ino`, trusted or not. Every pinned inode has a snapshot.
    pub fn snapshot(&self, ino: Ino) -> Option<Snapshot> {
        self.get(ino).map(|node| node.snapshot(&self.shared))
    }

    /// The token for what has just been [listed](crate::Cache::list) of `dir`, and for the lack of
    /// other entries.
    pub fn listing_token(&self, dir: Ino) -> Token {
        self.shared.token(Subject::Listing(dir), self.rank_of(dir))
    }

    /// Whether the lease of the rank of `ino` is fresh enough for a shared mapping to get a page.
    pub fn may_map(&self, ino: Ino, now: Instant) -> bool {
        self.shared.may_map(self.rank_of(ino), now)
    }

    /// A number that changes whenever a lock on `ino` may have been freed. Read it before asking for one.
    pub fn lock_events(&self, ino: Ino) -> u32 {
        self.get(ino).map_or(0, |node| node.locks.events)
    }

    /// Whether the locks on `ino` have been taken away since this was last asked.
    pub fn take_lost_locks(&mut self, ino: Ino) -> bool {
        self.get_mut(ino).is_some_and(|node| core::mem::take(&mut node.locks.lost))
    }

    fn grant_mut(&mut self, ino: Ino) -> Option<&mut GrantState> {
        self.get_mut(ino).map(|node| &mut node.grant)
    }

    /// Whether this client has the write grant.
    pub fn has_write_grant(&self, ino: Ino) -> bool {
        self.get(ino).is_some_and(|node| node.grant.is_write())
    }

    /// Whether the server has taken away a grant that this client has yet to return.
    pub fn has_lost_grant(&self, ino: Ino) -> bool {
        self.get(ino).is_some_and(|node| node.grant.is_lost())
    }

    /// The ticket of the write grant. For an inline file there is none until `Spill`.
    pub fn write_ticket(&self, ino: Ino) -> Option<Ticket> {
        let node = self.get(ino).filter(|node| node.grant.is_write())?;
        Some(node.ticket(node.grant.generation, node.grant.write?))
    }

    /// The file has been opened for writing. A write grant is kept only while it is.
    pub fn opened_for_writing(&mut self, ino: Ino) {
        if let Some(grant) = self.grant_mut(ino) {
            grant.count_writers(1);
        }
    }

    /// The `Acquire` that [`Cache::begin_use`](crate::Cache::begin_use) asked for has failed, or was
    /// never sent.
    pub fn cancel_acquire(&mut self, ino: Ino) {
        if let Some(grant) = self.grant_mut(ino) {
            grant.cancel_acquire();
        }
    }

    /// Becomes a user of a grant that nobody is known to want, whatever the lease. It is for private
    /// mappings, which are promised nothing while the server is out of reach.
    pub fn use_unleased(&mut self, ino: Ino) -> bool {
        self.grant_mut(ino).is_some_and(|grant| grant.add_user_if(grant.is_held()))
    }

    /// Becomes a user of the grant that a reply has just brought, unless it has lapsed already.
    pub fn use_granted(&mut self, ino: Ino, now: Instant) -> bool {
        let Some(Node { grant, rank, .. }) = self.nodes.get_mut(&ino) else { return false };
        grant.add_user_if(grant.protects() && self.shared.is_leased(*rank, now))
    }
}
