//! Advisory locks. They are journalled, so no request for one is ever parked, even in the grace
//! period, and each client's are handled in the order in which it sent them.

pub mod lock_table;

use crate::engine::call::{require, Answer, Call};
use crate::locks::lock_table::Replacement;
use crate::records::keys::lock_key;
use crate::records::Locked;
use crate::session::timers::Timer;
use crate::Engine;
use kinfs_proto::limits::{MAX_ALL_LOCKS, MAX_LOCKS, MIN_LOCKS};
use kinfs_proto::meta::{Lock, LockClass, LockMode, Notice, Outcome};
use kinfs_proto::{ClientId, Error, Ino};
use std::collections::BTreeSet;

/// `lock` as it is kept: whatever range a whole-file lock came with means nothing.
pub fn normal(lock: Lock) -> Lock {
    match lock.class {
        LockClass::Range => lock,
        LockClass::Whole => Lock { start: 0, end: u64::MAX, ..lock },
    }
}

impl Engine {
    fn wanted(&self, call: &Call<'_>, ino: Ino, lock: Lock) -> Result<Locked, Error> {
        let (inode, lock) = (self.held(call, ino)?, normal(lock));
        require(lock.start <= lock.end, Error::Invalid)?;
        if lock.mode != LockMode::Unlocked {
            call.from.credential.may_read(&inode.attrs)?;
        }
        Ok(Locked { ino, client: call.from.client, lock })
    }

    pub(crate) fn test_lock<'a>(&mut self, call: &Call<'a>, ino: Ino, lock: Lock) -> Answer<'a> {
        let wanted = self.wanted(call, ino, lock)?;
        let conflict = self.conflict(&wanted);
        self.review_lock_waits(ino);
        Ok(conflict.map_or(Outcome::Done, |lock| Outcome::Conflict { lock }))
    }

    pub(crate) fn set_lock<'a>(
        &mut self,
        call: &Call<'a>,
        ino: Ino,
        lock: Lock,
        wait: bool,
    ) -> Answer<'a> {
        let wanted = self.wanted(call, ino, lock)?;
        // Unlike `flock`, this takes a descriptor that is open for writing.
        let for_writing = (lock.class, lock.mode) == (LockClass::Range, LockMode::Exclusive);
        require(!(for_writing && call.from.credential.read_only), Error::ReadOnly)?;
        self.locks.cancel_wait(ino, wanted.client, wanted.lock);
        if lock.class == LockClass::Whole {
            self.drop_other_flock(wanted);
        }
        let conflict = self.conflict(&wanted);
        let set = if conflict.is_none() { self.replace(wanted) } else { Ok(()) };
        self.review_lock_waits(ino);
        set?;
        let Some(lock) = conflict else { return Ok(Outcome::Done) };
        if wait {
            require(!self.locks.would_deadlock(&wanted), Error::Deadlock)?;
            self.room_for_locks(wanted.client, 1)?;
            self.locks.wait(wanted, self.reply_position(call));
            self.watch_holders(&wanted);
        }
        Ok(Outcome::Conflict { lock })
    }

    /// As in Linux, converting an `flock` gives up the old one even if the new one is refused.
    fn drop_other_flock(&mut self, wanted: Locked) {
        let mut removed = self.locks.replacement(wanted).removed;
        removed.retain(|old| old.lock.mode != wanted.lock.mode);
        self.apply(Replacement { removed, added: Vec::new() });
    }

    /// The first lock in the way of `wanted`, once those whose holder has no lease are gone.
    fn conflict(&mut self, wanted: &Locked) -> Option<Lock> {
        let holders = self.locks.in_the_way(wanted).map(|held| held.client);
        let others = holders.filter(|&principal| principal != wanted.client);
        let lapsed: BTreeSet<_> =
            others.filter(|&principal| self.lease_end(principal).is_none()).collect();
        for holder in lapsed {
            self.drop_locks(holder, wanted.ino);
            // It is told when it says what it has kept. On this connection it could miss that, take
            // another lock on the file, and then seem to have lost none.
            if let Some(conn) = self.clients.get(&holder).and_then(|client| client.conn) {
                self.close(conn, "its lease has ended, and another host wants its locks");
            }
        }
        let held = self.locks.in_the_way(wanted).min_by_key(|held| held.lock.start)?;
        let pid = if held.client == wanted.client { held.lock.pid } else { 0 };
        Some(Lock { pid, ..held.lock })
    }

    fn replace(&mut self, wanted: Locked) -> Result<(), Error> {
        let change = self.locks.replacement(wanted);
        self.room_for_locks(
            wanted.client,
            change.added.len().saturating_sub(change.removed.len()),
        )?;
        self.apply(change);
        Ok(())
    }

    fn room_for_locks(&self, client: ClientId, more: usize) -> Result<(), Error> {
        let ((all, few), count) = ((MAX_ALL_LOCKS, MIN_LOCKS), self.locks.count(client) + more);
        let fits = count <= few || (count <= MAX_LOCKS && self.locks.count_all() + more <= all);
        require(more == 0 || fits, Error::NoLocks)
    }

    fn apply(&mut self, change: Replacement) {
        self.locks.remove(&change.removed);
        change.removed.iter().for_each(|locked| self.db.remove(lock_key(locked)));
        for locked in change.added {
            self.db.put(lock_key(&locked), &locked);
            self.locks.insert(locked);
        }
    }

    pub(crate) fn drop_locks(&mut self, client: ClientId, ino: Ino) {
        let removed = self.locks.on(ino).filter(|held| held.client == client).copied().collect();
        self.apply(Replacement { removed, added: Vec::new() });
    }

    /// Tells those whose wait for a lock on `ino` may be over.
    pub(crate) fn review_lock_waits(&mut self, ino: Ino) {
        let waits: Vec<_> = self.locks.waits_on(ino).copied().collect();
        let mut freed = BTreeSet::new();
        for wanted in waits {
            if self.conflict(&wanted).is_some() {
                self.watch_holders(&wanted);
            } else {
                self.locks.cancel_wait(ino, wanted.client, wanted.lock);
                if freed.insert(wanted.client) {
                    self.tell(wanted.client, Notice::LockFreed { ino });
                }
            }
        }
    }

    fn watch_holders(&mut self, wanted: &Locked) {
        let ends = self.locks.in_the_way(wanted).filter_map(|held| self.lease_end(held.client));
        if let Some(first) = ends.min() {
            self.timers.arm(Timer::Locks(wanted.ino), first);
        }
    }
}
