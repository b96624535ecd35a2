use super::*;
use crate::cache::{Partitions, StoreCache};
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use std::{fs, path::Path, thread};
use tempfile::TempDir;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const INO: Ino = Ino(7);
const NO_FENCE: Generation = Generation(0);
const WRITER: Writer = Writer { ino: INO, generation: Generation(2) };
const OTHER: Writer = Writer { ino: Ino(8), ..WRITER };

fn store(cap: Option<u64>) -> (TempDir, LocalObjects) {
    let dir = TempDir::new().unwrap();
    LocalObjects::format(dir.path()).unwrap();
    let store = LocalObjects::open(dir.path(), cap).unwrap();
    (dir, store)
}

fn read(store: &impl Objects, offset: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0xee; len as usize];
    let filled = store.read(INO, offset, &mut bytes).unwrap();
    bytes[filled..].fill(0);
    bytes
}

/// What is in the shards.
fn host_files(dir: &Path) -> usize {
    let shards =
        fs::read_dir(dir).unwrap().filter_map(|shard| fs::read_dir(shard.unwrap().path()).ok());
    shards.flatten().count()
}

#[test]
fn random_changes_agree_with_a_plain_vector() {
    const SEED: u64 = 0x6b696e;
    println!("seed {SEED:#x}");
    let mut state = SEED;
    let mut random = |below: u64| {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (state >> 33) % below
    };
    let (dir, store) = store(Some(64 * MIB));
    let store =
        CachedObjects::new(store, StoreCache::new(Box::new(Partitions::default()), 600 << 10));
    let mut model = vec![0; 4 * OBJECT_SIZE as usize];
    for step in 0..400 {
        // Near the ends of objects, where the arithmetic is.
        let offset = (random(4) * OBJECT_SIZE + random(40 * KIB)).saturating_sub(20 * KIB);
        let range = offset..offset + random(30 * KIB) * [1, 1, 5][random(3) as usize];
        let bytes = &mut model[range.start as usize..range.end as usize];
        match random(20) {
            0 => {
                store.cut(INO, offset, NO_FENCE).unwrap();
                model[offset as usize..].fill(0);
            }
            1..=4 => {
                store.punch(WRITER, range).unwrap();
                bytes.fill(0);
            }
            5..=6 => drop(store.allocate(WRITER, range).unwrap()),
            _ => {
                bytes.fill(step as u8 | 1);
                store.write(WRITER, offset, bytes).unwrap();
            }
        }
        let from = offset.saturating_sub(40 * KIB);
        let expected = &model[from as usize..][..100 * KIB as usize];
        assert!(read(&store, from, 100 * KIB) == expected, "step {step}");
        assert!(store.read_cached(INO, from, &mut [0; 100 * KIB as usize]).is_some());
    }
    let reopened = LocalObjects::open(dir.path(), None).unwrap();
    assert!(read(&reopened, 0, model.len() as u64) == model);
    store.cut(INO, 0, NO_FENCE).unwrap();
    assert_eq!(store.space().unwrap(), Space { total: 64 * MIB, free: 64 * MIB });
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
fn holes_cost_nothing_up_to_the_largest_size() {
    let (_dir, store) = store(None);
    let last = MAX_FILE_SIZE - 1;
    store.write(WRITER, 0, b"a").unwrap();
    assert!(store.write(WRITER, last, b"z").unwrap() <= 128 * KIB);
    assert_eq!(read(&store, last - 1, 3), b"\0z\0");

    assert_eq!(store.seek_hole(INO, 0).unwrap(), 1);
    assert_eq!(store.seek_hole(INO, 1 << 40).unwrap(), 1 << 40);
    let data = store.seek_data(INO, MIB).unwrap().unwrap();
    assert!((last - 64 * KIB..=last).contains(&data));
    assert_eq!(store.seek_hole(INO, data).unwrap(), MAX_FILE_SIZE);

    store.cut(INO, 1, NO_FENCE).unwrap();
    assert_eq!(store.seek_data(INO, 1).unwrap(), None);
    assert_eq!(read(&store, last, 1), b"\0");
}

#[test]
fn data_runs_on_across_objects() {
    let (_dir, store) = store(None);
    store.write(WRITER, OBJECT_SIZE - 10, &[1; 20]).unwrap();
    assert_eq!(store.seek_hole(INO, OBJECT_SIZE - 10).unwrap(), OBJECT_SIZE + 10);
}

#[test]
fn a_fence_outlives_removal_and_restart_and_never_falls() {
    let (dir, store) = store(None);
    store.cut(INO, 0, Generation(3)).unwrap();
    store.cut(INO, 0, Generation(1)).unwrap();
    store.cut(INO, 0, NO_FENCE).unwrap();
    for store in [store, LocalObjects::open(dir.path(), None).unwrap()] {
        assert!(matches!(store.write(WRITER, 0, b"late"), Err(ObjectError::Fenced)));
        assert!(matches!(store.punch(WRITER, 0..1), Err(ObjectError::Fenced)));
        assert!(matches!(store.allocate(WRITER, 0..1), Err(ObjectError::Fenced)));
        store.write(Writer { generation: Generation(3), ..WRITER }, 0, b"new").unwrap();
        store.write(OTHER, 0, b"other").unwrap();
    }
}

#[test]
fn no_write_lands_after_the_cut_that_fences_it() {
    let (_dir, store) = &store(None);
    for generation in 1..20 {
        let writer = Writer { ino: INO, generation: Generation(generation) };
        thread::scope(|scope| {
            for offset in [0, OBJECT_SIZE] {
                store.write(writer, offset, b"early").unwrap();
                scope.spawn(move || while store.write(writer, offset, b"late").is_ok() {});
            }
            store.cut(INO, 0, Generation(generation + 1)).unwrap();
        });
        assert_eq!(store.seek_data(INO, 0).unwrap(), None);
    }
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
fn a_put_replaces_everything_behind_a_fence_and_beyond_the_cap() {
    let (_dir, store) = store(Some(MIB));
    store.write(WRITER, 0, &[1; 100]).unwrap();
    store.write(WRITER, OBJECT_SIZE, b"old").unwrap();
    store.cut(INO, MAX_FILE_SIZE, Generation(3)).unwrap();
    store.put(INO, b"new").unwrap();
    assert_eq!(read(&store, 0, 5), b"new\0\0");
    assert_eq!(store.seek_data(INO, 3).unwrap(), None);
    assert!(matches!(store.write(WRITER, 0, b"late"), Err(ObjectError::Fenced)));
    assert_eq!(store.put(INO, b"").unwrap(), 0);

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
