//! Making a change here, logging it for the server, and taking it out of the log again.

use super::{adopt, Cache};
use crate::base::{Memory, OutOfMemory, Subject};
use crate::{coherence::Node, delegation::plan, work::WorkItem};
use kinfs_proto::meta::{
    CacheMode, Deferred, Grant, HeldName, Place, Request, Rights, Target, Written,
};
use kinfs_proto::{data::Mac, decode, limits::MAX_INLINE, Attrs, Ino, Instant, Kind, Rank, Time};

/// What has come of trying to defer a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Deferral {
    /// The change has been made. What a `Create` has made is kept until [`Cache::finished_with`].
    Done(Option<Made>),
    /// The server has to be asked.
    Refused,
    /// Try again when the server has applied some of the log.
    Wait,
}

/// A new inode, which is pinned. If it has a write grant, that is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Made {
    /// The inode's number.
    pub ino: Ino,
    granted: bool,
}

impl<M: Memory> Cache<M> {
    /// Whether `ino` is delegated to this client.
    pub fn is_delegated(&self, ino: Ino) -> bool {
        self.inodes.get(ino).is_some_and(|node| self.links[node.rank()].delegation.covers(node))
    }

    /// Makes the change that `request` asks for, if this client may. If so, it is not to be sent.
    pub fn defer(&mut self, request: &Request<'_>, now: Instant) -> Deferral {
        let rank = self.inodes.route(request);
        let link = &mut self.links[rank];
        let change = plan(request, rank, &link.delegation, &self.inodes, &mut self.names, now);
        let Some(change) = change.filter(|_| self.shared.is_leased(rank, now)) else {
            return Deferral::Refused;
        };
        if link.log.is_blocked(now) {
            link.log.hurry();
            return Deferral::Wait;
        }
        let Ok(made) = self.add_new(rank, &change) else { return Deferral::Refused };
        if self.log(rank, &change, now).is_err() {
            if let Some(made) = made {
                self.inodes.remove(made.ino);
            }
            return Deferral::Refused;
        }
        self.links[rank].delegation.used(made.is_some(), now);
        self.apply(&change);
        self.shared.fit_counters(self.entries());
        Deferral::Done(made)
    }

    /// The caller is done with what [`Self::defer`] has made.
    pub fn finished_with(&mut self, made: Made) {
        if made.granted {
            self.end_use(made.ino, false);
        }
        self.unpin(made.ino);
    }

    /// Does [`Self::closed_for_writing`], if that ends the write grant and its `Release` can be logged
    /// at once, and so before whatever the program does next. Then call [`Self::grant_returned`].
    pub fn close_and_release(&mut self, ino: Ino, written: Option<Written>, now: Instant) -> bool {
        let release = Request::Release { ino, written, writing: false };
        let last = self.inodes.get(ino).is_some_and(|node| node.grant.has_only_its_last_writer());
        let logged = last && matches!(self.defer(&release, now), Deferral::Done(_));
        if let Some(node) = self.inodes.get_mut(ino).filter(|_| logged) {
            self.grants.released_at_close(node);
        }
        logged
    }

    /// Logs a write to an inline file, under its write grant. If that is refused, it may be for
    /// lack of space, which comes as the log is applied. Otherwise `Spill` the file.
    pub fn fill(&mut self, ino: Ino, offset: u64, bytes: &[u8], now: Instant) -> Deferral {
        let fits = offset.saturating_add(bytes.len() as u64) <= MAX_INLINE as u64;
        let Some(node) = self.inodes.get_mut(ino).filter(|node| fits && node.may_fill()) else {
            return Deferral::Refused;
        };
        let link = &mut self.links[node.rank()];
        // Without a lease the grant may have gone, and `close` must not succeed.
        if link.log.is_blocked(now) || !self.shared.is_leased(node.rank(), now) {
            link.log.hurry();
            return Deferral::Wait;
        }
        let change = Deferred::Fill { ino, offset: offset as u32, bytes };
        if !link.delegation.has_space_for(bytes.len()) || link.log.append(&change, now).is_err() {
            return Deferral::Refused;
        }
        link.delegation.use_space(bytes.len());
        node.pin();
        Deferral::Done(None)
    }

    /// Enters the inode that `change` makes, if it makes one.
    fn add_new(&mut self, rank: Rank, change: &Deferred<'_>) -> Result<Option<Made>, OutOfMemory> {
        let Deferred::Create { now, place, inode, write, ino } = *change else { return Ok(None) };
        let policy = self.inodes.get(place.dir).ok_or(OutOfMemory)?.attrs().policy;
        let mut node = Node::new(Attrs::new(ino, &inode, policy, now), rank, Mac::default());
        node.gain(Rights::ACCESS | Rights::STATUS, CacheMode::Notify);
        node.delegate(self.links[rank].delegation.term());
        node.settle(false);
        self.inodes.insert(node)?;
        Ok(Some(Made { ino, granted: write }))
    }

