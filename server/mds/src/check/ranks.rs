//! What differs where there are several ranks. Each one's store is checked by itself.

use super::inodes::MARGIN;
use super::tables::{number, parse, row, scan_table, Expected};
use super::{Area, Checker, Fault};
use crate::records::{Pin, Superblock, Table};
use kinfs_proto::{HashKey, Ino, Rank};
use kinfs_store::maps::{Backend, Want};
use std::collections::BTreeSet;

/// Which rank's store is checked, and what the other ranks have.
#[derive(Default)]
pub struct Part {
    /// The rank whose store is checked.
    pub rank: Rank,
    /// The [`files_of`] every other rank.
    pub foreign: BTreeSet<Ino>,
    /// What the ranks have in common, in case this rank's superblock is damaged.
    pub common: Option<Common>,
}

/// What the superblocks of all ranks have in common, from when a subtree first moves between them.
#[derive(Clone, Copy)]
pub struct Common {
    key: HashKey,
    incarnation: u64,
    /// The last transfer that is known of.
    transfers: u64,
    /// The highest serial number that any rank is about to give to an inode.
    serial: u64,
}

impl Common {
    /// Adds to what is `known` from the superblock in `maps`, if that is intact.
    pub fn gather(known: Option<Self>, maps: &mut dyn Backend) -> Result<Option<Self>, Fault> {
        let record = maps.read(Want::Key(Table::Superblock.key([]).bytes().into()))?.records.pop();
        let found = record.and_then(|record| parse::<Superblock>(&record));
        let Some(found) = found.filter(|found| found.transfers > 0) else { return Ok(known) };
        let (transfers, serial) = known.map_or((0, 0), |known| (known.transfers, known.serial));
        Ok(Some(Self {
            key: found.key,
            incarnation: found.incarnation,
            transfers: transfers.max(found.transfers),
            serial: serial.max(found.next_ino.serial()),
        }))
    }
}

/// The inodes that `maps` have, and those whose contents they are about to remove.
pub fn files_of(maps: &mut dyn Backend) -> Result<BTreeSet<Ino>, Fault> {
    let mut files = BTreeSet::new();
    for table in [Table::Inodes, Table::Removals] {
        let mut next = Some(Box::from([table as u8]));
        while let Some(found) = scan_table(|want| maps.read(want), table, &mut next)? {
            files.extend(found.iter().map(|record| Ino(number(record, 0))));
        }
    }
    Ok(files)
}

impl<'a> Checker<'a> {
    /// Whether the objects of `ino` are for this check. Those of no rank are for the root's.
    pub fn is_concerned(&self, ino: Ino) -> bool {
        let damaged = self.changes.contains_key(Table::Inodes.key([ino.0]).bytes());
        self.nodes.contains_key(&ino)
            || damaged
            || (self.part.rank == Rank::ROOT && !self.part.foreign.contains(&ino))
    }

    /// Has a new superblock agree with the other ranks, between which entries move with their
    /// hashes and inodes with their numbers.
    pub fn rejoin_other_ranks(&mut self) {
        if !self.rekeyed {
            return;
        }
        let linked = self.nodes.values().any(|node| node.inode.away.is_some());
        let common = self.part.common.filter(|_| linked || self.part.rank == Rank::ROOT);
        let known = self.nodes.keys().chain(&self.part.foreign).map(|ino| ino.serial());
        let last = known.chain(common.map(|common| common.serial)).max().unwrap_or(0);
        self.superblock.next_ino = Ino::new(self.part.rank, last + MARGIN);
        self.superblock.transfers = common.map_or(linked.into(), |common| common.transfers);
        if let Some(Common { key, incarnation, .. }) = common {
            (self.superblock.key, self.superblock.incarnation) = (key, incarnation);
        }
    }

    /// Refuses to go on without a rank that has a subtree, whose files would look like nobody's.
    pub fn check_other_ranks(&self) -> Result<(), Fault> {
        let mut stubs = self.nodes.iter().filter(|_| self.part.rank == Rank::ROOT);
        let lacking = stubs
            .find_map(|(top, node)| node.inode.away.filter(|_| !self.part.foreign.contains(top)));
        lacking
            .map_or(Ok(()), |rank| Err(Fault::Damaged(format!("{rank} does not have its subtree"))))
    }

    /// The subtrees that are pinned to another rank than the root's, as far as this one knows.
    pub fn pins(&self) -> impl Iterator<Item = Pin> + use<'_, 'a> {
        self.nodes.iter().filter_map(|(&top, node)| {
            let below_replica =
                || self.inode(node.names.first()?.dir)?.away.map(|_| self.part.rank);
            let rank = match node.inode.away {
                _ if self.part.rank == Rank::ROOT => node.inode.away,
                None => below_replica(),
                Some(_) => None,
            };
            Some(Pin { top, rank: rank? })
        })
    }

    pub fn check_layout(&mut self) -> Result<(), Fault> {
        let pins = self.pins().map(|pin| row(Table::Pins.key([pin.top.0]), Some(pin.top), &pin));
        self.reconcile((Table::Pins, Area::Records, "a pin"), pins.collect(), false)?;
        let replicas = self.inodes_where(|inode| inode.away == Some(Rank::ROOT));
        let rows = replicas.iter().map(|ino| row(Table::Replicas.key([ino.0]), Some(*ino), ino));
        self.reconcile(
            (Table::Replicas, Area::Records, "a replica"),
            Expected::from_iter(rows),
            false,
        )?;
        self.scan(Table::Moved, |this, record| {
            if parse::<Rank>(record).is_none() {
                this.problem(
                    Area::Checksums,
                    None,
                    "the record of an inode that has moved is damaged",
                );
                this.remove(record.key());
            }
        })
    }
}
