//! Records that are damaged, a store that is short of space, and an I/O server that fails.

use crate::{checking::*, deferring::*, requests::*, world::*};
use kinfs_proto::meta::{Grant, Notice, Outcome, Request};
use kinfs_proto::{data, Error, Ino, Kind, List};
use kinfs_store::maps::Record;
use std::time::Duration;

const FAILED: data::Reply = data::Reply::Failed { error: Error::Io };

/// The inline files `/d/bad` and `/d/good`, which all have kept over a restart that found the
/// record of `bad` in `table` damaged.
fn damaged(table: u8) -> (World, [Ino; 3]) {
    let mut w = World::new();
    let dir = w.ino(A, create(ROOT, "d", Kind::Directory));
    let [bad, good] = [(1, "bad"), (2, "good")].map(|(number, name)| {
        let ino = w.ino(A, create_for_writing(name));
        w.send_one_way(A, Request::ReturnDelegation);
        w.apply(A, number, &[fill(ino, 0, name.as_bytes())]);
        w.ok(A, release(ino, Some(name.len() as u64), false));
        w.ok(A, moving(name, ino, dir));
        ino
    });
    w.store.reopen().fill([Record::damaged(&key(table, &[bad.0]))]);
    w.restart();
    [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &[dir, bad, good].map(kept)));
    (w, [dir, bad, good])
}

fn moving(name: &str, ino: Ino, dir: Ino) -> Request<'_> {
    rename(
        (place(ROOT, name), ino),
        (place(dir, name), None),
        kinfs_proto::meta::RenameMode::Replace,
    )
}

fn read(ino: Ino, ahead: &[Ino]) -> Request<'_> {
    Request::ReadInline { ino, ahead: List::new(ahead) }
}

#[test]
fn damaged_inline_bytes_fail_that_file_alone_until_they_are_all_replaced() {
    let (mut w, [_, bad, good]) = damaged(CONTENTS);
    w.fails(B, read(bad, &[]), Error::Io);
    assert_eq!(w.damage(), [(Some(bad), Some("/d/bad".into()))]);
    let reply = w.ok(B, read(good, &[bad]));
    assert_eq!((reply.outcome, reply.facts.len()), (Outcome::Bytes { bytes: b"good" }, 0));

    w.done(A, acquire(bad, Grant::Write));
    w.notices(A);
    w.apply(A, 3, &[fill(bad, 1, b"part")]);
    w.ok(A, Request::Truncate { ino: bad, written: written(2) });
    w.fails(A, Request::Spill { ino: bad }, Error::Io);
    w.fails(A, read(bad, &[]), Error::Io);
    w.ok(A, Request::Truncate { ino: bad, written: written(0) });
    w.apply(A, 4, &[fill(bad, 0, b"new")]);
    assert_eq!((w.read(A, bad), w.count("inline_bytes")), (Some(&b"new"[..]), 1024));
}

#[test]
fn a_damaged_inode_fails_its_own_name_alone() {
    let (mut w, [dir, bad, good]) = damaged(INODES);
    assert_eq!(w.notices(A), [Notice::Gone { ino: bad }]);
    w.fails(A, lookup(dir, "bad"), Error::Io);
    assert_eq!(w.damage().pop(), Some((Some(bad), Some("/d/bad".into()))));
    assert!(matches!(w.ok(A, prefetch(dir, None, 99)).outcome, Outcome::Fragments { .. }));
    assert_eq!(w.ino(A, lookup(dir, "good")), good);
    w.done(A, create(dir, "new", Kind::File));
}

#[test]
fn a_store_that_is_short_refuses_what_adds_and_lets_things_be_removed() {
    let mut w = World::new();
    let ino = w.ino(A, create(ROOT, "f", Kind::File));
    w.send_one_way(A, Request::ReturnDelegation);
    w.ok(B, Request::Open { ino });
    w.store.set_short(true);
    for request in
        [create(ROOT, "g", Kind::File), create(ROOT, "g", Kind::Directory), link(ROOT, "g", ino)]
    {
        w.fails(B, request, Error::NoSpace);
    }
    assert_eq!(w.ok(B, create(ROOT, "f", Kind::File)).outcome, Outcome::Exists { ino });
    w.done(B, acquire(ino, Grant::Write));
    w.done(B, unlink(ROOT, "f", ino));
    assert_eq!(w.peers[B].reserved.notices, 0, "it was promised room");
    w.store.set_short(false);
    w.done(B, create(ROOT, "g", Kind::File));
}

fn fail_thrice(w: &mut World) {
    for _ in 0..2 {
        w.store(FAILED);
        w.pass(Duration::from_secs(1));
    }
    w.store(FAILED);
}

#[test]
fn a_spill_that_keeps_failing_is_an_error_and_loses_nothing() {
    let mut w = World::new();
    let ino = w.ino(A, create_for_writing("f"));
    w.send_one_way(A, Request::ReturnDelegation);
    w.apply(A, 1, &[fill(ino, 0, b"kept")]);
    let id = w.park(A, Request::Spill { ino });
    fail_thrice(&mut w);
    assert_eq!(w.peers[A].replies[&id].outcome, Outcome::Failed { error: Error::Io });
    w.pass(Duration::from_secs(2));
    assert_eq!((w.read(A, ino), w.jobs.len()), (Some(&b"kept"[..]), 0));
    let id = w.park(A, Request::Spill { ino });
    w.store(STORED);
    w.reply(A, id);
}

#[test]
fn a_cut_that_keeps_failing_is_an_error_to_all_who_wait_and_lets_nobody_write_before_it() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create_for_writing("f"));
    w.ok(B, Request::Open { ino });
    let id = w.park(A, Request::Truncate { ino, written: written(2) });
    fail_thrice(&mut w);
    assert_eq!(w.peers[A].replies[&id].outcome, Outcome::Failed { error: Error::Io });
    assert!(w.ack(A).contains(&Notice::Revoked { ino }));

    let id = w.park(B, acquire(ino, Grant::Write));
    w.pass(Duration::from_secs(1));
    w.store(data::Reply::Failed { error: Error::NoSpace });
    assert_eq!(w.peers[B].replies[&id].outcome, Outcome::Failed { error: Error::NoSpace });
    w.pass(Duration::from_secs(1));
    while !w.jobs.is_empty() {
        w.store(STORED);
    }
    assert_eq!(told(w.done(B, acquire(ino, Grant::Write)), ino).attrs.size, 2);
}
