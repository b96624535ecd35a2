//! Advisory locks. They are journalled, so no request for one is ever parked, even in the grace
//! period, and each client's are handled in the order in which it sent them.

mod table;

use crate::context::Context;
use crate::interface::ConnId;
use crate::records::{keys::lock_key, Locked, Table};
use crate::schedule::Timer;
use crate::store::{require, Reader};
use kinfs_proto::limits::{MAX_ALL_LOCKS, MAX_LOCKS, MIN_LOCKS};
use kinfs_proto::meta::{Lock, LockClass, Notice};
use kinfs_proto::{ClientId, Error, Ino, Position};
use std::collections::BTreeSet;
use table::{LockTable, Replacement};

/// Returns `lock` as it is kept: whatever range a whole-file lock came with means nothing.
pub fn normal(lock: Lock) -> Lock {
    match lock.class {
        LockClass::Range => lock,
        LockClass::Whole => Lock { start: 0, end: u64::MAX, ..lock },
    }
}

#[derive(Default)]
pub struct Locks {
    table: LockTable,
}

impl Locks {
    pub fn load(reader: &Reader<'_>) -> Result<Self, Error> {
        let mut table = LockTable::default();
        for locked in reader.all(Table::Locks.key([]))? {
            table.insert(locked);
        }
        Ok(Self { table })
    }

    pub fn table(&self) -> &LockTable {
        &self.table
    }

    /// Returns the first lock in the way of `wanted`.
    pub fn test(&mut self, cx: &mut Context, wanted: &Locked) -> Option<Lock> {
        let conflict = self.conflict(cx, wanted);
        self.review_waits(cx, wanted.ino);
        conflict
    }

    /// Sets `wanted`, or returns the first lock in its way. With `wait`, which is the connection
    /// of the reply, the client is then told when it is worth asking again.
    pub fn set(
        &mut self,
        cx: &mut Context,
        wanted: Locked,
        wait: Option<ConnId>,
    ) -> Result<Option<Lock>, Error> {
        self.table.cancel_wait(wanted.ino, wanted.client, wanted.lock);
        // As in Linux, converting an `flock` gives up the old one even if the new one is refused.
        if wanted.lock.class == LockClass::Whole {
            let mut removed = self.table.replacement(wanted).removed;
            removed.retain(|old| old.lock.mode != wanted.lock.mode);
            self.apply(cx, Replacement { removed, added: Vec::new() });
        }
        let conflict = self.conflict(cx, &wanted);
        let set = if conflict.is_none() { self.replace(cx, wanted) } else { Ok(()) };
        self.review_waits(cx, wanted.ino);
        if let Some(conn) = conflict.and(wait) {
            require(!self.table.would_deadlock(&wanted), Error::Deadlock)?;
            self.check_room(wanted.client, 1)?;
            self.table.wait(wanted, cx.sessions.next_position(conn));
            self.watch_holders(cx, &wanted);
        }
        set.map(|()| conflict)
    }

    /// The first lock in the way of `wanted`, once the locks of clients with no lease are gone.
    fn conflict(&mut self, cx: &mut Context, wanted: &Locked) -> Option<Lock> {
        let holders = self.table.in_the_way(wanted).map(|held| held.client);
        let lapsed = holders.filter(|&it| it != wanted.client && cx.lease_end(it).is_none());
        for holder in BTreeSet::from_iter(lapsed) {
            self.drop_locks(cx, holder, wanted.ino);
            // The holder is told when it says what it has kept. On this connection it could miss
            // that, take another lock on the file, and then seem to have lost none.
            cx.close_conn_of(holder, "its lease has ended, and another host wants its locks");
            self.cancel_all_waits(holder);
        }
        let held = self.table.in_the_way(wanted).min_by_key(|held| held.lock.start)?;
        let pid = if held.client == wanted.client { held.lock.pid } else { 0 };
        Some(Lock { pid, ..held.lock })
    }

    fn replace(&mut self, cx: &mut Context, wanted: Locked) -> Result<(), Error> {
        let change = self.table.replacement(wanted);
        self.check_room(wanted.client, change.added.len().saturating_sub(change.removed.len()))?;
        self.apply(cx, change);
        Ok(())
    }

    fn check_room(&self, client: ClientId, more: usize) -> Result<(), Error> {
        let count = self.table.count(client) + more;
        let fits = || count <= MAX_LOCKS && self.table.count_all() + more <= MAX_ALL_LOCKS;
        require(more == 0 || count <= MIN_LOCKS || fits(), Error::NoLocks)
    }

    fn apply(&mut self, cx: &mut Context, change: Replacement) {
        self.table.remove(&change.removed);
        change.removed.iter().for_each(|locked| cx.store.remove(lock_key(locked)));
        for locked in change.added {
            cx.store.put(lock_key(&locked), &locked);
            self.table.insert(locked);
        }
    }

    fn drop_locks(&mut self, cx: &mut Context, client: ClientId, ino: Ino) {
        let removed = self.table.on(ino).filter(|held| held.client == client).copied().collect();
        self.apply(cx, Replacement { removed, added: Vec::new() });
    }

    /// Drops the locks on an inode that is being deleted.
    pub fn remove_file(&mut self, cx: &mut Context, ino: Ino) {
        for client in self.table.holders(ino) {
            self.drop_locks(cx, client, ino);
        }
    }

    /// Drops the locks and waits of a client whose session has ended.
    pub fn remove_client(&mut self, cx: &mut Context, client: ClientId) {
        self.cancel_all_waits(client);
        for ino in self.table.files_of(client) {
            self.drop_locks(cx, client, ino);
            self.review_waits(cx, ino);
        }
    }

    pub fn cancel_wait(&mut self, client: ClientId, ino: Ino, lock: Lock) {
        self.table.cancel_wait(ino, client, normal(lock));
    }

    /// Ends the waits of `client` on `ino`, but for those that a reply after `seen` began.
    pub fn cancel_waits_seen(&mut self, client: ClientId, ino: Ino, seen: Position) {
        self.table.cancel_waits(ino, client, |_, given| given <= seen);
    }

    pub fn cancel_all_waits(&mut self, client: ClientId) {
        for ino in Vec::from_iter(self.table.files_awaited_by(client)) {
            self.table.cancel_waits(ino, client, |_, _| true);
        }
    }

    /// Tells the clients whose wait for a lock on `ino` may be over.
    pub fn review_waits(&mut self, cx: &mut Context, ino: Ino) {
        let mut freed = BTreeSet::new();
        for wanted in Vec::from_iter(self.table.waits_on(ino).copied()) {
            if self.conflict(cx, &wanted).is_some() {
                self.watch_holders(cx, &wanted);
            } else {
                self.table.cancel_wait(ino, wanted.client, wanted.lock);
                if freed.insert(wanted.client) {
                    cx.tell(wanted.client, Notice::LockFreed { ino });
                }
            }
        }
    }

    fn watch_holders(&self, cx: &mut Context, wanted: &Locked) {
        let ends = self.table.in_the_way(wanted).filter_map(|held| cx.lease_end(held.client));
        if let Some(first) = ends.min() {
            cx.timers.arm(Timer::Locks(wanted.ino), first);
        }
    }
}
