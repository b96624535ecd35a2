//! The keys of records. [`Table`] says what each is made of.

use super::{to_value, Fragment, Locked, Stored, Table};
use kinfs_proto::meta::{HeldName, LockClass};
use kinfs_proto::{principal::Realm, Ino, NameHash, PrincipalId};
use kinfs_store::maps::Record;
use std::ops::Range;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(Vec<u8>);

impl From<&[u8]> for Key {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl Table {
    pub fn key<const N: usize>(self, numbers: [u64; N]) -> Key {
        let mut key = Vec::with_capacity(1 + 8 * N);
        key.push(self as u8);
        key.extend(numbers.into_iter().flat_map(u64::to_be_bytes));
        Key(key)
    }
}

impl Key {
    /// The key of the entry that has `name`.
    pub fn entry(name: HeldName) -> Self {
        Table::Entries.key([name.dir.0, name.hash.0])
    }

    /// The key of the principals that have `name` in `realm`.
    pub fn principals(realm: Realm, name: &[u8]) -> Self {
        Self([&[Table::Principals as u8, realm as u8], name].concat())
    }

    /// The key of the name that `principal` has in `realm`.
    pub fn principal_name(realm: Realm, principal: PrincipalId) -> Self {
        Table::PrincipalNames.key([realm as u64, principal.0])
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_in(&self, table: Table) -> bool {
        self.0.first() == Some(&(table as u8))
    }

    pub fn with<'a>(&self, value: &impl Stored<'a>) -> Record {
        Record::new(&self.0, Some(&to_value(value)))
    }

    /// The range of the keys that start with this one.
    pub fn range(self) -> [Self; 2] {
        let end = self.end();
        [self, end]
    }

    /// A key above every key that is this one followed by numbers.
    pub fn end(&self) -> Self {
        const LONGEST: usize = 1 + 8 * 5;
        let mut end = self.0.clone();
        end.resize(LONGEST + 1, u8::MAX);
        Self(end)
    }
}

pub fn link_key(ino: Ino, name: HeldName) -> Key {
    Table::Links.key([ino.0, name.dir.0, name.hash.0])
}

pub fn lock_key(&Locked { ino, client, lock }: &Locked) -> Key {
    let class = u64::from(lock.class == LockClass::Whole);
    Table::Locks.key([ino.0, client.0, class, lock.owner, lock.start])
}

pub const HASH_BITS: u8 = 63;

impl Fragment {
    pub fn span(self) -> u64 {
        1 << (HASH_BITS - self.depth)
    }

    pub fn key(self, dir: Ino) -> Key {
        Table::Fragments.key([dir.0, self.start + (self.span() - 1)])
    }

    pub fn merged(self, sibling: Self) -> Self {
        let (start, entries) = (self.start.min(sibling.start), self.entries + sibling.entries);
        Self { start, depth: self.depth - 1, entries }
    }

    pub fn hashes(self) -> Range<NameHash> {
        let bound = |hash| NameHash(hash).clamp(NameHash::FIRST, NameHash::END);
        bound(self.start)..bound(self.start + self.span())
    }

    /// The range of the keys of the fragment's entries.
    pub fn keys(self, dir: Ino) -> [Key; 2] {
        let Range { start, end } = self.hashes();
        [start, end].map(|hash| Table::Entries.key([dir.0, hash.0]))
    }
}
