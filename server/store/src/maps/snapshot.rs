//! The maps as they were at one instant, for a reader on another thread.

use super::{Fault, Found, Record, Want};

/// A bound that is above every key.
const END: [u8; 2] = [u8::MAX; 2];

/// Reads a back end's database as it was when this was made.
pub type DatabaseSnapshot = Box<dyn Fn(Want) -> Result<Found, Fault> + Send>;

/// A snapshot of the database, and the changes that it lacked. For as long as this lives, the
/// database cannot use the space of what has changed since.
pub struct Snapshot {
    pub(super) database: DatabaseSnapshot,
    /// The changes, in order of key.
    pub(super) changes: Vec<Record>,
}

impl Snapshot {
    /// The record of `key`, if it has a value.
    pub fn get(&self, key: &[u8]) -> Result<Option<Record>, Fault> {
        Ok(match self.changes.binary_search_by(|change| change.key().cmp(key)) {
            Ok(at) => Some(self.changes[at].clone()).filter(|change| change.value().is_some()),
            Err(_) => (self.database)(Want::Key(key.into()))?.records.pop(),
        })
    }

    /// Every record that has a value, in order of key. It ends at the first fault.
    pub fn records(&self) -> impl Iterator<Item = Result<Record, Fault>> + '_ {
        self.range(&[], &END)
    }

    /// Like [`Self::records`], for the keys with `from <= key < to`.
    pub fn range<'a>(
        &'a self,
        from: &[u8],
        to: &[u8],
    ) -> impl Iterator<Item = Result<Record, Fault>> + use<'a> {
        let place = |key| self.changes.partition_point(|change| change.key() < key);
        let mut changes = self.changes[place(from)..place(to)].iter().peekable();
        let (mut from, to) = (Some(Box::from(from)), Box::<[u8]>::from(to));
        let mut stored = Vec::new().into_iter().peekable();
        std::iter::from_fn(move || loop {
            if let Some(from_key) = from.take_if(|_| stored.peek().is_none()) {
                match (self.database)(Want::Range(from_key, to.clone())) {
                    Ok(found) => {
                        (stored, from) = (found.records.into_iter().peekable(), found.next)
                    }
                    Err(fault) => {
                        changes = self.changes[..0].iter().peekable();
                        return Some(Err(fault));
                    }
                }
            }
            let next = stored.peek().map(Record::key);
            let Some(change) = changes.next_if(|change| next.is_none_or(|key| change.key() <= key))
            else {
                return stored.next().map(Ok);
            };
            stored.next_if(|record| record.key() == change.key());
            if change.value().is_some() {
                return Some(Ok(change.clone()));
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::maps::{Maps, MemoryStore, ThreeQueues};
    use std::collections::BTreeMap;

    #[test]
    fn a_snapshot_has_every_change_before_it_and_none_after() {
        for seed in 0..8 {
            println!("seed {seed}");
            let mut random = fastrand::Rng::with_seed(seed);
            let (store, eviction) = (MemoryStore::default(), ThreeQueues::default());
            let mut maps = Maps::new(Box::new(store), Box::new(eviction), 1 << 20);
            let (mut model, mut taken) = (BTreeMap::new(), Vec::new());
            for round in 0..12u8 {
                for _ in 0..500 {
                    let (key, value) = (random.u16(..2000).to_be_bytes(), [round]);
                    let value = (random.u8(..4) > 0).then_some(value);
                    maps.set(&key, value.as_ref().map(|value| &value[..]));
                    model.insert(key, value);
                }
                maps.commit();
                if random.bool() {
                    maps.trim(1 << 20);
                }
                maps.poll().unwrap();
                taken.push((maps.snapshot().unwrap(), model.clone()));
            }
            for (snapshot, model) in taken {
                for (key, value) in &model {
                    let found = snapshot.get(key).unwrap();
                    assert_eq!(found.map(|record| [record.value().unwrap()[0]]), *value);
                }
                let found = snapshot.records().map(Result::unwrap);
                let found = found.map(|record| [record.key(), record.value().unwrap()].concat());
                let expected = model.iter().filter_map(|(k, v)| Some([&k[..], &(*v)?].concat()));
                assert!(found.eq(expected));
                let some = model.range([1, 0]..[2, 0]).filter(|(_, value)| value.is_some());
                assert_eq!(snapshot.range(&[1, 0], &[2, 0]).count(), some.count());
            }
        }
    }
}
