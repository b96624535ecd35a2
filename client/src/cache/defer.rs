//! Making a change here, and logging it for the server.
//!
//! Whatever the server might refuse is not deferred but asked for, so that it gives the error.

use crate::coherence::node::Node;
use crate::{Cache, Map, Memory, OutOfMemory};
use kinfs_proto::data::Mac;
use kinfs_proto::limits::{MAX_INLINE, MAX_LINKS, MAX_LOG_BATCH, MAX_PATH};
use kinfs_proto::meta::{
    inline_cost, Deferred, Grant, NewInode, Place, Request, Rights, Target, Written,
};
use kinfs_proto::{encoded_len, Attrs, Ino, Instant, Kind, Rank, Time};

/// What has come of trying to defer a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deferral {
    /// It has been made. What a `Create` has made is kept until [`Cache::finished_with`].
    Done(Option<Made>),
    /// The server has to be asked.
    Refused,
    /// Try again when the server has applied some of the log.
    Wait,
}

/// A new inode, which is pinned. If it has a write grant, that is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Made {
    /// Its number.
    pub ino: Ino,
    granted: bool,
}

fn is_well_formed(&NewInode { kind, mode, target, .. }: &NewInode<'_>) -> bool {
    let lengths = if kind == Kind::Symlink { 1..=MAX_PATH } else { 0..=0 };
    mode <= 0o7777 && lengths.contains(&target.len()) && !target.contains(&0)
}

impl<M: Memory> Cache<M> {
    /// Makes the change that `request` asks for, if this client may. If so, it is not to be sent.
    pub fn defer(&mut self, request: &Request<'_>, now: Instant) -> Deferral {
        let rank = self.route(request);
        let change = Deferred::of(request, self.links.get(rank).ownership.next_ino());
        let change = change.filter(|_| self.is_as_checked(request));
        let Some(change) = change.filter(|change| self.may_defer(rank, change, now)) else {
            return Deferral::Refused;
        };
        if self.links.get(rank).log.is_blocked(now) {
            self.links.at(rank).log.hurry();
            return Deferral::Wait;
        }
        let Ok(made) = self.add_new(rank, &change) else { return Deferral::Refused };
        if self.append(rank, &change, now).is_err() {
            if made.and_then(|made| self.nodes.remove(&made.ino)).is_some() {
                self.links.at(rank).nodes -= 1;
            }
            return Deferral::Refused;
        }
        self.links.at(rank).ownership.last_used = now;
        self.apply(rank, &change);
        Deferral::Done(made)
    }

    /// The caller is done with what [`Self::defer`] has made.
    pub fn finished_with(&mut self, made: Made) {
        if made.granted {
            self.end_use(made.ino, false);
        }
        self.unpin(made.ino);
    }

    /// [`Self::closed_for_writing`], if that ends the write grant and its `Release` can be logged at
    /// once, and so before whatever the program does next. Then call [`Self::grant_returned`].
    pub fn close_and_release(&mut self, ino: Ino, written: Option<Written>, now: Instant) -> bool {
        let release = Request::Release { ino, written, writing: false };
        let last = self.nodes.get(&ino).is_some_and(|node| node.tenure.has_only_its_last_writer());
        if !last || !matches!(self.defer(&release, now), Deferral::Done(_)) {
            return false;
        }
        self.released_at_close(ino);
        true
    }

    /// Logs a write to an inline file, under its write grant. If that is refused, it may be for
    /// lack of space, which comes as the log is applied. Otherwise `Spill` the file.
    pub fn fill(&mut self, ino: Ino, offset: u64, bytes: &[u8], now: Instant) -> Deferral {
        let inline = self.nodes.get(&ino).is_some_and(Node::may_fill);
        if !inline || offset.saturating_add(bytes.len() as u64) > MAX_INLINE as u64 {
            return Deferral::Refused;
        }
        let rank = self.rank_of(ino);
        let link = self.links.at(rank);
        let left = link.ownership.bytes.checked_sub(inline_cost(bytes.len() as u64));
        // Without a lease the grant may have gone, and `close` must not succeed.
        if link.log.is_blocked(now) || !self.shared.leased(rank, now) {
            link.log.hurry();
            return Deferral::Wait;
        }
        let change = Deferred::Fill { ino, offset: offset as u32, bytes };
        match left.filter(|_| self.append(rank, &change, now).is_ok()) {
            Some(left) => self.links.at(rank).ownership.bytes = left,
            None => return Deferral::Refused,
        }
        Deferral::Done(None)
    }

    fn may_defer(&mut self, rank: Rank, change: &Deferred<'_>, now: Instant) -> bool {
        let new = if let Deferred::Create { ino, .. } = *change { Some(ino) } else { None };
        let ownership = &self.links.get(rank).ownership;
        let mine = |ino| match self.nodes.get(&ino) {
            Some(node) => Some(ino) != new && node.rank == rank && ownership.may_change(node),
            None => Some(ino) == new,
        };
        change.inodes().all(mine)
            && self.shared.leased(rank, now)
            && encoded_len(change) <= MAX_LOG_BATCH
            && self.is_possible(change, now).unwrap_or(false)
    }

    /// Whether the inodes of `request` are as they were when its permissions were checked.
    fn is_as_checked(&self, request: &Request<'_>) -> bool {
        let digest = |ino| self.nodes.get(&ino).map(|node| node.attrs.access_digest());
        request.checked().is_none_or(|(checked, inodes)| Some(checked) == inodes.map(digest).sum())
    }

