//! The records of mounts. A session of which anything is damaged ends.

use super::tables::{number, parse};
use super::{Area, Checker, Fault};
use crate::records::{Applied, Cut, Locked, Log, Mount, MountBoot, Table};
use kinfs_proto::ClientId;
use kinfs_store::maps::Record;
use std::collections::BTreeSet;

type IsIntact = fn(&Record) -> bool;

/// The tables whose keys start with a client.
const TABLES: [(Table, IsIntact); 4] = [
    (Table::Mounts, |record| parse::<Mount>(record).is_some()),
    (Table::Slots, |record| parse::<Applied>(record).is_some()),
    (Table::Logs, |record| parse::<Log>(record).is_some()),
    (Table::Boots, |record| parse::<MountBoot>(record).is_some()),
];

impl Checker<'_> {
    pub fn check_sessions(&mut self) -> Result<(), Fault> {
        let (mut live, mut ended) = (BTreeSet::new(), BTreeSet::new());
        self.scan(Table::Mounts, |_, record| _ = live.insert(ClientId(number(record, 0))))?;
        for (table, is_intact) in TABLES {
            self.scan(table, |this, record| {
                let client = ClientId(number(record, 0));
                let sound = is_intact(record) && live.contains(&client) && !this.rekeyed;
                ended.extend((!sound).then_some(client));
            })?;
        }
        for client in &ended {
            let text = format!("the session of mount {:016x} is damaged", client.0);
            self.problem(Area::Records, None, text);
            live.remove(client);
        }
        for (table, _) in TABLES {
            self.scan(table, |this, record| {
                if ended.contains(&ClientId(number(record, 0))) {
                    this.remove(record.key());
                }
            })?;
        }
        self.scan(Table::Locks, |this, record| {
            let held = |lock: Locked| live.contains(&lock.client) && this.inode(lock.ino).is_some();
            if !parse(record).is_some_and(held) {
                this.problem(Area::Records, None, "a lock is damaged, or has no holder or file");
                this.remove(record.key());
            }
        })?;
        for ino in
            self.inodes_where(|inode| inode.writer.is_some_and(|writer| !live.contains(&writer)))
        {
            self.problem(Area::Records, ino, "its writer has no session");
            let inode = self.repair(ino);
            inode.writer = None;
            inode.raise_generation();
            let size = inode.cut.map_or(u64::MAX, |cut| cut.size).min(inode.attrs.size);
            inode.cut =
                (!inode.attrs.inline).then_some(Cut { size, fence: inode.attrs.generation });
        }
        Ok(())
    }
}
