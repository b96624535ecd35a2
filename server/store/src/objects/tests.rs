use super::*;
use crate::conformance::objects::{read, INO, KIB, MIB, NO_FENCE, OTHER, WRITER};
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use std::{fs, path::Path};
use tempfile::TempDir;

fn store(cap: Option<u64>) -> (TempDir, LocalObjects) {
    let dir = TempDir::new().unwrap();
    LocalObjects::format(dir.path()).unwrap();
    let store = LocalObjects::open(dir.path(), cap).unwrap();
    (dir, store)
}

/// What is in the shards.
fn host_files(dir: &Path) -> usize {
    let shards =
        fs::read_dir(dir).unwrap().filter_map(|shard| fs::read_dir(shard.unwrap().path()).ok());
    shards.flatten().count()
}

#[test]
fn a_small_file_is_one_host_file_and_its_seal_and_a_removed_one_is_nothing() {
    let (dir, store) = store(None);
    store.write(WRITER, 0, b"small").unwrap();
    assert_eq!(host_files(dir.path()), 2);
    store.write(WRITER, 9 * OBJECT_SIZE, b"large").unwrap();
    assert_eq!(store.cut(INO, 0, NO_FENCE).unwrap(), 0);
    assert_eq!(host_files(dir.path()), 0);
}

#[test]
fn a_full_store_can_be_read_overwritten_and_emptied() {
    let (dir, store) = store(Some(MIB));
    assert_eq!(store.write(WRITER, 0, &vec![1; MIB as usize]).unwrap(), MIB);
    for store in [LocalObjects::open(dir.path(), Some(MIB)).unwrap(), store] {
        assert_eq!(store.space().unwrap(), Space { total: MIB, free: 0 });
        assert!(matches!(store.write(OTHER, 0, b"x"), Err(ObjectError::NoSpace)));
        assert!(matches!(store.allocate(OTHER, 0..1), Err(ObjectError::NoSpace)));
        assert!(matches!(store.write(WRITER, MIB - 1, b"xy"), Err(ObjectError::NoSpace)));
        assert_eq!(read(&store, MIB - 1, 2), [1, 0]);
        assert_eq!(store.write(WRITER, 5, b"in place").unwrap(), MIB);
    }
    let store = LocalObjects::open(dir.path(), Some(MIB)).unwrap();
    store.cut(INO, MIB / 2, NO_FENCE).unwrap();
    assert_eq!(store.space().unwrap().free, MIB / 2);
    store.write(OTHER, 0, b"x").unwrap();
}

#[test]
fn space_that_was_set_aside_can_be_written_when_the_store_is_full() {
    let (_dir, store) = store(Some(MIB));
    assert!(matches!(store.allocate(WRITER, 0..MAX_FILE_SIZE), Err(ObjectError::NoSpace)));
    assert_eq!(store.allocate(WRITER, 2 * MIB..3 * MIB).unwrap(), MIB);
    assert_eq!(store.space().unwrap().free, 0);
    store.write(WRITER, 2 * MIB + 1, &[1; 100_000]).unwrap();
    assert!(matches!(store.write(WRITER, 0, b"x"), Err(ObjectError::NoSpace)));
}

#[test]
fn a_put_goes_beyond_the_cap() {
    let (_dir, store) = store(Some(MIB));
    store.reserve(MIB).unwrap();
    assert_eq!(store.put(INO, &[2; 64 << 10]).unwrap(), 64 * KIB);
    store.reserve(0).unwrap();
    assert_eq!(store.space().unwrap().free, MIB - 64 * KIB);
}

#[test]
fn reserved_space_counts_against_the_cap_across_a_restart() {
    let (dir, store) = store(Some(MIB));
    store.write(WRITER, 0, &vec![1; MIB as usize / 2]).unwrap();
    store.reserve(MIB / 4).unwrap();
    assert!(matches!(store.reserve(MIB / 2 + 1), Err(ObjectError::NoSpace)));
    assert_eq!(store.space().unwrap().free, MIB / 4);
    store.reserve(MIB / 2).unwrap();
    for store in [store, LocalObjects::open(dir.path(), Some(MIB)).unwrap()] {
        assert_eq!(store.space().unwrap(), Space { total: MIB, free: 0 });
        assert!(matches!(store.write(OTHER, 0, b"x"), Err(ObjectError::NoSpace)));
    }
}

#[test]
fn reserved_space_can_be_kept_or_lowered_beyond_the_cap() {
    let (dir, store) = store(None);
    store.reserve(4 * MIB).unwrap();
    let capped = || LocalObjects::open(dir.path(), Some(MIB)).unwrap();
    for bytes in [4 * MIB, 2 * MIB, MIB / 4] {
        capped().reserve(bytes).unwrap();
    }
    assert_eq!(capped().space().unwrap().free, MIB - MIB / 4);
}

#[test]
fn without_a_cap_a_rise_must_fit_the_host_and_a_fall_need_not() {
    let (dir, store) = store(None);
    let total = store.space().unwrap().total;
    assert!(matches!(store.reserve(total + 1), Err(ObjectError::NoSpace)));

    fs::write(dir.path().join("reserved"), (3 * total).to_le_bytes()).unwrap();
    let store = LocalObjects::open(dir.path(), None).unwrap();
    store.reserve(2 * total).unwrap();
    assert_eq!(store.space().unwrap(), Space { total, free: 0 });
}

#[test]
fn a_damaged_record_of_reserved_space_is_refused() {
    let (dir, _) = store(None);
    fs::write(dir.path().join("reserved"), "odd").unwrap();
    let error = LocalObjects::open(dir.path(), None).err().unwrap();
    assert!(error.to_string().contains("\"reserved\" is damaged"), "{error}");
}

#[test]
fn a_full_host_is_no_space() {
    let full = io::Error::from(rustix::io::Errno::NOSPC);
    assert!(matches!(full.into(), ObjectError::NoSpace));
}

#[test]
fn a_newer_layout_is_refused() {
    let (dir, _) = store(None);
    fs::write(dir.path().join("format"), "kinfs objects 2\n").unwrap();
    let error = LocalObjects::open(dir.path(), None).err().unwrap();
    assert!(error.to_string().contains("version 2"), "{error}");
}

#[test]
fn a_damaged_version_is_refused_with_the_text_that_mends_it() {
    let (dir, _) = store(None);
    fs::write(dir.path().join("format"), "kinfs obje\0\0").unwrap();
    let error = LocalObjects::open(dir.path(), None).err().unwrap().to_string();
    fs::write(dir.path().join("format"), error.rsplit('"').nth(1).unwrap()).unwrap();
    LocalObjects::open(dir.path(), None).unwrap();
}
