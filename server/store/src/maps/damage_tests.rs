//! Damage to the journal and to the database.

use super::local::{Files, LocalStore};
use super::staged::Pipeline;
use super::tests::{commit, key, open, MIB};
use super::*;
use crate::cache::{Partitions, StoreCache};
use std::os::unix::fs::FileExt;
use std::{fs, path::Path, sync::Arc};
use tempfile::TempDir;

const JOURNAL: &str = "journal";
const DATABASE: &str = "maps.redb";
/// Where the journal's record of this index is.
const fn record(index: usize) -> usize {
    4096 + 512 * index
}

fn value(at: usize) -> Vec<u8> {
    format!("<value {at:092}>").into()
}

fn flip(dir: &Path, file: &str, offset: usize) {
    let (file, mut byte) =
        (fs::File::options().read(true).write(true).open(dir.join(file)).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset as u64).unwrap();
    file.write_all_at(&[byte[0] ^ 0x10], offset as u64).unwrap();
}

fn find(dir: &Path, file: &str, bytes: &[u8]) -> usize {
    fs::read(dir.join(file)).unwrap().windows(bytes.len()).position(|at| at == bytes).unwrap()
}

/// Keys 0, 1 and 2, in a journal record each.
fn journalled() -> TempDir {
    let dir = TempDir::new().unwrap();
    LocalStore::create(dir.path(), &[]).unwrap();
    let mut maps = open(dir.path(), MIB).unwrap();
    for at in 0..3 {
        maps.set(&key(at), Some(&value(at)));
        commit(&mut maps);
    }
    dir
}

fn stored(count: usize) -> TempDir {
    let records = Vec::from_iter((0..count).map(|at| Record::new(&key(at), Some(&value(at)))));
    let dir = TempDir::new().unwrap();
    LocalStore::create(dir.path(), &records).unwrap();
    dir
}

/// Of the first `count` keys, those that are damaged and those that are absent. None may be wrong.
fn survey(dir: &Path, count: usize) -> Result<[Vec<usize>; 2], Fault> {
    let cache = StoreCache::new(Box::new(Partitions::default()), MIB);
    let files = Files::open_unchanging(dir)?;
    let mut store = LocalStore::open(files, cache, Pipeline::spawn, Arc::new(|| ()))?;
    let [mut damaged, mut absent] = [vec![], vec![]];
    for at in 0..count {
        match store.read(Want::Key(key(at).into()))?.records.pop() {
            Some(record) if record.is_damaged() => damaged.push(at),
            Some(record) => assert_eq!(record, Record::new(&key(at), Some(&value(at)))),
            None => absent.push(at),
        }
    }
    Ok([damaged, absent])
}

#[test]
fn a_torn_last_record_is_dropped_and_reported_until_a_start_has_seen_it() {
    for byte in [0, 5, 9, 18, 50] {
        let dir = journalled();
        flip(dir.path(), JOURNAL, record(2) + byte);
        // What says that it was stable.
        flip(dir.path(), JOURNAL, record(3));
        assert_eq!(survey(dir.path(), 3).unwrap(), [vec![], vec![2]]);
        let report = LocalStore::bad_last_flush(dir.path()).unwrap().unwrap();
        assert!(report.contains("record 3"), "{report}");

        let mut maps = open(dir.path(), MIB).unwrap();
        maps.set(&key(2), Some(&value(2)));
        commit(&mut maps);
        drop(maps);
        assert_eq!(LocalStore::bad_last_flush(dir.path()).unwrap(), None);
        assert_eq!(survey(dir.path(), 3).unwrap(), [[0usize; 0]; 2]);
    }
}

#[test]
fn a_whole_last_record_is_not_reported_even_without_the_note_that_it_is_stable() {
    let dir = journalled();
    assert_eq!(LocalStore::bad_last_flush(dir.path()).unwrap(), None);
    let file = fs::File::options().write(true).open(dir.path().join(JOURNAL)).unwrap();
    file.write_all_at(&[0; 512], record(3) as u64).unwrap();
    assert_eq!(LocalStore::bad_last_flush(dir.path()).unwrap(), None);
    assert_eq!(survey(dir.path(), 3).unwrap(), [[0usize; 0]; 2]);
}

#[test]
fn a_damaged_value_in_the_journal_costs_no_other_even_in_the_last_record() {
    for at in 0..3 {
        let dir = journalled();
        flip(dir.path(), JOURNAL, record(at) + 50);
        assert_eq!(survey(dir.path(), 3).unwrap(), [vec![at], vec![]]);
        let record = open(dir.path(), MIB).unwrap().get(&key(at), OnMiss::Stall).unwrap();
        assert_eq!(record.value(), Some(&[][..]));
        assert_eq!(survey(dir.path(), 3).unwrap(), [vec![at], vec![]], "after the write-back");
    }
}

