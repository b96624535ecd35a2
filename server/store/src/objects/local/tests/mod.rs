//! Tests of the local store of contents, and what they have in common.

mod crashes;
mod damage;
mod space;
mod syncs;
mod upgrades;

use super::host::Operation;
use super::simulation::{disk_error, Hook, SimulatedDisk};
use super::{table, version, LocalObjects};
use crate::lock;
use crate::objects::extent::Index;
use crate::objects::testing::{INO, WRITER};
use crate::objects::{Inspect, ObjectError, Objects, Repair, Result, Writer};
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use kinfs_proto::{Generation, Ino};
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::{fs, ops::Range, path::PathBuf};
use tempfile::TempDir;

const BLOCK: usize = 4096;
const PAGE: u64 = BLOCK as u64;
const TABLE: usize = table::TABLE as usize;
const OBJECT: usize = OBJECT_SIZE as usize;

/// A new local store.
pub fn local_store(cap: Option<u64>) -> (TempDir, LocalObjects) {
    let dir = TempDir::new().unwrap();
    LocalObjects::format(dir.path()).unwrap();
    let store = LocalObjects::open(dir.path(), cap).unwrap();
    (dir, store)
}

struct Host {
    dir: TempDir,
}

impl Host {
    /// The store is in memory if that is possible, since the tests sync often.
    fn new() -> Self {
        let dir = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        LocalObjects::format(dir.path()).unwrap();
        Self { dir }
    }

    /// Makes a store with a file that has `bytes`, and stops it in order.
    fn with(bytes: &[u8]) -> Self {
        let host = Self::new();
        host.open().write(WRITER, 0, bytes).unwrap();
        host
    }

    fn open(&self) -> LocalObjects {
        LocalObjects::open(self.dir.path(), None).unwrap()
    }

    fn open_to_check(&self) -> LocalObjects {
        LocalObjects::open_to_check(self.dir.path(), false).unwrap().0
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join("00").join(name)
    }

    fn flip(&self, offset: usize) {
        let byte = fs::read(self.path("7")).unwrap()[offset];
        self.file("7").write_all_at(&[byte ^ 1], offset as u64).unwrap();
    }

    fn file(&self, name: &str) -> fs::File {
        fs::File::options().write(true).open(self.path(name)).unwrap()
    }

    /// The blocks that are damaged, and those that have been written off.
    fn counts(&self) -> (u64, u64) {
        self.open_to_check().inspect(INO).unwrap().map(|it| (it.damaged, it.lost)).unwrap()
    }
}

fn read(store: &impl Objects, offset: usize, len: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0xee; len];
    let filled = store.read(INO, offset as u64, &mut bytes)?;
    bytes[filled..].fill(0);
    Ok(bytes)
}

#[track_caller]
fn assert_damaged<T>(result: Result<T>, at: usize) {
    assert!(
        matches!(result, Err(ObjectError::Damaged { ino: INO, offset }) if offset == at as u64)
    );
}

/// Watches the disk of a host, whose power fails after so many changes and syncs.
struct Power {
    disk: Arc<Mutex<SimulatedDisk>>,
    _hook: Hook,
}

impl Power {
    fn new(host: &Host, operations: usize) -> Self {
        let disk = Arc::new(Mutex::new(SimulatedDisk::new(host.path(""))));
        let (watched, left) = (disk.clone(), AtomicUsize::new(operations));
        let _hook = Hook::new(host.dir.path(), move |operation, path| {
            if operation != Operation::Read {
                let mut disk = lock(&watched);
                left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1))
                    .map_err(|_| disk_error())?;
                disk.observe(operation, path);
            }
            Ok(())
        });
        Self { disk, _hook }
    }

    fn fail(self, random: &mut fastrand::Rng) {
        lock(&self.disk).lose_power(random);
    }
}

/// Makes the store one of format 1, in which a killed server has left a file with `bytes` at the start
/// of each of `objects`.
fn write_format_1(host: &Host, objects: &[u64], bytes: &[u8]) {
    fs::write(host.dir.path().join("format"), "kinfs objects 1\n").unwrap();
    fs::create_dir(host.path("7.d")).unwrap();
    for &index in objects {
        let (salt, mut blocks) = (table::salt(INO, Index(index)), bytes.chunks(BLOCK));
        let sum =
            |block| version::checksum(blocks.next().unwrap_or_default()) ^ salt.wrapping_add(block);
        let sums = Vec::from_iter((0..1024).map(sum).flat_map(u32::to_le_bytes));
        let name = if index == 0 { "7".into() } else { format!("7.d/{index:x}") };
        fs::write(host.path(&name), [&[0; BLOCK], &sums[..], bytes].concat()).unwrap();
    }
    let runs = objects.iter().take(40).map(|index| format!("{index:x}-{index:x}"));
    let text = format!("open:1f:{}", Vec::from_iter(runs).join(","));
    let checksum = crc32fast::hash(&[&INO.0.to_le_bytes(), text.as_bytes()].concat());
    std::os::unix::fs::symlink(format!("{text}:{checksum:x}"), host.path("7.seal")).unwrap();
}
