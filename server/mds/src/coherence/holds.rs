//! Which clients hold which inodes and names, and with what rights.

use crate::records::Inode;
use crate::store::Store;
use crate::touch::Touch;
use kinfs_proto::meta::{HeldName, Rights};
use kinfs_proto::{ClientId, Ino, NameHash, Position};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};

/// A client that is told of this many names without listing the directory again loses `LISTING`.
pub(super) const MAX_UNLISTED: u8 = 16;
/// A position after that of every message.
const EVERYTHING: Position = Position(u64::MAX);

/// One client's hold on one inode.
pub struct Hold {
    pub client: ClientId,
    pub rights: Rights,
    /// The message that last gave the hold, or anything on it. It is zero if no message on the
    /// client's present connection has described the inode.
    pub given: Position,
    /// How many names the client has been told of since it last listed the directory.
    pub(super) unlisted: u8,
    /// The rights for whose lack the client follows the inode, if it does.
    pub(super) follows: Rights,
    /// The held names, each with the message that last gave it.
    names: BTreeMap<NameHash, Position>,
}

impl Hold {
    pub fn has_name(&self, hash: NameHash) -> bool {
        self.names.contains_key(&hash)
    }

    pub fn names(&self) -> impl Iterator<Item = NameHash> + '_ {
        self.names.keys().copied()
    }

    /// Whether the hold comes with no right and no name.
    pub fn is_bare(&self) -> bool {
        self.rights == Rights::NONE && self.names.is_empty()
    }
}

fn place(holds: &[Hold], client: ClientId) -> Result<usize, usize> {
    holds.binary_search_by_key(&client, |hold| hold.client)
}

#[derive(Default)]
struct Account {
    inodes: BTreeSet<Ino>,
    names: usize,
}

#[derive(Default)]
pub struct Holds {
    /// The holds on each held inode, in order of client.
    by_inode: FxHashMap<Ino, Vec<Hold>>,
    accounts: FxHashMap<ClientId, Account>,
    total: usize,
}

impl Holds {
    /// The number of all holds and held names.
    pub fn total(&self) -> usize {
        self.total
    }

    /// The number of the holds and held names of `client`.
    pub fn count(&self, client: ClientId) -> usize {
        self.accounts.get(&client).map_or(0, |account| account.inodes.len() + account.names)
    }

    /// The inodes that `client` holds.
    pub fn of(&self, client: ClientId) -> BTreeSet<Ino> {
        self.accounts.get(&client).map(|account| account.inodes.clone()).unwrap_or_default()
    }

    pub fn on(&self, ino: Ino) -> &[Hold] {
        self.by_inode.get(&ino).map_or(&[], Vec::as_slice)
    }

    pub fn get(&self, client: ClientId, ino: Ino) -> Option<&Hold> {
        let holds = self.on(ino);
        holds.get(place(holds, client).ok()?)
    }

    pub(super) fn get_mut(&mut self, client: ClientId, ino: Ino) -> Option<&mut Hold> {
        let holds = self.by_inode.get_mut(&ino)?;
        place(holds, client).ok().map(|place| &mut holds[place])
    }

