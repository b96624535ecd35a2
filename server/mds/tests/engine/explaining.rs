//! What `Explain` says, and that it changes nothing.

use crate::{requests::*, world::*};
use kinfs_mds::{Config, Host};
use kinfs_proto::explain::{Claim, Explanation, Reason};
use kinfs_proto::limits::MAX_CLAIMS;
use kinfs_proto::meta::{
    CacheMode, Grant, Lock, LockClass, LockMode, Outcome, RenameMode, Request,
};
use kinfs_proto::{decode, Error, Generation, Ino, Kind, Policy};

const LOCK: Lock =
    Lock { class: LockClass::Range, mode: LockMode::Exclusive, owner: 9, pid: 7, start: 0, end: 0 };

#[track_caller]
fn explain(w: &mut World, peer: usize, ino: Ino) -> Explanation<'static> {
    let reply = w.ok(peer, Request::Explain { ino });
    let Outcome::Bytes { bytes } = reply.outcome else { panic!("{reply:?}") };
    assert!(reply.facts.is_empty());
    decode(bytes).unwrap()
}

fn claims(explanation: Explanation<'static>) -> Vec<(&'static str, Claim)> {
    explanation.claims.iter().map(|entry| (entry.host, entry.claim)).collect()
}

#[test]
fn a_writer_and_those_who_wait_for_it_are_named_and_nobody_is_disturbed() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    w.done(A, acquire(ino, Grant::Write));
    for peer in [A, B] {
        w.ok(peer, Request::SetLock { ino, lock: LOCK, wait: true });
    }
    let (sent, explanation) = (w.count("messages_out"), explain(&mut w, C, ino));
    assert_eq!(w.count("messages_out"), sent + 1);
    let Explanation { generation, holders, notified, .. } = explanation;
    assert_eq!((generation, holders, notified), (Generation(2), 3, 1));
    let lock = |waiting| Claim::Lock { lock: Lock { owner: 0, ..LOCK }, waiting };
    let grant = |recalled| Claim::Grant { grant: Grant::Write, recalled };
    assert_eq!(claims(explanation), [("a", grant(false)), ("a", lock(false)), ("b", lock(true))]);

    w.park(B, acquire(ino, Grant::Read));
    assert_eq!(claims(explain(&mut w, C, ino))[0], ("a", grant(true)));
}

#[test]
fn a_delegate_is_named_and_keeps_its_directory() {
    let mut w = World::new();
    let dir = w.ino(A, create(ROOT, "d", Kind::Directory));
    w.send_one_way(A, Request::ReturnDelegation);
    w.reconnect(B, &[kept(dir)]);
    w.ino(A, create(dir, "f", Kind::File));
    let reclaims = w.count("reclaims");
    assert_eq!(claims(explain(&mut w, B, dir)), [("a", Claim::Delegation)]);
    assert_eq!(w.count("reclaims"), reclaims);
}

#[test]
fn a_pin_comes_before_the_servers_policy_and_sharing_before_both() {
    let mut w = World::with(Config { policy: Policy::Revalidate, ..synchronous() });
    let ino = w.common_file("f");
    let why = |w: &mut World| {
        let Explanation { cache_mode, reason, .. } = explain(w, C, ino);
        (cache_mode, reason)
    };
    assert_eq!(why(&mut w), (CacheMode::Revalidate, Reason::Configured));
    w.done(A, set(ino, |changes| changes.policy = Some(Policy::Notify)));
    assert_eq!(why(&mut w), (CacheMode::Notify, Reason::Pinned));
    w.done(A, acquire(ino, Grant::Write));
    w.park(B, acquire(ino, Grant::Read));
    w.ok(A, release(ino, Some(1), true));
    assert_eq!(why(&mut w), (CacheMode::Shared, Reason::Shared { writers: 1 }));
}

#[test]
fn an_adaptive_file_is_watched_from_an_update_until_it_is_quiet() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    assert_eq!(explain(&mut w, C, ino).reason, Reason::Quiet);
    w.done(A, touch(ino));
    assert_eq!(explain(&mut w, C, ino).reason, Reason::Watched { reads: 0, misses: 0 });
    w.pass(LEASE / 2);
    assert_eq!(explain(&mut w, C, ino).reason, Reason::Quiet);
}

#[test]
fn locks_beyond_the_limit_are_counted() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    for start in (0..MAX_CLAIMS as u64 + 5).map(|index| 2 * index) {
        let lock = Lock { start, end: start, ..LOCK };
        w.ok(A, Request::SetLock { ino, lock, wait: false });
    }
    let Explanation { claims, unlisted, .. } = explain(&mut w, B, ino);
    assert_eq!((claims.len(), unlisted), (MAX_CLAIMS, 5));
}

#[test]
fn a_confined_host_learns_of_no_process_elsewhere_and_of_no_file_that_has_left() {
    let mut w = World::synchronous();
    let top = w.ino(A, create(ROOT, "top", Kind::Directory));
    let ino = w.ino(A, create(top, "f", Kind::File));
    w.ok(A, Request::SetLock { ino, lock: LOCK, wait: false });
    let guest = w.mount(Host { subtree: b"/top".into(), ..Host::default() });
    w.ok(guest, lookup(top, "f"));
    let lock = Lock { owner: 0, pid: 0, ..LOCK };
    assert_eq!(claims(explain(&mut w, guest, ino)), [("a", Claim::Lock { lock, waiting: false })]);

    w.done(A, rename((place(top, "f"), ino), (place(ROOT, "f"), None), RenameMode::Replace));
    w.fails(guest, Request::Explain { ino }, Error::Stale);
}
