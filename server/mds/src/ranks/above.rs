//! The directories above a rank's subtrees: what the root's rank says of them, and their replicas.
//!
//! A replica has what it takes to tell which credentials reach the subtrees: a name, a mode and
//! owners. It lists only the entries that lead to them.

use crate::engine::call::{park_unless, require, Answer, Call};
use crate::records::keys::Key;
use crate::records::{bundle::PathStep, to_value, Inode, Superblock, Table, View};
use crate::store::db::Db;
use crate::Engine;
use kinfs_proto::limits::MAX_BODY;
use kinfs_proto::meta::{Entry, HeldName, NewInode, Outcome, Place, Rights, Target};
use kinfs_proto::{to_vec, ClientId, Error, Ino, Kind, List, Policy, Rank, Time};
use std::collections::{BTreeMap, BTreeSet};

/// What a reply has room for.
const MAX_CHAIN: usize = MAX_BODY - 64;

/// The root, `tops`, and all that lies between, each with its entry.
pub struct Chain(BTreeMap<Ino, (Inode, Vec<u8>)>, BTreeSet<Ino>);

impl Chain {
    pub fn read(db: &Db, tops: BTreeSet<Ino>) -> Result<Self, Error> {
        let (mut dirs, mut wanted) = (BTreeMap::new(), Vec::from_iter(tops.iter().copied()));
        wanted.push(Ino::ROOT);
        while let Some(ino) = wanted.pop() {
            let inode = db.get::<Inode>(&Table::Inodes.key([ino.0]))?;
            let inode = inode.ok_or_else(|| db.lacks(ino, "its attributes"))?;
            let mut entry = Vec::new();
            if ino != Ino::ROOT {
                let found = db.bytes(&Key::entry(inode.home))?;
                entry = found.ok_or_else(|| db.missing("a directory's entry"))?.to_vec();
                wanted.extend(Some(inode.home.dir).filter(|dir| !dirs.contains_key(dir)));
            }
            dirs.insert(ino, (inode, entry));
        }
        Ok(Self(dirs, tops))
    }

    fn ancestors(&self) -> impl Iterator<Item = &Inode> {
        self.0.values().map(|(inode, _)| inode).filter(|inode| !self.1.contains(&inode.ino()))
    }

    /// A list of [`PathStep`]s.
    pub fn encode(&self, db: &Db) -> Result<Vec<u8>, Error> {
        let mut steps = Vec::new();
        for (&ino, (Inode { attrs, home, .. }, entry)) in &self.0 {
            let entry = (ino != Ino::ROOT).then(|| db.parse::<Entry>(entry)).transpose()?;
            let place = entry.map(|entry| Place { dir: home.dir, name: entry.name });
            let (top, mode, uid, gid) = (self.1.contains(&ino), attrs.mode, attrs.uid, attrs.gid);
            steps.push(PathStep { ino, place, top, mode, uid, gid });
        }
        Some(to_vec(&List::new(&steps))).filter(|it| it.len() <= MAX_CHAIN).ok_or(Error::TooMany)
    }
}

/// Makes the replicas those of `steps`. Nothing is written that is already so.
pub fn install(
    db: &mut Db,
    superblock: &mut Superblock,
    steps: List<'_, PathStep<'_>>,
) -> Result<(), Error> {
    let mut wanted = records(superblock, steps);
    // A new store has a root of its own.
    let old = BTreeSet::from_iter(db.numbers(Table::Replicas)?.into_iter().chain([Ino::ROOT.0]));
    let mut stored = Vec::new();
    for table in [Table::Inodes, Table::Entries, Table::Replicas] {
        for from in old.iter().map(|&ino| table.key([ino])) {
            db.scan_records(&from, &from.end(), |key, value| {
                stored.push((Key::from(key), value.to_vec()));
                Ok(true)
            })?;
        }
    }
    for (key, value) in stored {
        match wanted.get(&key) {
            Some(same) if *same == value => _ = wanted.remove(&key),
            Some(_) => {}
            None => db.remove(key),
        }
    }
    wanted.into_iter().for_each(|(key, value)| db.put_bytes(key, value));
    let (before, after) = (old.len() as u64, steps.iter().filter(|step| !step.top).count() as u64);
    if before != after {
        superblock.inodes = (superblock.inodes + after).saturating_sub(before);
        db.put(Table::Superblock.key([]), superblock);
    }
    Ok(())
}

