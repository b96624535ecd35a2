//! Several processes on one store in RADOS. To be shut out is to crash between two operations.

use super::ceph::{open_maps, until, Rados};
use super::maps::{contents, write_back};
use super::Store;
use crate::cache::Class;
use crate::maps::staged::SEGMENTS;
use crate::maps::tests::{change, commit, key, Model, MIB};
use crate::maps::{Maps, OnMiss};
use crate::objects::testing::{read, INO, NO_FENCE, WRITER};
use crate::objects::{ObjectError, Objects, RadosObjects, Writer};
use kinfs_proto::{limits::OBJECT_SIZE, Generation, Rank};
use kinfs_rados::WhenFull;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::{thread, time::Duration};

/// The keys that one step fills or empties, and the steps in a sweep over all of them.
const RUN: usize = 500;
const SWEEP: usize = 50;

/// The changes of a transaction. Key 0 counts the steps; sweeps fill the rest and empty it in turn.
fn step(number: usize) -> impl Iterator<Item = (usize, Option<Vec<u8>>)> {
    let (first, fills) = (1 + number % SWEEP * RUN, (number / SWEEP).is_multiple_of(2));
    let run = (first..first + RUN).map(move |at| (at, fills.then(|| key(number).into())));
    run.chain([(0, Some(key(number + 1).into()))])
}

