//! Reading tables, noting changes to them, and the tables that only repeat what others say.

use super::{Area, Checker, Fault};
use crate::records::keys::Key;
use crate::records::{from_value, to_value, Scope, Stored, Table};
use kinfs_proto::{principal::Realm, Ino, List, PrincipalId};
use kinfs_store::maps::{Found, Record, Want};
use std::collections::{BTreeMap, BTreeSet};

/// The keys that a table should have, each with its inode if there is one, and its value.
pub type Expected = BTreeMap<Vec<u8>, (Option<Ino>, Vec<u8>)>;

pub fn value(record: &Record) -> &[u8] {
    record.value().unwrap_or_default()
}

/// Decodes a record's value, unless that is damaged.
pub fn parse<'a, T: Stored<'a>>(record: &'a Record) -> Option<T> {
    from_value(value(record)).ok()
}

/// One of the numbers in a record's key.
pub fn number(record: &Record, at: usize) -> u64 {
    let bytes = record.key().get(1 + 8 * at..).and_then(<[u8]>::first_chunk);
    bytes.map_or(0, |&bytes| u64::from_be_bytes(bytes))
}

pub fn row<'a>(
    key: Key,
    ino: Option<Ino>,
    value: &impl Stored<'a>,
) -> (Vec<u8>, (Option<Ino>, Vec<u8>)) {
    (key.bytes().into(), (ino, to_value(value)))
}

/// Reads some records of `table` from `next` on, and moves `next` past them.
pub fn scan_table(
    mut read: impl FnMut(Want) -> Result<Found, Fault>,
    table: Table,
    next: &mut Option<Box<[u8]>>,
) -> Result<Option<Vec<Record>>, Fault> {
    let Some(from) = next.take() else { return Ok(None) };
    let found = read(Want::Range(from, Box::from([table as u8 + 1])))?;
    *next = found.next;
    Ok(Some(found.records))
}

