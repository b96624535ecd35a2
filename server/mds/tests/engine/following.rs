//! Clients that follow an inode which they have open.

use crate::{requests::*, world::*};
use kinfs_proto::meta::{Grant, Notice, Request};
use kinfs_proto::{Attrs, Ino, Kind};
use std::time::Duration;

fn follow(attrs: Attrs) -> Request<'static> {
    Request::Follow { ino: attrs.ino, access: attrs.access_digest(), size: Some(attrs.size) }
}

fn changes(w: &mut World, peer: usize) -> Vec<Attrs> {
    w.pass(Duration::from_millis(10));
    let attrs =
        |notice| if let Notice::Changed { attrs, .. } = notice { Some(attrs) } else { None };
    w.notices(peer).into_iter().filter_map(attrs).collect()
}

fn grow(w: &mut World, ino: Ino, size: u64) {
    w.done(A, acquire(ino, Grant::Write));
    w.done(A, release(ino, Some(size), false));
}

#[test]
fn a_follower_is_told_once_of_a_new_size_and_nobody_else_is() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let before = w.stat(B, ino).attrs;
    w.done(A, acquire(ino, Grant::Write));
    w.send_one_way(B, follow(before));
    assert_eq!(changes(&mut w, B), []);
    w.ok(A, Request::Publish { ino, written: written(5) });
    let told = changes(&mut w, B);
    assert_eq!((told.len(), told[0].size, changes(&mut w, C)), (1, 5, vec![]));
    w.ok(A, release(ino, Some(9), false));
    assert_eq!(changes(&mut w, B), []);

    w.send_one_way(B, follow(told[0]));
    assert_eq!(changes(&mut w, B)[0].size, 9, "a change before the request was missed");
}

#[test]
fn a_follower_is_told_of_a_new_mode_and_not_of_new_times() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    grow(&mut w, ino, 5);
    let before = w.stat(A, ino).attrs;
    w.send_one_way(B, follow(before));
    w.done(A, touch(ino));
    assert_eq!(changes(&mut w, B), []);
    let id = w.park(A, chmod(ino, 0o600));
    for peer in [B, C] {
        w.ack(peer);
    }
    w.reply(A, id);
    assert_eq!(changes(&mut w, B)[0].mode, 0o600);
}

#[test]
fn following_an_inode_that_is_not_held_reveals_nothing() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create(ROOT, "f", Kind::File));
    let attrs = w.stat(A, ino).attrs;
    w.send_one_way(C, follow(Attrs { size: 1, ..attrs }));
    grow(&mut w, ino, 5);
    assert_eq!(changes(&mut w, C), []);
}
