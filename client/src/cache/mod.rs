//! The cache: its parts, and the changes that run through several of them.
//!
//! What concerns one part is asked of that part. `calls` hands the other calls to the parts that they
//! need, `requests`, `replies` and `notices` dispatch the protocol's messages, and `defer` makes a
//! change under a delegation.

mod calls;
mod defer;
mod notices;
mod plausible;
mod replies;
mod requests;

pub use defer::{Deferral, Made};

use crate::base::{Memory, OutOfMemory, Shared, Subject};
use crate::coherence::{Inodes, Names, Node, Snapshot};
use crate::file::{Grants, Losses};
use crate::prefetch::{Prefetch, Spare};
use crate::work::WorkItems;
use crate::{peers::Peers, session::Links};
use kinfs_proto::limits::{MAX_BATCH, MAX_CACHED_NAMES};
use kinfs_proto::meta::{HeldName, Place};
use kinfs_proto::{Attrs, Ino, Rank};

/// All that one mount knows of the file system.
pub struct Cache<M: Memory> {
    /// The part that is also read without the lock.
    pub shared: M::Shared,
    /// The cached inodes.
    pub inodes: Inodes<M>,
    /// The cached names and listings.
    pub names: Names<M>,
    /// The session with each rank.
    pub links: Links<M>,
    /// The grants that are being returned.
    pub grants: Grants<M>,
    /// What the servers have refused.
    pub losses: Losses<M>,
    /// What is worth fetching ahead.
    pub prefetch: Prefetch<M>,
    /// What has been fetched ahead.
    pub spare: Spare<M>,
    /// The other mounts that have pages.
    pub peers: Peers<M>,
    /// The work that is left to the caller.
    pub work: WorkItems,
}

/// Replaces the attributes of a known inode.
fn adopt<M: Memory>(
    node: &mut Node,
    attrs: Attrs,
    shared: &Shared<M>,
    links: &mut Links<M>,
    peers: &mut Peers<M>,
) {
    peers.attrs_changed(node.attrs(), &attrs);
    if let Some(accessed) = node.adopt(attrs, shared) {
        links[node.rank()].give_backs.accessed(accessed);
    }
}

impl<M: Memory> Cache<M> {
    /// An empty cache with no lease.
    pub fn new(shared: M::Shared) -> Self {
        Self {
            inodes: Inodes::new(shared.clone()),
            names: Names::new(shared.clone()),
            links: Links::new(shared.clone()),
            grants: Grants::new(shared.clone()),
            losses: Losses::new(),
            prefetch: Prefetch::new(),
            spare: Spare::new(),
            peers: Peers::new(),
            work: WorkItems::new(),
            shared,
        }
    }

    /// Must come before anything else that names `rank`, unless that is the root's.
    pub fn open_link(&mut self, rank: Rank) -> Result<(), OutOfMemory> {
        self.grants.open(rank)?;
        self.links.open(&self.shared, rank)
    }

    /// How many inodes and names are cached.
    fn entries(&self) -> usize {
        self.inodes.count() + self.names.count()
    }

    /// Like [`Inodes::pin`], for a caller that is going to use the inode.
    pub fn obtain(&mut self, ino: Ino) -> Option<Snapshot> {
        let node = self.inodes.get_mut(ino)?;
        let (snapshot, dir) = (node.snapshot(&self.shared), node.home.dir);
        let Some(spare) = self.spare.remove(node) else {
            node.pin();
            return Some(snapshot);
        };
        if let Some(dir) = self.inodes.get(dir).filter(|_| spare.prefetched) {
            self.prefetch.used_entry(dir);
        }
        Some(snapshot)
    }

    /// Undoes [`Inodes::pin`]. The last one gives the inode back.
    pub fn unpin(&mut self, ino: Ino) {
        if self.inodes.get_mut(ino).is_some_and(Node::unpin) {
            self.forget(ino);
        }
    }

    /// Like [`Self::unpin`], for the pin of the caller's own copy of the inode.
    pub fn evict(&mut self, ino: Ino) {
        let Some(node) = self.inodes.get_mut(ino) else { return };
        if let Attrs { nlink: 0, inline: false, allocated, .. } = *node.attrs() {
            self.shared.count_removed(allocated);
        }
        if node.unpin() {
            self.forget(ino);
        }
    }