impl Checker<'_> {
    pub fn problem(&mut self, area: Area, ino: impl Into<Option<Ino>>, text: impl Into<String>) {
        self.verdict.report.problems.add(area, ino, text);
    }

    /// Reads a record as it is stored, without the changes.
    pub fn get(&mut self, key: &Key) -> Result<Option<Record>, Fault> {
        Ok(self.maps.read(Want::Key(key.bytes().into()))?.records.pop())
    }

    /// Visits a table's records as they are stored, in order.
    pub fn scan(
        &mut self,
        table: Table,
        mut visit: impl FnMut(&mut Self, &Record),
    ) -> Result<(), Fault> {
        let mut next = Some(Box::from([table as u8]));
        while let Some(found) = scan_table(|want| self.maps.read(want), table, &mut next)? {
            found.iter().for_each(|record| visit(self, record));
        }
        Ok(())
    }

    pub fn put(&mut self, key: &[u8], value: Vec<u8>) {
        self.changes.insert(key.into(), Some(value));
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.changes.insert(key.into(), None);
    }

    /// Makes `table` what is `expected`. With `any_value`, an intact value is left as it is.
    pub fn reconcile(
        &mut self,
        (table, area, what): (Table, Area, &str),
        mut expected: Expected,
        any_value: bool,
    ) -> Result<(), Fault> {
        let mut wrong = Vec::new();
        self.scan(table, |_, record| match expected.remove(record.key()) {
            Some((_, right)) if right == value(record) => {}
            Some((_, right)) if table.has_tails() && value(record).starts_with(&right) => {}
            Some(_) if any_value && !value(record).is_empty() => {}
            Some((ino, right)) => wrong.push((record.key().to_vec(), ino, Some(right), "is wrong")),
            None => wrong.push((record.key().to_vec(), None, None, "is left over")),
        })?;
        wrong.extend(expected.into_iter().map(|(key, (ino, v))| (key, ino, Some(v), "is missing")));
        for (key, ino, right, how) in wrong {
            if !ino.and_then(|ino| self.nodes.get(&ino)).is_some_and(|node| node.repaired) {
                self.problem(area, ino, format!("the record of {what} {how}"));
            }
            self.changes.insert(key, right);
        }
        Ok(())
    }

    pub fn check_indexes(&mut self) -> Result<(), Fault> {
        let [mut links, mut orphans, mut cuts, mut spills, mut grants] =
            [const { Expected::new() }; 5];
        for (&ino, node) in &self.nodes {
            let (inode, own) = (&node.inode, |key| row(key, Some(ino), &ino));
            for name in node.names.iter().filter(|&&name| name != inode.home) {
                let key = Table::Links.key([ino.0, name.dir.0, name.hash.0]);
                links.extend([row(key, Some(ino), name)]);
            }
            let no_scopes =
                || row(Table::Orphans.key([ino.0]), Some(ino), &List::<Scope>::default());
            orphans.extend(inode.is_removed().then(no_scopes));
            cuts.extend(inode.cut.map(|_| own(Table::Cuts.key([ino.0]))));
            spills.extend(inode.spilling.then(|| own(Table::Spills.key([ino.0]))));
            grants
                .extend(inode.writer.map(|writer| own(Table::WriteGrants.key([writer.0, ino.0]))));
        }
        self.reconcile((Table::Links, Area::Links, "a link"), links, false)?;
        self.reconcile((Table::Orphans, Area::Orphans, "a removed inode"), orphans, true)?;
        self.reconcile((Table::Cuts, Area::Records, "a truncation"), cuts, false)?;
        self.reconcile((Table::Spills, Area::Records, "a spill"), spills, false)?;
        self.reconcile((Table::WriteGrants, Area::Records, "a write grant"), grants, false)
    }

    /// The files whose contents the next start removes.
    pub fn read_removals(&mut self) -> Result<BTreeSet<Ino>, Fault> {
        let mut files = BTreeSet::new();
        self.scan(Table::Removals, |_, record| _ = files.insert(Ino(number(record, 0))))?;
        files.retain(|ino| !self.nodes.contains_key(ino));
        let rows = files.iter().map(|ino| row(Table::Removals.key([ino.0]), Some(*ino), ino));
        self.reconcile((Table::Removals, Area::Orphans, "a removal"), rows.collect(), false)?;
        Ok(files)
    }

    /// Checks the two tables of users' and groups' names, each of which makes up for the other.
    pub fn check_principals(&mut self) -> Result<(), Fault> {
        let realm_of = |number: u64| [Realm::User, Realm::Group].get(number as usize).copied();
        let mut names = BTreeMap::new();
        self.scan(Table::PrincipalNames, |_, record| {
            let principal =
                realm_of(number(record, 0)).map(|it| (it, PrincipalId(number(record, 1))));
            names.extend(principal.map(|principal| (principal, value(record).to_vec())));
        })?;
        self.scan(Table::Principals, |_, record| {
            let [_, realm, name @ ..] = record.key() else { return };
            let (Some(realm), Some(list)) =
                (realm_of((*realm).into()), parse::<List<PrincipalId>>(record))
            else {
                return;
            };
            names.extend(list.iter().map(|principal| ((realm, principal), name.to_vec())));
        })?;
        names.retain(|_, name| !name.is_empty());
        let mut lists = BTreeMap::<_, Vec<PrincipalId>>::new();
        for (&(realm, principal), name) in &names {
            lists.entry((realm, name)).or_default().push(principal);
        }
        let rows = lists.iter().map(|((realm, name), list)| {
            row(Key::principals(*realm, name), None, &List::new(list))
        });
        self.reconcile((Table::Principals, Area::Records, "an owner"), rows.collect(), false)?;

        let owners =
            self.nodes.values().flat_map(|node| [node.inode.attrs.uid, node.inode.attrs.gid]);
        let last = owners
            .chain(names.keys().map(|&(_, principal)| principal))
            .max()
            .filter(|principal| principal.number().is_none());
        let count = last.map_or(0, |principal| (principal.0 as u32).saturating_add(1));
        if count > self.superblock.principals {
            self.problem(Area::Records, None, "an owner has a number that is still to be given");
            self.superblock.principals = count;
        }
        let key = |(realm, principal)| Key::principal_name(realm, principal).bytes().to_vec();
        let names = names.into_iter().map(|(it, name)| (key(it), (None, name))).collect();
        self.reconcile((Table::PrincipalNames, Area::Records, "an owner's name"), names, false)
    }
}
