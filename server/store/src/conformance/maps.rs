//! Ordered maps.

use super::{on_each_store, Store};
use crate::maps::tests::{agrees, change, commit, key, Model, MIB};
use crate::maps::{Maps, OnMiss, Snapshot};
use std::ops::ControlFlow;

on_each_store!(
    what_was_committed_is_kept_as_the_journal_is_reused_or_too_small,
    keys_of_any_bytes_are_scanned_in_order_between_any_bounds,
    many_keys_come_and_go_through_a_small_cache,
    a_snapshot_stays_as_it_was_while_changes_are_written_back,
);

pub fn contents(snapshot: &Snapshot) -> Model {
    let records = snapshot.records().map(Result::unwrap);
    let pairs = Vec::from_iter(records.map(|it| (it.key().into(), it.value().unwrap().into())));
    assert!(pairs.is_sorted_by(|a: &(Vec<u8>, _), b| a.0 < b.0));
    Model::from_iter(pairs)
}

/// Commits, and waits until the database has it all.
pub fn write_back(maps: &mut Maps, budget: usize) {
    commit(maps);
    super::ceph::until("nothing is dirty", || {
        maps.trim(budget);
        while maps.poll().map(|_| maps.has_work()).unwrap() {}
        maps.stats().contains(&("cache_dirty_bytes", 0))
    });
}

fn what_was_committed_is_kept_as_the_journal_is_reused_or_too_small(store: &impl Store) {
    println!("seed 1");
    let mut random = fastrand::Rng::with_seed(1);
    let (mut maps, mut model) = (store.maps(64 * MIB), Model::new());
    for round in 0..60 {
        let changes = if round % 20 == 10 { 200 } else { random.usize(1..12) };
        for _ in 0..changes {
            let value = (random.u8(..4) > 0).then(|| vec![round; random.usize(..300_000)]);
            change(&mut maps, &mut model, random.usize(..64), value);
        }
        commit(&mut maps);
        if round % 25 == 10 {
            drop(maps);
            maps = store.maps(64 * MIB);
        }
        agrees(&mut maps, &model, 64, &mut random);
    }
}

fn keys_of_any_bytes_are_scanned_in_order_between_any_bounds(store: &impl Store) {
    let keys: [&[u8]; 9] =
        [b"\0", b"\0\0", b"\0\xff", b"\x01", b"\x01!", b"a", b"a\0", b"a\0b", b"\xff"];
    let mut maps = store.maps(MIB);
    keys.iter().for_each(|key| maps.set(key, Some(key)));
    commit(&mut maps);
    drop(maps);
    let maps = store.maps(MIB);
    let snapshot = maps.snapshot().unwrap();
    for (first, from) in keys.iter().enumerate() {
        assert_eq!(snapshot.get(from).unwrap().unwrap().value(), Some(*from));
        for (end, to) in keys.iter().enumerate().skip(first + 1) {
            let found = snapshot.range(from, to).map(|record| record.unwrap().key().to_vec());
            assert_eq!(Vec::from_iter(found), keys[first..end]);
        }
    }
    assert_eq!(snapshot.get(b"a\0a").unwrap(), None);
}

/// There are enough keys for RADOS to divide them among shards, and to drop some shards.
fn many_keys_come_and_go_through_a_small_cache(store: &impl Store) {
    const KEYS: usize = 40_000;
    println!("seed 2");
    let mut random = fastrand::Rng::with_seed(2);
    let (mut maps, mut model) = (store.maps(MIB), Model::new());
    let phases = [(0..KEYS, true), (5000..KEYS - 10, false), (KEYS / 2..KEYS, true)];
    for (range, present) in phases {
        for at in range {
            change(&mut maps, &mut model, at, present.then(|| random.u64(..).to_le_bytes().into()));
            if at % 2000 == 0 {
                commit(&mut maps);
                agrees(&mut maps, &model, KEYS, &mut random);
            }
        }
        commit(&mut maps);
        drop(maps);
        maps = store.maps(MIB);
        let mut expected = model.iter();
        let mut visit = |key: &[u8], value: &[u8]| {
            assert_eq!(expected.next(), Some((&key.into(), &value.into())));
            ControlFlow::Continue(())
        };
        maps.scan((&key(0), &key(KEYS)), OnMiss::Stall, &mut visit).unwrap();
        assert_eq!(expected.next(), None);
    }
}

fn a_snapshot_stays_as_it_was_while_changes_are_written_back(store: &impl Store) {
    println!("seed 3");
    let mut random = fastrand::Rng::with_seed(3);
    let (mut maps, mut model, mut taken) = (store.maps(MIB), Model::new(), Vec::new());
    for round in 0..8 {
        for _ in 0..600 {
            let value = (round % 4 < 3 && random.u8(..4) > 0).then(|| vec![round]);
            change(&mut maps, &mut model, random.usize(..1000), value);
        }
        maps.commit();
        if random.bool() {
            write_back(&mut maps, MIB);
        }
        taken.push((maps.snapshot().unwrap(), model.clone()));
    }
    (0..1000).for_each(|at| change(&mut maps, &mut model, at, (at > 900).then(|| vec![9])));
    write_back(&mut maps, MIB);
    for (snapshot, model) in taken {
        assert!(contents(&snapshot) == model);
        for key in (0..1000).step_by(50).map(key) {
            let found = snapshot.get(&key).unwrap();
            assert_eq!(
                found.as_ref().and_then(|it| it.value()),
                model.get(&key[..]).map(|it| &it[..])
            );
        }
    }
}
