//! Typed reads of the records.
//!
//! Every read that gives no record fails with `Error::Io`, and the reader notes why. After a miss
//! the plan's result is thrown away, so a plan may ignore an error and go on to its next read.
//! That is how several records are fetched side by side.

use super::damage::Damage;
use super::memory::observe;
use crate::records::keys::Key;
use crate::records::{from_value, Stored, Table};
use kinfs_proto::meta::Place;
use kinfs_proto::{Error, Ino, Malformed};
use kinfs_store::maps::{Fault, Maps, OnMiss, Record, Unavailable};
use std::cell::{Cell, OnceCell, RefCell};
use std::ops::{ControlFlow, Deref};

/// The value of a record, which shares its bytes with the cache.
pub struct Value(Record);

impl Deref for Value {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.value().unwrap_or_default()
    }
}

/// What one plan's reads have met.
#[derive(Default)]
pub(super) struct Trail {
    pub missed: Cell<bool>,
    /// How many values were at hand.
    pub found: Cell<u32>,
    pub damage: RefCell<Vec<Damage>>,
}

/// Read access to the records, for the length of one plan.
pub struct Reader<'a> {
    /// A read moves entries in the cache. No visitor of a scan reads.
    pub(super) maps: &'a RefCell<Maps>,
    pub(super) fault: &'a OnceCell<Fault>,
    pub(super) on_miss: OnMiss,
    pub(super) trail: Trail,
}

impl Reader<'_> {
    pub fn get<T: for<'a> Stored<'a>>(&self, key: &Key) -> Result<Option<T>, Error> {
        self.bytes(key)?.map(|bytes| self.parse(&bytes)).transpose()
    }

    /// No table has empty values, so an empty one is damaged, or has been written off by a repair.
    pub fn bytes(&self, key: &Key) -> Result<Option<Value>, Error> {
        let record = self.maps.borrow_mut().get(key.bytes(), self.on_miss);
        let record = record.map_err(|cause| self.unavailable(cause))?;
        self.trail.found.update(|found| found.wrapping_add(1));
        match record.value() {
            Some([]) => Err(self.damaged(Damage::of_record(key.bytes()))),
            value => Ok(value.is_some().then_some(Value(record))),
        }
    }

    pub fn parse<'a, T: Stored<'a>>(&self, bytes: &'a [u8]) -> Result<T, Error> {
        from_value(bytes)
            .map_err(|Malformed| self.fail(Fault::Damaged("a record is malformed".into())))
    }

    /// Visits the keys and values of `from <= key < to` in order, while `visit` returns true.
    pub fn scan(
        &self,
        [from, to]: &[Key; 2],
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let mut result = Ok(true);
        self.scan_raw(from, to, |key, value| {
            result = match value {
                [] => Err(self.damaged(Damage::of_record(key))),
                _ => visit(key, value),
            };
            result == Ok(true)
        })?;
        result.map(drop)
    }

    fn scan_raw(
        &self,
        from: &Key,
        to: &Key,
        mut visit: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<(), Error> {
        let mut step = |key: &[u8], value: &[u8]| {
            self.trail.found.update(|found| found.wrapping_add(1));
            match visit(key, value) {
                true => ControlFlow::Continue(()),
                false => ControlFlow::Break(()),
            }
        };
        let range = (from.bytes(), to.bytes());
        let scanned = self.maps.borrow_mut().scan(range, self.on_miss, &mut step);
        scanned.map_err(|cause| self.unavailable(cause))
    }

    /// The first `limit` values in `range`.
    pub fn some<T>(&self, range: &[Key; 2], limit: usize) -> Result<Vec<T>, Error>
    where
        T: for<'a> Stored<'a>,
    {
        let mut values = Vec::new();
        self.scan(range, |_, bytes| {
            values.push(self.parse(bytes)?);
            Ok(values.len() < limit)
        })?;
        Ok(values)
    }

    /// The values whose keys start with `prefix`.
    pub fn all<T: for<'a> Stored<'a>>(&self, prefix: Key) -> Result<Vec<T>, Error> {
        self.some(&prefix.range(), usize::MAX)
    }

    /// The first number in each key of `table`.
    pub fn numbers(&self, table: Table) -> Result<Vec<u64>, Error> {
        let (mut numbers, [from, to]) = (Vec::new(), table.key([]).range());
        self.scan_raw(&from, &to, |key, _| {
            numbers.extend(key[1..].first_chunk().copied().map(u64::from_be_bytes));
            true
        })?;
        Ok(numbers)
    }

    /// Runs reads that the plan can do without. What they miss is fetched, and not waited for.
    pub fn if_cached<T>(&self, read: impl FnOnce() -> Result<T, Error>) -> Option<T> {
        let (missed, result) = (self.trail.missed.get(), read());
        self.trail.missed.set(missed);
        result.ok()
    }

    /// Notes that the reply reveals `ino`, and so has to wait until that is stable.
    pub fn observe(&self, ino: Ino) {
        observe(&mut self.maps.borrow_mut(), ino);
    }

    /// Reports that something is not there although another record refers to it.
    pub fn missing(&self, what: &str) -> Error {
        self.damaged(Damage { ino: None, what: format!("{what} is missing"), place: None })
    }

    /// Reports that a record of `ino` is missing.
    pub fn lacks(&self, ino: Ino, what: &str) -> Error {
        self.damaged(Damage { ino: Some(ino), what: format!("{what} are missing"), place: None })
    }

    /// Notes that `place` has led to `ino`, if the latest damage is to that inode.
    pub fn place_damage(&self, ino: Ino, place: Place<'_>) {
        let mut damage = self.trail.damage.borrow_mut();
        if let Some(last) = damage.last_mut().filter(|last| last.ino == Some(ino)) {
            last.place = Some((place.dir, place.name.as_bytes().into()));
        }
    }

    /// Stops the server if `result` has failed for damage, which would otherwise cost one request.
    pub fn insist<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        let fatal = matches!(result, Err(Error::Io)) && !self.trail.missed.get();
        if let Some(damage) = self.trail.damage.borrow().last().filter(|_| fatal) {
            let inode = damage.ino.map(|ino| format!("inode {}: ", ino.0)).unwrap_or_default();
            self.fail(Fault::Damaged(inode + &damage.what));
        }
        result
    }

    /// Stops the server with `fault`, at the next poll.
    pub fn fail(&self, fault: Fault) -> Error {
        self.fault.get_or_init(|| fault);
        Error::Io
    }

    fn damaged(&self, damage: Damage) -> Error {
        self.trail.damage.borrow_mut().push(damage);
        Error::Io
    }

    fn unavailable(&self, cause: Unavailable) -> Error {
        match cause {
            Unavailable::Fetching => self.trail.missed.set(true),
            Unavailable::Failed(fault) => return self.fail(fault),
        }
        Error::Io
    }
}
