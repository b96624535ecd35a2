//! The records that stay in memory, and the writes that are on their way to the cache.

use crate::records::keys::Key;
use crate::records::{to_value, Inode, Stored, Superblock, Table};
use kinfs_proto::meta::{HeldName, Place};
use kinfs_proto::{Attrs, Ino};
use kinfs_store::maps::Maps;
use rustc_hash::FxHashMap;
use std::collections::hash_map::Entry;

/// Something that the cache has yet to be told.
enum Pending {
    Set(Key, Option<Vec<u8>>),
    Unused(Key),
    Replicas(Vec<Key>),
    Observed(Ino),
}

struct Resident {
    inode: Inode,
    held: bool,
}

/// Whether the end of a grant or of a job is going to change `inode`.
fn is_busy(inode: &Inode) -> bool {
    inode.writer.is_some() || inode.has_job()
}

/// Counts the record of `ino` as read, although a copy in memory was used.
pub(super) fn observe(maps: &mut Maps, ino: Ino) {
    let mut key = [Table::Inodes as u8; 9];
    key[1..].copy_from_slice(&ino.0.to_be_bytes());
    maps.observe(&key);
}

/// The half of the store that never waits.
///
/// An inode is *resident* while a client holds it, or it has a writer or a job. So whatever ends a
/// hold, a grant or a job has the inode without a read.
#[derive(Default)]
pub struct Store {
    superblock: Superblock,
    superblock_changed: bool,
    resident: FxHashMap<Ino, Box<Resident>>,
    /// The earlier attributes of the held inodes that have been saved.
    replaced: Vec<Attrs>,
    pending: Vec<Pending>,
    short: bool,
}

impl Store {
    pub(super) fn new(superblock: Superblock) -> Self {
        Self { superblock, ..Self::default() }
    }

    pub fn superblock(&self) -> &Superblock {
        &self.superblock
    }

    /// Gives the superblock for a change, which is stored with the other writes.
    pub fn superblock_mut(&mut self) -> &mut Superblock {
        self.superblock_changed = true;
        &mut self.superblock
    }

    /// Whether the disk is so full that nothing should be added that can be refused.
    pub fn is_short(&self) -> bool {
        self.short
    }

    pub fn name_at(&self, place: Place<'_>) -> HeldName {
        HeldName { dir: place.dir, hash: self.superblock.key.hash(place.name) }
    }

    /// The inode, if it is resident.
    pub fn inode(&self, ino: Ino) -> Option<&Inode> {
        self.resident.get(&ino).map(|resident| &resident.inode)
    }

    /// Makes `inode` resident if it has a writer or a job, and has just been read at the start.
    pub fn restore(&mut self, inode: Inode) {
        if is_busy(&inode) {
            self.resident.insert(inode.ino(), Box::new(Resident { inode, held: false }));
        }
    }

    /// Notes that `inode` has got its first holder.
    pub fn hold(&mut self, inode: &Inode) {
        let new = || Box::new(Resident { inode: *inode, held: true });
        self.resident.entry(inode.ino()).or_insert_with(new).held = true;
    }

    /// Notes that `ino` has lost its last holder.
    pub fn release(&mut self, ino: Ino) {
        match self.resident.entry(ino) {
            Entry::Occupied(entry) if is_busy(&entry.get().inode) => entry.into_mut().held = false,
            Entry::Occupied(entry) => _ = entry.remove(),
            Entry::Vacant(_) => {}
        }
    }

    pub fn save(&mut self, inode: &Inode) {
        self.put(Table::Inodes.key([inode.ino().0]), inode);
        match self.resident.get_mut(&inode.ino()) {
            Some(resident) if resident.held => {
                self.replaced.push(resident.inode.attrs);
                resident.inode = *inode;
            }
            Some(_) if !is_busy(inode) => _ = self.resident.remove(&inode.ino()),
            _ => self.restore(*inode),
        }
    }

    /// Gives `visit` the earlier attributes and the present state of each held inode that has been
    /// saved since the last call.
    pub fn review_saved(&mut self, mut visit: impl FnMut(&Attrs, &Inode)) {
        for old in self.replaced.drain(..) {
            if let Some(resident) = self.resident.get(&old.ino) {
                visit(&old, &resident.inode);
            }
        }
    }

    pub fn put<'a>(&mut self, key: Key, value: &impl Stored<'a>) {
        self.set(key, Some(to_value(value)));
    }

    pub fn remove(&mut self, key: Key) {
        self.set(key, None);
    }

    /// Gives `key` a value that is encoded already, or removes it.
    pub fn set(&mut self, key: Key, value: Option<Vec<u8>>) {
        self.pending.push(Pending::Set(key, value));
    }

    /// Tells the cache that no key which starts with `prefix` has ever been used.
    pub fn assume_empty(&mut self, prefix: Key) {
        self.pending.push(Pending::Unused(prefix));
    }

    /// Tells the cache which records are replicas.
    pub fn set_replicas(&mut self, keys: Vec<Key>) {
        self.pending.push(Pending::Replicas(keys));
    }

    /// Notes that the reply reveals `ino`, and so has to wait until that is stable.
    pub fn observe(&mut self, ino: Ino) {
        self.pending.push(Pending::Observed(ino));
    }

    /// Passes the writes on to the open transaction of `maps`.
    pub(super) fn flush(&mut self, maps: &mut Maps) {
        if std::mem::take(&mut self.superblock_changed) {
            self.set(Table::Superblock.key([]), Some(to_value(&self.superblock)));
        }
        for pending in self.pending.drain(..) {
            match pending {
                Pending::Set(key, value) => maps.set(key.bytes(), value.as_deref()),
                Pending::Unused(prefix) => maps.assume_empty(prefix.bytes(), prefix.end().bytes()),
                Pending::Replicas(keys) => maps.set_replicas(keys.iter().map(Key::bytes)),
                Pending::Observed(ino) => observe(maps, ino),
            }
        }
        self.short = maps.is_short();
    }
}
