//! Ceph's limits: a quota, the OSDs' failsafe, and the size of a write.

use super::ceph::{admin, until, Rados};
use super::maps::{contents, write_back};
use super::Store;
use crate::cache::Class;
use crate::maps::tests::{change, key, Model};
use crate::maps::{rados::RadosStore, staged::Pipeline, Backend, Progress, Record, Transaction};
use crate::objects::testing::{read, INO, KIB, MIB, NO_FENCE, OTHER, WRITER};
use crate::objects::{ObjectError, Objects, Result};
use crate::pools::CLUSTER_MAP;
use kinfs_proto::{limits::OBJECT_SIZE, Generation, Rank};
use kinfs_rados::WhenFull;
use std::sync::{mpsc, Arc};
use std::{thread, time::Duration};

const CACHE: usize = 64 << 20;

fn is_refused<T>(result: Result<T>) -> bool {
    match result {
        Err(ObjectError::NoSpace) => true,
        result => result.map(|_| false).unwrap(),
    }
}

fn set_quota(store: &Rados, bytes: u64) {
    admin(&format!("ceph osd pool set-quota {} max_bytes {bytes}", store.pools.place.data));
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_full_pool_takes_overwrites_and_what_was_promised_and_lets_no_hole_be_filled() {
    let (store, block) = (Rados::in_own_pool().with_cluster_map(), [1; 4096]);
    let (promiser, objects) = (store.objects(), store.objects());
    objects.write(WRITER, 0, &block[..100]).unwrap();
    objects.write(WRITER, OBJECT_SIZE - 4096, &block).unwrap();
    objects.allocate(WRITER, 0..MIB).unwrap();
    objects.reserve(100).unwrap();
    set_quota(&store, 1);
    let probe = || store.pool().change().replace(b"x").run("probe", WhenFull::Fail);
    until("Ceph finds it full", || {
        store.pool().change().create(false).truncate(0).run("probe", WhenFull::Proceed).unwrap();
        probe().is_err() && [&promiser, &objects].iter().all(|it| it.space().unwrap().free == 0)
    });
    // Ceph alone would accept this write.
    let hole = store.pool().change().write(2 * MIB, &[0]);
    hole.run("7.0", WhenFull::Fail).unwrap();

    assert!(is_refused(objects.write(WRITER, 2 * MIB, &block)));
    assert!(is_refused(objects.write(WRITER, 4096, &block)));
    assert!(is_refused(objects.reserve(101)) && !is_refused(objects.reserve(99)));
    assert_eq!(objects.extent(INO, 50).unwrap(), 0..4096);
    objects.write(WRITER, 0, &block).unwrap();

    // The process's clients hold this promise from before.
    assert_eq!(promiser.promise(3 * 4096).unwrap(), 0);
    let write = |index| !is_refused(objects.write(WRITER, index * OBJECT_SIZE, &block));
    assert_eq!([1, 2, 3, 4].map(write), [true, true, true, false]);
    assert_eq!(promiser.promise(3 * 4096).unwrap(), 0);
    assert!(!write(4));
}

#[test]
#[ignore = "needs qemu/ceph"]
fn promises_follow_the_writes_of_another_process_and_end_at_the_quota() {
    const QUOTA: u64 = 24 * MIB;
    let (store, bytes) = (Rados::in_own_pool().with_cluster_map(), vec![1; MIB as usize]);
    set_quota(&store, QUOTA + MIB / 2);
    let (promiser, rival, objects) = (store.objects(), store.objects(), store.objects());
    assert_eq!(rival.promise(20 * MIB).unwrap(), 20 * MIB);
    assert!((4 * MIB..5 * MIB).contains(&promiser.promise(20 * MIB).unwrap()));
    assert!(is_refused(promiser.allocate(OTHER, 0..MIB)));
    rival.promise(0).unwrap();

    let mut written = 0;
    while promiser.promise(MIB).unwrap() == MIB {
        objects.write(WRITER, written, &bytes).unwrap();
        written += MIB;
        assert!(written <= QUOTA + MIB);
    }
    assert!(written >= QUOTA);
    objects.remove(INO).unwrap();
    until("there is room again", || promiser.promise(20 * MIB).unwrap() == 20 * MIB);
}

#[test]
#[ignore = "needs qemu/ceph"]
fn an_extent_is_the_run_of_written_blocks_across_objects() {
    let store = Rados::new();
    let (objects, run) = (store.objects(), OBJECT_SIZE - 8 * KIB..2 * OBJECT_SIZE + 4 * KIB);
    objects.allocate(WRITER, 0..3 * OBJECT_SIZE).unwrap();
    objects.write(WRITER, run.start + 1, &vec![1; (run.end - run.start - 2) as usize]).unwrap();
    for offset in [run.start, OBJECT_SIZE, OBJECT_SIZE + MIB, run.end - 1] {
        assert_eq!(objects.extent(INO, offset).unwrap(), run);
    }
    for offset in [0, run.start - 1, run.end, 9 * OBJECT_SIZE] {
        assert!(objects.extent(INO, offset).unwrap().is_empty());
    }
}

#[test]
#[ignore = "needs qemu/ceph"]
fn at_the_failsafe_growth_stops_and_heartbeats_the_journal_and_removals_go_on() {
    let undo = "for osd in $(ceph osd ls); do ceph tell osd.$osd injectfull none; done
        while ceph osd pool ls detail | grep 'kinfs-' | grep -qw full; do sleep 0.2; done";
    let store = Rados::alone(undo).with_cluster_map();
    let (objects, mut maps, mut model) = (store.objects(), store.maps(CACHE), Model::new());
    for writer in [WRITER, OTHER] {
        objects.write(writer, MIB, b"kept").unwrap();
    }
    admin("for osd in $(ceph osd ls); do ceph tell osd.$osd injectfull failsafe; done");
    until("that is reported", || objects.space().unwrap().free == 0 && maps.is_short());

    let (pools, (done, finished)) = (store.client(), mpsc::channel());
    thread::spawn(move || {
        let beat = pools.of(Class::Metadata).change().if_exists().set(&[("rank.0", "beat")]);
        beat.run(CLUSTER_MAP, WhenFull::Proceed).unwrap();
        change(&mut maps, &mut model, 1, Some(vec![1]));
        write_back(&mut maps, CACHE);
        assert!(is_refused(objects.write(WRITER, 0, b"hole")));
        assert!(is_refused(objects.write(WRITER, OBJECT_SIZE, b"new")));
        objects.write(WRITER, MIB, b"K").unwrap();
        objects.cut(INO, MIB + 3, Generation(3)).unwrap();
        objects.remove(OTHER.ino).unwrap();
        assert_eq!(read(&objects, MIB, 4), b"Kep\0");
        objects.cut(INO, 0, NO_FENCE).unwrap();
        done.send(())
    });
    finished.recv_timeout(Duration::from_secs(100)).expect("nothing fails or hangs");
    assert_eq!(store.names(Class::Data, ""), [""; 0]);
}

/// Has `records` journalled as one transaction, and stops before they are written back.
fn journal(store: &Rados, records: &Model) {
    let opened =
        RadosStore::open(store.pools.clone(), Rank::ROOT, Pipeline::spawn, Arc::new(|| ()));
    let changes = records.iter().map(|(key, value)| Record::new(key, Some(value))).collect();
    let mut backend = opened.unwrap();
    backend.append(Transaction { number: 1, changes });
    backend.start();
    until("it is stable", || matches!(backend.progress().unwrap(), Some(Progress::Stable(1))));
}

#[test]
#[ignore = "needs qemu/ceph"]
fn a_transaction_larger_than_an_osd_takes_is_stored_whole_or_not_at_all() {
    let store = Rados::alone("ceph tell 'osd.*' config set osd_max_write_size 90");
    admin("ceph tell 'osd.*' config set osd_max_write_size 5");
    let large = store.pool().change().replace(&vec![0; 6 << 20]);
    assert!(large.run("large", WhenFull::Fail).is_err());

    // The transaction's journal record, 256 of its changes, and each piece of its shard are all too
    // large.
    let model = Model::from_iter((0..400).map(|at| (key(at).into(), vec![at as u8; 48 << 10])));
    journal(&store, &model);
    assert_eq!(store.names(Class::Metadata, "journal").len(), 5);
    assert!(contents(&store.maps(CACHE).snapshot().unwrap()) == model);
    assert!(store.names(Class::Metadata, "shard").len() > 1);
    assert_eq!(store.names(Class::Metadata, "journal"), [""; 0]);

    // A crash before the last write of such a record leaves only its parts.
    let head = store.pool().scan_all("rank0.maps", ("", "")).unwrap();
    journal(&store, &Model::from_iter((0..200).map(|at| (key(at).into(), vec![0; 48 << 10]))));
    store.pool().change().remove().run("rank0.journal.1", WhenFull::Fail).unwrap();
    store.pool().change().set(&head).run("rank0.maps", WhenFull::Fail).unwrap();
    assert!(contents(&store.maps(CACHE).snapshot().unwrap()) == model);
    assert_eq!(store.names(Class::Metadata, "journal"), [""; 0]);
}