fn records(superblock: &Superblock, steps: List<'_, PathStep<'_>>) -> BTreeMap<Key, Vec<u8>> {
    let (kind, never) = (Kind::Directory, Time::default());
    let home =
        |place: Place<'_>| HeldName { dir: place.dir, hash: superblock.key.hash(place.name) };
    let replica = |PathStep { ino, place, mode, uid, gid, .. }| {
        let new = NewInode { kind, mode, uid, gid, rdev: 0, target: &[], xattrs: List::default() };
        let home = place.map(home).unwrap_or_default();
        (
            ino,
            Inode {
                away: Some(Rank::ROOT),
                ..Inode::new(ino, &new, home, Policy::Adaptive, never)
            },
        )
    };
    let mut dirs = BTreeMap::from_iter(steps.iter().filter(|step| !step.top).map(replica));
    let mut records = BTreeMap::new();
    for (ino, place) in steps.iter().filter_map(|step| Some((step.ino, step.place?))) {
        let entry = Entry { name: place.name, target: Target { ino, kind } };
        records.insert(Key::entry(home(place)), to_value(&entry));
        dirs.entry(place.dir).and_modify(|dir| dir.attrs.count_entry(kind, 1, never));
    }
    for (ino, dir) in dirs {
        records.insert(Table::Inodes.key([ino.0]), to_value(&dir));
        records.insert(Table::Replicas.key([ino.0]), to_value(&ino));
    }
    records
}

impl Engine {
    /// Describes the way to the subtrees of `rank`, whose server then hears of any change to it.
    pub(crate) fn above<'a>(
        &mut self,
        call: &mut Call<'a>,
        rank: Rank,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        let client = call.from.client;
        let server = client == ClientId::of_rank(rank) && call.from.credential.view == View::WHOLE;
        require(self.is_root_rank() && server, Error::Denied)?;
        let tops = self.layout.pins.iter().filter(|&(_, &at)| at == rank).map(|(&top, _)| top);
        let chain = Chain::read(&self.db, tops.collect())?;
        // Where nothing is pinned, the root's mode matters to nobody.
        let ancestors = Vec::from_iter(chain.ancestors().filter(|_| !chain.1.is_empty()));
        let names = ancestors.iter().filter(|dir| dir.ino() != Ino::ROOT).map(|dir| dir.home);
        ancestors.iter().try_for_each(|dir| self.pass_gate(call, dir.ino()))?;
        let modes = ancestors.iter().map(|dir| dir.ino());
        let changing = (modes.filter(|&ino| self.unsettled.rights(ino).contains(Rights::ACCESS)))
            .chain(
                names
                    .clone()
                    .filter(|it| self.unsettled.has_name(it.dir, it.hash))
                    .map(|it| it.dir),
            )
            .next();
        (call.wait.file, call.wait.behind) = (changing, changing);
        park_unless(changing.is_none())?;

        *scratch = chain.encode(&self.db)?;
        let position = self.reply_position(call);
        ancestors.iter().for_each(|dir| self.holds.give(client, dir, Rights::ACCESS, position));
        names.for_each(|name| {
            _ = self.holds.give_name(client, (name.dir, name.hash), position, true)
        });
        Ok(Outcome::Bytes { bytes: scratch })
    }

    /// Whether another rank has a replica of `ino`, and would be back for it at once.
    pub(crate) fn is_replicated(&self, ino: Ino) -> bool {
        // Those clients sort last.
        self.holds.on(ino).last().is_some_and(|hold| hold.client.is_of_rank() && !hold.is_bare())
    }

    /// Tells the cache which of its entries are replicas.
    pub(super) fn note_replicas(&mut self) -> Result<(), Error> {
        let (dirs, mut keys) = (self.db.numbers(Table::Replicas)?, Vec::new());
        for entries in dirs.iter().map(|&dir| Table::Entries.key([dir])) {
            self.db.scan_records(&entries, &entries.end(), |key, _| {
                keys.push(Key::from(key));
                Ok(true)
            })?;
        }
        keys.extend(dirs.iter().map(|&dir| Table::Inodes.key([dir])));
        self.db.set_replicas(&keys);
        self.layout.replicas = dirs.len();
        Ok(())
    }
}
