//! Checks that each directory's fragments cover its hashes, and count its entries.

use super::tables::{number, parse};
use super::{Area, Checker, Fault};
use crate::records::keys::HASH_BITS;
use crate::records::{to_value, Fragment, Table};
use kinfs_proto::{limits::MAX_FRAGMENT, Ino, NameHash};
use kinfs_store::maps::Record;
use std::collections::BTreeMap;

impl Checker<'_> {
    pub fn check_fragments(&mut self) -> Result<(), Fault> {
        let mut stored = BTreeMap::<Ino, Vec<Record>>::new();
        self.scan(Table::Fragments, |_, record| {
            stored.entry(Ino(number(record, 0))).or_default().push(record.clone())
        })?;
        for dir in self.inodes_where(|inode| inode.is_dir()) {
            let (records, node) = (stored.remove(&dir).unwrap_or_default(), &self.nodes[&dir]);
            let sound = match node.inode.fragmented {
                true => self.covers(dir, &records),
                false => records.is_empty() && node.inode.attrs.size <= MAX_FRAGMENT as u64,
            };
            if sound {
                continue;
            } else if !node.repaired {
                self.problem(Area::Sizes, dir, "its fragments do not match its entries");
            }
            records.iter().for_each(|record| self.remove(record.key()));
            self.repair(dir).fragmented = false;
            self.divide(dir, Fragment { start: 0, depth: 0, entries: 0 });
        }
        for (ino, records) in stored {
            self.problem(Area::Orphans, ino, "it has fragments but is no directory");
            records.iter().for_each(|record| self.remove(record.key()));
        }
        Ok(())
    }

    fn entries_in(&self, dir: Ino, fragment: Fragment) -> u64 {
        let [from, to] = [0, fragment.span()].map(|past| (dir, NameHash(fragment.start + past)));
        self.entries.range(from..to).count() as u64
    }

    fn covers(&self, dir: Ino, records: &[Record]) -> bool {
        let end = records.iter().try_fold(0, |start, record| {
            let fragment = parse::<Fragment>(record)?;
            let sound = (1..=HASH_BITS).contains(&fragment.depth)
                && fragment.start == start
                && start < 1 << HASH_BITS
                && start % fragment.span() == 0
                && fragment.key(dir).bytes() == record.key()
                && fragment.entries == self.entries_in(dir, fragment)
                && fragment.entries <= MAX_FRAGMENT as u64;
            sound.then(|| start + fragment.span())
        });
        end == Some(1 << HASH_BITS)
    }

    fn divide(&mut self, dir: Ino, mut fragment: Fragment) {
        fragment.entries = self.entries_in(dir, fragment);
        if fragment.entries > MAX_FRAGMENT as u64 {
            let low = Fragment { depth: fragment.depth + 1, ..fragment };
            self.divide(dir, low);
            self.divide(dir, Fragment { start: low.start + low.span(), ..low });
        } else if fragment.depth > 0 {
            self.repair(dir).fragmented = true;
            self.put(fragment.key(dir).bytes(), to_value(&fragment));
        }
    }
}
