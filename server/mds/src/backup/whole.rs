//! The records of all ranks, as those of one that has never pinned anything.

use super::{contents, parse, Contents};
use crate::records::keys::Key;
use crate::records::{Inode, Superblock, Table};
use crate::store::path_of;
use kinfs_proto::{Ino, Rank};
use kinfs_store::maps::{Fault, Record, Snapshot};
use std::collections::BTreeSet;

/// A key above every other.
const END: [u8; 1] = [u8::MAX];

/// One rank's snapshot.
struct Part {
    snapshot: Snapshot,
    /// The rank's stubs or replicas.
    away: BTreeSet<u64>,
}

/// A whole file system at one instant.
pub struct FullSnapshot {
    parts: Vec<Part>,
    /// The sum of the ranks' superblocks, if there are several ranks.
    superblock: Option<Record>,
}

fn first_number(record: &Record) -> Option<u64> {
    record.key().get(1..)?.first_chunk().copied().map(u64::from_be_bytes)
}

fn numbers(snapshot: &Snapshot, table: Table) -> Result<BTreeSet<u64>, Fault> {
    let from = table.key([]);
    let records = snapshot.range(from.bytes(), from.end().bytes());
    records.filter_map(|record| record.map(|record| first_number(&record)).transpose()).collect()
}

fn superblock(snapshot: &Snapshot) -> Result<Superblock, Fault> {
    parse(snapshot.get(Table::Superblock.key([]).bytes())?.as_ref().and_then(Record::value))
}

impl Part {
    fn has(&self, record: &Record) -> bool {
        let among =
            |tables: &[Table]| tables.iter().any(|&it| record.key().first() == Some(&(it as u8)));
        let away = || first_number(record).is_some_and(|ino| self.away.contains(&ino));
        !(among(&[Table::Pins, Table::Moved, Table::Replicas])
            || (among(&[Table::Inodes, Table::Entries]) && away()))
    }
}

impl FullSnapshot {
    /// Joins the root's rank and all `others`. Returns None if a rank with a subtree is missing.
    pub fn new(root: Snapshot, others: Vec<Snapshot>) -> Result<Option<Self>, Fault> {
        let mut lacking = numbers(&root, Table::Pins)?;
        let mut parts = vec![Part { snapshot: root, away: lacking.clone() }];
        if others.is_empty() {
            return Ok(lacking.is_empty().then_some(Self { parts, superblock: None }));
        }
        let mut sum = superblock(&parts[0].snapshot)?;
        for snapshot in others {
            let (own, away) = (superblock(&snapshot)?, numbers(&snapshot, Table::Replicas)?);
            if own.transfers > 0 {
                lacking = &lacking - &numbers(&snapshot, Table::Pins)?;
                sum.required_features |= own.required_features;
                sum.inodes += own.inodes;
                sum.inline_bytes += own.inline_bytes;
                sum.next_ino = sum.next_ino.max(Ino::new(Rank::ROOT, own.next_ino.serial()));
                parts.push(Part { snapshot, away });
            }
        }
        sum.inodes = sum.inodes.saturating_sub(parts.iter().map(|it| it.away.len() as u64).sum());
        let superblock = Some(Table::Superblock.key([]).with(&sum));
        Ok(lacking.is_empty().then_some(Self { parts, superblock }))
    }

    /// Every record, in order of key.
    pub fn records(&self) -> impl Iterator<Item = Result<Record, Fault>> + '_ {
        let summed = |record: Record| {
            self.superblock.clone().filter(|sum| sum.key() == record.key()).unwrap_or(record)
        };
        self.range(&[], &END).map(move |record| record.map(summed))
    }

    /// Where several ranks have a key, as they have those of a session, the first one's counts.
    fn range(
        &self,
        from: &[u8],
        to: &[u8],
    ) -> impl Iterator<Item = Result<Record, Fault>> + use<'_> {
        let mut parts = Vec::from_iter(self.parts.iter().map(|part| {
            let kept =
                |record: &Result<Record, Fault>| record.as_ref().map_or(true, |it| part.has(it));
            part.snapshot.range(from, to).filter(kept).peekable()
        }));
        std::iter::from_fn(move || {
            // A fault comes before any key.
            let heads = parts
                .iter_mut()
                .enumerate()
                .filter_map(|(at, part)| Some((part.peek()?.as_ref().ok().map(Record::key), at)));
            let (_, first) = heads.min()?;
            let next = parts[first].next()?;
            if let Ok(record) = &next {
                for part in &mut parts {
                    part.next_if(|other| other.as_ref().is_ok_and(|it| it.key() == record.key()));
                }
            }
            Some(next)
        })
    }

    /// The files whose bytes are on the I/O servers, in order.
    pub fn files(&self) -> impl Iterator<Item = Result<Contents, Fault>> + '_ {
        let table = Table::Inodes.key([]);
        let inodes = self.range(table.bytes(), table.end().bytes());
        inodes.map(|record| Ok(contents(&parse(record?.value())?))).filter_map(Result::transpose)
    }

    /// A path of `ino`, if it has one that is not too long.
    pub fn path(&self, ino: Ino) -> Option<Vec<u8>> {
        let get = |key: Key| {
            let own = |part: &Part| part.snapshot.get(key.bytes()).ok()?.filter(|it| part.has(it));
            self.parts.iter().find_map(own)
        };
        path_of(ino, |ino| {
            let home = parse::<Inode>(get(Table::Inodes.key([ino.0]))?.value()).ok()?.home;
            let entry = get(Key::entry(home))?;
            Some((home.dir, entry.value()?.into()))
        })
    }
}
