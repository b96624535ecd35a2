//! Inodes with no link, which live for as long as a client may be using them.

use super::tree::Tree;
use crate::context::Context;
use crate::records::{Inode, Scope, Table};
use crate::schedule::{Task, Timer};
use crate::store::Reader;
use kinfs_proto::{ClientId, Error, Ino, Kind, Version};
use std::collections::{BTreeMap, BTreeSet};

#[derive(Default)]
pub struct Orphans {
    /// The orphans that a client from before the restart may still be going to keep.
    postponed: BTreeSet<Ino>,
    /// The inodes that a client has made and may not have heard of, and so could not keep. If it
    /// asks again, the reply has to describe them.
    unconfirmed: BTreeMap<Ino, ClientId>,
    /// The scopes of the sessions that there have been since the start, but for the whole tree.
    scopes: BTreeSet<Scope>,
}

impl Orphans {
    /// Has every stored orphan looked at.
    pub fn load(reader: &Reader<'_>, cx: &mut Context) -> Result<Self, Error> {
        let postponed = reader.numbers(Table::Orphans)?.into_iter().map(Ino).collect();
        let mut orphans = Self { postponed, ..Self::default() };
        cx.sessions.iter().for_each(|(_, session)| orphans.note_scope(session.scope));
        orphans.review_postponed(cx);
        Ok(orphans)
    }

    pub fn note_scope(&mut self, scope: Scope) {
        self.scopes.extend(Some(scope).filter(|&scope| scope != Scope::WHOLE));
    }

    pub(super) fn scopes_that_reach(&self, tree: Tree<'_>, dir: Ino) -> Result<Vec<Scope>, Error> {
        let reaching = |&scope| tree.reaches_into(scope, dir).map(|yes| yes.then_some(scope));
        self.scopes.iter().map(reaching).filter_map(Result::transpose).collect()
    }

    /// Whether a client may know of `ino` without holding it.
    pub fn may_be_known(&self, cx: &Context, ino: Ino) -> bool {
        cx.restart.may_be_held(ino) || self.unconfirmed.contains_key(&ino)
    }

    /// Has `ino` looked at again when the clients from before the restart are accounted for.
    pub fn postpone(&mut self, cx: &Context, ino: Ino) {
        self.postponed.extend(cx.restart.may_be_held(ino).then_some(ino));
    }

    /// Looks at the postponed orphans, once every client has said which inodes it still uses.
    pub fn review_postponed(&mut self, cx: &mut Context) {
        while let Some(ino) = cx.restart.is_over().then(|| self.postponed.pop_first()).flatten() {
            cx.tasks.add(Task::Purge(ino));
        }
    }

    /// Stops keeping `ino` for the client that made it.
    pub fn forget_made(&mut self, cx: &mut Context, ino: Ino) {
        if self.unconfirmed.remove(&ino).is_some() {
            cx.tasks.add(Task::Purge(ino));
        }
    }

    pub fn forget_made_by(&mut self, cx: &mut Context, client: ClientId) {
        for ino in made_by(cx, client) {
            self.forget_made(cx, ino);
        }
    }

    /// Notes that `client` has shown that it knows of `ino`.
    pub fn confirm(&mut self, cx: &mut Context, client: ClientId, ino: Ino) {
        if self.unconfirmed.get(&ino) == Some(&client) {
            self.forget_made(cx, ino);
        }
    }

    /// Keeps what a client's last changes made, for it is about to repeat the unanswered ones.
    pub fn expect_repeats(&mut self, cx: &mut Context, client: ClientId) {
        for ino in made_by(cx, client) {
            self.unconfirmed.insert(ino, client);
            cx.timers.arm(Timer::Resent(client), cx.now + cx.config.lease);
        }
    }

    pub fn stop_expecting_repeats(&mut self, cx: &mut Context, client: ClientId) {
        let session = cx.sessions.get(client).filter(|_| cx.sessions.is_ready(client));
        // The client may have been cut off right after its `Ready`, so only a much later message
        // shows that the repeats have come.
        match session.map(|session| session.leased_since_ready() >= 2 * cx.config.lease) {
            Some(true) => self.forget_made_by(cx, client),
            Some(false) => cx.timers.arm(Timer::Resent(client), cx.now + cx.config.lease),
            None => {}
        }
    }

    /// Deletes the records of an orphan, other than its contents and its locks.
    pub fn delete(cx: &mut Context, inode: &Inode) {
        let ino = inode.ino();
        cx.store.remove(Table::Inodes.key([ino.0]));
        cx.store.remove(Table::Orphans.key([ino.0]));
        if inode.attrs.kind == Kind::Symlink {
            cx.store.remove(Table::Targets.key([ino.0]));
        }
        if inode.attrs.xattrs != Version(0) {
            cx.store.remove(Table::Xattrs.key([ino.0]));
        }
        cx.store.superblock_mut().inodes -= 1;
    }
}

fn made_by(cx: &Context, client: ClientId) -> Vec<Ino> {
    cx.sessions.get(client).map(|session| session.made().collect()).unwrap_or_default()
}
