//! Gathering a subtree.

use super::TransferStore;
use crate::engine::call::require;
use crate::ranks::{above::Chain, Export};
use crate::records::bundle::{Bundle, Pair};
use crate::records::keys::Key;
use crate::records::{to_value, Inode, Locked, Pin, Table, FORMAT};
use crate::Fault;
use kinfs_proto::limits::{MAX_EXPORT_BUNDLE, MAX_PINNED_INODES};
use kinfs_proto::meta::{inline_cost, Entry};
use kinfs_proto::{append, decode, to_vec, ClientId, Error, Ino, Kind, List, Rank, Version};
use std::collections::{BTreeMap, BTreeSet};

/// Inodes whose records are fetched side by side.
const STRIDE: usize = 256;

#[derive(Default)]
struct Contents {
    /// How many of each inode's names are in the subtree, and how many it has.
    names: BTreeMap<Ino, (u32, u32)>,
    /// Those whose records are still to be added.
    found: Vec<Ino>,
    inline_bytes: u64,
    count: u32,
    encoded: Vec<u8>,
}

impl Contents {
    fn add(&mut self, key: &[u8], value: &[u8]) -> Result<bool, Error> {
        append(&Pair { key, value }, &mut self.encoded);
        self.count += 1;
        require(self.encoded.len() <= MAX_EXPORT_BUNDLE, Error::TooMany).map(|()| true)
    }

    fn records(&self) -> List<'_, Pair<'_>> {
        List::encoded(self.count, &self.encoded)
    }

    fn name(&mut self, ino: Ino) -> Result<(), Error> {
        let (seen, _) = self.names.entry(ino).or_default();
        *seen += 1;
        self.found.extend((*seen == 1).then_some(ino));
        require(self.names.len() <= MAX_PINNED_INODES, Error::TooMany)
    }
}

/// Where else `inode` has records: under these keys, and under those that start with them.
fn tables(inode: &Inode) -> impl Iterator<Item = Key> + '_ {
    let tables = [
        (Table::Entries, inode.is_dir() && inode.attrs.size > 0),
        (Table::Fragments, inode.fragmented),
        (Table::Links, !inode.is_dir() && inode.attrs.nlink > 1),
        (Table::Targets, inode.attrs.kind == Kind::Symlink),
        (Table::Xattrs, inode.attrs.xattrs != Version(0)),
        (Table::Contents, inode.inline_len > 0),
    ];
    tables.into_iter().filter(|&(_, has)| has).map(|(table, _)| table.key([inode.ino().0]))
}

impl TransferStore<'_> {
    /// The parcel of the transfer with this `number`, or why the subtree cannot leave.
    pub fn pack(&mut self, export: Export, number: u64) -> Result<Result<Vec<u8>, Error>, Fault> {
        self.db.tolerate(true);
        let packed = self.gather(export.top).and_then(|all| self.wrap(export, number, &all));
        self.db.poll().map(|_| packed)
    }

    /// Has what `look` reads cached, as far as there is room.
    fn fetch(&mut self, look: impl FnOnce(&Self)) -> Result<(), Error> {
        let _ = self.db.without_stalling(|| look(self));
        self.db.wait(|maps| self.blocking.get_all(maps, &[[0; 0]; 0]).map(drop))
    }

    fn gather(&mut self, top: Ino) -> Result<Contents, Error> {
        let (mut all, key) = (Contents::default(), |ino: &Ino| Table::Inodes.key([ino.0]));
        all.name(top)?;
        while !all.found.is_empty() {
            let stride = all.found.split_off(all.found.len().saturating_sub(STRIDE));
            self.fetch(|this| stride.iter().for_each(|ino| _ = this.db.bytes(&key(ino))))?;
            let load =
                |ino| self.db.get(&key(ino))?.ok_or_else(|| self.db.lacks(*ino, "its attributes"));
            let inodes = stride.iter().map(load).collect::<Result<Vec<Inode>, _>>()?;
            let rest = inodes.iter().flat_map(tables);
            self.fetch(|this| {
                rest.for_each(|from| _ = this.db.scan(&from, &from.end(), |_| Ok(true)))
            })?;
            inodes.iter().try_for_each(|inode| self.add_inode(&mut all, inode))?;
        }
        require(all.names.values().all(|(seen, names)| seen == names), Error::CrossRank)?;
        let locks = Table::Locks.key([]);
        self.db.scan_records(&locks, &locks.end(), |key, value| {
            let inside = all.names.contains_key(&self.db.parse::<Locked>(value)?.ino);
            Ok(!inside || all.add(key, value)?)
        })?;
        Ok(all)
    }

    fn add_inode(&self, all: &mut Contents, inode: &Inode) -> Result<(), Error> {
        require(
            inode.away.is_none() && inode.writer.is_none() && !inode.has_job(),
            Error::Boundary,
        )?;
        let names = if inode.is_dir() { 1 } else { inode.attrs.nlink };
        all.names.entry(inode.ino()).and_modify(|counts| counts.1 = names);
        all.inline_bytes += inline_cost(inode.inline_len.into());
        all.add(Table::Inodes.key([inode.ino().0]).bytes(), &to_value(inode))?;
        tables(inode).try_for_each(|from| {
            self.db.scan_records(&from, &from.end(), |key, value| {
                if from.is_in(Table::Entries) {
                    all.name(self.db.parse::<Entry>(value)?.target.ino)?;
                }
                all.add(key, value)
            })
        })
    }

    fn wrap(
        &self,
        Export { top, to }: Export,
        number: u64,
        all: &Contents,
    ) -> Result<Vec<u8>, Error> {
        let other = if to == Rank::ROOT { self.rank } else { to };
        let pins = self.db.all::<Pin>(&Table::Pins.key([]))?;
        let theirs = pins.iter().filter(|pin| pin.rank == other).map(|pin| pin.top);
        let tops = &BTreeSet::from_iter(theirs) ^ &BTreeSet::from([top]);
        let above = Chain::read(&self.db, tops)?.encode(&self.db)?;

        let [mut mounts, mut slots] = [(); 2].map(|()| Contents::default());
        let clients = self.db.numbers(Table::Mounts)?.into_iter().map(ClientId);
        for client in clients.filter(|client| !client.is_of_rank()) {
            for (table, list) in [(Table::Mounts, &mut mounts), (Table::Slots, &mut slots)] {
                let from = table.key([client.0]);
                self.db.scan_records(&from, &from.end(), |key, value| list.add(key, value))?;
            }
        }
        Ok(to_vec(&Bundle {
            format: FORMAT,
            required_features: self.superblock.required_features,
            number,
            from: self.rank,
            to,
            top,
            key: self.superblock.key,
            incarnation: self.superblock.incarnation,
            lease_ms: self.superblock.lease_ms,
            next_ino: self.superblock.next_ino,
            inodes: all.names.len() as u64,
            inline_bytes: all.inline_bytes,
            above: decode(&above).expect("it has just been encoded"),
            mounts: mounts.records(),
            slots: slots.records(),
            records: all.records(),
        }))
    }
}
