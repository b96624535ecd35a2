//! The directories above a rank's subtrees: what the root's rank says of them, and their replicas.
//!
//! A replica has what it takes to tell which credentials reach the subtrees: a name, a mode and
//! owners. It lists only the entries that lead to them.

use crate::namespace::Tree;
use crate::records::keys::Key;
use crate::records::{bundle::PathStep, to_value, Inode, Table};
use crate::store::{Store, Value};
use kinfs_proto::limits::MAX_BODY;
use kinfs_proto::meta::{Entry, HeldName, NewInode, Place, Target};
use kinfs_proto::{to_vec, Error, Ino, Kind, List, Policy, Rank, Time};
use std::collections::{BTreeMap, BTreeSet};

/// The longest description that a reply has room for.
const MAX_DESCRIPTION: usize = MAX_BODY - 64;

/// The way from the root to some subtrees.
pub struct Ancestry {
    /// The directories above the subtrees, in order of number.
    pub ancestors: Vec<Inode>,
    /// The encoded list of [`PathStep`]s, for those directories and the subtrees' tops.
    pub description: Vec<u8>,
}

impl Ancestry {
    pub fn read(tree: Tree<'_>, tops: BTreeSet<Ino>) -> Result<Self, Error> {
        let read = |ino: Ino| -> Result<(Inode, Option<Value>), Error> {
            tree.reader.observe(ino);
            let inode = tree.load(ino)?;
            if ino == Ino::ROOT {
                return Ok((inode, None));
            }
            let entry = tree.reader.bytes(&Key::entry(inode.home))?;
            Ok((inode, Some(entry.ok_or_else(|| tree.reader.missing("a directory's entry"))?)))
        };
        let (mut dirs, mut level) = (BTreeMap::new(), &tops | &BTreeSet::from([Ino::ROOT]));
        while !level.is_empty() {
            // The directories of one level are fetched side by side.
            for dir in Vec::from_iter(std::mem::take(&mut level).into_iter().map(read)) {
                let (inode, entry) = dir?;
                level.extend(entry.is_some().then_some(inode.home.dir));
                dirs.insert(inode.ino(), (inode, entry));
            }
            level.retain(|ino| !dirs.contains_key(ino));
        }
        let mut steps = Vec::new();
        for (&ino, (Inode { attrs, home, .. }, entry)) in &dirs {
            let entry = entry.as_ref().map(|it| tree.reader.parse::<Entry>(it)).transpose()?;
            let place = entry.map(|entry| Place { dir: home.dir, name: entry.name });
            let (top, mode, uid, gid) = (tops.contains(&ino), attrs.mode, attrs.uid, attrs.gid);
            steps.push(PathStep { ino, place, top, mode, uid, gid });
        }
        let description = Some(to_vec(&List::new(&steps))).filter(|it| it.len() <= MAX_DESCRIPTION);
        // Where nothing is pinned, the root's mode matters to nobody.
        let above = |inode: &Inode| !tops.is_empty() && !tops.contains(&inode.ino());
        let ancestors = dirs.values().map(|&(inode, _)| inode).filter(above).collect();
        Ok(Self { ancestors, description: description.ok_or(Error::TooMany)? })
    }
}

/// The writes that make a store's replicas those of a description.
pub struct Installation {
    writes: BTreeMap<Key, Option<Vec<u8>>>,
    /// How many replicas there are before and after.
    before: u64,
    after: u64,
}

impl Installation {
    /// Plans to write nothing that is already as `steps` describe it.
    pub fn plan(tree: Tree<'_>, steps: List<'_, PathStep<'_>>) -> Result<Self, Error> {
        let mut writes = replica_records(tree, steps);
        // A new store has a root of its own.
        let old = tree.reader.numbers(Table::Replicas)?.into_iter().chain([Ino::ROOT.0]);
        let old = BTreeSet::from_iter(old);
        let mut scanned = Ok(());
        for table in [Table::Inodes, Table::Entries, Table::Replicas] {
            for &ino in &old {
                let scan = tree.reader.scan(&table.key([ino]).range(), |key, stored| {
                    let wanted = writes.entry(Key::from(key)).or_default();
                    if wanted.as_deref() == Some(stored) {
                        writes.remove(&Key::from(key));
                    }
                    Ok(true)
                });
                scanned = scanned.and(scan);
            }
        }
        let after = steps.iter().filter(|step| !step.top).count() as u64;
        scanned.map(|()| Self { writes, before: old.len() as u64, after })
    }

    pub fn apply(self, store: &mut Store) {
        for (key, value) in self.writes {
            store.set(key, value);
        }
        if self.before != self.after {
            let inodes = &mut store.superblock_mut().inodes;
            *inodes = (*inodes + self.after).saturating_sub(self.before);
        }
    }
}

fn replica_records(
    tree: Tree<'_>,
    steps: List<'_, PathStep<'_>>,
) -> BTreeMap<Key, Option<Vec<u8>>> {
    let (kind, never) = (Kind::Directory, Time::default());
    let replica = |PathStep { ino, place, mode, uid, gid, .. }| {
        let new = NewInode { kind, mode, uid, gid, rdev: 0, target: &[], xattrs: List::default() };
        let home = place.map_or(HeldName::default(), |place| tree.store.name_at(place));
        let inode = Inode::new(ino, &new, home, Policy::Adaptive, never);
        (ino, Inode { away: Some(Rank::ROOT), ..inode })
    };
    let mut dirs = BTreeMap::from_iter(steps.iter().filter(|step| !step.top).map(replica));
    let mut records = BTreeMap::new();
    for (ino, place) in steps.iter().filter_map(|step| Some((step.ino, step.place?))) {
        let entry = Entry { name: place.name, target: Target { ino, kind } };
        records.insert(Key::entry(tree.store.name_at(place)), Some(to_value(&entry)));
        dirs.entry(place.dir).and_modify(|dir| dir.attrs.count_entry(kind, 1, never));
    }
    for (ino, dir) in dirs {
        records.insert(Table::Inodes.key([ino.0]), Some(to_value(&dir)));
        records.insert(Table::Replicas.key([ino.0]), Some(to_value(&ino)));
    }
    records
}
