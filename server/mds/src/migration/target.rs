//! What a migration needs of the store that it changes.

use crate::records::keys::Key;
use kinfs_store::maps::{BlockingAdapter, Fault, Found, Maps, OnMiss, Record, Unavailable, Want};
use std::ops::ControlFlow;

/// Records that a migration reads and changes. Reads see the changes that came before them.
pub trait Target {
    /// One record for each of `keys`, which has no value if the key is absent.
    fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Record>, Fault>;

    /// A bounded number of the first records with `from <= key < to`.
    fn range(&mut self, from: Box<[u8]>, to: Box<[u8]>) -> Result<Found, Fault>;

    /// Makes `changes` as one transaction, after all earlier ones.
    fn commit(&mut self, changes: Vec<Record>) -> Result<(), Fault>;
}

/// Goes through `table` in batches, and commits the changes that `rewrite` returns for each.
pub fn rewrite_table(
    target: &mut dyn Target,
    table: u8,
    mut rewrite: impl FnMut(&mut dyn Target, &[Record]) -> Result<Vec<Record>, Fault>,
) -> Result<(), Fault> {
    let mut next = Some(Box::from([table]));
    while let Some(from) = next {
        let found = target.range(from, Box::from([table + 1]))?;
        let changes = rewrite(target, &found.records)?;
        target.commit(changes)?;
        next = found.next;
    }
    Ok(())
}

/// A store that is really being migrated.
pub struct Live<'a> {
    pub maps: &'a mut Maps,
    pub blocking: &'a BlockingAdapter,
}

impl Target for Live<'_> {
    fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Record>, Fault> {
        self.blocking.get_all(self.maps, &Vec::from_iter(keys.iter().map(Key::bytes)))
    }

    fn range(&mut self, from: Box<[u8]>, to: Box<[u8]>) -> Result<Found, Fault> {
        let mut found = Found::new(Want::Range(from.clone(), to.clone()), 0);
        let mut add = |key: &[u8], value: &[u8]| match found.add(Record::new(key, Some(value))) {
            true => ControlFlow::Continue(()),
            false => ControlFlow::Break(()),
        };
        self.maps.scan((&from, &to), OnMiss::Stall, &mut add).map_err(Unavailable::into_fault)?;
        Ok(found)
    }

    fn commit(&mut self, changes: Vec<Record>) -> Result<(), Fault> {
        for change in changes {
            self.maps.set(change.key(), change.value());
        }
        self.blocking.submit(self.maps)
    }
}
