use super::{Freezable, Frozen, FrozenError};
use crate::objects::local::tests::local_store;
use crate::objects::testing::KIB;
use crate::objects::{ObjectError, Objects, Writer};
use kinfs_proto::{Generation, Ino};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{collections::BTreeSet, ops::Range};
use tempfile::TempDir;

/// A file is larger than one read brings.
const SIZE: u64 = 1536 * KIB;
const FILES: u64 = 3;

fn store(cap: Option<u64>) -> (Freezable, TempDir) {
    let (dir, store) = local_store(cap);
    (Freezable::new(store), dir)
}

fn freeze(objects: &Freezable, limit: u64) -> Frozen {
    objects.freeze(Ino(FILES), tempfile::tempfile().unwrap(), limit).unwrap()
}

fn writer(ino: u64) -> Writer {
    Writer { ino: Ino(ino), generation: Generation(1) }
}

fn change(objects: &Freezable, random: &mut fastrand::Rng) {
    let (writer, start) = (writer(random.u64(..FILES)), random.u64(..SIZE));
    let range = start..SIZE.min(start + random.u64(1..300 * KIB));
    let bytes = vec![random.u8(1..); (range.end - start) as usize];
    match random.u8(..24) {
        0 => objects.cut(writer.ino, start, Generation(0)),
        1 => objects.put(writer.ino, &bytes),
        2..6 => objects.punch(writer, range),
        _ => objects.write(writer, start, &bytes),
    }
    .unwrap();
}

/// Each file's bytes, and its blocks that are not holes. Whether the zeros at the end of its last
/// block count as data depends on what is written later.
type Picture = Vec<(Vec<u8>, BTreeSet<u64>)>;

fn blocks(start: u64, end: u64) -> Range<u64> {
    start / (4 * KIB)..end.div_ceil(4 * KIB)
}

fn present(objects: &Freezable) -> Picture {
    let file = |ino| {
        let (mut bytes, mut at, mut data) = (vec![0; SIZE as usize], 0, BTreeSet::new());
        let filled = objects.read(ino, 0, &mut bytes).unwrap();
        bytes[filled..].fill(0);
        while let Some(start) = objects.seek_data(ino, at).unwrap() {
            at = objects.seek_hole(ino, start).unwrap();
            data.extend(blocks(start, at));
        }
        (bytes, data)
    };
    (0..FILES).map(Ino).map(file).collect()
}

fn read_frozen(frozen: &mut Frozen, mut meanwhile: impl FnMut()) -> Picture {
    let mut file = |ino| {
        let (mut all, mut at, mut data) = (vec![0; SIZE as usize], 0, BTreeSet::new());
        while let Some((offset, bytes)) = frozen.read(ino, at..SIZE).unwrap() {
            all[offset as usize..][..bytes.len()].copy_from_slice(&bytes);
            at = offset + bytes.len() as u64;
            data.extend(blocks(offset, at));
            meanwhile();
        }
        (all, data)
    };
    (0..FILES).map(|ino| file(Ino(ino))).collect()
}

#[test]
fn bytes_and_holes_stay_as_they_were_whatever_changes_between_reads() {
    let (objects, _dir) = store(None);
    for seed in 0..8 {
        println!("seed {seed}");
        let mut random = fastrand::Rng::with_seed(seed);
        (0..20).for_each(|_| change(&objects, &mut random));
        let (before, mut frozen) = (present(&objects), freeze(&objects, u64::MAX));
        let mut changes = || (0..3).for_each(|_| change(&objects, &mut random));
        changes();
        assert!(read_frozen(&mut frozen, changes) == before);
        assert!(present(&objects) != before);
    }
}

#[test]
fn frozen_files_stay_as_they_were_while_other_threads_write() {
    let (objects, _dir) = store(None);
    for round in 0..4 {
        (0..FILES).for_each(|ino| _ = objects.put(Ino(ino), &vec![round; SIZE as usize]).unwrap());
        let (before, mut frozen) = (present(&objects), freeze(&objects, u64::MAX));
        let (objects, done) = (&objects, &AtomicBool::new(false));
        let found = std::thread::scope(|scope| {
            for seed in 0..3 {
                let mut random = fastrand::Rng::with_seed(seed);
                let rounds = (0..200).take_while(move |_| !done.load(Relaxed));
                scope.spawn(move || rounds.for_each(|_| change(objects, &mut random)));
            }
            let found = read_frozen(&mut frozen, std::thread::yield_now);
            done.store(true, Relaxed);
            found
        });
        assert!(found == before);
    }
}

#[test]
fn beyond_the_limit_the_reader_fails_and_writers_go_on() {
    let (objects, _dir) = store(None);
    objects.put(Ino(1), &[1; 256 << 10]).unwrap();
    let mut frozen = freeze(&objects, 128 * KIB);
    objects.write(writer(1), 0, &[2; 256 << 10]).unwrap();
    assert!(matches!(frozen.read(Ino(1), 0..SIZE), Err(FrozenError::TooManyBytes)));
    assert_eq!(present(&objects)[1].0[..256 << 10], [2; 256 << 10]);
}

#[test]
fn only_old_bytes_that_are_still_to_be_read_count_against_the_limit() {
    let (objects, _dir) = store(None);
    let write = |ino, offset, byte| objects.write(writer(ino), offset, &[byte; 64 << 10]).unwrap();
    (0..FILES).for_each(|ino| _ = write(ino, 0, 1));
    let mut frozen = freeze(&objects, 64 * KIB);
    for ino in 0..FILES {
        // Twice over, beyond the end, in a new file, and in one that has been read.
        for (ino, offset) in [(ino, 0), (ino, 0), (ino, 64 * KIB), (FILES, 0), (FILES, 0), (0, 0)] {
            write(ino, offset, 2);
        }
        assert_eq!(frozen.read(Ino(ino), 0..SIZE).unwrap(), Some((0, vec![1; 64 << 10])));
        assert_eq!(frozen.read(Ino(ino), 64 * KIB..SIZE).unwrap(), None);
    }
}

#[test]
fn a_writer_that_meets_the_cap_does_not_invalidate_what_is_frozen() {
    let (objects, _dir) = store(Some(1 << 20));
    objects.put(Ino(1), &[1; 4096]).unwrap();
    let mut frozen = freeze(&objects, u64::MAX);
    let refused = objects.write(writer(1), 0, &vec![2; 2 << 20]);
    assert!(matches!(refused, Err(ObjectError::NoSpace)));
    assert_eq!(frozen.read(Ino(1), 0..SIZE).unwrap(), Some((0, vec![1; 4096])));
}

#[test]
fn a_file_has_its_record_as_of_the_freeze() {
    let (objects, _dir) = store(None);
    objects.put(Ino(0), b"removed later").unwrap();
    let mut frozen = freeze(&objects, u64::MAX);
    objects.remove(Ino(0)).unwrap();
    objects.put(Ino(1), b"missing before").unwrap();
    frozen.require(Ino(0)).unwrap();
    for ino in [1, 2].map(Ino) {
        assert!(
            matches!(frozen.require(ino), Err(FrozenError::Unreadable(file, _)) if file == ino)
        );
    }
}

#[test]
fn a_store_has_one_frozen_state_at_a_time() {
    let (objects, _dir) = store(None);
    let first = freeze(&objects, 0);
    assert!(objects.freeze(Ino(1), tempfile::tempfile().unwrap(), 0).is_none());
    drop(first);
    freeze(&objects, 0);
}