#[test]
fn other_damage_to_a_record_is_refused_and_a_rebuild_keeps_the_rest() {
    for (at, byte) in [(0, 5), (1, 9), (1, 18), (2, 24)] {
        let dir = journalled();
        flip(dir.path(), JOURNAL, record(at) + byte);
        assert!(matches!(open(dir.path(), MIB), Err(Fault::Damaged(_))));
        LocalStore::rebuild(dir.path()).unwrap();
        assert_eq!(survey(dir.path(), 3).unwrap(), [vec![], vec![at]]);
    }
}

#[test]
fn a_rebuild_replaces_a_journal_that_is_missing() {
    let dir = stored(3);
    fs::remove_file(dir.path().join(JOURNAL)).unwrap();
    assert!(matches!(open(dir.path(), MIB), Err(Fault::Damaged(_))));
    LocalStore::rebuild(dir.path()).unwrap();
    assert_eq!(survey(dir.path(), 3).unwrap(), [[0usize; 0]; 2]);
}

#[test]
fn a_newer_format_is_refused() {
    let dir = stored(0);
    flip(dir.path(), JOURNAL, 8);
    assert!(matches!(open(dir.path(), MIB), Err(Fault::Newer { found: 17, known: 1 })));
}

#[test]
fn a_damaged_value_in_the_database_stays_so_while_its_neighbours_change() {
    let dir = stored(100);
    flip(dir.path(), DATABASE, find(dir.path(), DATABASE, &value(50)) + 20);
    for changed in [49, 51, 50] {
        assert_eq!(survey(dir.path(), 100).unwrap(), [vec![50], vec![]]);
        let mut maps = open(dir.path(), MIB).unwrap();
        maps.set(&key(changed), Some(&value(changed)));
        commit(&mut maps);
    }
    assert_eq!(survey(dir.path(), 100).unwrap(), [[0usize; 0]; 2]);
}

#[test]
fn a_rebuild_loses_a_damaged_key_alone_and_of_a_zeroed_leaf_only_that() {
    let dir = stored(200);
    let keys = find(dir.path(), DATABASE, &[key(100), key(101)].concat());
    flip(dir.path(), DATABASE, keys + 3);
    assert!(matches!(survey(dir.path(), 200), Err(Fault::Damaged(_))));
    LocalStore::rebuild(dir.path()).unwrap();
    assert_eq!(survey(dir.path(), 200).unwrap(), [vec![], vec![100]]);
    assert!(dir.path().join("maps.redb.damaged").exists());

    let page = find(dir.path(), DATABASE, &value(20)) as u64 / 4096 * 4096;
    let file = fs::File::options().write(true).open(dir.path().join(DATABASE)).unwrap();
    file.write_all_at(&[0; 4096], page).unwrap();
    LocalStore::rebuild(dir.path()).unwrap();
    let [damaged, absent] = survey(dir.path(), 200).unwrap();
    assert!(damaged.is_empty() && absent.contains(&20) && absent.len() < 40, "{absent:?}");
}

#[test]
fn no_changed_byte_in_the_database_makes_a_record_wrong_or_absent() {
    const SEED: u64 = 1;
    println!("seed {SEED}");
    let (dir, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(SEED));
    // A small journal is quicker to replay.
    for name in [JOURNAL, DATABASE] {
        fs::write(dir.path().join(name), "").unwrap();
    }
    let records = Vec::from_iter((0..100).map(|at| Record::new(&key(at), Some(&value(at)))));
    Files::open(dir.path()).unwrap().format(4096, &records).unwrap();

    let image = fs::read(dir.path().join(DATABASE)).unwrap();
    let pages = (0..).step_by(4096).zip(image.chunks(4096)).filter(|(_, page)| *page != [0; 4096]);
    let mut noticed = 0;
    for (start, _) in pages {
        for offset in [0, 2, 9, random.usize(..64), random.usize(..400), random.usize(..4096)] {
            flip(dir.path(), DATABASE, start + offset);
            match survey(dir.path(), 100) {
                Ok([damaged, absent]) => assert!(damaged.len() <= 1 && absent.is_empty()),
                Err(_) => noticed += 1,
            }
            flip(dir.path(), DATABASE, start + offset);
        }
    }
    assert!(noticed >= 12 && fs::read(dir.path().join(DATABASE)).unwrap() == image);
}
