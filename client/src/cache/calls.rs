//! The calls that need several parts. Each only hands those parts to the one that decides.

use super::Cache;
use crate::base::Memory;
use crate::coherence::{AcquireStep, Listed, Resolved};
use crate::file::{GrantReturn, User};
use crate::{peers::PeerHints, prefetch::Program, session::KeepBatch, work::WorkItem};
use kinfs_proto::meta::{Grant, HeldName, Place, Request, Rights, Target};
use kinfs_proto::{peer::PeerHint, Generation, Ino, Instant, NameHash, Rank, Ranks, Time};

impl<M: Memory> Cache<M> {
    /// How many inodes, and how many names, are cached.
    pub fn population(&self) -> (usize, usize) {
        (self.inodes.count(), self.names.count())
    }

    /// Call after each change. While memory `is_short`, twice as much is trimmed as has been added.
    pub fn limit_growth(&mut self, is_short: impl FnOnce() -> bool) {
        self.work.limit_growth(self.entries(), is_short);
    }

    /// The ranks to which there should be a connection.
    pub fn ranks_in_use(&self) -> Ranks {
        let used = |&rank: &Rank| self.links.is_named(rank) || self.inodes.has_any_at(rank);
        self.links.ranks().iter().filter(used).collect()
    }

    /// What a new connection to `rank` is told of the inodes in use, starting at `from`. `room` has
    /// [`MAX_LOG_BATCH`](kinfs_proto::limits::MAX_LOG_BATCH) bytes.
    pub fn keep<'a>(&mut self, rank: Rank, from: Ino, room: &'a mut [u8]) -> KeepBatch<'a> {
        self.links[rank].keep(&mut self.inodes, from, room)
    }

    /// When to call [`Self::tick`] and look for messages that are due, if nothing happens before.
    pub fn next_due(&self, rank: Rank) -> Option<Instant> {
        let offer = self.peers.owes_offer(rank).then_some(Instant(0));
        [offer, self.links[rank].next_due(), self.grants.deadline()].into_iter().flatten().min()
    }

    /// Notices the end of a minimum hold time, and the last quarter of a lease. A shared mapping asks
    /// nobody before a load, so it must be undone by then.
    pub fn tick(&mut self, now: Instant) {
        self.grants.tick(&mut self.inodes, now);
        for rank in self.links.ranks().iter() {
            if self.links[rank].lease.take_lapse(now) {
                self.inodes.for_each_at(rank, |inodes, ino| self.work.add_unmap(inodes, ino));
            }
        }
    }

    /// Where `place` leads, if that can be said without a `Lookup`.
    pub fn resolve(&mut self, place: Place<'_>, now: Instant) -> Option<Resolved> {
        self.names.resolve(self.inodes.get(place.dir)?, place.name, now)
    }

    /// Gives `emit` the entries of `dir`, from the hash `from` on, for as long as it returns true.
    pub fn list(
        &mut self,
        dir: Ino,
        from: NameHash,
        now: Instant,
        emit: impl FnMut(NameHash, &[u8], Target) -> bool,
    ) -> Listed {
        self.names.list(self.inodes.get(dir), HeldName { dir, hash: from }, now, emit)
    }

    /// Records a new access time, which will travel with some other message.
    pub fn accessed(&mut self, ino: Ino, atime: Time) {
        if let Some(node) = self.inodes.get_mut(ino) {
            self.links[node.rank()].give_backs.accessed(node.accessed(atime));
        }
    }

    /// Follows the permissions of `ino`, which is open, and with `size` its size too.
    ///
    /// The kernel answers `FIONREAD`, finds the end for `copy_file_range` and refuses some calls on a
    /// descriptor from its own copy of the inode, without asking the file system. That copy is therefore
    /// kept close behind the server's while there is no right on it: the client asks to `Follow` the
    /// inode, is sent one `Changed`, and asks again if a [`WorkItem::Follow`] finds the inode still open.
    pub fn follow(&mut self, ino: Ino, size: bool) {
        if let Some(node) = self.inodes.get_mut(ino) {
            self.links[node.rank()].follow(node, size);
        }
    }

    /// The next `Follow` that is to be sent to `rank`.
    pub fn take_follow(&mut self, rank: Rank) -> Option<Request<'static>> {
        self.links[rank].take_follow(&self.inodes)
    }

    /// Asks to use a grant on the pinned file `ino`. A write grant serves for reading too.
    pub fn begin_use(&mut self, ino: Ino, want: Grant, now: Instant) -> AcquireStep {
        self.grants.begin_use(&mut self.inodes, ino, want, now)
    }

    /// Uses the write grant if there is one, and never acquires it. This is for requests that must be
    /// ordered with the grant's release. They go to the server anyway, so the lease does not matter.
    pub fn join_write(&mut self, ino: Ino) -> Option<AcquireStep> {
        self.grants.join_write(&mut self.inodes, ino)
    }

    /// Stops using a grant. With `brief`, the grant on a write-shared file is returned at once, or when
    /// its minimum hold time ends.
    pub fn end_use(&mut self, ino: Ino, brief: bool) {
        self.grants.end_use(
            &mut self.inodes,
            ino,
            if brief { User::BriefCall } else { User::Call },
        );
    }

    /// Undoes [`Inodes::opened_for_writing`](crate::Inodes::opened_for_writing).
    pub fn closed_for_writing(&mut self, ino: Ino) {
        self.grants.closed_for_writing(&mut self.inodes, ino);
    }

    /// Has the grant returned as soon as it has no users, ahead of those that nobody waits for.
    pub fn recall(&mut self, ino: Ino) {
        self.grants.recall(&mut self.inodes, ino);
    }

    /// The next grant to return, at a rank that has room for one more. The grant has no users.
    pub fn next_grant_return(&mut self) -> Option<GrantReturn> {
        self.grants.begin_return(&mut self.inodes)
    }

    /// Undoes [`Self::next_grant_return`], because the caller has found users that the cache had not
    /// counted. They now count as one user, whose [`Self::end_use`] queues the return again.
    pub fn postpone_grant_return(&mut self, ino: Ino) {
        self.grants.end_return(ino);
        if let Some(node) = self.inodes.get_mut(ino) {
            node.grant.add_user_if(true);
        }
        self.unpin(ino);
    }

    /// Ends a [`GrantReturn`]. A write grant's `Release` must have been answered; a read grant's need
    /// only have been sent.
    pub fn grant_returned(&mut self, ino: Ino) {
        self.grants.end_return(ino);
        // The driver leaves what is refused of a file to the grant's return, which may have been past that.
        if self.losses.is_refused(ino) {
            self.work.add(&mut self.inodes, ino, WorkItem::Refused);
        }
        let Some(node) = self.inodes.get_mut(ino) else { return };
        node.grant.returned();
        node.invalidate(Rights::STATUS, &self.shared);
        let unused = node.unpin();
        if node.grant.has_writers() && node.may_need_following() {
            self.work.add(&mut self.inodes, ino, WorkItem::Follow);
        } else if unused {
            self.forget(ino);
        }
    }

    /// The next work item.
    pub fn next_work_item(&mut self) -> Option<WorkItem> {
        let Some((ino, item)) = self.work.pop(&mut self.inodes) else {
            return self.work.pop_general();
        };
        self.unpin(ino);
        Some(item)
    }

    /// The next file whose shared mappings must fault again, because the lease is about to end.
    pub fn next_unmap(&mut self) -> Option<Ino> {
        let ino = self.work.pop_unmap(&mut self.inodes)?;
        self.unpin(ino);
        Some(ino)
    }

    /// The caller has found that `dir` is no longer where its copy is.
    pub fn relocate(&mut self, dir: Ino) {
        self.work.add(&mut self.inodes, dir, WorkItem::Relocate);
    }

    /// Whether changes to `ino`, or to anything, have been lost since this was last asked.
    pub fn take_loss(&mut self, ino: Option<Ino>) -> bool {
        match ino {
            Some(ino) => self.inodes.get_mut(ino).is_some_and(|it| core::mem::take(&mut it.lost)),
            None => self.losses.take_lost_changes(),
        }
    }

    /// Remembers that writes to `ino` have been lost, and so that neither it nor a directory above it
    /// is fit to replace another.
    pub fn mark_incomplete(&mut self, ino: Ino) {
        self.losses.mark_incomplete(&self.inodes, ino);
    }

    /// Whether refused contents are waiting for a work item.
    pub fn has_refused(&self) -> bool {
        self.work.has_salvage() || self.losses.has_refused()
    }

    /// `program` needs something that is not cached: the entry `at` a hash, or the listing from there on.
    /// The first time in a directory, its prefetch score may make a `Prefetch` worth sending.
    pub fn entering(
        &mut self,
        program: Program,
        at: HeldName,
        now: Instant,
    ) -> Option<Request<'static>> {
        self.prefetch.entering(&self.inodes, program, at, now)
    }

    /// `place` is not cached, or its inode is not. Gives a `Prefetch` that is worth sending first.
    pub fn missed(&mut self, place: Place<'_>, now: Instant) -> Option<Request<'static>> {
        self.prefetch.missed(&self.inodes, &self.names, self.names.key_of(place), now)
    }

    /// The entry at `place`, which leads to `ino`, is hot. Gives what is worth fetching for that.
    pub fn hot(
        &mut self,
        place: Place<'_>,
        ino: Ino,
        now: Instant,
    ) -> [Option<Request<'static>>; 2] {
        let key = self.names.key_of(place);
        self.prefetch.hot(&self.inodes, &mut self.names, key, ino, now)
    }

    /// The inline file `ino` is about to be fetched. Puts in `room` the files to fetch with it.
    pub fn files_ahead<'a>(&mut self, ino: Ino, now: Instant, room: &'a mut [Ino]) -> &'a [Ino] {
        let count = self.prefetch.files_ahead(&mut self.inodes, &mut self.names, ino, now, room);
        room.get(..count.unwrap_or(0)).unwrap_or_default()
    }

    /// The contents of `ino`, if they have been fetched ahead and belong to its present snapshot.
    pub fn take_contents(&mut self, ino: Ino) -> Option<M::Bytes> {
        let (generation, bytes) = self.spare.remove_contents(ino)?;
        let node = self.inodes.get(ino).filter(|node| node.settled().generation == generation)?;
        self.prefetch.used_contents(node.home.dir, bytes.len());
        Some(bytes)
    }

    /// Pages of `ino` are about to be fetched into the cache. Gives the peers to ask before the I/O
    /// server, and the size of the generation that they have.
    pub fn fetching(&mut self, ino: Ino, now: Instant) -> Option<(PeerHints, u64)> {
        let node = self.inodes.get_mut(ino)?;
        let reports = &mut self.links[node.rank()].reports;
        self.peers.fetching(node, reports, now)
    }

    /// The data version of the pages of `ino`, if they are those of `generation` as the I/O server has
    /// it. Without a lease no peer is served, since it may have been revoked.
    pub fn may_serve(&self, ino: Ino, generation: Generation) -> Option<Generation> {
        let node = self.inodes.get(ino).filter(|node| node.settled().generation == generation)?;
        let servable = !node.grant.is_write() && !self.links[node.rank()].lease.has_lapsed();
        servable.then_some(node.settled().data_version)
    }

    /// The holder in `hint` has been `asked` for so many pages, and has sent `got` of them.
    pub fn count_peer_pages(&mut self, hint: &PeerHint, asked: u32, got: u32) {
        self.links[self.inodes.rank_of(hint.ticket.ino)].reports.count_pages(hint, asked, got);
    }
}
