//! The advisory locks that are held and waited for.

use crate::records::Locked;
use kinfs_proto::meta::{Lock, LockClass, LockMode};
use kinfs_proto::{ClientId, Ino, Position};
use std::collections::{BTreeMap, BTreeSet};

fn same_owner(a: &Locked, b: &Locked) -> bool {
    (a.client, a.lock.class, a.lock.owner) == (b.client, b.lock.class, b.lock.owner)
}

fn conflict(held: &Locked, wanted: &Locked) -> bool {
    let (a, b) = (held.lock, wanted.lock);
    a.class == b.class
        && !same_owner(held, wanted)
        && a.start <= b.end
        && b.start <= a.end
        && b.mode != LockMode::Unlocked
        && (a.mode == LockMode::Exclusive || b.mode == LockMode::Exclusive)
}

/// The locks that go and come when one is set.
#[derive(Default)]
pub struct Replacement {
    pub removed: Vec<Locked>,
    pub added: Vec<Locked>,
}

#[derive(Default)]
struct Account {
    /// The number of the client's locks and waits.
    count: usize,
    /// The files on which the client waits, each with the number of its waits.
    waits: BTreeMap<Ino, usize>,
}

#[derive(Default)]
pub struct LockTable {
    held: BTreeMap<Ino, Vec<Locked>>,
    /// The waits, each with the reply that told of the conflict.
    waits: BTreeMap<Ino, Vec<(Locked, Position)>>,
    accounts: BTreeMap<ClientId, Account>,
}

impl LockTable {
    pub fn total(&self) -> usize {
        self.held.values().map(Vec::len).sum()
    }

    /// The locks and waits of all clients.
    pub fn count_all(&self) -> usize {
        self.accounts.values().map(|account| account.count).sum()
    }

    /// The locks and waits of `client`.
    pub fn count(&self, client: ClientId) -> usize {
        self.accounts.get(&client).map_or(0, |account| account.count)
    }

    pub fn on(&self, ino: Ino) -> impl Iterator<Item = &Locked> {
        self.held.get(&ino).into_iter().flatten()
    }

    pub fn holders(&self, ino: Ino) -> BTreeSet<ClientId> {
        self.on(ino).map(|held| held.client).collect()
    }

    pub fn files_of(&self, client: ClientId) -> Vec<Ino> {
        let theirs = |locks: &[Locked]| locks.iter().any(|held| held.client == client);
        self.held.iter().filter(|(_, locks)| theirs(locks)).map(|(&ino, _)| ino).collect()
    }

    pub fn in_the_way<'a>(&'a self, wanted: &'a Locked) -> impl Iterator<Item = &'a Locked> {
        self.on(wanted.ino).filter(move |held| conflict(held, wanted))
    }

    /// How the owner's locks split and merge around `new`, which may be an unlock.
    pub fn replacement(&self, new: Locked) -> Replacement {
        let (mut change, mut merged, wanted) = (Replacement::default(), new, new.lock);
        for &old in self.on(new.ino).filter(|old| same_owner(old, &new)) {
            let Lock { start, end, mode, .. } = old.lock;
            let reach = u64::from(mode == wanted.mode);
            if start > wanted.end.saturating_add(reach) || end.saturating_add(reach) < wanted.start
            {
                continue;
            }
            change.removed.push(old);
            let part = |start, end| Locked { lock: Lock { start, end, ..old.lock }, ..old };
            if mode == wanted.mode {
                merged.lock.start = merged.lock.start.min(start);
                merged.lock.end = merged.lock.end.max(end);
            } else {
                change.added.extend((start < wanted.start).then(|| part(start, wanted.start - 1)));
                change.added.extend((end > wanted.end).then(|| part(wanted.end + 1, end)));
            }
        }
        change.added.extend((wanted.mode != LockMode::Unlocked).then_some(merged));
        change
    }

    pub fn insert(&mut self, locked: Locked) {
        self.held.entry(locked.ino).or_default().push(locked);
        self.accounts.entry(locked.client).or_default().count += 1;
    }

    /// Removes `locks`, which are all one client's on one file, and in the table's order.
    pub fn remove(&mut self, locks: &[Locked]) {
        let Some(&Locked { ino, client, .. }) = locks.first() else { return };
        let held = self.held.entry(ino).or_default();
        let mut doomed = locks.iter().peekable();
        held.retain(|locked| doomed.next_if_eq(&locked).is_none());
        if held.is_empty() {
            self.held.remove(&ino);
        }
        self.discount(client, locks.len());
    }

    fn discount(&mut self, client: ClientId, count: usize) {
        let account = self.accounts.entry(client).or_default();
        account.count -= count;
        if account.count == 0 {
            self.accounts.remove(&client);
        }
    }

    pub fn waits_on(&self, ino: Ino) -> impl Iterator<Item = &Locked> {
        self.waits.get(&ino).into_iter().flatten().map(|(wanted, _)| wanted)
    }

    pub fn wait(&mut self, wanted: Locked, given: Position) {
        self.waits.entry(wanted.ino).or_default().push((wanted, given));
        let account = self.accounts.entry(wanted.client).or_default();
        account.count += 1;
        *account.waits.entry(wanted.ino).or_default() += 1;
    }

    pub fn cancel_wait(&mut self, ino: Ino, client: ClientId, lock: Lock) {
        self.cancel_waits(ino, client, |wanted, _| *wanted == lock);
    }

    pub fn files_awaited_by(&self, client: ClientId) -> impl Iterator<Item = Ino> + '_ {
        self.accounts.get(&client).into_iter().flat_map(|account| account.waits.keys().copied())
    }

    pub fn cancel_waits(
        &mut self,
        ino: Ino,
        client: ClientId,
        which: impl Fn(&Lock, Position) -> bool,
    ) {
        let Some(waits) = self.waits.get_mut(&ino) else { return };
        let before = waits.len();
        waits.retain(|(wanted, given)| wanted.client != client || !which(&wanted.lock, *given));
        let cancelled = before - waits.len();
        if waits.is_empty() {
            self.waits.remove(&ino);
        }
        let files = &mut self.accounts.entry(client).or_default().waits;
        let left = files.remove(&ino).unwrap_or(0) - cancelled;
        files.extend((left > 0).then_some((ino, left)));
        self.discount(client, cancelled);
    }

    /// Whether waiting for `wanted` would close a cycle of processes.
    pub fn would_deadlock(&self, wanted: &Locked) -> bool {
        let is_process = |l: &&Locked| l.lock.class == LockClass::Range && l.lock.pid != 0;
        let mut visited = BTreeSet::new();
        let mut waits: Vec<_> = Some(wanted).into_iter().filter(is_process).collect();
        while let Some(wait) = waits.pop() {
            for holder in self.in_the_way(wait).filter(is_process) {
                if same_owner(holder, wanted) {
                    return true;
                }
                if visited.insert((holder.client, holder.lock.owner)) {
                    let all =
                        self.files_awaited_by(holder.client).flat_map(|ino| self.waits_on(ino));
                    waits.extend(all.filter(|wait| same_owner(wait, holder)));
                }
            }
        }
        false
    }
}