/// Takes steps from `first` on, many at once, until the store fails.
fn work(mut maps: Maps, first: usize, stable: &AtomicUsize) {
    let mut next = first;
    while let Ok(count) = maps.poll() {
        stable.store(first + count as usize, SeqCst);
        if maps.is_congested() {
            thread::sleep(Duration::from_millis(1));
        } else {
            step(next).for_each(|(at, value)| maps.set(&key(at), value.as_deref()));
            (next, _) = (next + 1, maps.commit());
        }
    }
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_successor_finds_each_stable_transaction_and_no_part_of_another() {
    println!("seed 4");
    let (store, mut random) = (Rados::new(), fastrand::Rng::with_seed(4));
    let (mut model, mut done, mut shards) = (Model::new(), 0, Vec::new());
    for _ in 0..40 {
        let (client, stable) = (store.client(), AtomicUsize::new(0));
        let maps = open_maps(&client, Rank::ROOT, random.usize(MIB / 4..MIB));
        // The successor starts while the other has yet to hear of it.
        let found = thread::scope(|scope| {
            scope.spawn(|| work(maps, done, &stable));
            let goal = done + random.usize(..4);
            until("it has got on", || stable.load(SeqCst) >= goal);
            store.shut_out(&client);
            contents(&store.maps(MIB).snapshot().unwrap())
        });
        let count = found.get(&key(0)[..]).map(|it| u32::from_be_bytes(it[..].try_into().unwrap()));
        let count = count.unwrap_or(0) as usize;
        assert!(count >= stable.into_inner(), "a stable transaction is lost");
        for (at, value) in (done..count).flat_map(step) {
            match value {
                Some(value) => model.insert(key(at).into(), value),
                None => model.remove(&key(at)[..]),
            };
        }
        assert!(found == model, "these are not the first {count} transactions");
        assert!(store.names(Class::Metadata, "journal").len() <= SEGMENTS);
        shards.push(store.names(Class::Metadata, "shard").len());
        done = count;
    }
    assert!(contents(&store.maps(MIB).snapshot().unwrap()) == model);
    assert!(!shards.is_sorted() && shards.iter().max() > Some(&2), "too little work: {shards:?}");
}

#[test]
#[ignore = "needs qemu/ceph"]
fn keys_that_an_interrupted_split_has_left_behind_never_show() {
    let (store, mut model) = (Rados::new(), Model::new());
    let mut maps = store.maps(64 * MIB);
    (0..20_000).for_each(|at| change(&mut maps, &mut model, at, Some(vec![1])));
    write_back(&mut maps, 64 * MIB);
    let shards = store.names(Class::Metadata, "shard");
    assert!(shards.len() > 2);
    for later in &shards[1..] {
        let moved = store.pool().scan_all(later, ("", "")).unwrap();
        store.pool().change().set(&moved).run(&shards[0], WhenFull::Fail).unwrap();
    }
    for (range, value) in [(0..20_000, Some(vec![2])), (10..20_000, None)] {
        range.for_each(|at| change(&mut maps, &mut model, at, value.clone()));
        write_back(&mut maps, 64 * MIB);
        assert!(contents(&maps.snapshot().unwrap()) == model);
    }
    assert_eq!(store.names(Class::Metadata, "shard"), shards[..1]);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn each_rank_has_maps_of_its_own() {
    let store = Rados::new();
    let open = |number| open_maps(&store.pools, Rank::new(number).unwrap(), MIB);
    for (number, mut maps) in [0, 1].map(|number| (number, open(number))) {
        maps.set(b"k", Some(&[number]));
        commit(&mut maps);
    }
    for (number, expected) in [(0, Some(&[0][..])), (1, Some(&[1])), (2, None)] {
        assert_eq!(open(number).get(b"k", OnMiss::Stall).unwrap().value(), expected);
    }
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_client_that_is_shut_out_changes_and_reads_nothing_and_is_told() {
    static TOLD: AtomicBool = AtomicBool::new(false);
    let store = Rados::new();
    let (client, objects) = (store.client(), store.objects());
    client.cluster.on_blocklisted(|| TOLD.store(true, SeqCst));
    let (old, mut maps) = (RadosObjects::new(client.clone()), open_maps(&client, Rank::ROOT, MIB));
    old.write(WRITER, 0, b"early").unwrap();
    assert!(!TOLD.load(SeqCst));

    store.shut_out(&client);
    let mut successor = store.maps(MIB);
    assert_eq!(read(&objects, 0, 5), b"early");
    assert!(matches!(old.write(WRITER, 0, b"late!"), Err(ObjectError::Io(_))));
    assert!(old.cut(INO, 0, NO_FENCE).is_err() && old.read(INO, 0, &mut [0]).is_err());
    assert!(TOLD.load(SeqCst));
    maps.set(b"k", Some(b"late"));
    maps.commit();
    until("its journal fails", || maps.poll().map(|stable| assert_eq!(stable, 0)).is_err());

    assert_eq!(read(&objects, 0, 5), b"early");
    commit(&mut successor);
    drop(successor);
    assert!(contents(&store.maps(MIB).snapshot().unwrap()).is_empty());
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_fence_that_one_process_raises_stops_the_writes_of_another() {
    let store = Rados::new();
    let (cutter, writers) = (store.objects(), [(); 2].map(|()| store.objects()));
    for generation in 1..20 {
        let writer = Writer { ino: INO, generation: Generation(generation) };
        // One thread writes over and over to an object, and another to ever new objects.
        let (counts, reach) = ([(); 2].map(|()| AtomicU64::new(0)), |at, n| at * n * OBJECT_SIZE);
        let look = |last| Vec::from_iter((0..last + 2).map(|n| read(&cutter, reach(1, n), 8)));
        cutter.cut(INO, 0, NO_FENCE).unwrap();
        let (last, seen) = thread::scope(|scope| {
            for (at, (objects, count)) in (0..).zip(writers.iter().zip(&counts)) {
                scope.spawn(move || loop {
                    let n = count.fetch_add(1, SeqCst) + 1;
                    if let Err(error) = objects.write(writer, reach(at, n), &n.to_le_bytes()) {
                        return assert!(matches!(error, ObjectError::Fenced), "{error}");
                    }
                });
            }
            until("both have written", || counts.iter().all(|count| count.load(SeqCst) > 1));
            cutter.cut(INO, u64::MAX / 2, Generation(generation + 1)).unwrap();
            let last = counts[1].load(SeqCst);
            (last, look(last))
        });
        assert_eq!(look(last), seen);
    }
    cutter.cut(INO, 0, NO_FENCE).unwrap();
    assert_eq!(store.names(Class::Data, ""), [""; 0]);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn an_object_refuses_a_fenced_writer_that_has_got_past_the_head() {
    let store = Rados::new();
    let objects = store.objects();
    objects.write(WRITER, 0, b"early").unwrap();
    let name = store.names(Class::Metadata, "file").remove(0);
    let unfenced = store.pool().scan_all(&name, ("", "")).unwrap();
    objects.cut(INO, 5, Generation(3)).unwrap();
    let fenced = store.pool().scan_all(&name, ("", "")).unwrap();
    let show = |head| store.pool().change().set(head).run(&name, WhenFull::Fail).unwrap();
    show(&unfenced);
    assert!(objects.punch(WRITER, 0..OBJECT_SIZE).is_err());
    show(&fenced);
    assert_eq!(read(&objects, 0, 5), b"early");
}
