//! Inodes with no link, which live for as long as a client may be using them.

use crate::records::{Inode, Table, View};
use crate::session::timers::Timer;
use crate::Engine;
use kinfs_proto::{ClientId, Error, Ino, Kind, List, Version};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Orphans {
    /// Those that may have lost their last user.
    suspects: BTreeSet<Ino>,
    /// Those of them whose records are being fetched.
    uncached: Vec<Ino>,
    /// Inodes that a client has made and may not have heard of, and so could not keep. If it asks
    /// again, the reply has to describe them.
    pinned: BTreeMap<Ino, ClientId>,
    /// The views of the sessions there have been since the start, but for the whole one.
    pub views: BTreeSet<View>,
}

impl Orphans {
    pub fn review(&mut self, inode: &Inode) {
        if inode.is_removed() {
            self.suspects.insert(inode.ino());
        }
    }

    /// One that cannot be reclaimed before its record has been fetched.
    pub fn fetching(&self) -> Option<Ino> {
        self.uncached.first().copied()
    }

    /// Some fetches have ended. Gives those that are to be looked at again.
    pub fn fetched(&mut self) -> impl Iterator<Item = Ino> + '_ {
        self.suspects.extend(&self.uncached);
        self.uncached.drain(..)
    }

    pub fn unpin(&mut self, ino: Ino) {
        if self.pinned.remove(&ino).is_some() {
            self.suspects.insert(ino);
        }
    }

    /// `client` has shown that it knows of `ino`.
    pub fn confirm(&mut self, client: ClientId, ino: Ino) {
        if self.pinned.get(&ino) == Some(&client) {
            self.unpin(ino);
        }
    }
}

impl Engine {
    /// Journals that `ino` has no link, having last been in `dir`.
    pub(crate) fn orphan(&mut self, ino: Ino, dir: Ino) -> Result<(), Error> {
        // `dir` may be gone by the time that a client wants to keep the inode.
        let mut views = Vec::new();
        for &view in &self.orphans.views {
            if self.reaches_into(view, dir)? {
                views.push(view);
            }
        }
        self.db.put(Table::Orphans.key([ino.0]), &List::new(&views));
        self.orphans.suspects.insert(ino);
        Ok(())
    }

    pub(crate) fn review_all_orphans(&mut self) -> Result<(), Error> {
        self.orphans.suspects.extend(self.db.numbers(Table::Orphans)?.into_iter().map(Ino));
        Ok(())
    }

    fn made_by(&self, client: ClientId) -> Vec<Ino> {
        let applied = self.clients.get(&client).into_iter().flat_map(|c| c.applied.values());
        applied.filter_map(|applied| applied.made).collect()
    }

    /// Keeps what a client's last changes made, for it is about to repeat the unanswered ones.
    pub(crate) fn expect_repeats(&mut self, client: ClientId) {
        let made = self.made_by(client);
        if !made.is_empty() {
            self.orphans.pinned.extend(made.into_iter().map(|ino| (ino, client)));
            self.timers.arm(Timer::Resent(client), self.now + self.config.lease);
        }
    }

    pub(crate) fn stop_waiting_for_repeats(&mut self, client: ClientId) {
        let Some(state) = self.clients.get(&client) else { return };
        // It may have been cut off right after its `Ready`, so only a much later message shows that
        // the repeats have come.
        let heard_since = state.lease_end >= state.ready_at + 2 * self.config.lease;
        match (self.is_ready(client), heard_since) {
            (true, true) => self.unpin_made_by(client),
            (true, false) => self.timers.arm(Timer::Resent(client), self.now + self.config.lease),
            (false, _) => {}
        }
    }

    pub(crate) fn unpin_made_by(&mut self, client: ClientId) {
        self.made_by(client).into_iter().for_each(|ino| self.orphans.unpin(ino));
    }

    pub(crate) fn reclaim_orphans(&mut self) -> Result<(), Error> {
        while let Some(ino) = self.orphans.suspects.pop_first() {
            let in_use = self.holds.inode(ino).is_some()
                || self.grants.contains_key(&ino)
                || self.orphans.pinned.contains_key(&ino)
                || self.restart.may_be_held(ino);
            if in_use {
                continue;
            }
            if !self.is_cached(|| self.find(ino).map(drop)) {
                self.orphans.uncached.push(ino);
                continue;
            }
            let done = |i: &Inode| i.is_removed() && i.writer.is_none() && !i.has_job();
            let found = self.db.tolerating(|| self.find(ino)).unwrap_or_default();
            if let Some(inode) = found.filter(done) {
                self.reclaim(inode);
            }
        }
        Ok(())
    }

    fn reclaim(&mut self, mut inode: Inode) {
        let ino = inode.ino();
        self.db.remove(Table::Inodes.key([ino.0]));
        self.db.remove(Table::Orphans.key([ino.0]));
        if inode.attrs.kind == Kind::Symlink {
            self.db.remove(Table::Targets.key([ino.0]));
        }
        if inode.attrs.xattrs != Version(0) {
            self.db.remove(Table::Xattrs.key([ino.0]));
        }
        for client in self.locks.holders(ino) {
            self.drop_locks(client, ino);
        }
        self.store_inline(&mut inode, Vec::new());
        self.superblock.inodes -= 1;
        self.save_superblock();
        if inode.written {
            self.start_removal(ino);
        }
    }
}
