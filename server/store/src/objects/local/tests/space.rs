//! The space that files take, and the store's own files.

use super::super::{host, table};
use super::local_store;
use crate::objects::testing::{read, INO, KIB, MIB, NO_FENCE, OTHER, WRITER};
use crate::objects::{LocalObjects, ObjectError, Objects, Space};
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use std::{fs, io, path::Path};

/// What is in the buckets.
fn host_files(dir: &Path) -> usize {
    let buckets =
        fs::read_dir(dir).unwrap().filter_map(|bucket| fs::read_dir(bucket.unwrap().path()).ok());
    buckets.flatten().count()
}

#[test]
fn a_small_file_is_one_host_file_and_a_removed_one_is_nothing() {
    let (dir, store) = local_store(None);
    store.write(WRITER, 0, b"small").unwrap();
    assert_eq!(host_files(dir.path()), 1);
    store.write(WRITER, 9 * OBJECT_SIZE, b"large").unwrap();
    store.remove(INO).unwrap();
    assert_eq!(host_files(dir.path()), 0);
}

#[test]
fn a_full_store_can_be_read_overwritten_and_emptied() {
    let (dir, store) = local_store(Some(MIB));
    assert_eq!(store.write(WRITER, 0, &vec![1; MIB as usize]).unwrap(), MIB);
    let reopened = std::iter::once_with(|| LocalObjects::open(dir.path(), Some(MIB)).unwrap());
    for store in [store].into_iter().chain(reopened) {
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
    let (_dir, store) = local_store(Some(MIB));
    assert!(matches!(store.allocate(WRITER, 0..MAX_FILE_SIZE), Err(ObjectError::NoSpace)));
    assert_eq!(store.allocate(WRITER, 2 * MIB..3 * MIB).unwrap(), MIB);
    assert_eq!(store.space().unwrap().free, 0);
    store.write(WRITER, 2 * MIB + 1, &[1; 100_000]).unwrap();
    assert!(matches!(store.write(WRITER, 0, b"x"), Err(ObjectError::NoSpace)));
}

#[test]
fn blocks_are_counted_whatever_the_host_says_of_its_files() {
    let (dir, store) = local_store(Some(MIB));
    store.write(WRITER, 0, &[0; 64 << 10]).unwrap();
    store.allocate(WRITER, 128 * KIB..192 * KIB).unwrap();
    drop(store);
    // A host that compresses keeps no block for zeros, and may set none aside.
    let object = host::HostFile::open(dir.path().join("00/7"), true).unwrap().unwrap();
    object.punch(table::TABLE..OBJECT_SIZE).unwrap();
    let store = LocalObjects::open(dir.path(), Some(MIB)).unwrap();
    assert_eq!(store.space().unwrap().free, MIB - 128 * KIB);
    assert_eq!(store.write(WRITER, 0, b"").unwrap(), 128 * KIB);
    assert_eq!(store.seek_data(INO, 0).unwrap(), Some(0));
    assert_eq!(store.seek_hole(INO, 0).unwrap(), 64 * KIB);
}

#[test]
fn promised_space_is_for_writes_alone_and_outlives_a_restart() {
    let (dir, store) = local_store(Some(MIB));
    assert_eq!(store.promise(2 * MIB).unwrap(), MIB);
    assert_eq!(store.promise(768 * KIB).unwrap(), 768 * KIB);
    drop(store);
    let store = LocalObjects::open(dir.path(), Some(MIB)).unwrap();
    assert_eq!(store.space().unwrap().free, MIB);
    assert!(matches!(store.allocate(OTHER, 0..260 * KIB), Err(ObjectError::NoSpace)));
    assert!(matches!(store.reserve(260 * KIB), Err(ObjectError::NoSpace)));
    store.allocate(OTHER, 0..256 * KIB).unwrap();
    store.write(WRITER, 0, &vec![1; 768 << 10]).unwrap();
    assert!(matches!(store.write(WRITER, MIB, b"x"), Err(ObjectError::NoSpace)));
    assert_eq!(store.promise(MIB).unwrap(), 0);
}

#[test]
fn an_extent_is_the_run_of_blocks_that_are_written_or_set_aside() {
    let (_dir, store) = local_store(None);
    let start = OBJECT_SIZE - 8 * KIB;
    store.write(WRITER, start + 1, &[1; 5000]).unwrap();
    store.allocate(WRITER, OBJECT_SIZE..OBJECT_SIZE + 1).unwrap();
    assert_eq!(store.extent(INO, OBJECT_SIZE - 1).unwrap(), start..OBJECT_SIZE + 4 * KIB);
    for offset in [0, start - 1, OBJECT_SIZE + 4 * KIB, 9 * OBJECT_SIZE, MAX_FILE_SIZE] {
        assert!(store.extent(INO, offset).unwrap().is_empty(), "{offset}");
    }
}

#[test]
fn a_put_goes_beyond_the_cap() {
    let (_dir, store) = local_store(Some(MIB));
    store.reserve(MIB).unwrap();
    assert_eq!(store.put(INO, &[2; 64 << 10]).unwrap(), 64 * KIB);
    store.reserve(0).unwrap();
    assert_eq!(store.space().unwrap().free, MIB - 64 * KIB);
}

#[test]
fn reserved_space_counts_against_the_cap_across_a_restart() {
    let (dir, store) = local_store(Some(MIB));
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
    let (dir, store) = local_store(None);
    store.reserve(4 * MIB).unwrap();
    let capped = || LocalObjects::open(dir.path(), Some(MIB)).unwrap();
    for bytes in [4 * MIB, 2 * MIB, MIB / 4] {
        capped().reserve(bytes).unwrap();
    }
    assert_eq!(capped().space().unwrap().free, MIB - MIB / 4);
}

#[test]
fn without_a_cap_a_rise_must_fit_the_host_and_a_fall_need_not() {
    let (dir, store) = local_store(None);
    let total = store.space().unwrap().total;
    assert!(matches!(store.reserve(total + 1), Err(ObjectError::NoSpace)));

    fs::write(dir.path().join("reserved"), (3 * total).to_le_bytes()).unwrap();
    let store = LocalObjects::open(dir.path(), None).unwrap();
    store.reserve(2 * total).unwrap();
    assert_eq!(store.space().unwrap(), Space { total, free: 0 });
}

#[test]
fn a_damaged_record_of_reserved_space_is_refused() {
    let (dir, _) = local_store(None);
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
    let (dir, _) = local_store(None);
    fs::write(dir.path().join("format"), "kinfs objects 3\n").unwrap();
    let error = LocalObjects::open(dir.path(), None).err().unwrap();
    assert!(error.to_string().contains("version 3"), "{error}");
}

#[test]
fn a_damaged_version_is_refused_with_the_text_that_repairs_it() {
    let (dir, _) = local_store(None);
    fs::write(dir.path().join("format"), "kinfs obje\0\0").unwrap();
    let error = LocalObjects::open(dir.path(), None).err().unwrap().to_string();
    fs::write(dir.path().join("format"), error.rsplit('"').nth(1).unwrap()).unwrap();
    LocalObjects::open(dir.path(), None).unwrap();
}
