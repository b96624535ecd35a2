//! Promises on a host that others fill.

use super::*;
use crate::objects::local::host::Operation;
use crate::objects::local::simulation::Hook;
use crate::objects::local::table::TABLE;
use crate::objects::testing::MIB;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::{fs, path::PathBuf, sync::Arc};
use tempfile::TempDir;

const TOTAL: u64 = 256 * MIB;
const FOR_ROOT: u64 = 64 * MIB;

/// A host that has the ballast, and so many bytes of other files.
struct Disk {
    ballast: PathBuf,
    others: AtomicU64,
}

impl Disk {
    fn held(&self) -> u64 {
        fs::metadata(&self.ballast).map_or(0, |metadata| metadata.len())
    }

    fn host(&self) -> HostSpace {
        let unused = TOTAL - self.others.load(SeqCst) - self.held();
        HostSpace { total: TOTAL, free: unused.saturating_sub(FOR_ROOT), unused }
    }

    fn fill(&self, bytes: u64) {
        self.others.fetch_add(bytes, SeqCst);
    }
}

/// A process that has promised `bytes`, and may use what is kept for root if it is `privileged`.
fn promising(bytes: u64, privileged: bool) -> (Capacity, Arc<Disk>, (Hook, TempDir)) {
    let dir = TempDir::new().unwrap();
    let disk = Arc::new(Disk { ballast: dir.path().join(BALLAST), others: 0.into() });
    let (measured, watched) = (disk.clone(), disk.clone());
    let host = Box::new(move || Ok(measured.host()));
    let capacity = Capacity { host, cap: None, usage: Mutex::default() };
    capacity.resume_promises(dir.path()).unwrap();
    assert_eq!(capacity.promise(bytes, 0).unwrap(), bytes);
    let hook = Hook::new(dir.path(), move |operation, _| {
        let HostSpace { free, unused, .. } = watched.host();
        match operation == Operation::Allocate && (if privileged { unused } else { free }) == 0 {
            true => Err(rustix::io::Errno::NOSPC.into()),
            false => Ok(()),
        }
    });
    (capacity, disk, (hook, dir))
}

#[test]
fn promised_writes_side_by_side_each_get_their_room() {
    let (capacity, disk, _kept) = promising(16 * MIB, false);
    disk.fill(disk.host().free);
    let _rooms = [(); 4].map(|()| capacity.take(4 * MIB, TABLE, Purpose::Write).unwrap());
    assert!(disk.host().free >= 4 * (4 * MIB + TABLE));
    capacity.promise(16 * MIB, 0).unwrap();
    assert!(disk.host().free >= 4 * (4 * MIB + TABLE));
}

#[test]
fn promised_blocks_fit_although_each_makes_an_object() {
    let (capacity, disk, _kept) = promising(512 * BLOCK, false);
    for _ in 0..512 {
        disk.fill(disk.host().free.saturating_sub(SLACK));
        let _room = capacity.take(BLOCK, TABLE, Purpose::Write).unwrap();
        assert!(disk.host().free >= BLOCK + TABLE);
        disk.fill(BLOCK + TABLE);
    }
}

#[test]
fn the_ballast_makes_up_for_what_root_has_used_if_it_can() {
    let (capacity, disk, _kept) = promising(4 * MIB, false);
    disk.fill(disk.host().free + 2 * MIB);
    let _room = capacity.take(MIB, 0, Purpose::Write).unwrap();
    assert!(disk.host().free >= MIB);
}

#[test]
fn the_ballast_is_not_given_away_while_that_frees_nothing() {
    let (capacity, disk, _kept) = promising(4 * MIB, false);
    disk.fill(disk.host().unused);
    let held = disk.held();
    for _ in 0..30 {
        assert!(matches!(capacity.take(MIB, 0, Purpose::Write), Err(ObjectError::NoSpace)));
    }
    assert_eq!(disk.held(), held - MIB - SLACK);
    disk.others.fetch_sub(FOR_ROOT - 2 * MIB, SeqCst);
    let _room = capacity.take(MIB, 0, Purpose::Write).unwrap();
    assert!(disk.host().free >= MIB);
}

#[test]
fn a_process_that_may_use_the_blocks_for_root_keeps_its_promises_on_a_full_disk() {
    let (capacity, disk, _kept) = promising(4 * MIB, true);
    for _ in 0..4 {
        disk.fill(disk.host().unused);
        let _room = capacity.take(MIB, 0, Purpose::Write).unwrap();
        assert!(disk.host().unused >= MIB);
    }
}
