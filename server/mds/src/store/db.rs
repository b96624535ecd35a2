//! The cache and the disk.
//!
//! A fault of the disk is kept until the next poll, which then fails. Nothing is committed after
//! it, so no change reaches the journal, and no effect reaches a client.

use super::damage::Damage;
use super::memory::Store;
use super::reader::{Reader, Trail};
use crate::records::{check_features, check_format, Superblock, Table, FORMAT};
use kinfs_proto::Error;
use kinfs_store::maps::{Fault, Maps, OnMiss};
use std::cell::{OnceCell, Ref, RefCell};

/// How many reports of damage are kept until they are asked for.
const MAX_DAMAGE: usize = 64;
/// How many waits for fetches may get a plan no further. After these it reads in place, so that it
/// ends even in a cache that loses one of its records while the next is fetched.
const MAX_FUTILE_ROUNDS: u8 = 4;

/// The progress of a plan that has waited for fetches.
#[derive(Clone, Copy, Default)]
pub struct Rounds {
    /// The most values that one round has found at hand.
    farthest: u32,
    futile: u8,
}

pub struct Db {
    maps: RefCell<Maps>,
    damage: RefCell<Vec<Damage>>,
    fault: OnceCell<Fault>,
    broken: bool,
}

fn already_failed() -> Fault {
    Fault::Damaged("the store has already failed".into())
}

fn read_superblock(reader: &Reader<'_>) -> Result<Superblock, Error> {
    let format = reader.get(&Table::Format.key([]))?.unwrap_or(FORMAT);
    check_format(format).map_err(|fault| reader.fail(fault))?;
    if format < FORMAT {
        let words = format!("the metadata has format {format}, and has not been migrated");
        return Err(reader.fail(Fault::Unsupported(words)));
    }
    let superblock: Option<Superblock> = reader.get(&Table::Superblock.key([]))?;
    let superblock = superblock.ok_or_else(|| reader.missing("the superblock"))?;
    check_features(superblock.required_features).map_err(|fault| reader.fail(fault))?;
    Ok(superblock)
}

impl Db {
    /// Checks the format, and reads the superblock.
    pub fn open(maps: Maps) -> Result<(Self, Store), Fault> {
        let (damage, fault) = Default::default();
        let mut db = Self { maps: RefCell::new(maps), damage, fault, broken: false };
        let superblock = db.load(read_superblock)?;
        Ok((db, Store::new(superblock)))
    }

    fn read<T>(&self, on_miss: OnMiss, read: impl FnOnce(&Reader<'_>) -> T) -> (T, Trail) {
        let reader =
            Reader { maps: &self.maps, fault: &self.fault, on_miss, trail: Trail::default() };
        let result = read(&reader);
        if !reader.trail.missed.get() {
            let mut all = self.damage.borrow_mut();
            all.append(&mut reader.trail.damage.borrow_mut());
            all.truncate(MAX_DAMAGE);
        }
        (result, reader.trail)
    }

    /// Runs `plan` on what is cached. Returns None if it has missed a record. Then all that it has
    /// missed is being fetched, and [`Self::next_fetched`] will name the work that has begun last.
    pub fn plan<T>(&self, rounds: &mut Rounds, plan: impl FnOnce(&Reader<'_>) -> T) -> Option<T> {
        let thrashing = rounds.futile >= MAX_FUTILE_ROUNDS;
        let (result, trail) =
            self.read(if thrashing { OnMiss::Stall } else { OnMiss::Fetch }, plan);
        if trail.missed.get() {
            rounds.futile += u8::from(trail.found.get() <= rounds.farthest);
            rounds.farthest = rounds.farthest.max(trail.found.get());
            return None;
        }
        // The later changes of a batch would only thrash as well.
        if !thrashing {
            *rounds = Rounds::default();
        }
        Some(result)
    }

    /// Has the records fetched that `read` misses, and reports no damage.
    pub fn look<T>(&self, read: impl FnOnce(&Reader<'_>) -> T) -> T {
        let (maps, fault, trail) = (&self.maps, &self.fault, Trail::default());
        read(&Reader { maps, fault, on_miss: OnMiss::Fetch, trail })
    }

    /// Runs `read`, and waits for the disk at each miss. No request is served meanwhile.
    pub fn read_in_place<T>(&self, read: impl FnOnce(&Reader<'_>) -> T) -> T {
        self.read(OnMiss::Stall, read).0
    }

    /// Like [`Self::read_in_place`], for records without which the server cannot go on.
    pub fn load<T>(
        &mut self,
        read: impl FnOnce(&Reader<'_>) -> Result<T, Error>,
    ) -> Result<T, Fault> {
        self.read_in_place(|reader| reader.insist(read(reader))).map_err(|_| self.take_fault())
    }

    /// Takes the writes of `store` into the open transaction, where reads see them.
    pub fn flush(&mut self, store: &mut Store) {
        store.flush(self.maps.get_mut());
    }

    /// Begins an attempt at the request or task that has the number `work`.
    pub fn begin(&mut self, store: &mut Store, work: u64) {
        self.flush(store);
        self.maps.get_mut().begin(work);
    }

    /// The latest transaction that the attempt has seen anything of.
    pub fn observed(&mut self, store: &mut Store) -> u64 {
        self.flush(store);
        self.maps.get_mut().observed()
    }

    /// Ends the open transaction. Returns the number of the latest, unless the store has failed.
    pub fn commit(&mut self, store: &mut Store) -> Option<u64> {
        self.flush(store);
        (!self.has_failed()).then(|| self.maps.get_mut().commit())
    }

    /// Sets the disk to work, and returns the last stable transaction.
    pub fn poll(&mut self) -> Result<u64, Fault> {
        if self.has_failed() {
            return Err(self.take_fault());
        }
        self.maps.get_mut().poll().inspect_err(|_| self.broken = true)
    }

    /// The number of some work whose fetches have all ended.
    pub fn next_fetched(&mut self) -> Option<u64> {
        self.maps.get_mut().next_fetched()
    }

    pub fn take_damage(&mut self) -> Vec<Damage> {
        self.damage.take()
    }

    fn take_fault(&mut self) -> Fault {
        self.broken = true;
        self.fault.take().unwrap_or_else(already_failed)
    }

    fn has_failed(&self) -> bool {
        self.broken || self.fault.get().is_some()
    }

    /// The maps, for their gauges.
    pub fn maps(&self) -> Ref<'_, Maps> {
        self.maps.borrow()
    }

    /// The maps, with every change committed. A fault is left for the next poll to report.
    pub fn committed_maps(&mut self, store: &mut Store) -> Result<&mut Maps, Fault> {
        self.commit(store).ok_or_else(already_failed).map(|_| self.maps.get_mut())
    }

    /// Commits, and waits for the disk. Only a caller that serves no client may do that.
    pub fn wait(
        &mut self,
        store: &mut Store,
        wait: impl FnOnce(&mut Maps) -> Result<(), Fault>,
    ) -> Result<(), Error> {
        let waited = self.committed_maps(store).and_then(wait);
        waited.map_err(|fault| self.look(|reader| reader.fail(fault)))
    }

    pub fn trim(&mut self, budget: usize) {
        self.maps.get_mut().trim(budget);
    }

    pub fn into_maps(self) -> Maps {
        self.maps.into_inner()
    }
}
