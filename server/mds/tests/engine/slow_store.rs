//! What waits for the journal and for a cache miss, and what does not.

use crate::{checking::verdict, deferring::*, requests::*, world::*};
use kinfs_mds::Work;
use kinfs_proto::meta::{Deferred, Grant, Notice, RenameMode, Request};
use kinfs_proto::principal::Realm;
use kinfs_proto::{limits::SESSION_LINGER, Ino, Kind, List, NameHash};
use std::time::Duration;

/// Starts again with nothing cached.
fn restart_cold(w: &mut World, kept: &[Ino]) {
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
fn a_new_session_is_renewed_only_once_a_restart_would_resume_it() {
    let mut w = World::synchronous();
    w.ok(A, Request::Detach);
    assert!(!w.attach(A).resumed);
    w.store.pause(true);
    w.send_one_way(A, Request::Ready);
    let renewal = w.park(A, Request::Renew);
    w.work(Work::Journal);
    assert!(!w.waits(A, renewal));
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
    restart_cold(&mut w, &[]);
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
    restart_cold(&mut w, &[]);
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
    restart_cold(&mut w, &[]);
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
    restart_cold(&mut w, &[dir]);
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
fn a_delegation_is_not_revoked_for_the_time_that_the_store_is_stuck() {
    let (mut w, first) = World::delegated();
    w.store.pause(true);
    w.batch(A, 1, &[logged(chmod(first, 0o600))]);
    let waiter = w.park(B, lookup(ROOT, "first"));
    w.pass(3 * LEASE);
    w.store.pause(false);
    w.work(Work::Journal);
    assert_eq!((w.waits(B, waiter), w.count("forfeits")), (true, 0));
    w.pass(LEASE);
    assert_eq!((w.waits(B, waiter), w.count("forfeits")), (false, 1));
}

/// Has a paused store fetch until `done`, and returns how many round trips that took.
fn round_trips(w: &mut World, done: impl Fn(&World) -> bool) -> usize {
    let fetch = |_: &usize| {
        let waiting = !done(w);
        [Work::Read, Work::Deliver, Work::Journal].into_iter().for_each(|work| w.work(work));
        waiting
    };
    (0..100).take_while(fetch).count()
}

#[test]
fn a_cold_prefetch_and_a_cold_batch_fetch_their_records_side_by_side() {
    let mut w = World::new();
    let names = Vec::from_iter((0..600).map(|number| number.to_string()));
    names.iter().for_each(|name| _ = w.ino(A, create(ROOT, name, Kind::Fifo)));
    restart_cold(&mut w, &[]);
    let stalls = w.count("cache_stalls");
    w.store.pause(true);
    let id = w.park(A, prefetch(ROOT, Some(NameHash::FIRST), 1024));
    // The trips are for the fragments, their entries, and the inodes.
    assert_eq!(round_trips(&mut w, |w| !w.waits(A, id)), 3);
    assert_eq!((w.reply(A, id).facts.len(), w.count("cache_stalls")), (600, stalls));

    w.store.pause(false);
    restart_cold(&mut w, &[]);
    w.done(A, create(ROOT, "first", Kind::Fifo));
    let names = Vec::from_iter(names.iter().map(|name| format!("new {name}")));
    let log = names.iter().map(|name| logged_create(create(ROOT, name, Kind::Fifo), w.number(A)));
    let (log, stalls) = (Vec::from_iter(log), w.count("cache_stalls"));
    w.store.pause(true);
    w.batch(A, 1, &log);
    let trips = round_trips(&mut w, |w| w.count("deferred") == 600);
    assert!(trips <= 8 && w.count("cache_stalls") == stalls, "{trips}");
}

/// An inline file whose writer A has published four of its bytes, and has not come back from a
/// restart.
fn abandoned_by_its_writer() -> (World, Ino) {
    let mut w = World::new();
    let ino = w.ino(A, create_for_writing("f"));
    w.send_one_way(A, Request::ReturnDelegation);
    w.apply(A, 1, &[fill(ino, 0, b"kept, and not kept")]);
    w.ok(A, Request::Publish { ino, written: written(4) });
    w.restart();
    (w, ino)
}

#[test]
fn a_timer_that_revokes_a_grant_does_not_stall_on_a_cold_cache() {
    let (mut w, ino) = abandoned_by_its_writer();
    let stalls = w.count("cache_stalls");
    w.pass(SESSION_LINGER);
    assert_eq!((w.count("revocations"), w.count("cache_stalls")), (1, stalls));
    w.reconnect(B, &[kept(ino)]);
    assert_eq!(w.read(B, ino), Some(&b"kept"[..]));
}

#[test]
fn unpublished_bytes_stay_hidden_while_their_cut_waits_for_a_fetch_and_through_a_crash() {
    let (mut w, ino) = abandoned_by_its_writer();
    w.store.pause(true);
    w.pass(SESSION_LINGER);
    w.work(Work::Journal);
    assert_eq!(verdict(&w.store).report.problems.count, 0);
    w.store.pause(false);
    w.restart();
    w.reconnect(B, &[kept(ino)]);
    w.ok(B, acquire(ino, Grant::Write));
    w.ok(B, Request::Truncate { ino, written: written(9) });
    assert_eq!(w.read(B, ino), Some(&b"kept"[..]));
}

#[test]
fn a_job_that_ends_after_its_file_has_left_the_cache_does_not_stall() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create_for_writing("f"));
    w.park(A, Request::Truncate { ino, written: written(2) });
    w.restart();
    w.engine.trim_cache(0);
    w.pass(Duration::ZERO);
    let stalls = w.count("cache_stalls");
    w.store(STORED);
    assert_eq!(w.count("cache_stalls"), stalls);
}
