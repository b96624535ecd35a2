//! Tests of the local store's files, and what they have in common.

mod damage;
mod disk;
mod migration;
mod salvage;

use super::directory::{CHECKSUMS, DATABASE, JOURNAL};
use super::{Files, LocalStore, StoreFile};
use crate::cache::StoreCache;
use crate::maps::staged::{Pipeline, StagedStore};
use crate::maps::tests::{commit, key, on, MIB};
use crate::maps::{Backend, Fault, Maps, Record, Want};
use std::os::unix::fs::FileExt;
use std::{fs, path::Path, sync::Arc};
use tempfile::TempDir;

const BLOCK: usize = 4096;

fn value(at: usize) -> Vec<u8> {
    format!("<value {at:092}>").into()
}

fn record(at: usize) -> Record {
    Record::new(&key(at), Some(&value(at)))
}

fn overwrite(dir: &Path, file: &str, offset: usize, bytes: &[u8]) {
    let file = fs::File::options().write(true).open(dir.join(file)).unwrap();
    file.write_all_at(bytes, offset as u64).unwrap();
}

fn flip(dir: &Path, file: &str, offset: usize) {
    overwrite(dir, file, offset, &[fs::read(dir.join(file)).unwrap()[offset] ^ 0x10]);
}

fn find(dir: &Path, file: &str, bytes: &[u8]) -> usize {
    memchr::memmem::find(&fs::read(dir.join(file)).unwrap(), bytes).unwrap()
}

/// The offset of the database's block that has the value of the key `at`.
fn block_of(dir: &Path, at: usize) -> usize {
    find(dir, DATABASE, &value(at)) / BLOCK * BLOCK
}

/// A store with `count` records in its database. Its journal is small, and so quick to replay.
fn stored(count: usize) -> TempDir {
    let dir = TempDir::new().unwrap();
    for name in [JOURNAL, DATABASE, CHECKSUMS] {
        fs::write(dir.path().join(name), "").unwrap();
    }
    let files = Files::open(dir.path()).unwrap();
    files.format(BLOCK, &Vec::from_iter((0..count).map(record))).unwrap();
    dir
}

/// Copies a store's files, apart from its reserve.
fn copy_of(dir: &Path) -> TempDir {
    let copy = TempDir::new().unwrap();
    for name in fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name()) {
        if name != "reserve" {
            fs::copy(dir.join(&name), copy.path().join(&name)).unwrap();
        }
    }
    copy
}

fn start(files: Files) -> Result<StagedStore, Fault> {
    LocalStore::open(files, StoreCache::with_budget(MIB), Pipeline::spawn, Arc::new(|| ()))
}

pub fn open(dir: &Path, budget: usize) -> Result<Maps, Fault> {
    Ok(on(start(Files::open(dir)?)?, budget))
}

/// All records, as ranges find them.
fn list(store: &mut StagedStore) -> Result<Vec<Record>, Fault> {
    let (mut records, mut from) = (Vec::new(), Some(Box::default()));
    while let Some(key) = from {
        let found = store.read(Want::Range(key, [u8::MAX; 2].into()))?;
        records.extend(found.records);
        from = found.next;
    }
    Ok(records)
}

/// Of the first `count` keys, those that are damaged and those that are absent. No record may be
/// wrong, and ranges must find the same ones as single reads.
fn survey(dir: &Path, count: usize) -> Result<[Vec<usize>; 2], Fault> {
    let mut store = start(Files::open_unchanging(dir)?)?;
    let (mut damaged, mut absent, mut present) = (vec![], vec![], vec![]);
    let listed = list(&mut store)?;
    for at in 0..count {
        let found = store.read(Want::Key(key(at).into()))?.records.pop();
        match &found {
            Some(found) if found.is_damaged() => damaged.push(at),
            Some(found) => assert_eq!(*found, record(at)),
            None => absent.push(at),
        }
        present.extend(found);
    }
    assert_eq!(listed, present);
    Ok([damaged, absent])
}

#[test]
fn redb_itself_opens_the_database_and_finds_it_whole() {
    use redb::{ReadableDatabase, ReadableTable, TableDefinition};
    let dir = stored(300);
    let path = dir.path().join(DATABASE);
    let server = open(dir.path(), MIB).unwrap();
    assert!(matches!(redb::Database::open(&path), Err(redb::DatabaseError::DatabaseAlreadyOpen)));
    drop(server);

    let reader = redb::Builder::new().set_check_integrity_on_open(true).open_read_only(&path);
    let maps = TableDefinition::<&[u8], &[u8]>::new("maps");
    let maps = reader.unwrap().begin_read().unwrap().open_table(maps).unwrap();
    assert_eq!(maps.iter().unwrap().count(), 300);
    assert_eq!(maps.get(&key(7)[..]).unwrap().unwrap().value()[8..][..100], value(7));
    drop(maps);
    assert_eq!(survey(dir.path(), 300).unwrap(), [[0usize; 0]; 2]);

    // A program that writes leaves the checksums behind, and a repair makes them anew.
    let mut writer = redb::Database::open(&path).unwrap();
    assert!(writer.check_integrity().unwrap());
    writer.compact(redb::CompactionMode::Maximum).unwrap();
    drop(writer);
    assert!(matches!(survey(dir.path(), 300), Err(Fault::Damaged(_))));
    LocalStore::rebuild(dir.path()).unwrap();
    assert_eq!(survey(dir.path(), 300).unwrap(), [[0usize; 0]; 2]);
}

#[test]
fn a_snapshot_does_not_keep_its_store_from_being_opened_again() {
    let (dir, want) = (stored(1), || Want::Key(key(0).into()));
    let store = start(Files::open(dir.path()).unwrap()).unwrap();
    let snapshot = store.snapshot().unwrap();
    assert_eq!(snapshot(want()).unwrap().records, [record(0)]);
    drop(store);
    start(Files::open(dir.path()).unwrap()).unwrap();
    assert!(snapshot(want()).is_err());
}

#[test]
fn a_store_is_made_once_and_opened_by_one_server() {
    let dir = tempfile::tempdir().unwrap();
    assert!(matches!(open(dir.path(), MIB), Err(Fault::Missing(_))));
    LocalStore::create(dir.path(), &[]).unwrap();
    assert!(matches!(LocalStore::create(dir.path(), &[]), Err(Fault::Exists(_))));
    let _first = open(dir.path(), MIB).unwrap();
    assert!(matches!(open(dir.path(), MIB), Err(Fault::InUse(_))));
}

#[test]
fn a_copy_of_a_descriptor_does_not_keep_a_closed_file_locked() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let locked = file.reopen().unwrap();
    locked.try_lock().unwrap();
    let _inherited = locked.try_clone().unwrap();
    drop(super::file::HostFile::uncached(locked));
    file.as_file().try_lock().unwrap();
}