    fn attrs(&self, ino: Ino) -> Option<Attrs> {
        self.nodes.get(&ino).map(|node| node.attrs)
    }

    /// Whether `place` is known to lead to `ino`, in a directory that still exists.
    fn hints(&mut self, place: Place<'_>, ino: Option<Ino>, now: Instant) -> Option<bool> {
        let found = self.resolve(place, now)?.target.map(|target| target.ino);
        let dir = self.attrs(place.dir)?;
        Some(found == ino && dir.kind == Kind::Directory && dir.nlink > 0)
    }

    fn is_removable(&self, ino: Ino, directory: bool) -> Option<bool> {
        let attrs = self.attrs(ino)?;
        Some((attrs.kind == Kind::Directory) == directory && (!directory || attrs.size == 0))
    }

    fn is_possible(&mut self, change: &Deferred<'_>, now: Instant) -> Option<bool> {
        Some(match *change {
            Deferred::Create { place, inode, .. } => {
                is_well_formed(&inode) && self.hints(place, None, now)?
            }
            Deferred::Link { place, ino, .. } => {
                let Attrs { kind, nlink, .. } = self.attrs(ino)?;
                kind != Kind::Directory
                    && (1..MAX_LINKS).contains(&nlink)
                    && self.hints(place, None, now)?
            }
            Deferred::Remove { place, ino, directory, .. } => {
                self.is_removable(ino, directory)? && self.hints(place, Some(ino), now)?
            }
            Deferred::Rename { from, to, moved, replaced, .. } => {
                // Only the server knows whether a directory would come to lie within itself.
                let directory = self.attrs(moved)?.kind == Kind::Directory;
                (!directory || from.dir == to.dir)
                    && replaced != Some(moved)
                    && replaced.map_or(Some(true), |ino| self.is_removable(ino, directory))?
                    && self.hints(from, Some(moved), now)?
                    && self.hints(to, replaced, now)?
            }
            Deferred::SetAttrs { changes, .. } => changes.mode.is_none_or(|mode| mode <= 0o7777),
            Deferred::Release { ino, .. } => self.has_write_grant(ino),
            Deferred::Fill { .. } => false,
        })
    }

    /// Enters the inode that `change` makes, if it makes one.
    fn add_new(&mut self, rank: Rank, change: &Deferred<'_>) -> Result<Option<Made>, OutOfMemory> {
        let Deferred::Create { now, place, inode, write, ino } = *change else { return Ok(None) };
        let policy = self.attrs(place.dir).ok_or(OutOfMemory)?.policy;
        let mut node = Node::new(Attrs::new(ino, &inode, policy, now), rank, Mac::default());
        node.rights = Rights::ACCESS | Rights::STATUS;
        (node.owned, node.pins) = (Some(self.links.get(rank).ownership.term), 1);
        node.settle(false);
        self.add_node(node)?;
        Ok(Some(Made { ino, granted: write }))
    }

    fn apply(&mut self, rank: Rank, change: &Deferred<'_>) {
        match *change {
            Deferred::Create { now, place, inode, write, ino } => {
                self.links.at(rank).ownership.use_ino();
                self.enter(place, ino, now);
                if write {
                    self.granted(ino, Grant::Write, Mac::default());
                } else if inode.kind == Kind::Directory {
                    self.list_as_empty(ino);
                }
            }
            Deferred::Link { now, place, ino } => {
                self.edit(ino, |attrs| attrs.linked(now));
                self.enter(place, ino, now);
            }
            Deferred::Remove { now, place, ino, .. } => {
                self.take_out(place, ino, now);
                self.edit(ino, |attrs| attrs.unlinked(now));
            }
            Deferred::Rename { now, from, to, moved, replaced } => {
                if let Some(replaced) = replaced {
                    self.take_out(to, replaced, now);
                    self.edit(replaced, |attrs| attrs.unlinked(now));
                }
                self.take_out(from, moved, now);
                self.enter(to, moved, now);
                self.edit(moved, |attrs| attrs.changed(now));
            }
            Deferred::SetAttrs { now, ino, changes } => {
                self.setting(ino, changes);
                self.edit(ino, |attrs| attrs.set(changes, now));
                // The caller's copy has to follow, and will get new stamps when it does.
                self.spoil(ino, changes.rights());
            }
            Deferred::Release { ino, written, .. } => {
                self.releasing(ino);
                written.inspect(|&written| self.edit(ino, |attrs| attrs.publish(written)));
            }
            Deferred::Fill { .. } => {}
        }
    }

    fn edit(&mut self, ino: Ino, change: impl FnOnce(&mut Attrs)) {
        let Some(mut attrs) = self.attrs(ino) else { return };
        change(&mut attrs);
        self.adopt(attrs);
        self.nodes.get_mut(&ino).into_iter().for_each(|node| node.settle(false));
    }

    fn enter(&mut self, place: Place<'_>, ino: Ino, now: Time) {
        let Some(Attrs { kind, .. }) = self.attrs(ino) else { return };
        self.edit(place.dir, |dir| dir.count_entry(kind, 1, now));
        self.rebind(place, Some(Target { ino, kind }));
    }

    fn take_out(&mut self, place: Place<'_>, ino: Ino, now: Time) {
        let Some(Attrs { kind, .. }) = self.attrs(ino) else { return };
        self.edit(place.dir, |dir| dir.count_entry(kind, -1, now));
        self.rebind(place, None);
    }
}
