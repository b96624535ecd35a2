//! The keys of records. [`Table`] says what each is made of.

use crate::records::Table;
use kinfs_proto::{meta::HeldName, principal::Realm, to_vec, PrincipalId, Wire};
use kinfs_store::maps::Record;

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

    pub fn named(self, name: &[u8]) -> Key {
        Key([&[self as u8], name].concat())
    }
}

impl Key {
    /// That of the entry which has `name`.
    pub fn entry(name: HeldName) -> Self {
        Table::Entries.key([name.dir.0, name.hash.0])
    }

    /// The key of the principals that have `name` in `realm`.
    pub fn principals(realm: Realm, name: &[u8]) -> Self {
        Table::RealmPrincipals.named(&[&[realm as u8], name].concat())
    }

    /// The key of the name that `principal` has in `realm`.
    pub fn principal_name(realm: Realm, principal: PrincipalId) -> Self {
        Table::RealmPrincipalNames.key([realm as u64, principal.0])
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn is_in(&self, table: Table) -> bool {
        self.0.first() == Some(&(table as u8))
    }

    pub fn with<'a>(&self, value: &impl Wire<'a>) -> Record {
        Record::new(&self.0, Some(&to_vec(value)))
    }

    /// Above every key that is this one followed by numbers.
    pub fn end(&self) -> Self {
        const LONGEST: usize = 1 + 8 * 5;
        let mut end = self.0.clone();
        end.resize(LONGEST + 1, u8::MAX);
        Self(end)
    }
}
