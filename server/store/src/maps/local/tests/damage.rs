//! Damage to the journal and to the database.

use super::super::engine::{EngineFile, OnDamage};
use super::super::file::HostFile;
use super::*;
use crate::maps::OnMiss;

/// Where the journal's record of this index is.
const fn sector(index: usize) -> usize {
    4096 + 512 * index
}

/// Keys 0, 1 and 2, in a journal record each.
fn journalled() -> TempDir {
    let dir = stored(0);
    let mut maps = open(dir.path(), MIB).unwrap();
    for at in 0..3 {
        maps.set(&key(at), Some(&value(at)));
        commit(&mut maps);
    }
    dir
}

#[test]
fn a_torn_last_record_is_dropped_and_reported_until_a_start_has_seen_it() {
    for byte in [0, 5, 9, 18, 50] {
        let dir = journalled();
        flip(dir.path(), JOURNAL, sector(2) + byte);
        // This is the note that the last record was stable.
        flip(dir.path(), JOURNAL, sector(3));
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
    overwrite(dir.path(), JOURNAL, sector(3), &[0; 512]);
    assert_eq!(LocalStore::bad_last_flush(dir.path()).unwrap(), None);
    assert_eq!(survey(dir.path(), 3).unwrap(), [[0usize; 0]; 2]);
}

#[test]
fn a_damaged_value_in_the_journal_costs_no_other_even_in_the_last_record() {
    for at in 0..3 {
        let dir = journalled();
        flip(dir.path(), JOURNAL, sector(at) + 50);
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
        flip(dir.path(), JOURNAL, sector(at) + byte);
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
    assert!(matches!(open(dir.path(), MIB), Err(Fault::Newer { found: 18, known: 2 })));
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
fn damage_in_any_block_of_a_large_value_costs_only_that_value() {
    let dir = stored(3);
    let mut maps = open(dir.path(), MIB).unwrap();
    maps.set(&key(1), Some(&(1000..1200).flat_map(value).collect::<Vec<_>>()));
    commit(&mut maps);
    drop(maps);
    for part in [1000, 1100, 1199] {
        let dir = copy_of(dir.path());
        flip(dir.path(), DATABASE, find(dir.path(), DATABASE, &value(part)));
        assert_eq!(survey(dir.path(), 3).unwrap(), [vec![1], vec![]]);
    }
}

#[test]
fn a_stale_or_misdirected_block_is_damage() {
    let dir = stored(100);
    let image = || fs::read(dir.path().join(DATABASE)).unwrap();
    let (before, other) = (image(), block_of(dir.path(), 0));
    let older = &before[block_of(dir.path(), 50)..][..BLOCK];
    // The new version of the block has the same keys and lengths as the older.
    let mut maps = open(dir.path(), MIB).unwrap();
    maps.set(&key(50), Some(&value(5000)));
    commit(&mut maps);
    drop(maps);
    drop(open(dir.path(), MIB).unwrap());
    let block = block_of(dir.path(), 5000);
    for wrong in [older, &before[other..][..BLOCK]] {
        overwrite(dir.path(), DATABASE, block, wrong);
        let mut store = start(Files::open_unchanging(dir.path()).unwrap()).unwrap();
        assert!(matches!(store.read(Want::Key(key(50).into())), Err(Fault::Damaged(_))));
    }
}

#[test]
fn a_panic_in_redb_is_damage() {
    let file = Box::new(HostFile::cached(tempfile::tempfile().unwrap()));
    let file = EngineFile::new(file, DATABASE.into(), OnDamage::Fail);
    let fault = file.run::<()>(|| panic!("out of range")).unwrap_err();
    assert!(matches!(fault, Fault::Damaged(text) if text.contains("out of range")));
}

#[test]
fn no_changed_byte_in_the_database_makes_a_record_wrong_or_absent() {
    const SEED: u64 = 1;
    println!("seed {SEED}");
    let (dir, mut random) = (stored(100), fastrand::Rng::with_seed(SEED));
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