    /// The inode, if `client` holds it.
    pub fn held<'a>(&self, store: &'a Store, client: ClientId, ino: Ino) -> Option<&'a Inode> {
        self.get(client, ino).and_then(|_| store.inode(ino))
    }

    /// Whether `client` holds `ino` with all of `rights`.
    pub fn has_rights(&self, client: ClientId, ino: Ino, rights: Rights) -> bool {
        self.get(client, ino).is_some_and(|hold| hold.rights.contains(rights))
    }

    /// Whether another rank has a replica of `ino`, and would be back for it at once.
    pub fn is_replicated(&self, ino: Ino) -> bool {
        // The clients that stand for ranks sort last.
        self.on(ino).last().is_some_and(|hold| hold.client.is_of_rank() && !hold.is_bare())
    }

    /// Makes a hold, or adds `rights` to it.
    pub fn give(
        &mut self,
        store: &mut Store,
        client: ClientId,
        inode: &Inode,
        rights: Rights,
        given: Position,
    ) {
        let holds = self.by_inode.entry(inode.ino()).or_insert_with(|| {
            store.hold(inode);
            Vec::with_capacity(1)
        });
        match place(holds, client) {
            Ok(place) => {
                let hold = &mut holds[place];
                (hold.rights, hold.given) = (hold.rights | rights, hold.given.max(given));
            }
            Err(place) => {
                let (follows, names) = (Rights::NONE, BTreeMap::new());
                holds.insert(place, Hold { client, rights, given, unlisted: 0, follows, names });
                self.accounts.entry(client).or_default().inodes.insert(inode.ino());
                self.total += 1;
            }
        }
    }

    /// Adds a name to the hold on its directory. Returns false if there is no such hold.
    pub fn give_name(&mut self, client: ClientId, name: HeldName, given: Position) -> bool {
        let Some(hold) = self.get_mut(client, name.dir) else { return false };
        hold.given = hold.given.max(given);
        let latest = hold.names.get(&name.hash).map_or(given, |&earlier| earlier.max(given));
        if hold.names.insert(name.hash, latest).is_none() {
            self.accounts.entry(client).or_default().names += 1;
            self.total += 1;
        }
        true
    }

    /// Notes that `client` has listed `dir`, and gives it `LISTING` if a message has `given` that.
    pub fn listed(&mut self, client: ClientId, dir: Ino, given: Option<Position>) -> bool {
        let Some(hold) = self.get_mut(client, dir) else { return false };
        hold.unlisted = 0;
        if let Some(given) = given {
            (hold.rights, hold.given) = (hold.rights | Rights::LISTING, given);
        }
        given.is_some()
    }

    /// Takes the rights and the name of `touch` from `client`. Returns false if it has no hold.
    pub fn take_rights(&mut self, client: ClientId, touch: Touch) -> bool {
        let Some(hold) = self.get_mut(client, touch.ino) else { return false };
        hold.rights = hold.rights.without(touch.rights);
        if let Some(hash) = touch.name {
            hold.unlisted = (hold.unlisted + 1).min(MAX_UNLISTED);
            self.take_name(client, HeldName { dir: touch.ino, hash }, EVERYTHING);
        }
        true
    }

    /// Leaves `client` with a bare hold on `ino`, which its next connection knows nothing of.
    pub fn reset(&mut self, client: ClientId, ino: Ino) {
        self.take_names(client, ino, EVERYTHING);
        if let Some(hold) = self.get_mut(client, ino) {
            (hold.rights, hold.given) = (Rights::NONE, Position(0));
        }
    }

    /// Ends the hold on a name, unless a message after `seen` gave it.
    pub fn take_name(&mut self, client: ClientId, name: HeldName, seen: Position) {
        let Some(hold) = self.get_mut(client, name.dir) else { return };
        if hold.names.get(&name.hash).is_some_and(|&given| given <= seen) {
            hold.names.remove(&name.hash);
            self.count_lost_names(client, 1);
        }
    }

    /// Ends the holds on the names in `dir`, but for those that a message after `seen` gave.
    pub fn take_names(&mut self, client: ClientId, dir: Ino, seen: Position) {
        let Some(hold) = self.get_mut(client, dir) else { return };
        let before = hold.names.len();
        hold.names.retain(|_, given| *given > seen);
        let lost = before - hold.names.len();
        self.count_lost_names(client, lost);
    }

    fn count_lost_names(&mut self, client: ClientId, count: usize) {
        self.accounts.entry(client).or_default().names -= count;
        self.total -= count;
    }

    /// Ends a hold. Returns the inode if that was its last hold.
    pub fn take(&mut self, store: &mut Store, client: ClientId, ino: Ino) -> Option<Inode> {
        let holds = self.by_inode.get_mut(&ino)?;
        let hold = holds.remove(place(holds, client).ok()?);
        let last = holds.is_empty();
        self.count_lost_names(client, hold.names.len());
        self.total -= 1;
        let inodes = &mut self.accounts.get_mut(&client)?.inodes;
        inodes.remove(&ino);
        if inodes.is_empty() {
            self.accounts.remove(&client);
        }
        last.then(|| self.by_inode.remove(&ino))?;
        let inode = store.inode(ino).copied();
        store.release(ino);
        inode
    }
}
