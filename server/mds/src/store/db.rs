//! Typed access to the store.
//!
//! A failed read is `Error::Io` to its request, and is kept until the next poll, which then
//! fails: a change that was left half made never reaches the journal, nor any effect a client.
//!
//! A record that is damaged or missing costs only the request, if that has not changed anything yet.
//! No table has empty values, so an empty one is damaged, or has been written off by a repair.

use crate::records::keys::Key;
use crate::records::{
    check_features, check_format, from_value, to_value, Stored, Superblock, Table, FORMAT,
};
use crate::session::parking::Ticket;
use crate::store::damage::Damage;
use kinfs_proto::meta::Place;
use kinfs_proto::{Error, Ino, Malformed};
use kinfs_store::maps::{Fault, Maps, OnMiss, Record, Unavailable};
use std::cell::{Cell, OnceCell, RefCell};
use std::ops::{ControlFlow, Deref};

/// The damage that is kept until it is asked for.
const MAX_DAMAGE: usize = 64;

/// A value, which shares its bytes with the cache.
pub struct Value(Record);

impl Deref for Value {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.0.value().unwrap_or_default()
    }
}

pub struct Db {
    /// A read moves entries in the cache. No visitor of a scan reads.
    maps: RefCell<Maps>,
    on_miss: Cell<OnMiss>,
    missed: Cell<bool>,
    /// The values that have been read since a look began.
    found: Cell<u32>,
    /// Whether damage is an error like any other, and not a fault.
    tolerant: Cell<bool>,
    damage: RefCell<Vec<Damage>>,
    fault: OnceCell<Fault>,
    broken: bool,
}

impl Db {
    pub fn new(maps: Maps) -> Self {
        let (maps, on_miss) = (RefCell::new(maps), Cell::new(OnMiss::Stall));
        let (missed, found, tolerant, damage, fault, broken) = Default::default();
        Self { maps, on_miss, missed, found, tolerant, damage, fault, broken }
    }

    /// Has damage cost only an error, until the next change or the next call of this.
    pub fn tolerate(&self, tolerant: bool) {
        self.tolerant.set(tolerant);
    }

    /// The same for one `read`, whose caller can do without it.
    pub fn tolerating<T>(&self, read: impl FnOnce() -> T) -> T {
        let (before, result) = (self.tolerant.replace(true), read());
        self.tolerant.set(before);
        result
    }

    fn damaged(&self, damage: Damage) -> Error {
        // What looks ahead leaves that to the handler.
        if self.on_miss.get() == OnMiss::Fetch {
            return Error::Io;
        } else if !self.tolerant.get() {
            let inode = damage.ino.map(|ino| format!("inode {}: ", ino.0)).unwrap_or_default();
            return self.fail(Fault::Damaged(inode + &damage.what));
        }
        let mut all = self.damage.borrow_mut();
        if all.len() < MAX_DAMAGE {
            all.push(damage);
        }
        Error::Io
    }

    /// If the latest damage is to `ino`, that was reached by `place`.
    pub fn place_damage(&self, ino: Ino, place: Place<'_>) {
        if let Some(last) = self.damage.borrow_mut().last_mut().filter(|last| last.ino == Some(ino))
        {
            last.place = Some((place.dir, place.name.as_bytes().into()));
        }
    }

    pub fn take_damage(&mut self) -> Vec<Damage> {
        self.damage.take()
    }

    /// What follows is an attempt at the message that has `ticket`.
    pub fn begin(&mut self, ticket: Ticket) {
        self.maps.get_mut().begin(ticket.0);
    }

    /// Runs `look` with each miss an error, and a fetch. If there was one, the error is how many
    /// values it could read.
    pub fn without_stalling(&self, look: impl FnOnce()) -> Result<(), u32> {
        self.on_miss.set(OnMiss::Fetch);
        self.found.set(0);
        look();
        self.on_miss.set(OnMiss::Stall);
        (!self.missed.take()).then_some(()).ok_or(self.found.get())
    }

    fn count_found(&self) {
        self.found.set(self.found.get().wrapping_add(1));
    }

