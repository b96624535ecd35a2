use crate::rig::*;
use kinfs_proto::meta::{Request, Rights};
use kinfs_proto::{Attrs, Ino, Kind, NameHash};
use std::time::Duration;

fn miss(rig: &mut Rig, name: &str) -> Option<Request<'static>> {
    rig.cache.missed(place(name), rig.now)
}

/// How many misses it takes to bring a `Prefetch`, unless that is more than `most`.
fn misses_needed(rig: &mut Rig, most: usize) -> Option<usize> {
    (1..=most).find(|_| miss(rig, "absent").is_some())
}

fn around(name: &str) -> Option<Request<'static>> {
    Some(Request::Prefetch { dir: ROOT, at: Some(hash(name)), most: 0 })
}

#[test]
fn the_tenth_miss_in_a_directory_brings_a_fragment_and_so_does_the_next() {
    let mut rig = Rig::new();
    assert_eq!(misses_needed(&mut rig, 9), None);
    assert_eq!((miss(&mut rig, "a"), miss(&mut rig, "b")), (around("a"), around("b")));
    rig.now = rig.now + Duration::from_secs(5);
    assert_eq!(misses_needed(&mut rig, 20), Some(10));
}

#[test]
fn the_second_miss_of_a_listed_name_brings_all_that_follows() {
    let mut rig = Rig::new();
    rig.list(NameHash::FIRST, NameHash::END, &["a"]).unwrap();
    assert_eq!(miss(&mut rig, "a"), None);
    let request = miss(&mut rig, "a");
    assert!(matches!(request, Some(Request::Prefetch { most: 1024, .. })), "{request:?}");
}

#[test]
fn a_name_that_keeps_changing_does_not_make_its_directory_hot() {
    let mut rig = Rig::new();
    rig.list(NameHash::FIRST, NameHash::END, &["a"]).unwrap();
    rig.invalidate("absent");
    assert_eq!(misses_needed(&mut rig, 100), None);
}

#[test]
fn a_hot_file_brings_its_fragment_unless_that_is_cached() {
    let mut rig = Rig::with_file();
    assert_eq!(rig.cache.hot(place("f"), FILE, rig.now), [around("f"), None]);
    rig.prefetch(&[("f", FILE), ("g", Ino(3))], &[]);
    assert_eq!(rig.cache.hot(place("f"), FILE, rig.now), [around("f"), None]);
    rig.prefetch(&[("f", FILE), ("g", Ino(3))], &[trusted(Ino(3), 1)]);
    assert_eq!(rig.cache.hot(place("f"), FILE, rig.now), [None, None]);
}

#[test]
fn a_hot_directory_brings_a_fragment_of_its_own_unless_it_is_empty() {
    for size in [0, 1] {
        let (mut rig, dir) = (Rig::new(), Ino(3));
        let attrs = Attrs { kind: Kind::Directory, size, ..attrs(dir, 1) };
        rig.prefetch(&[("d", dir), ("g", FILE)], &[fact(attrs, Rights::ALL, true)]);
        let own = (size > 0).then_some(Request::Prefetch { dir, at: None, most: 0 });
        assert_eq!(rig.cache.hot(place("d"), dir, rig.now), [around("d"), own]);
    }
}

/// Misses `count` times, once a millisecond. Of the 200 files that each prefetch brings, `used` are
/// then looked at. Gives the number of prefetches.
fn prefetches(count: u64, used: u64) -> u64 {
    let (mut rig, mut prefetches) = (Rig::new(), 0);
    for _ in 0..count {
        rig.now = rig.now + Duration::from_millis(1);
        if miss(&mut rig, "absent").is_some() {
            prefetches += 1;
            let first = prefetches * 200;
            rig.prefetch_files(files(first..first + 200));
            (first..first + used).for_each(|ino| assert!(rig.cache.obtain(Ino(ino)).is_some()));
        }
    }
    prefetches
}

#[test]
fn sparse_lookups_bring_about_one_entry_each() {
    let (misses, entries) = (20_000, 200 * prefetches(20_000, 0));
    assert!((misses / 2..=misses).contains(&entries), "{entries} entries");
}

#[test]
fn prefetch_goes_on_for_as_long_as_a_few_of_its_entries_are_used() {
    assert_eq!(prefetches(109, 8), 100);
}

#[test]
fn invalidations_soon_after_a_prefetch_stop_it_for_a_while() {
    let mut rig = Rig::new();
    assert_eq!(misses_needed(&mut rig, 10), Some(10));
    rig.prefetch_files(files(2..42));
    (2..42).for_each(|number| rig.invalidate(&number.to_string()));
    assert_eq!(misses_needed(&mut rig, 1000), None);
    rig.now = rig.now + Duration::from_secs(60);
    assert_eq!(misses_needed(&mut rig, 10), Some(10));
}
