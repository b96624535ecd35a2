//! The counts behind `kinfs top`.

use crate::{deferring::*, requests::*, world::*};
use kinfs_load::{Busiest, Load, TopTable, MAX_BUSY};
use kinfs_proto::meta::Request;
use kinfs_proto::{ClientId, Ino, Kind};

fn operations(table: &Busiest, key: u64) -> u64 {
    table.iter().find(|&(known, _)| known == key).map_or(0, |(_, load)| load.operations)
}

#[test]
fn requests_count_by_kind_mount_and_file_and_renewals_do_not() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let counts = |w: &World| {
        let TopTable { mounts, files } = w.engine.top_table();
        let [b, c] = [B, C].map(|peer| operations(mounts, peer as u64));
        [w.count("ops_getattr"), w.count("ops_other"), b, c, operations(files, ino.0)]
    };
    let [asked, other, b, c, file] = counts(&w);
    for _ in 0..5 {
        w.stat(B, ino);
        w.ok(C, Request::Renew);
    }
    assert_eq!(counts(&w), [asked + 5, other, b + 5, c, file + 5]);
}

#[test]
fn deferred_changes_count_like_requests() {
    let mut w = World::new();
    let ino = w.ino(A, create_for_writing("f"));
    w.apply(A, 1, &[fill(ino, 0, b"x"), logged(chmod(ino, 0o600))]);
    assert_eq!(["ops_create", "ops_inline", "ops_setattr"].map(|name| w.count(name)), [1; 3]);
    assert_eq!(operations(&w.engine.top_table().files, ino.0), 2);
}

#[test]
fn a_busy_file_keeps_its_count_among_far_more_files_than_have_a_place() {
    let (mut top_table, busy) = (TopTable::default(), Ino(2));
    let rounds = 100 * MAX_BUSY as u64;
    for round in 0..rounds {
        top_table.enter(ClientId(1), Some(Ino(3 + round)), Load::ONE);
        if round.is_multiple_of(16) {
            top_table.enter(ClientId(1), Some(busy), Load::ONE);
        }
    }
    assert_eq!(operations(&top_table.files, busy.0), rounds / 16);
    assert!(top_table.files.iter().count() <= MAX_BUSY);
}

#[test]
fn files_that_were_busy_give_way_to_one_that_is() {
    let mut top_table = TopTable::default();
    let mut hammer =
        |ino| (0..100).for_each(|_| top_table.enter(ClientId(1), Some(ino), Load::ONE));
    (1..=4 * MAX_BUSY as u64).map(Ino).for_each(&mut hammer);
    hammer(Ino(1 << 40));
    assert!((90..=100).contains(&operations(&top_table.files, 1 << 40)));
}

#[test]
fn a_path_is_given_once_it_is_cached_and_never_stalls_the_server() {
    let mut w = World::synchronous();
    let dir = w.ino(A, create(ROOT, "d", Kind::Directory));
    let ino = w.ino(A, create(dir, "f", Kind::File));
    assert_eq!(w.engine.cached_path(ino), Some(b"/d/f".to_vec()));
    w.restart();
    let stalls = w.count("cache_stalls");
    let found = (0..8).find_map(|_| {
        w.input(kinfs_mds::Input::Tick);
        w.engine.cached_path(ino)
    });
    assert_eq!((found, w.count("cache_stalls")), (Some(b"/d/f".to_vec()), stalls));
    assert_eq!(w.engine.cached_path(Ino(1 << 40)), None);
}
