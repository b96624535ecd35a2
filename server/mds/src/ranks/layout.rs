//! This server's place among the others.

use crate::namespace::Tree;
use crate::records::keys::Key;
use crate::records::{Pin, Table};
use crate::store::{require, Reader, Store};
use kinfs_proto::{limits::MAX_PINS, Error, Ino, Rank, Ranks};
use std::collections::BTreeMap;

pub struct Layout {
    rank: Rank,
    /// The tops of this rank's subtrees, or at the root's rank those of every rank.
    pins: BTreeMap<Ino, Rank>,
    /// How many inodes are replicas.
    replicas: usize,
    /// Whether this rank has never given or taken a subtree, and so has every inode.
    alone: bool,
}

impl Layout {
    pub fn load(reader: &Reader<'_>, store: &mut Store, rank: Rank) -> Result<Self, Error> {
        let pins = reader.all::<Pin>(Table::Pins.key([]))?;
        let pins = pins.into_iter().map(|pin| (pin.top, pin.rank)).collect();
        let mut layout = Self { rank, pins, replicas: 0, alone: store.superblock().transfers == 0 };
        layout.set_replicas(store, Self::replica_keys(reader)?);
        Ok(layout)
    }

    /// The keys of the replicas' inodes and entries.
    pub(super) fn replica_keys(reader: &Reader<'_>) -> Result<Vec<Key>, Error> {
        let mut keys = Vec::new();
        for dir in reader.numbers(Table::Replicas)? {
            keys.push(Table::Inodes.key([dir]));
            reader.scan(&Table::Entries.key([dir]).range(), |key, _| {
                keys.push(Key::from(key));
                Ok(true)
            })?;
        }
        Ok(keys)
    }

    /// Counts the replicas, and tells the cache which records they are.
    pub(super) fn set_replicas(&mut self, store: &mut Store, keys: Vec<Key>) {
        self.replicas = keys.iter().filter(|key| key.is_in(Table::Inodes)).count();
        store.set_replicas(keys);
    }

    pub fn is_root(&self) -> bool {
        self.rank == Rank::ROOT
    }

    pub fn is_alone(&self) -> bool {
        self.alone
    }

    /// The ranks that have subtrees, as far as this one knows.
    pub fn ranks_in_use(&self) -> Ranks {
        self.pins.values().copied().collect()
    }

    /// The tops of the subtrees of `rank`, in order.
    pub fn tops_of(&self, rank: Rank) -> impl Iterator<Item = Ino> + '_ {
        self.pins.iter().filter(move |&(_, &at)| at == rank).map(|(&top, _)| top)
    }

    /// The number of this rank's inodes, without those that are away.
    pub fn own_inodes(&self, store: &Store) -> u64 {
        let stubs = if self.is_root() { self.pins.len() } else { 0 };
        store.superblock().inodes.saturating_sub((stubs + self.replicas) as u64)
    }

    pub fn is_top(&self, ino: Ino) -> bool {
        self.pins.contains_key(&ino)
    }

    /// The rank that has `ino`, if that is a stub here.
    pub fn pinned(&self, ino: Ino) -> Option<Rank> {
        self.pins.get(&ino).copied().filter(|&rank| rank != self.rank)
    }

    /// Refuses to move or remove a name of `ino` if that is the top of a subtree.
    pub fn check_unpinned(&self, ino: Ino) -> Result<(), Error> {
        require(self.pinned(ino).is_none(), Error::Boundary)
    }

    /// The rank to ask for `ino`, if that is known to be another.
    pub fn rank_of(&self, tree: Tree<'_>, ino: Ino) -> Result<Option<Rank>, Error> {
        if self.alone {
            return Ok(None);
        } else if let Some(inode) = tree.find(ino)? {
            return Ok(inode.away);
        }
        // Nobody tells us when an inode that has left is removed. Its rank may have gone since.
        let in_use = |&rank: &Rank| self.ranks_in_use().with(Rank::ROOT).contains(rank);
        Ok(tree.reader.get(&Table::Moved.key([ino.0]))?.filter(in_use))
    }

    /// Checks that the subtree at `top` may leave this rank.
    pub fn check_pin(&self, tree: Tree<'_>, top: Ino) -> Result<(), Error> {
        if !self.is_root() {
            return require(self.is_top(top), Error::Boundary);
        }
        require(top != Ino::ROOT, Error::Invalid)?;
        for nested in Vec::from_iter(self.pins.keys().map(|&pin| tree.is_within(pin, top))) {
            require(!nested?, Error::Boundary)?;
        }
        require(self.pins.len() < MAX_PINS, Error::TooMany)
    }
}
