//! The stores of earlier releases, killed at each write of both layers of their migration.

use crate::{open_maps, NoTickets};
use kinfs_mds::{check::check, migrate, Config, Engine};
use kinfs_proto::{HashKey, Instant, Time};
use kinfs_store::cache::{Partitions, StoreCache};
use kinfs_store::maps::local::{Files, LocalStore, StoreFile};
use kinfs_store::maps::{staged::Pipeline, BlockingAdapter, Record};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, io, process::Command};
use tempfile::TempDir;

/// The tables that the migration rewrites: the format, and the names of users and groups.
const REWRITTEN: [u8; 5] = [0, 14, 15, 24, 25];

/// What a kill before each write to `dir` would have left.
struct Kills {
    dir: PathBuf,
    copies: Mutex<Vec<TempDir>>,
}

/// A file of the store, which copies the whole store before each of its writes.
struct Watched(Box<dyn StoreFile>, Arc<Kills>);

impl Watched {
    fn change(&self, change: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        // The lock keeps the store's other threads from writing during the copy.
        let (mut copies, copy) = (self.1.copies.lock().unwrap(), TempDir::new()?);
        let files = fs::read_dir(&self.1.dir)?.map(|entry| entry.unwrap().path());
        let files = files.filter(|path| !path.ends_with("reserve"));
        succeeds(Command::new("cp").arg("--sparse=always").args(files).arg(copy.path()));
        copies.push(copy);
        change()
    }
}

impl StoreFile for Watched {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.change(|| self.0.resize(size))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.0.read(offset, buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.change(|| self.0.write(offset, bytes))
    }

    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

fn succeeds(command: &mut Command) {
    assert!(command.status().unwrap().success(), "{command:?}");
}

/// Opens the store as a server does, and returns the records that its engine starts on.
fn start(files: Files) -> Vec<Record> {
    let (blocking, wake) = BlockingAdapter::new();
    let mut maps = open_maps(files, wake);
    migrate(&mut maps, &blocking).unwrap();
    let records = maps.snapshot().unwrap().records().map(Result::unwrap).collect();
    Engine::start(maps, Config::default(), Box::new(NoTickets), Instant(0)).unwrap();
    records
}

fn problems(dir: &Path) -> u64 {
    let (files, cache) = (Files::open_unchanging(dir), Box::new(Partitions::default()));
    let cache = StoreCache::new(cache, 1 << 20);
    let store = LocalStore::open(files.unwrap(), cache, Pipeline::spawn, Arc::new(|| ()));
    let verdict = check(&mut store.unwrap(), None, (HashKey::default(), Time::default()));
    verdict.unwrap().report.problems.count
}

fn survives_a_kill_at_each_write(fixture: &str) {
    let root = TempDir::new().unwrap();
    let archive =
        format!("{}/../../tests/fixtures/{fixture}/store.tar.xz", env!("CARGO_MANIFEST_DIR"));
    succeeds(Command::new("tar").args(["-xf", &archive, "-C"]).arg(root.path()));
    let dir = root.path().join("meta");
    let unmigrated = open_maps(Files::open_unchanging(&dir).unwrap(), Arc::new(|| ()));
    let old = Vec::from_iter(unmigrated.snapshot().unwrap().records().map(Result::unwrap));
    drop(unmigrated);

    let kills = Arc::new(Kills { dir: dir.clone(), copies: Mutex::default() });
    let watch = |file| Box::new(Watched(file, kills.clone())) as _;
    let whole = start(Files::open_through(&dir, &watch).unwrap());
    let kept = |record: &&Record| !REWRITTEN.contains(&record.key()[0]);
    assert!(old.iter().filter(kept).eq(whole.iter().filter(kept)));
    for (realm, name) in [(0, "daemon"), (1, "nogroup")] {
        let key = [&[24, realm], name.as_bytes()].concat();
        assert!(whole.iter().any(|record| record.key() == key), "{name} is lost");
    }

    let copies = std::mem::take(&mut *kills.copies.lock().unwrap());
    println!("{} writes", copies.len());
    assert!(copies.len() > 20);
    for (write, copy) in copies.into_iter().chain([root]).enumerate() {
        let dir = Some(copy.path().join("meta")).filter(|it| it.exists());
        let dir = dir.as_deref().unwrap_or(copy.path());
        assert_eq!(problems(dir), 0, "killed at write {write}");
        assert!(start(Files::open(dir).unwrap()) == whole, "killed at write {write}");
    }
}

#[test]
fn the_first_releases_store_opens_whole_after_a_kill_at_any_write_of_its_migration() {
    survives_a_kill_at_each_write("format-1");
}

#[test]
fn a_store_with_separate_users_and_groups_opens_whole_after_a_kill_at_any_write_too() {
    survives_a_kill_at_each_write("format-2");
}
