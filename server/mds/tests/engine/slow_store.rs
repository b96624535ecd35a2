//! What waits for the journal and for a cache miss, and what does not.

use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::Work;
use kinfs_proto::meta::{Deferred, Notice, RenameMode, Request};
use kinfs_proto::principal::Realm;
use kinfs_proto::{Ino, Kind, List};

/// Starts again with nothing cached.
fn chill(w: &mut World, kept: &[Ino]) {
    w.restart();
    let kept = Vec::from_iter(kept.iter().map(|&ino| crate::requests::kept(ino)));
    [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &kept));
}

#[test]
fn a_change_is_answered_and_seen_only_once_it_is_stable() {
    let mut w = World::synchronous();
    let file = w.ino(A, create(ROOT, "f", Kind::File));
    w.ok(B, lookup(ROOT, "f"));
    w.give_back(B, w.peers[B].seen, &[file]);
    w.store.pause(true);
    let change = w.park(A, chmod(file, 0o600));
    let read = w.park(B, lookup(ROOT, "f"));
    w.work(Work::Journal);
    assert_eq!([w.waits(A, change), w.waits(B, read)], [false, false]);
    assert_eq!(told(w.reply(B, read), file).attrs.mode, 0o600);
}

#[test]
fn a_read_that_needs_no_unstable_change_does_not_wait_for_the_journal() {
    let mut w = World::synchronous();
    let old = w.common_file("old");
    w.ok(C, lookup(ROOT, "new"));
    w.store.pause(true);
    let change = w.park(A, create(ROOT, "new", Kind::File));
    [B, C].into_iter().for_each(|peer| _ = w.ack(peer));
    for read in [stat(old), lookup(ROOT, "old"), Request::Renew] {
        w.ok(B, read);
    }
    for read in [stat(ROOT), lookup(ROOT, "new")] {
        w.park(C, read);
    }
    assert!(w.waits(A, change) && w.count("parked") == 0);
}

#[test]
fn a_miss_holds_up_neither_other_clients_nor_its_own() {
    let mut w = World::synchronous();
    let [warm, _] = ["warm", "cold"].map(|name| w.common_file(name));
    chill(&mut w, &[]);
    w.ok(A, lookup(ROOT, "warm"));
    w.store.pause(true);
    let (stalls, cold) = (w.count("cache_stalls"), w.park(A, lookup(ROOT, "cold")));
    assert_eq!([A, B].map(|peer| w.ino(peer, lookup(ROOT, "warm"))), [warm; 2]);
    for work in [Work::Read, Work::Deliver, Work::Read, Work::Deliver] {
        assert!(w.waits(A, cold));
        w.work(work);
    }
    assert_eq!((w.waits(A, cold), w.count("cache_stalls")), (false, stalls));
}

#[test]
fn no_kind_of_request_stalls_on_a_cold_cache() {
    let mut w = World::synchronous();
    let dir = w.ino(A, create(ROOT, "d", Kind::Directory));
    let deep = w.ino(A, create(dir, "deep", Kind::Directory));
    let names = Vec::from_iter((0..600).map(|number| number.to_string()));
    let files = Vec::from_iter(names.iter().map(|name| w.ino(A, create(dir, name, Kind::File))));
    w.ok(A, link(ROOT, "again", files[0]));
    let requests = [
        walk_from(ROOT, "d", "deep/absent"),
        list(dir),
        prefetch(dir, None, 1024),
        Request::Locate { dir: deep },
        Request::Open { ino: files[9] },
        Request::Intern { realm: Realm::User, name: b"alice" },
        Request::ReadInline { ino: files[0], ahead: List::new(&files[..1]) },
        create(dir, "new", Kind::File),
        link(deep, "third", files[0]),
        unlink(dir, "0", files[0]),
        rename((place(dir, "deep"), deep), (place(ROOT, "up"), None), RenameMode::Replace),
        rename((place(ROOT, "again"), files[0]), (place(dir, "1"), None), RenameMode::Replace),
    ];
    for request in requests {
        w.restart();
        let stalls = w.count("cache_stalls");
        w.reconnect(A, &[dir, deep, files[0]].map(kept));
        [B, C].into_iter().for_each(|peer| w.reconnect(peer, &[]));
        w.done(A, request);
        assert_eq!(w.count("cache_stalls"), stalls, "{request:?}");
    }
}

#[test]
fn fragments_split_and_merge_without_a_stall_in_a_cache_that_holds_little() {
    let mut w = World::synchronous();
    w.budget = 128 << 10;
    chill(&mut w, &[]);
    let (stalls, names) = (w.count("cache_stalls"), (0..2000).map(|number| number.to_string()));
    let files = Vec::from_iter(names.map(|name| (w.ino(A, create(ROOT, &name, Kind::File)), name)));
    for (ino, name) in &files {
        w.ok(A, unlink(ROOT, name, *ino));
        w.give_back(A, w.peers[A].seen, &[*ino]);
    }
    assert!(w.count("fragment_merges") > 0 && w.count("cache_bytes") <= 128 << 10);
    assert_eq!((w.count("inodes"), w.count("cache_stalls")), (1, stalls));
}

#[test]
fn a_log_that_waits_for_a_miss_is_not_overtaken_by_its_client() {
    let mut w = World::new();
    chill(&mut w, &[]);
    w.done(A, create(ROOT, "first", Kind::File));
    w.store.pause(true);
    let ino = w.peers[A].reserved.numbers.pop_front();
    w.batch(A, 1, &[Deferred::of(&create(ROOT, "second", Kind::File), ino).unwrap()]);
    let behind = w.park(A, lookup(ROOT, "first"));
    w.ok(B, Request::Renew);
    assert_eq!(w.count("deferred"), 0);
    [Work::Read, Work::Deliver, Work::Journal].into_iter().for_each(|work| w.work(work));
    assert_eq!((w.waits(A, behind), w.notices(A)), (false, vec![Notice::Applied { upto: 1 }]));
}

#[test]
fn a_slow_store_holds_changes_back_and_lets_reads_through() {
    let mut w = World::synchronous();
    w.budget = 32 << 10;
    let dir = w.ino(A, create(ROOT, "d", Kind::Directory));
    chill(&mut w, &[dir]);
    w.ok(A, list(dir));
    w.store.pause(true);
    let ids = Vec::from_iter((0..200).map(|n| w.park(A, create(dir, &n.to_string(), Kind::File))));
    assert!(w.count("parked") > 150 && w.count("cache_dirty_bytes") < 20 << 10);
    let read = w.send(B, lookup(ROOT, "absent"));
    [Work::Read, Work::Deliver].into_iter().for_each(|work| w.work(work));
    assert!(!w.waits(B, read));
    w.store.pause(false);
    w.work(Work::Journal);
    assert!(ids.into_iter().all(|id| !w.waits(A, id)));
    assert_eq!(w.count("inodes"), 202);
}

#[test]
fn an_owner_does_not_forfeit_for_the_time_that_the_store_is_stuck() {
    let (mut w, first) = World::owned();
    w.store.pause(true);
    w.batch(A, 1, &[logged(chmod(first, 0o600))]);
    let rival = w.park(B, lookup(ROOT, "first"));
    w.pass(3 * LEASE);
    w.store.pause(false);
    w.work(Work::Journal);
    assert_eq!((w.waits(B, rival), w.count("forfeits")), (true, 0));
    w.pass(LEASE);
    assert_eq!((w.waits(B, rival), w.count("forfeits")), (false, 1));
}