    /// Drops an inode from every part, and gives it back.
    fn forget(&mut self, ino: Ino) {
        let Some(node) = &mut self.inodes.remove(ino) else { return };
        node.distrust(&self.shared);
        self.shared.invalidate(Subject::Status(ino));
        self.names.clear(node);
        self.grants.stop(node);
        self.prefetch.forget(ino);
        self.peers.forget(ino);
        self.spare.remove_contents(ino);
        let link = &mut self.links[node.rank()];
        link.reports.forget(ino);
        match node.grant.kind() {
            Some(_) => link.give_backs.granted_inode(ino),
            None => link.give_backs.inode(ino),
        }
    }

    /// Gives back an inode that `rank` has mentioned, if it is not cached.
    fn give_back_if_unknown(&mut self, rank: Rank, ino: Ino) {
        if self.inodes.get(ino).is_none() {
            self.links[rank].give_backs.inode(ino);
        }
    }

    /// `rank` has `ino`. Says whether that is known now: while another rank's log has changes to the
    /// inode, it stays there.
    fn move_to(&mut self, ino: Ino, rank: Rank) -> bool {
        let Some(node) = self.inodes.get_mut(ino) else { return false };
        if node.rank() == rank || node.has_logged_changes() {
            return node.rank() == rank;
        }
        node.distrust(&self.shared);
        self.names.clear(node);
        self.inodes.set_rank(ino, rank);
        self.work.stop_following(&mut self.inodes, ino);
        true
    }

    /// The connection has broken, and notices may have been lost with it. Versions and generations
    /// stay, so that one small question each brings the inodes and their pages back.
    pub fn disconnected(&mut self, rank: Rank) {
        self.links[rank].lease.end(rank, &self.shared);
        self.shed(usize::MAX);
        let link = &mut self.links[rank];
        self.inodes.for_each_at(rank, |inodes, ino| {
            if let Some(node) = inodes.get_mut(ino) {
                node.distrust(&self.shared);
                self.names.clear(node);
                self.peers.report_again(node, &mut link.reports);
            }
        });
        self.shared.invalidate_all();
        self.peers.offer_again(rank);
        link.disconnected();
    }

    /// Drops up to `count` spare inodes and contents, and says how many it has dropped.
    pub fn shed(&mut self, count: usize) -> usize {
        let mut shed_one = || match self.spare.oldest() {
            Some(ino) => self.drop_spare(ino),
            None => self.spare.shed_contents(&mut self.inodes),
        };
        (0..count).take_while(|_| shed_one()).count()
    }

    /// Gives `ino` back, with its name. False if it is not spare.
    fn drop_spare(&mut self, ino: Ino) -> bool {
        let node = self.inodes.get_mut(ino);
        let Some(home) = node.and_then(|it| self.spare.remove(it).map(|_| it.home)) else {
            return false;
        };
        self.evict_key(home, Some(ino));
        self.unpin(ino);
        true
    }

    /// Gives `place` back, if it still leads to `ino`: the caller has evicted its copy.
    pub fn evict_name(&mut self, place: Place<'_>, ino: Option<Ino>) {
        self.evict_key(self.names.key_of(place), ino);
    }

    fn evict_key(&mut self, key: HeldName, ino: Option<Ino>) {
        let current = self.names.get(key).is_some_and(|it| it.target().map(|to| to.ino) == ino);
        let Some(dir) = self.inodes.get_mut(key.dir).filter(|_| current) else { return };
        if self.names.release(dir, key) {
            self.links[dir.rank()].give_backs.name(key);
        }
    }

    /// Drops about `count` names, going round the table.
    pub fn trim_names(&mut self, count: usize) {
        let goal = self.names.count().saturating_sub(count);
        while self.names.count() > goal {
            let Some(key) = self.names.next_to_trim() else { break };
            let Some(dir) = self.inodes.get_mut(key.dir) else { break };
            self.names.drop_listing(dir);
            if self.names.release(dir, key) {
                self.links[dir.rank()].give_backs.name(key);
            }
            self.names.remove(dir, key);
        }
        for rank in self.links.ranks().iter() {
            self.links[rank].give_backs.hurry();
        }
    }

    fn make_room_for_names(&mut self) {
        if self.names.count() >= MAX_CACHED_NAMES {
            self.trim_names(MAX_BATCH);
        }
    }

    /// Stops trusting a name, because it is about to change.
    fn doubt_name(&mut self, key: HeldName) {
        if let Some(dir) = self.inodes.get_mut(key.dir) {
            self.names.doubt(dir, key);
            self.make_room_for_names();
        }
    }
}
