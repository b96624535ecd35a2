use crate::{requests::*, world::*};
use kinfs_mds::{Config, Host, Input};
use kinfs_proto::limits::RECALL_LEASES;
use kinfs_proto::meta::{Grant, Kept, Lock, LockClass, LockMode, Notice, Outcome, Request};
use kinfs_proto::{data, ClientId, Error, Generation, Ino};

const MOUNT_A: ClientId = ClientId(A as u64);

fn lock(ino: Ino) -> Request<'static> {
    let (class, mode) = (LockClass::Range, LockMode::Exclusive);
    Request::SetLock {
        ino,
        lock: Lock { class, mode, owner: 1, pid: 1, start: 0, end: 0 },
        wait: false,
    }
}

/// A has been evicted while it was writing a file that it had locked.
fn evicted() -> (World, Ino) {
    let mut w = World::synchronous();
    let ino = w.ino(A, create_for_writing("f"));
    w.ok(A, lock(ino));
    w.ok(B, Request::Open { ino });
    w.input(Input::Evict { client: MOUNT_A });
    assert!(w.peers[A].closed);
    (w, ino)
}

#[test]
fn what_an_evicted_mount_has_stands_until_its_lease_ends_even_across_a_restart() {
    for restart in [false, true] {
        let (mut w, ino) = evicted();
        if restart {
            w.restart();
            w.reconnect(B, &[kept(ino)]);
        }
        w.pass(LEASE / 2);
        assert!(matches!(w.ok(B, lock(ino)).outcome, Outcome::Conflict { .. }));
        assert!(!w.engine.has_left(MOUNT_A) && w.jobs.is_empty());
        w.pass(LEASE / 2);
        assert!(w.engine.has_left(MOUNT_A));
        assert_eq!((w.count("sessions"), w.count("locks")), (2, 0));
        assert_eq!(
            w.store(STORED),
            data::Request::Cut { ino, size: 0, fence: Generation(2), stored: false }
        );
    }
}

#[test]
fn an_evicted_mount_that_comes_back_is_told_what_it_has_lost_and_carries_on() {
    let (mut w, ino) = evicted();
    // A may miss the first answer, and must still learn that its changes are forgotten.
    assert!(!w.attach(A).resumed && !w.attach(A).resumed);
    assert!(w.engine.has_left(MOUNT_A));
    w.reconnect(A, &[Kept { locks: true, ..kept_for_writing(ino) }]);
    assert_eq!(w.notices(A), [Notice::Revoked { ino }, Notice::LocksLost { ino }]);
    w.store(STORED);
    assert_eq!(w.ok(B, lock(ino)).outcome, Outcome::Done);
    w.done(A, acquire(ino, Grant::Write));
    assert!(w.attach(A).resumed);
}

#[test]
fn a_mount_that_renews_and_ignores_a_recall_is_evicted_unless_the_io_server_is_away() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create_for_writing("f"));
    w.ok(B, Request::Open { ino });
    let waiting = w.park(B, acquire(ino, Grant::Read));
    let renew = |w: &mut World| {
        w.send(A, Request::Renew);
        w.pass(LEASE / 2);
    };
    for _ in 0..4 * RECALL_LEASES {
        w.input(Input::IoServerAway);
        renew(&mut w);
    }
    (0..2 * RECALL_LEASES - 2).for_each(|_| renew(&mut w));
    assert!(!w.peers[A].closed && w.waits(B, waiting));
    (0..6).for_each(|_| renew(&mut w));
    assert_eq!((w.peers[A].closed, w.count("evictions")), (true, 1));
    w.store(STORED);
    w.reply(B, waiting);
}

#[test]
fn a_mount_that_renews_and_never_returns_a_delegation_is_evicted() {
    let (mut w, _) = World::delegated();
    let waiting = w.park(B, list(ROOT));
    for _ in 0..2 * RECALL_LEASES + 6 {
        w.send(A, Request::Renew);
        w.pass(LEASE / 2);
    }
    assert!(w.peers[A].closed);
    w.reply(B, waiting);
}

#[test]
fn a_host_has_only_so_many_mounts_and_its_dead_ones_make_room() {
    let mut w = World::with(Config { max_host_mounts: 2, ..synchronous() });
    let host = Host { name: "a".into(), ..Host::default() };
    w.mount(host.clone());
    let third = w.peers.len();
    w.peers.push(Peer::default());
    w.peers[third].host = host;
    w.disconnect(A);
    w.connect(third, third);
    w.fails(third, Request::Attach { path: b"", root: None }, Error::TooMany);
    w.mount(Host { name: "b".into(), ..Host::default() });
    w.pass(LEASE);
    w.reconnect(third, &[]);
    assert_eq!(w.count("sessions"), 5);
}