    /// The attempt has used the copy of an inode that its holds keep.
    pub fn observe(&self, ino: Ino) {
        let mut key = [Table::Inodes as u8; 9];
        key[1..].copy_from_slice(&ino.0.to_be_bytes());
        self.maps.borrow_mut().observe(&key);
    }

    /// The latest transaction that it has seen anything of.
    pub fn observed(&self) -> u64 {
        self.maps.borrow().observed()
    }

    /// Checks the format, and reads the superblock.
    pub fn superblock(&self) -> Result<Superblock, Error> {
        let format = self.get(&Table::Format.key([]))?.unwrap_or(FORMAT);
        check_format(format).map_err(|fault| self.fail(fault))?;
        if format < FORMAT {
            let words = format!("the metadata has format {format}, and has not been migrated");
            return Err(self.fail(Fault::Unsupported(words)));
        }
        let superblock: Option<Superblock> = self.get(&Table::Superblock.key([]))?;
        let superblock = superblock.ok_or_else(|| self.missing("the superblock"))?;
        check_features(superblock.required_features).map_err(|fault| self.fail(fault))?;
        Ok(superblock)
    }

    pub fn get<T: for<'a> Stored<'a>>(&self, key: &Key) -> Result<Option<T>, Error> {
        self.bytes(key)?.map(|bytes| self.parse(&bytes)).transpose()
    }

    pub fn bytes(&self, key: &Key) -> Result<Option<Value>, Error> {
        let record = self.maps.borrow_mut().get(key.bytes(), self.on_miss.get());
        let record = record.map_err(|cause| self.unavailable(cause))?;
        self.count_found();
        match record.value() {
            Some([]) => Err(self.damaged(Damage::of_record(key.bytes()))),
            value => Ok(value.is_some().then_some(Value(record))),
        }
    }

    pub fn parse<'a, T: Stored<'a>>(&self, bytes: &'a [u8]) -> Result<T, Error> {
        from_value(bytes)
            .map_err(|Malformed| self.fail(Fault::Damaged("a record is malformed".into())))
    }

    /// Visits the values of `from <= key < to` in order, for as long as `visit` returns true.
    pub fn scan(
        &self,
        from: &Key,
        to: &Key,
        mut visit: impl FnMut(&[u8]) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        self.scan_records(from, to, |_, value| visit(value))
    }

    /// The same, with the keys.
    pub fn scan_records(
        &self,
        from: &Key,
        to: &Key,
        mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let mut result = Ok(true);
        let scanned = self.maps.borrow_mut().scan(
            (from.bytes(), to.bytes()),
            self.on_miss.get(),
            &mut |key, value| {
                self.count_found();
                result = match value {
                    [] => Err(self.damaged(Damage::of_record(key))),
                    _ => visit(key, value),
                };
                match result {
                    Ok(true) => ControlFlow::Continue(()),
                    _ => ControlFlow::Break(()),
                }
            },
        );
        scanned.map_err(|cause| self.unavailable(cause))?;
        result.map(drop)
    }

    /// The first `limit` values whose keys start with `prefix`.
    pub fn some<T: for<'a> Stored<'a>>(&self, prefix: &Key, limit: usize) -> Result<Vec<T>, Error> {
        let mut values = Vec::new();
        self.scan(prefix, &prefix.end(), |bytes| {
            values.push(self.parse(bytes)?);
            Ok(values.len() < limit)
        })?;
        Ok(values)
    }

    pub fn all<T: for<'a> Stored<'a>>(&self, prefix: &Key) -> Result<Vec<T>, Error> {
        self.some(prefix, usize::MAX)
    }

    /// The first number in each key of `table`.
    pub fn numbers(&self, table: Table) -> Result<Vec<u64>, Error> {
        let (mut numbers, from) = (Vec::new(), table.key([]));
        let scanned = self.maps.borrow_mut().scan(
            (from.bytes(), from.end().bytes()),
            self.on_miss.get(),
            &mut |key, _| {
                numbers.extend(key[1..].first_chunk().copied().map(u64::from_be_bytes));
                ControlFlow::Continue(())
            },
        );
        scanned.map(|()| numbers).map_err(|cause| self.unavailable(cause))
    }

