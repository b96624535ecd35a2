//! Who holds which inodes and names, with what rights. Held inodes are kept here decoded.

use crate::delegation::gate::Title;
use crate::records::Inode;
use kinfs_proto::meta::Rights;
use kinfs_proto::{ClientId, Ino, NameHash, Position};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};

/// One client's hold on one inode.
pub struct Hold {
    pub client: ClientId,
    pub rights: Rights,
    /// The message that last gave the hold, or anything on it.
    pub given: Position,
    /// Names that it has been told of since it last listed the directory.
    pub unlisted: u8,
    /// The rights for whose lack it follows the inode, if it does.
    pub follows: Rights,
    /// Each with the message that last gave it.
    names: BTreeMap<NameHash, Position>,
}

impl Hold {
    pub fn has_name(&self, hash: NameHash) -> bool {
        self.names.contains_key(&hash)
    }

    pub fn names(&self) -> impl Iterator<Item = NameHash> + '_ {
        self.names.keys().copied()
    }

    /// Whether it comes with no right and no name.
    pub fn is_bare(&self) -> bool {
        self.rights == Rights::NONE && self.names.is_empty()
    }
}

struct Node {
    inode: Inode,
    /// In order of client, and never empty.
    holds: Vec<Hold>,
    /// Of the holder that owns it, or last did.
    title: Option<Title>,
}

impl Node {
    fn place(&self, client: ClientId) -> Result<usize, usize> {
        self.holds.binary_search_by_key(&client, |hold| hold.client)
    }
}

#[derive(Default)]
struct Account {
    inodes: BTreeSet<Ino>,
    names: usize,
}

#[derive(Default)]
pub struct Holds {
    nodes: FxHashMap<Ino, Box<Node>>,
    accounts: FxHashMap<ClientId, Account>,
    total: usize,
}

impl Holds {
    /// Holds and names.
    pub fn total(&self) -> usize {
        self.total
    }

    /// How many holds and names each client has, largest first.
    pub fn largest(&self) -> Vec<(usize, ClientId)> {
        let size =
            |(&client, account): (_, &Account)| (account.inodes.len() + account.names, client);
        let mut sizes: Vec<_> = self.accounts.iter().map(size).collect();
        sizes.sort_unstable_by(|a, b| b.cmp(a));
        sizes
    }

    /// The holds and names of `client`.
    pub fn count(&self, client: ClientId) -> usize {
        self.accounts.get(&client).map_or(0, |account| account.inodes.len() + account.names)
    }

    pub fn of(&self, client: ClientId) -> BTreeSet<Ino> {
        self.accounts.get(&client).map(|account| account.inodes.clone()).unwrap_or_default()
    }

    /// The inode, if anybody holds it.
    pub fn inode(&self, ino: Ino) -> Option<&Inode> {
        self.nodes.get(&ino).map(|node| &node.inode)
    }

    /// The inode, if `client` holds it.
    pub fn held(&self, client: ClientId, ino: Ino) -> Option<&Inode> {
        self.nodes.get(&ino).filter(|node| node.place(client).is_ok()).map(|node| &node.inode)
    }

    pub fn refresh(&mut self, inode: &Inode) {
        if let Some(node) = self.nodes.get_mut(&inode.ino()) {
            node.inode = *inode;
        }
    }

    pub fn on(&self, ino: Ino) -> &[Hold] {
        self.nodes.get(&ino).map_or(&[], |node| &node.holds)
    }

    pub fn title(&self, ino: Ino) -> Option<Title> {
        self.nodes.get(&ino)?.title
    }

    pub fn entitle(&mut self, ino: Ino, title: Title) {
        self.nodes.entry(ino).and_modify(|node| node.title = Some(title));
    }

    /// The rights of `client`, which has none unless it holds the inode.
    pub fn rights(&self, client: ClientId, ino: Ino) -> Rights {
        let hold = self.nodes.get(&ino).and_then(|node| node.holds.get(node.place(client).ok()?));
        hold.map_or(Rights::NONE, |hold| hold.rights)
    }

    /// Whether no message on the present connection of `client` has described what it holds.
    pub fn is_untold(&self, client: ClientId, ino: Ino) -> bool {
        let hold = self.nodes.get(&ino).and_then(|node| node.holds.get(node.place(client).ok()?));
        hold.is_some_and(|hold| hold.given == Position(0))
    }

    pub fn get_mut(&mut self, client: ClientId, ino: Ino) -> Option<&mut Hold> {
        let node = self.nodes.get_mut(&ino)?;
        node.place(client).ok().map(|place| &mut node.holds[place])
    }

    /// Makes a hold, or adds `rights` to it.
    pub fn give(&mut self, client: ClientId, inode: &Inode, rights: Rights, given: Position) {
        let new = || Box::new(Node { inode: *inode, holds: Vec::with_capacity(1), title: None });
        let node = self.nodes.entry(inode.ino()).or_insert_with(new);
        match node.place(client) {
            Ok(place) => {
                let hold = &mut node.holds[place];
                (hold.rights, hold.given) = (hold.rights | rights, hold.given.max(given));
            }
            Err(place) => {
                let (follows, names) = (Rights::NONE, BTreeMap::new());
                let hold = Hold { client, rights, given, unlisted: 0, follows, names };
                node.holds.insert(place, hold);
                self.accounts.entry(client).or_default().inodes.insert(inode.ino());
                self.total += 1;
            }
        }
    }

    /// Adds a name to a hold on `dir`, or only renews it unless `new`. Whether it is now held.
    pub fn give_name(
        &mut self,
        client: ClientId,
        (dir, hash): (Ino, NameHash),
        given: Position,
        new: bool,
    ) -> bool {
        let hold = self.get_mut(client, dir).filter(|hold| new || hold.has_name(hash));
        let Some(hold) = hold else { return false };
        hold.given = hold.given.max(given);
        let latest = hold.names.get(&hash).map_or(given, |&earlier| earlier.max(given));
        if hold.names.insert(hash, latest).is_none() {
            self.accounts.entry(client).or_default().names += 1;
            self.total += 1;
        }
        true
    }

    /// Ends the hold on a name, unless a message after `seen` gave it.
    pub fn take_name(&mut self, client: ClientId, (dir, hash): (Ino, NameHash), seen: Position) {
        let Some(hold) = self.get_mut(client, dir) else { return };
        if hold.names.get(&hash).is_some_and(|&given| given <= seen) {
            hold.names.remove(&hash);
            self.count_lost_names(client, 1);
        }
    }

    /// The same for every name in `dir`.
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

    /// Ends a hold. Returns the inode if that was its last.
    pub fn take(&mut self, client: ClientId, ino: Ino) -> Option<Inode> {
        let node = self.nodes.get_mut(&ino)?;
        let hold = node.holds.remove(node.place(client).ok()?);
        let last = node.holds.is_empty();
        node.title.take_if(|title| title.owner == client);
        self.count_lost_names(client, hold.names.len());
        self.total -= 1;
        let inodes = &mut self.accounts.get_mut(&client)?.inodes;
        inodes.remove(&ino);
        if inodes.is_empty() {
            self.accounts.remove(&client);
        }
        last.then(|| self.nodes.remove(&ino)).flatten().map(|node| node.inode)
    }
}
