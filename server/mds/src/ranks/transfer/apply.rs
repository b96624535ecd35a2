//! Taking a subtree in, and letting it go.

use super::TransferStore;
use crate::migration::migrate_bundle;
use crate::namespace::Tree;
use crate::ranks::replicas::Installation;
use crate::records::bundle::{Bundle, Pair};
use crate::records::keys::Key;
use crate::records::{check_features, check_format, from_value};
use crate::records::{Applied, Inode, Mount, Pin, SessionState, Table};
use crate::store::{Reader, Store};
use kinfs_proto::{decode, decode_prefix, Error, Ino, Malformed, Rank, Version};
use kinfs_store::maps::Fault;

/// The bytes of records in one transaction.
const TRANSACTION: usize = 256 << 10;

fn malformed(_: Malformed) -> Fault {
    Fault::Damaged("a subtree in transit is malformed".into())
}

impl TransferStore<'_> {
    /// Does this rank's part in a transfer, unless it has, and makes that stable.
    pub fn apply(&mut self, bundle: &[u8]) -> Result<(), Fault> {
        check_format(decode_prefix(bundle).map_err(malformed)?)?;
        let bundle = migrate_bundle(bundle).map_err(malformed)?;
        let bundle: Bundle = decode(&bundle).map_err(malformed)?;
        check_features(bundle.required_features)?;
        if ![bundle.from, bundle.to].contains(&self.rank) {
            return Err(malformed(Malformed));
        }
        if bundle.number > self.transfers() {
            self.change(&bundle)?;
        }
        self.blocking.sync(self.db.committed_maps(&mut self.store)?)
    }

    fn change(&mut self, bundle: &Bundle<'_>) -> Result<(), Fault> {
        let (arriving, at_root) = (bundle.to == self.rank, self.rank == Rank::ROOT);
        // The bits are stored no later than any record that needs them.
        self.store.superblock_mut().required_features |= bundle.required_features;
        if !at_root {
            // The replicas come first, since what was one here may be in the subtree by now.
            self.store.superblock_mut().key = bundle.key;
            let store = &self.store;
            let plan = |reader: &Reader| Installation::plan(Tree { reader, store }, bundle.above);
            self.db.load(plan)?.apply(&mut self.store);
        }
        self.move_records(bundle, arriving)?;
        if arriving {
            self.db.load(|reader| admit_sessions(reader, &mut self.store, bundle))?;
        }

        let (pin, top) = (Table::Pins.key([bundle.top.0]), bundle.top);
        match bundle.to {
            Rank::ROOT => self.store.remove(pin),
            rank => self.store.put(pin, &Pin { top, rank }),
        }
        let (superblock, inodes) =
            (self.store.superblock_mut(), bundle.inodes - u64::from(at_root));
        if arriving {
            superblock.inodes += inodes;
            superblock.inline_bytes += bundle.inline_bytes;
            superblock.lease_ms = superblock.lease_ms.max(bundle.lease_ms);
            superblock.incarnation = bundle.incarnation;
            let serial = superblock.next_ino.serial().max(bundle.next_ino.serial());
            superblock.next_ino = Ino::new(self.rank, serial);
        } else {
            superblock.inodes = superblock.inodes.saturating_sub(inodes);
            superblock.inline_bytes = superblock.inline_bytes.saturating_sub(bundle.inline_bytes);
        }
        superblock.transfers = bundle.number;
        Ok(())
    }

    fn move_records(&mut self, bundle: &Bundle<'_>, arriving: bool) -> Result<(), Fault> {
        let mut bytes = 0;
        for record in bundle.records.iter() {
            let key = Key::from(record.key);
            let inode = key.is_in(Table::Inodes).then(|| from_value::<Inode>(record.value));
            let inode = inode.transpose().map_err(malformed)?;
            let stays = inode.filter(|it| it.ino() == bundle.top && bundle.to != Rank::ROOT);
            if let Some(top) = stays.filter(|_| !arriving) {
                self.store.put(key, &stub(top, bundle.to));
            } else {
                self.store.set(key, arriving.then(|| record.value.into()));
                match inode.map(|inode| Table::Moved.key([inode.ino().0])) {
                    Some(forward) if arriving => self.store.remove(forward),
                    Some(forward) => self.store.put(forward, &bundle.to),
                    None => {}
                }
            }
            bytes += record.key.len() + record.value.len();
            if bytes >= TRANSACTION {
                bytes = 0;
                self.blocking.submit(self.db.committed_maps(&mut self.store)?)?;
            }
        }
        Ok(())
    }
}

/// Has the next grace period wait for the sender's clients too, and their repeats recognised.
fn admit_sessions(
    reader: &Reader<'_>,
    store: &mut Store,
    bundle: &Bundle<'_>,
) -> Result<(), Error> {
    for Pair { key, value } in bundle.mounts.iter() {
        let (key, theirs) = (Key::from(key), reader.parse::<Mount>(value)?);
        let stored = reader.bytes(&key)?;
        let mount = match stored.as_ref().map(|it| reader.parse::<Mount>(it)).transpose()? {
            Some(ours) => Mount { absent: ours.absent && theirs.absent, ..ours },
            None if theirs.state == SessionState::Evicted => theirs,
            None => Mount { state: SessionState::Returning, ..theirs },
        };
        store.put(key, &mount);
    }
    for Pair { key, value } in bundle.slots.iter() {
        let (key, applied) = (Key::from(key), reader.parse::<Applied>(value)?);
        if reader.get::<Applied>(&key)?.is_none_or(|ours| ours.id < applied.id) {
            store.put(key, &applied);
        }
    }
    Ok(())
}

/// What the root's rank keeps of the `top` of a subtree that `rank` has: an empty directory.
fn stub(mut top: Inode, rank: Rank) -> Inode {
    (top.attrs.size, top.attrs.nlink, top.attrs.xattrs) = (0, 2, Version(0));
    Inode { away: Some(rank), fragmented: false, ..top }
}