    pub fn put<'a>(&mut self, key: Key, value: &impl Stored<'a>) {
        self.put_bytes(key, to_value(value));
    }

    pub fn put_bytes(&mut self, key: Key, value: Vec<u8>) {
        self.tolerate(false);
        self.maps.get_mut().set(key.bytes(), Some(&value));
    }

    pub fn remove(&mut self, key: Key) {
        self.tolerate(false);
        self.maps.get_mut().set(key.bytes(), None);
    }

    /// No key that starts with `prefix` has ever been used.
    pub fn assume_empty(&mut self, prefix: &Key) {
        self.maps.get_mut().assume_empty(prefix.bytes(), prefix.end().bytes());
    }

    /// Reports that something is not there although another record refers to it.
    pub fn missing(&self, what: &str) -> Error {
        self.damaged(Damage { ino: None, what: format!("{what} is missing"), place: None })
    }

    /// The same for a record of `ino`.
    pub fn lacks(&self, ino: Ino, what: &str) -> Error {
        self.damaged(Damage { ino: Some(ino), what: format!("{what} are missing"), place: None })
    }

    fn unavailable(&self, cause: Unavailable) -> Error {
        match cause {
            Unavailable::Fetching => self.missed.set(true),
            Unavailable::Failed(fault) => _ = self.fail(fault),
        }
        Error::Io
    }

    fn fail(&self, fault: Fault) -> Error {
        self.fault.get_or_init(|| fault);
        Error::Io
    }

    /// The fault behind an `Error::Io`. Nothing is committed after it.
    pub fn take_fault(&mut self) -> Fault {
        self.broken = true;
        let earlier = || Fault::Damaged("the store has already failed".into());
        self.fault.take().unwrap_or_else(earlier)
    }

    fn has_failed(&self) -> bool {
        self.broken || self.fault.get().is_some()
    }

    /// Makes one transaction of the changes since the last. Gives the latest, unless it has failed.
    pub fn seal(&mut self) -> Option<u64> {
        (!self.has_failed()).then(|| self.maps.get_mut().commit())
    }

    /// Sets the store to work, and gives the last stable transaction.
    pub fn poll(&mut self) -> Result<u64, Fault> {
        if self.has_failed() {
            return Err(self.take_fault());
        }
        self.maps.get_mut().poll().inspect_err(|_| self.broken = true)
    }

    /// The maps themselves, with every change sealed.
    pub fn maps(&mut self) -> Result<&mut Maps, Fault> {
        // The fault itself is left for the next poll, which stops the server with it.
        let failed = || Fault::Damaged("the store has already failed".into());
        self.seal().ok_or_else(failed).map(|_| self.maps.get_mut())
    }

    /// Waits for the store, which only those may do who serve nobody.
    pub fn wait(&mut self, wait: impl FnOnce(&mut Maps) -> Result<(), Fault>) -> Result<(), Error> {
        self.maps().and_then(wait).map_err(|fault| self.fail(fault))
    }

    pub fn into_maps(self) -> Maps {
        self.maps.into_inner()
    }

    pub fn set_replicas(&mut self, keys: &[Key]) {
        self.maps.get_mut().set_replicas(keys.iter().map(Key::bytes));
    }

    pub fn next_fetched(&mut self) -> Option<Ticket> {
        self.maps.get_mut().next_fetched().map(Ticket)
    }

    pub fn is_congested(&self) -> bool {
        self.maps.borrow().is_congested()
    }

    pub fn is_short(&self) -> bool {
        self.maps.borrow().is_short()
    }

    pub fn has_chores(&self) -> bool {
        self.maps.borrow().has_work()
    }

    pub fn trim(&mut self, budget: usize) {
        self.maps.get_mut().trim(budget);
    }

    pub fn stats(&self) -> impl Iterator<Item = (&'static str, u64)> {
        self.maps.borrow().stats().into_iter()
    }
}
