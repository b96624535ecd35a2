//! The contents of files.

use super::{on_each_store, Store};
use crate::cache::StoreCache;
use crate::objects::testing::{read, INO, KIB, MIB, NO_FENCE, OTHER, WRITER};
use crate::objects::{CachedObjects, Inspect, ObjectError, Objects, Writer};
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use kinfs_proto::Generation;
use std::thread;

on_each_store!(
    random_changes_agree_with_a_plain_vector,
    holes_cost_nothing_up_to_the_largest_size,
    data_runs_on_across_objects,
    each_change_says_what_the_file_takes_up,
    writers_side_by_side_lose_nothing,
    a_file_of_many_objects_is_searched_fenced_and_removed_whole,
    a_fence_outlives_removal_and_restart_and_never_falls,
    no_write_lands_after_the_cut_that_fences_it,
    a_put_replaces_everything_behind_a_fence,
    an_inspection_finds_each_file_its_end_and_its_fence,
);

fn random_changes_agree_with_a_plain_vector(store: &impl Store) {
    const SEED: u64 = 0x6b696e;
    println!("seed {SEED:#x}");
    let mut random = fastrand::Rng::with_seed(SEED);
    let cache = StoreCache::with_budget(600 << 10);
    let objects = CachedObjects::new(store.objects(), cache);
    let mut model = vec![0; 4 * OBJECT_SIZE as usize];
    for step in 0..400 {
        // The offsets are near the ends of objects, where the arithmetic is.
        let offset = random.u64(..4) * OBJECT_SIZE + random.u64(..40 * KIB);
        let offset = offset.saturating_sub(20 * KIB);
        let range = offset..offset + random.u64(..30 * KIB) * [1, 1, 5][random.usize(..3)];
        let bytes = &mut model[range.start as usize..range.end as usize];
        match random.u8(..20) {
            0 => {
                objects.cut(INO, offset, NO_FENCE).unwrap();
                model[offset as usize..].fill(0);
            }
            1..=4 => {
                objects.punch(WRITER, range).unwrap();
                bytes.fill(0);
            }
            5..=6 => drop(objects.allocate(WRITER, range).unwrap()),
            _ => {
                bytes.fill(step as u8 | 1);
                objects.write(WRITER, offset, bytes).unwrap();
            }
        }
        let from = offset.saturating_sub(40 * KIB);
        let expected = &model[from as usize..][..100 * KIB as usize];
        assert!(read(&objects, from, 100 * KIB) == expected, "step {step}");
        assert!(objects.read_cached(INO, from, &mut [0; 100 * KIB as usize]).is_some());
        let first = expected.iter().position(|&byte| byte != 0).map(|at| from + at as u64);
        let data = objects.seek_data(INO, from).unwrap();
        assert!(first.is_none_or(|first| data.is_some_and(|data| data <= first)), "step {step}");
    }
    assert!(read(&store.objects(), 0, model.len() as u64) == model);
    assert!(!store.is_empty(&objects));
    objects.remove(INO).unwrap();
    assert!(store.is_empty(&objects));
}

fn holes_cost_nothing_up_to_the_largest_size<S: Store>(store: &S) {
    let (objects, last) = (store.objects(), MAX_FILE_SIZE - 1);
    objects.write(WRITER, 0, b"a").unwrap();
    assert!(objects.write(WRITER, last, b"z").unwrap() <= 128 * KIB);
    assert_eq!(read(&objects, last - 1, 3), b"\0z\0");

    assert_eq!(objects.seek_hole(INO, 0).unwrap(), S::GRAIN);
    assert_eq!(objects.seek_hole(INO, 1 << 40).unwrap(), 1 << 40);
    let data = objects.seek_data(INO, MIB).unwrap().unwrap();
    assert!((last - 64 * KIB..=last).contains(&data));
    assert_eq!(objects.seek_hole(INO, data).unwrap(), MAX_FILE_SIZE);

    objects.cut(INO, 1, NO_FENCE).unwrap();
    assert_eq!(objects.seek_data(INO, S::GRAIN).unwrap(), None);
    assert_eq!(read(&objects, last, 1), b"\0");
}

fn data_runs_on_across_objects<S: Store>(store: &S) {
    let (objects, end) = (store.objects(), (OBJECT_SIZE + 10).next_multiple_of(S::GRAIN));
    objects.write(WRITER, OBJECT_SIZE - 10, &[1; 20]).unwrap();
    assert_eq!(objects.seek_hole(INO, OBJECT_SIZE - 10).unwrap(), end);
}

fn each_change_says_what_the_file_takes_up(store: &impl Store) {
    let (objects, bytes) = (store.objects(), vec![1; MIB as usize]);
    assert_eq!(objects.write(WRITER, 0, &bytes).unwrap(), MIB);
    assert_eq!(objects.write(WRITER, 5, b"in place").unwrap(), MIB);
    assert_eq!(objects.write(WRITER, OBJECT_SIZE, &bytes).unwrap(), 2 * MIB);
    assert_eq!(objects.allocate(WRITER, 2 * OBJECT_SIZE..2 * OBJECT_SIZE + MIB).unwrap(), 3 * MIB);
    assert_eq!(objects.punch(WRITER, MIB / 2..2 * OBJECT_SIZE).unwrap(), MIB + MIB / 2);
    assert_eq!(objects.cut(INO, MIB / 4, NO_FENCE).unwrap(), MIB / 4);
    assert_eq!(objects.cut(INO, 0, NO_FENCE).unwrap(), 0);
}

