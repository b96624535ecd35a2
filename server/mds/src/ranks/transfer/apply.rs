//! Taking a subtree in, and letting it go.

use super::TransferStore;
use crate::migration::migrate_bundle;
use crate::ranks::above::install;
use crate::records::bundle::{Bundle, Pair};
use crate::records::keys::Key;
use crate::records::{check_features, check_format, Applied, Inode, Mount, Pin, Standing, Table};
use crate::Fault;
use kinfs_proto::{decode, decode_prefix, Error, Ino, Malformed, Rank, Version};

/// Bytes of records in one transaction.
const TRANSACTION: usize = 256 << 10;

impl TransferStore<'_> {
    /// Does this rank's part in a transfer, unless it has, and makes that stable.
    pub fn apply(&mut self, bundle: &[u8]) -> Result<(), Fault> {
        let malformed = |Malformed| Fault::Damaged("a subtree in transit is malformed".into());
        check_format(decode_prefix(bundle).map_err(malformed)?)?;
        let bundle = migrate_bundle(bundle).map_err(malformed)?;
        let bundle: Bundle = decode(&bundle).map_err(malformed)?;
        check_features(bundle.required_features)?;
        if ![bundle.from, bundle.to].contains(&self.rank) {
            return Err(malformed(Malformed));
        }
        if bundle.number > self.superblock.transfers {
            self.db.tolerate(false);
            self.change(&bundle).map_err(|_| self.db.take_fault())?;
        }
        self.blocking.sync(self.db.maps()?)
    }

    fn change(&mut self, bundle: &Bundle<'_>) -> Result<(), Error> {
        let (arriving, at_root) = (bundle.to == self.rank, self.rank == Rank::ROOT);
        if bundle.required_features & !self.superblock.required_features != 0 {
            // The bits are stored before any record that needs them.
            self.superblock.required_features |= bundle.required_features;
            self.db.put(Table::Superblock.key([]), &self.superblock);
        }
        if !at_root {
            // First, since what was a replica here may be in the subtree by now.
            self.superblock.key = bundle.key;
            install(&mut self.db, &mut self.superblock, bundle.above)?;
        }
        self.move_records(bundle, arriving)?;
        if arriving {
            self.admit_sessions(bundle)?;
        }

        let (pin, top) = (Table::Pins.key([bundle.top.0]), bundle.top);
        match bundle.to {
            Rank::ROOT => self.db.remove(pin),
            rank => self.db.put(pin, &Pin { top, rank }),
        }
        let (superblock, inodes) = (&mut self.superblock, bundle.inodes - u64::from(at_root));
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
        self.db.put(Table::Superblock.key([]), superblock);
        Ok(())
    }

    fn move_records(&mut self, bundle: &Bundle<'_>, arriving: bool) -> Result<(), Error> {
        let mut bytes = 0;
        for record in bundle.records.iter() {
            let key = Key::from(record.key);
            let inode = key.is_in(Table::Inodes).then(|| self.db.parse::<Inode>(record.value));
            let inode = inode.transpose()?;
            let forward = inode.map(|inode| Table::Moved.key([inode.ino().0]));
            match inode.filter(|inode| inode.ino() == bundle.top && bundle.to != Rank::ROOT) {
                _ if arriving => {
                    self.db.put_bytes(key, record.value.into());
                    forward.into_iter().for_each(|key| self.db.remove(key));
                }
                Some(top) => self.db.put(key, &stub(top, bundle.to)),
                None => {
                    self.db.remove(key);
                    forward.into_iter().for_each(|key| self.db.put(key, &bundle.to));
                }
            }
            bytes += record.key.len() + record.value.len();
            if bytes >= TRANSACTION {
                bytes = 0;
                self.db.wait(|maps| self.blocking.submit(maps))?;
            }
        }
        Ok(())
    }

    /// The next grace period waits for the sender's clients too, and their repeats are recognised.
    fn admit_sessions(&mut self, bundle: &Bundle<'_>) -> Result<(), Error> {
        for Pair { key, value } in bundle.mounts.iter() {
            let (key, theirs) = (Key::from(key), self.db.parse::<Mount>(value)?);
            let stored = self.db.bytes(&key)?;
            let mount = match stored.as_ref().map(|it| self.db.parse::<Mount>(it)).transpose()? {
                Some(ours) => Mount { absent: ours.absent && theirs.absent, ..ours },
                None if theirs.standing == Standing::Evicted => theirs,
                None => Mount { standing: Standing::Returning, ..theirs },
            };
            self.db.put(key, &mount);
        }
        for Pair { key, value } in bundle.slots.iter() {
            let (key, applied) = (Key::from(key), self.db.parse::<Applied>(value)?);
            if self.db.get::<Applied>(&key)?.is_none_or(|ours| ours.id < applied.id) {
                self.db.put(key, &applied);
            }
        }
        Ok(())
    }
}

/// What the root's rank keeps of the `top` of a subtree that `rank` has: an empty directory.
fn stub(mut top: Inode, rank: Rank) -> Inode {
    (top.attrs.size, top.attrs.nlink, top.attrs.xattrs) = (0, 2, Version(0));
    Inode { away: Some(rank), fragmented: false, ..top }
}
