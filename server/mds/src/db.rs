//! Typed access to the store.
//!
//! A failed read is `Error::Io` to its request, and is kept until the next commit, which then
//! fails: a change that was left half made never reaches the journal, nor any effect a client.

use crate::records::{Superblock, Table, FORMAT};
use kinfs_proto::{decode, to_vec, Error, Malformed, Wire};
use kinfs_store::maps::{Fault, Maps};
use std::cell::OnceCell;
use std::ops::ControlFlow;

pub struct Key(Vec<u8>);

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
    /// Above every key that is this one followed by numbers.
    pub fn end(&self) -> Self {
        const LONGEST: usize = 1 + 8 * 5;
        let mut end = self.0.clone();
        end.resize(LONGEST + 1, u8::MAX);
        Self(end)
    }
}

pub struct Db {
    maps: Box<dyn Maps>,
    fault: OnceCell<Fault>,
    broken: bool,
}

impl Db {
    pub fn new(maps: impl Maps + 'static) -> Self {
        Self { maps: Box::new(maps), fault: OnceCell::new(), broken: false }
    }

    /// Checks the format, and reads the superblock.
    pub fn superblock(&self) -> Result<Superblock, Error> {
        match self.get(&Table::Format.key([]))? {
            Some(found) if found > FORMAT => Err(self.fail(Fault::Newer { found, known: FORMAT })),
            _ => {
                self.get(&Table::Superblock.key([]))?.ok_or_else(|| self.missing("the superblock"))
            }
        }
    }

    pub fn get<T: for<'a> Wire<'a>>(&self, key: &Key) -> Result<Option<T>, Error> {
        self.bytes(key)?.map(|bytes| self.parse(&bytes)).transpose()
    }

    pub fn bytes(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        self.maps.get(&key.0).map_err(|fault| self.fail(fault))
    }

    pub fn parse<'a, T: Wire<'a>>(&self, bytes: &'a [u8]) -> Result<T, Error> {
        decode(bytes).map_err(|Malformed| self.fail(Fault::Damaged("a record is malformed".into())))
    }

    /// Visits the values of `from <= key < to` in order, for as long as `visit` returns true.
    pub fn scan(
        &self,
        from: &Key,
        to: &Key,
        mut visit: impl FnMut(&[u8]) -> Result<bool, Error>,
    ) -> Result<(), Error> {
        let mut result = Ok(true);
        let scanned = self.maps.scan(&from.0, &to.0, &mut |_, value| {
            result = visit(value);
            match result {
                Ok(true) => ControlFlow::Continue(()),
                _ => ControlFlow::Break(()),
            }
        });
        scanned.map_err(|fault| self.fail(fault))?;
        result.map(drop)
    }

    /// The first `limit` values whose keys start with `prefix`.
    pub fn some<T: for<'a> Wire<'a>>(&self, prefix: &Key, limit: usize) -> Result<Vec<T>, Error> {
        let mut values = Vec::new();
        self.scan(prefix, &prefix.end(), |bytes| {
            values.push(self.parse(bytes)?);
            Ok(values.len() < limit)
        })?;
        Ok(values)
    }

    pub fn all<T: for<'a> Wire<'a>>(&self, prefix: &Key) -> Result<Vec<T>, Error> {
        self.some(prefix, usize::MAX)
    }

    /// The first number in each key of `table`.
    pub fn numbers(&self, table: Table) -> Result<Vec<u64>, Error> {
        let (mut numbers, from) = (Vec::new(), table.key([]));
        let scanned = self.maps.scan(&from.0, &from.end().0, &mut |key, _| {
            numbers.extend(key[1..].first_chunk().copied().map(u64::from_be_bytes));
            ControlFlow::Continue(())
        });
        scanned.map(|()| numbers).map_err(|fault| self.fail(fault))
    }

    pub fn put<'a>(&mut self, key: Key, value: &impl Wire<'a>) {
        self.put_bytes(key, to_vec(value));
    }

    pub fn put_bytes(&mut self, key: Key, value: Vec<u8>) {
        self.maps.set(key.0, Some(value));
    }

    pub fn remove(&mut self, key: Key) {
        self.maps.set(key.0, None);
    }

    /// Reports that something is not there although another record refers to it.
    pub fn missing(&self, what: &str) -> Error {
        self.fail(Fault::Damaged(format!("{what} is missing")))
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

    /// Whether there was anything to commit.
    pub fn commit(&mut self) -> Result<bool, Fault> {
        if self.broken || self.fault.get().is_some() {
            return Err(self.take_fault());
        }
        self.maps.commit().inspect_err(|_| self.broken = true)
    }
}