    /// Logs `change`, and pins its inodes until it is [retired](Self::retire).
    fn log(&mut self, rank: Rank, change: &Deferred<'_>, now: Instant) -> Result<(), OutOfMemory> {
        self.links[rank].log.append(change, now)?;
        for ino in change.inodes() {
            if let Some(node) = self.inodes.get_mut(ino) {
                node.pin();
                node.count_logged(change, 1);
            }
        }
        Ok(())
    }

    /// Takes the changes `upto` a number out of the log: the server has applied them, or they are `lost`.
    pub(super) fn retire(&mut self, rank: Rank, upto: u64, lost: bool) {
        while let Some(bytes) = self.links[rank].log.retire(upto) {
            let Ok(change) = decode::<Deferred<'_>>(&bytes) else { continue };
            if let Some(file) = self.losses.retired(&self.inodes, &change, lost) {
                self.work.add(&mut self.inodes, file, WorkItem::Refused);
            }
            for ino in change.inodes() {
                let Some(node) = self.inodes.get_mut(ino) else { continue };
                node.count_logged(&change, -1);
                if lost {
                    node.lose_change();
                }
                if node.unpin() {
                    self.forget(ino);
                }
            }
        }
    }

    /// Makes a logged change in the cache. Its inodes are pinned, so no lookup here fails.
    fn apply(&mut self, change: &Deferred<'_>) -> Option<()> {
        match *change {
            Deferred::Create { now, place, inode, write, ino } => {
                let home = self.set_entry(place, inode.kind, Some(ino), now)?;
                let node = self.inodes.get_mut(ino)?;
                node.home = home;
                if write {
                    self.grants.start(node, Grant::Write, Mac::default());
                } else if inode.kind == Kind::Directory {
                    self.names.list_as_empty(node);
                }
            }
            Deferred::Link { now, place, ino } => {
                let kind = self.edit(ino, |attrs| attrs.linked(now))?.attrs().kind;
                self.inodes.get_mut(ino)?.home = self.set_entry(place, kind, Some(ino), now)?;
            }
            Deferred::Remove { now, place, ino, .. } => self.unlink(place, ino, now)?,
            Deferred::Rename { now, from, to, moved, replaced } => {
                if let Some(replaced) = replaced {
                    self.unlink(to, replaced, now)?;
                }
                let kind = self.edit(moved, |attrs| attrs.changed(now))?.attrs().kind;
                self.set_entry(from, kind, None, now)?;
                self.inodes.get_mut(moved)?.home = self.set_entry(to, kind, Some(moved), now)?;
            }
            Deferred::SetAttrs { now, ino, changes } => {
                let node = self.inodes.get_mut(ino)?;
                node.setting(changes);
                // The caller's copy has to follow, and will get new tokens when it does.
                node.invalidate(changes.rights(), &self.shared);
                self.edit(ino, |attrs| attrs.set(changes, now));
            }
            Deferred::Release { ino, written, .. } => {
                self.inodes.get_mut(ino)?.releasing(&self.shared);
                if let Some(written) = written {
                    self.edit(ino, |attrs| attrs.publish(written));
                }
            }
            Deferred::Fill { .. } => {}
        }
        Some(())
    }

    fn edit(&mut self, ino: Ino, change: impl FnOnce(&mut Attrs)) -> Option<&Node> {
        let node = self.inodes.get_mut(ino)?;
        let mut attrs = *node.attrs();
        change(&mut attrs);
        adopt(node, attrs, &self.shared, &mut self.links, &mut self.peers);
        node.settle(false);
        Some(node)
    }

    fn unlink(&mut self, place: Place<'_>, ino: Ino, now: Time) -> Option<()> {
        let kind = self.edit(ino, |attrs| attrs.unlinked(now))?.attrs().kind;
        self.set_entry(place, kind, None, now).map(drop)
    }

    /// Makes `place` lead to an inode of `kind`, or else removes the entry of one. The server is going to
    /// hold the name for us. Gives the name's key.
    fn set_entry(
        &mut self,
        place: Place<'_>,
        kind: Kind,
        ino: Option<Ino>,
        now: Time,
    ) -> Option<HeldName> {
        self.make_room_for_names();
        let (key, dir) = (self.names.key_of(place), self.inodes.get_mut(place.dir)?);
        let mut attrs = *dir.attrs();
        attrs.count_entry(kind, if ino.is_some() { 1 } else { -1 }, now);
        adopt(dir, attrs, &self.shared, &mut self.links, &mut self.peers);
        dir.settle(false);
        self.shared.invalidate(Subject::Listing(place.dir));
        self.links[dir.rank()].give_backs.keep_name(key);
        if self.names.bind(dir, key, place.name, ino.map(|ino| Target { ino, kind }), true).is_err()
        {
            self.names.doubt(dir, key);
        }
        Some(key)
    }
}
