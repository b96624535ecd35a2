//! Gathering a subtree.

use super::TransferStore;
use crate::namespace::Tree;
use crate::ranks::{export::Export, replicas::Ancestry};
use crate::records::bundle::{Bundle, Pair};
use crate::records::keys::Key;
use crate::records::{to_value, Inode, Locked, Pin, Table, FORMAT};
use crate::store::{require, Reader};
use kinfs_proto::limits::{MAX_EXPORT_BUNDLE, MAX_PINNED_INODES};
use kinfs_proto::meta::{inline_cost, Entry};
use kinfs_proto::{append, decode, to_vec, ClientId, Error, Ino, Kind, List, Rank, Version};
use kinfs_store::maps::Fault;
use std::collections::{BTreeMap, BTreeSet};

/// The records of this many inodes are fetched side by side.
const STRIDE: usize = 256;

/// An encoded list of records.
#[derive(Default)]
struct Pairs {
    count: u32,
    encoded: Vec<u8>,
}

impl Pairs {
    fn add(&mut self, key: &[u8], value: &[u8]) -> Result<bool, Error> {
        append(&Pair { key, value }, &mut self.encoded);
        self.count += 1;
        require(self.encoded.len() <= MAX_EXPORT_BUNDLE, Error::TooMany).map(|()| true)
    }

    fn list(&self) -> List<'_, Pair<'_>> {
        List::encoded(self.count, &self.encoded)
    }
}

/// How many of an inode's names are in the subtree, and how many it has.
#[derive(Default)]
struct Names {
    inside: u32,
    all: u32,
}

#[derive(Default)]
struct Subtree {
    names: BTreeMap<Ino, Names>,
    /// The inodes whose records are still to be added.
    found: Vec<Ino>,
    inline_bytes: u64,
    records: Pairs,
}

impl Subtree {
    fn add_name(&mut self, ino: Ino) -> Result<(), Error> {
        let names = self.names.entry(ino).or_default();
        names.inside += 1;
        self.found.extend((names.inside == 1).then_some(ino));
        require(self.names.len() <= MAX_PINNED_INODES, Error::TooMany)
    }

    fn add_inode(&mut self, reader: &Reader<'_>, inode: &Inode) -> Result<(), Error> {
        require(
            inode.away.is_none() && inode.writer.is_none() && !inode.has_job(),
            Error::Boundary,
        )?;
        self.names.entry(inode.ino()).or_default().all =
            if inode.is_dir() { 1 } else { inode.attrs.nlink };
        self.inline_bytes += inline_cost(inode.inline_len.into());
        self.records.add(Table::Inodes.key([inode.ino().0]).bytes(), &to_value(inode))?;
        other_records(inode).try_for_each(|range| {
            reader.scan(&range, |key, value| {
                if range[0].is_in(Table::Entries) {
                    self.add_name(reader.parse::<Entry>(value)?.target.ino)?;
                }
                self.records.add(key, value)
            })
        })
    }
}

/// The ranges of keys in which `inode` has records besides its own.
fn other_records(inode: &Inode) -> impl Iterator<Item = [Key; 2]> + '_ {
    let tables = [
        (Table::Entries, inode.is_dir() && inode.attrs.size > 0),
        (Table::Fragments, inode.fragmented),
        (Table::Links, !inode.is_dir() && inode.attrs.nlink > 1),
        (Table::Targets, inode.attrs.kind == Kind::Symlink),
        (Table::Xattrs, inode.attrs.xattrs != Version(0)),
        (Table::Contents, inode.inline_len > 0),
    ];
    tables.into_iter().filter(|&(_, has)| has).map(|(table, _)| table.key([inode.ino().0]).range())
}

impl TransferStore<'_> {
    /// Returns the bundle of the transfer with this `number`, or why the subtree cannot leave.
    pub fn pack(&mut self, export: Export, number: u64) -> Result<Result<Vec<u8>, Error>, Fault> {
        let packed = self.gather(export.top).and_then(|subtree| {
            let store = &self.store;
            self.db
                .read_in_place(|reader| self.wrap(Tree { reader, store }, export, number, subtree))
        });
        self.db.poll().map(|_| packed)
    }

    /// Has what `look` reads cached, as far as there is room.
    fn fetch(&mut self, look: impl FnOnce(&Reader<'_>)) -> Result<(), Error> {
        self.db.look(look);
        self.db.wait(&mut self.store, |maps| self.blocking.get_all(maps, &[[0; 0]; 0]).map(drop))
    }

    fn gather(&mut self, top: Ino) -> Result<Subtree, Error> {
        let mut subtree = Subtree::default();
        subtree.add_name(top)?;
        while !subtree.found.is_empty() {
            let stride = subtree.found.split_off(subtree.found.len().saturating_sub(STRIDE));
            self.fetch(|reader| {
                stride.iter().for_each(|ino| _ = reader.bytes(&Table::Inodes.key([ino.0])))
            })?;
            let inodes: Vec<Inode> = self.db.read_in_place(|reader| {
                let tree = Tree { reader, store: &self.store };
                stride.iter().map(|&ino| tree.load(ino)).collect::<Result<_, _>>()
            })?;
            let ranges = inodes.iter().flat_map(other_records);
            self.fetch(|reader| ranges.for_each(|range| _ = reader.scan(&range, |_, _| Ok(true))))?;
            self.db.read_in_place(|reader| {
                inodes.iter().try_for_each(|inode| subtree.add_inode(reader, inode))
            })?;
        }
        require(subtree.names.values().all(|names| names.inside == names.all), Error::CrossRank)?;
        Ok(subtree)
    }

    fn wrap(
        &self,
        tree: Tree<'_>,
        Export { top, to }: Export,
        number: u64,
        mut subtree: Subtree,
    ) -> Result<Vec<u8>, Error> {
        let (reader, superblock) = (tree.reader, self.store.superblock());
        reader.scan(&Table::Locks.key([]).range(), |key, value| {
            let inside = subtree.names.contains_key(&reader.parse::<Locked>(value)?.ino);
            Ok(!inside || subtree.records.add(key, value)?)
        })?;
        let other = if to == Rank::ROOT { self.rank } else { to };
        let pins = reader.all::<Pin>(Table::Pins.key([]))?;
        let theirs = pins.iter().filter(|pin| pin.rank == other).map(|pin| pin.top);
        let above = Ancestry::read(tree, &BTreeSet::from_iter(theirs) ^ &BTreeSet::from([top]))?;

        let (mut mounts, mut slots) = (Pairs::default(), Pairs::default());
        let clients = reader.numbers(Table::Mounts)?.into_iter().map(ClientId);
        for client in clients.filter(|client| !client.is_of_rank()) {
            for (table, list) in [(Table::Mounts, &mut mounts), (Table::Slots, &mut slots)] {
                reader.scan(&table.key([client.0]).range(), |key, value| list.add(key, value))?;
            }
        }
        Ok(to_vec(&Bundle {
            format: FORMAT,
            required_features: superblock.required_features,
            number,
            from: self.rank,
            to,
            top,
            key: superblock.key,
            incarnation: superblock.incarnation,
            lease_ms: superblock.lease_ms,
            next_ino: superblock.next_ino,
            inodes: subtree.names.len() as u64,
            inline_bytes: subtree.inline_bytes,
            above: decode(&above.description).expect("it has just been encoded"),
            mounts: mounts.list(),
            slots: slots.list(),
            records: subtree.records.list(),
        }))
    }
}
