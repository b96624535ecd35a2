//! Objects that go missing from RADOS are errors, and nothing else is taken for that.

use super::ceph::{open_maps, until, Rados};
use super::maps::{contents, write_back};
use super::Store;
use crate::cache::Class;
use crate::maps::tests::{change, commit, Model, MIB};
use crate::maps::{rados::RadosStore, staged::Pipeline};
use crate::objects::testing::{read, INO, KIB, NO_FENCE, WRITER};
use crate::objects::{Inspect, ObjectError, Objects, RadosObjects, Result, Writer};
use crate::pools::read_whole;
use kinfs_proto::{limits::OBJECT_SIZE, Generation, Rank};
use kinfs_rados::{Pairs, WhenFull, Write};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::{sync::Arc, thread};

fn is_damage<T>(result: Result<T>) -> bool {
    matches!(result, Err(ObjectError::Damaged { ino: INO, .. }))
}

/// Changes the object `name` behind the store's back.
fn harm(store: &Rados, class: Class, name: &str, step: impl FnOnce(Write<'_>) -> Write<'_>) {
    step(store.pools.of(class).change()).run(name, WhenFull::Fail).unwrap();
}

#[test]
#[ignore = "needs qemu/ceph"]
fn an_object_that_is_gone_or_cut_short_is_damage_until_it_is_overwritten() {
    for left in [None, Some(0), Some(5000), Some(19_999)] {
        let (store, bytes) = (Rados::new(), [7; 20_000]);
        let (objects, kept) = (store.objects(), left.unwrap_or(0));
        objects.write(WRITER, OBJECT_SIZE, &bytes).unwrap();
        harm(&store, Class::Data, "7.1", |change| match left {
            Some(size) => change.truncate(size),
            None => change.remove(),
        });
        let assert_damaged = || {
            assert!(is_damage(objects.read(INO, OBJECT_SIZE + 19_999, &mut [0; 10])));
            assert!(is_damage(objects.read(INO, OBJECT_SIZE - 10, &mut [0; 30_000])));
            let found = objects.inspect(INO).unwrap().unwrap();
            assert_eq!(found.first_damage, Some(OBJECT_SIZE + kept));
            assert_eq!(found.damaged, 5 - kept / 4096);
        };
        assert_damaged();
        assert_eq!(read(&objects, OBJECT_SIZE, kept), bytes[..kept as usize]);
        assert_eq!(read(&objects, OBJECT_SIZE + 20_000, 2), [0; 2]);

        // None of these may turn what is missing into zeros.
        assert!(is_damage(objects.write(WRITER, OBJECT_SIZE + 20_000, b"appended")));
        objects.punch(WRITER, OBJECT_SIZE + 30_000..OBJECT_SIZE + 40_000).unwrap();
        objects.allocate(WRITER, OBJECT_SIZE..OBJECT_SIZE + 20_000).unwrap();
        objects.cut(INO, OBJECT_SIZE + 30_000, WRITER.generation).unwrap();
        assert_damaged();

        objects.write(WRITER, OBJECT_SIZE, &bytes).unwrap();
        assert_eq!(read(&objects, OBJECT_SIZE, 20_000), bytes);
        assert_eq!(objects.inspect(INO).unwrap().unwrap().damaged, 0);
    }
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_file_whose_head_is_gone_is_damage_and_starts_afresh_when_it_is_emptied() {
    for first in [0, OBJECT_SIZE] {
        let store = Rados::new();
        let (running, restarted) = (store.objects(), store.objects());
        running.write(WRITER, first, b"old").unwrap();
        running.write(WRITER, 2 * OBJECT_SIZE, b"old").unwrap();
        running.require(INO).unwrap();
        harm(&store, Class::Metadata, "file.7", |change| change.remove());

        assert!(is_damage(restarted.require(INO)));
        assert!(is_damage(running.read(INO, first, &mut [0; 10])));
        assert!(is_damage(running.seek_data(INO, 0)) && is_damage(running.extent(INO, 0)));
        assert!(is_damage(running.write(WRITER, 3, b"more")));
        assert!(is_damage(running.punch(WRITER, 0..1)));
        assert_eq!(running.files().unwrap(), []);

        // The file's writer can be fenced, and that does not make it a file with only holes.
        assert!(restarted.cut(INO, 2, Generation(3)).unwrap() > 0);
        let later = store.objects();
        assert!(is_damage(later.require(INO)) && is_damage(running.require(INO)));
        assert!(is_damage(later.read(INO, 9 * OBJECT_SIZE, &mut [0])));
        assert!(!later.inspect(INO).unwrap().unwrap().exists);

        assert_eq!(later.cut(INO, 0, NO_FENCE).unwrap(), 0);
        assert!(matches!(running.write(WRITER, 0, b"late"), Err(ObjectError::Fenced)));
        for objects in [running, restarted] {
            objects.require(INO).unwrap();
            assert_eq!([first, 2 * OBJECT_SIZE].map(|at| read(&objects, at, 3)), [[0; 3]; 2]);
        }
    }
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_head_outlives_emptying_and_a_removal_frees_the_objects_even_without_it() {
    let store = Rados::new();
    let objects = store.objects();
    objects.write(WRITER, 0, b"old").unwrap();
    objects.cut(INO, 0, NO_FENCE).unwrap();
    store.objects().require(INO).unwrap();
    objects.remove(INO).unwrap();
    assert!(is_damage(store.objects().require(INO)) && store.is_empty(&objects));

    for cut_first in [false, true] {
        let objects = store.objects();
        objects.write(WRITER, 0, b"old").unwrap();
        objects.write(WRITER, OBJECT_SIZE, b"old").unwrap();
        harm(&store, Class::Metadata, "file.7", |change| change.remove());
        if cut_first {
            objects.cut(INO, 2, NO_FENCE).unwrap();
        }
        store.objects().remove(INO).unwrap();
        assert!(store.is_empty(&objects));
    }
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_known_file_is_required_without_ceph_and_a_failure_to_read_is_no_damage() {
    let store = Rados::new();
    let client = store.client();
    let [knowing, other] = [(); 2].map(|()| RadosObjects::new(client.clone()));
    knowing.write(WRITER, 0, b"intact").unwrap();
    store.shut_out(&client);
    until("it is shut out", || other.seek_data(INO, 0).is_err());
    knowing.require(INO).unwrap();
    assert!(matches!(knowing.inspect(INO), Err(ObjectError::Io(_))));
    assert!(matches!(RadosObjects::new(client).require(INO), Err(ObjectError::Io(_))));
}

/// Writes, punches or cuts near the start of one of two objects, so that changes overlap.
fn change_at_random(
    objects: &RadosObjects,
    writer: Writer,
    random: &mut fastrand::Rng,
) -> Result<u64> {
    let base = random.u64(..2) * OBJECT_SIZE;
    let offset = base + random.u64(..3) * random.u64(..8 * KIB);
    let len = random.u64(1..12 * KIB);
    match random.u8(..8) {
        0 => objects.cut(INO, offset, NO_FENCE),
        1 => objects.punch(writer, base..base + OBJECT_SIZE),
        2 | 3 => objects.punch(writer, offset..offset + len),
        _ => objects.write(writer, offset, &vec![1; len as usize]),
    }
}

/// Nothing is damaged, and every byte that is not zero is in a block that the head lists.
fn assert_intact(objects: &RadosObjects) {
    assert_eq!(objects.inspect(INO).unwrap().unwrap().first_damage, None);
    for base in [0, OBJECT_SIZE] {
        for (block, bytes) in (base..).step_by(4096).zip(read(objects, base, 32 * KIB).chunks(4096))
        {
            assert!(!bytes.contains(&1) || objects.seek_data(INO, block).unwrap() == Some(block));
        }
    }
}

#[test]
#[ignore = "needs qemu/ceph"]
fn readers_find_no_damage_while_other_processes_write_punch_and_cut_the_same_bytes() {
    println!("seeds 6 to 8");
    let store = Rados::new();
    let (reader, changers) = (store.objects(), [(); 3].map(|()| store.objects()));
    reader.write(WRITER, 0, &[1]).unwrap();
    thread::scope(|scope| {
        let threads = Vec::from_iter((6..).zip(&changers).map(|(seed, objects)| {
            let mut random = fastrand::Rng::with_seed(seed);
            let change = move |_| _ = change_at_random(objects, WRITER, &mut random).unwrap();
            scope.spawn(|| (0..150).for_each(change))
        }));
        while !threads.iter().all(|thread| thread.is_finished()) {
            reader.require(INO).unwrap();
            for base in [0, OBJECT_SIZE] {
                reader.read(INO, base, &mut [0; 32 * KIB as usize]).unwrap();
            }
        }
    });
    assert_intact(&reader);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_crash_between_any_two_steps_leaves_no_damage() {
    println!("seed 9");
    let (store, mut random) = (Rados::new(), fastrand::Rng::with_seed(9));
    let successor = RadosObjects::new(store.pools.clone());
    for generation in 1..16 {
        let (client, writer) =
            (store.client(), Writer { ino: INO, generation: Generation(generation) });
        let (objects, changes) = (&RadosObjects::new(client.clone()), &AtomicUsize::new(0));
        let failed = &AtomicBool::new(false);
        thread::scope(|scope| {
            for mut random in [(); 4].map(|()| random.fork()) {
                scope.spawn(move || loop {
                    match change_at_random(objects, writer, &mut random) {
                        Ok(_) => changes.fetch_add(1, SeqCst),
                        Err(error) => return failed.fetch_or(is_damage::<()>(Err(error)), SeqCst),
                    };
                });
            }
            until("they have got on", || changes.load(SeqCst) > 4);
            store.shut_out(&client);
        });
        assert!(!failed.load(SeqCst));
        assert_eq!(successor.inspect(INO).unwrap().unwrap().first_damage, None);
        successor.cut(INO, 2 * OBJECT_SIZE, Generation(generation + 1)).unwrap();
        assert_intact(&successor);
    }
}

/// All that an object in the pool for metadata has.
#[derive(PartialEq)]
struct Copy {
    name: String,
    bytes: Vec<u8>,
    pairs: Pairs,
}

/// Copies of the objects whose names contain `part`.
fn copies(store: &Rados, part: &str) -> Vec<Copy> {
    let copy = |name: String| Copy {
        bytes: read_whole(store.pool(), &name).unwrap().unwrap(),
        pairs: store.pool().scan_all(&name, ("", "")).unwrap(),
        name,
    };
    store.names(Class::Metadata, part).into_iter().map(copy).collect()
}

#[track_caller]
fn assert_refused(store: &Rados, rank: Rank, words: &str) {
    let before = copies(store, "rank");
    let opened = RadosStore::open(store.pools.clone(), rank, Pipeline::spawn, Arc::new(|| ()));
    let fault = opened.err().expect("it is refused").to_string();
    assert!(fault.contains(words), "{fault}");
    assert!(copies(store, "rank") == before);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn maps_that_lack_any_one_object_are_refused_and_left_as_they_are() {
    let (store, mut model) = (Rados::new(), Model::new());
    let mut maps = store.maps(64 * MIB);
    (0..10_000).for_each(|at| change(&mut maps, &mut model, at, Some(vec![1])));
    write_back(&mut maps, 64 * MIB);
    change(&mut maps, &mut model, 0, Some(vec![2]));
    commit(&mut maps);
    drop(maps);

    let all = copies(&store, "rank");
    let count = |kind| all.iter().filter(|copy| copy.name.contains(kind)).count();
    assert!(count("shard") > 1 && count("journal") == 1);
    for Copy { name, bytes, pairs } in &all {
        if !bytes.is_empty() {
            harm(&store, Class::Metadata, name, |change| change.truncate(0));
            assert_refused(&store, Rank::ROOT, &format!("{name} has 0 bytes"));
        }
        harm(&store, Class::Metadata, name, |change| change.remove());
        assert_refused(&store, Rank::ROOT, &format!("{name} is missing"));
        harm(&store, Class::Metadata, name, |change| change.replace(bytes).set(pairs));
    }
    assert!(contents(&store.maps(MIB).snapshot().unwrap()) == model);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_rank_that_has_lost_every_object_is_refused_and_a_new_one_starts() {
    let (store, [old, new]) =
        (Rados::new().with_cluster_map(), [1, 2].map(|it| Rank::new(it).unwrap()));
    drop(open_maps(&store.pools, old, MIB));
    for name in store.names(Class::Metadata, "rank") {
        harm(&store, Class::Metadata, &name, |change| change.remove());
    }
    assert_refused(&store, old, "rank1.maps is missing");
    assert!(contents(&open_maps(&store.pools, new, MIB).snapshot().unwrap()).is_empty());
}

#[test]
#[ignore = "needs qemu/ceph"]
fn an_object_that_goes_while_the_maps_are_open_is_a_fault_and_is_not_made_anew() {
    for name in ["rank0.shard.0", "rank0.maps"] {
        let (store, mut model) = (Rados::new(), Model::new());
        let mut maps = store.maps(MIB);
        change(&mut maps, &mut model, 0, Some(vec![1]));
        write_back(&mut maps, MIB);
        harm(&store, Class::Metadata, name, |change| change.remove());
        let snapshot = maps.snapshot().unwrap();
        let unreadable = [snapshot.records().any(|it| it.is_err()), snapshot.get(b"k").is_err()];
        assert_eq!(unreadable, [name.contains("shard"); 2]);

        change(&mut maps, &mut model, 1, Some(vec![1]));
        maps.commit();
        until("it fails", || {
            maps.trim(MIB);
            maps.poll().is_err_and(|fault| fault.to_string().contains(name))
        });
        assert_eq!(store.names(Class::Metadata, name), [""; 0]);
    }
}