fn writers_side_by_side_lose_nothing(store: &impl Store) {
    const PIECE: u64 = 64 * KIB;
    let objects = &store.objects();
    let offset = |writer, round| round * OBJECT_SIZE + writer * PIECE;
    thread::scope(|scope| {
        for writer in 0..8 {
            let bytes = vec![writer as u8 + 1; PIECE as usize];
            let write =
                move |round| _ = objects.write(WRITER, offset(writer, round), &bytes).unwrap();
            scope.spawn(move || (0..4).for_each(write));
        }
    });
    let expected = Vec::from_iter((0..8 * PIECE).map(|at| (at / PIECE) as u8 + 1));
    assert!((0..4).all(|round| read(objects, offset(0, round), 8 * PIECE) == expected));
    assert_eq!(objects.write(WRITER, 0, &[]).unwrap(), 4 * 8 * PIECE);
}

/// The file has more objects than RADOS lists at once.
fn a_file_of_many_objects_is_searched_fenced_and_removed_whole(store: &impl Store) {
    let (objects, last) = (store.objects(), 599 * OBJECT_SIZE);
    for start in (0..=last).step_by(OBJECT_SIZE as usize) {
        objects.allocate(WRITER, start..start + 4 * KIB).unwrap();
    }
    for offset in [0, last / 2, last] {
        objects.write(WRITER, offset, b"x").unwrap();
    }
    objects.punch(WRITER, 1..last).unwrap();
    assert_eq!([0, last / 2, last].map(|offset| read(&objects, offset, 1)[0]), *b"x\0x");
    assert_eq!(objects.seek_data(INO, MIB).unwrap(), Some(last));
    for start in (0..=last).step_by(OBJECT_SIZE as usize) {
        objects.allocate(OTHER, start..start + 4 * KIB).unwrap();
    }
    objects.write(OTHER, last, b"x").unwrap();
    for ino in [INO, OTHER.ino] {
        objects.remove(ino).unwrap();
    }
    assert!(store.is_empty(&objects));
}

fn a_fence_outlives_removal_and_restart_and_never_falls(store: &impl Store) {
    let objects = store.objects();
    objects.cut(INO, 0, Generation(3)).unwrap();
    objects.cut(INO, 0, Generation(1)).unwrap();
    objects.cut(INO, 0, NO_FENCE).unwrap();
    for objects in [objects, store.objects()] {
        assert!(matches!(objects.write(WRITER, 0, b"late"), Err(ObjectError::Fenced)));
        assert!(matches!(objects.punch(WRITER, 0..1), Err(ObjectError::Fenced)));
        assert!(matches!(objects.allocate(WRITER, 0..1), Err(ObjectError::Fenced)));
        for generation in [0x10, 3].map(Generation) {
            objects.write(Writer { generation, ..WRITER }, 0, b"new").unwrap();
        }
        objects.write(OTHER, 0, b"other").unwrap();
    }
}

fn no_write_lands_after_the_cut_that_fences_it(store: &impl Store) {
    let objects = &store.objects();
    for generation in 1..20 {
        let writer = Writer { ino: INO, generation: Generation(generation) };
        thread::scope(|scope| {
            for offset in [0, OBJECT_SIZE] {
                objects.write(writer, offset, b"early").unwrap();
                scope.spawn(move || while objects.write(writer, offset, b"late").is_ok() {});
            }
            objects.cut(INO, 0, Generation(generation + 1)).unwrap();
        });
        assert_eq!(objects.seek_data(INO, 0).unwrap(), None);
        assert_eq!([0, OBJECT_SIZE].map(|offset| read(objects, offset, 1)), [[0]; 2]);
    }
}

fn a_put_replaces_everything_behind_a_fence<S: Store>(store: &S) {
    let objects = store.objects();
    objects.write(WRITER, 0, &[1; 100]).unwrap();
    objects.write(WRITER, OBJECT_SIZE, b"old").unwrap();
    objects.cut(INO, MAX_FILE_SIZE, Generation(3)).unwrap();
    objects.put(INO, b"new").unwrap();
    assert_eq!(read(&objects, 0, 5), b"new\0\0");
    assert_eq!(objects.seek_data(INO, 3u64.next_multiple_of(S::GRAIN)).unwrap(), None);
    assert!(matches!(objects.write(WRITER, 0, b"late"), Err(ObjectError::Fenced)));
    objects.write(Writer { generation: Generation(3), ..WRITER }, 0, b"next").unwrap();
    assert_eq!(objects.put(INO, b"").unwrap(), 0);
}

fn an_inspection_finds_each_file_its_end_and_its_fence<S: Store>(store: &S) {
    let objects = store.objects();
    let allocated = objects.write(WRITER, OBJECT_SIZE, b"some\0").unwrap();
    objects.cut(OTHER.ino, 0, Generation(5)).unwrap();
    let mut files = objects.files().unwrap();
    files.sort_unstable();
    assert_eq!(files, [INO, OTHER.ino]);
    let [written, fenced] = [INO, OTHER.ino].map(|ino| objects.inspect(ino).unwrap().unwrap());
    assert_eq!((written.exists, written.allocated, written.damaged), (true, allocated, 0));
    let end = (OBJECT_SIZE + 5).next_multiple_of(S::GRAIN);
    assert_eq!((written.end, written.nonzero_end), (end, OBJECT_SIZE + 4));
    assert_eq!((fenced.exists, fenced.fence), (false, Generation(5)));
}
