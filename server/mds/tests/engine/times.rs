//! The server's time of day.

use crate::{requests::*, world::*};
use kinfs_proto::meta::{Caller, Changes, Grant, Request};
use kinfs_proto::{Kind, Time};

#[test]
fn every_reply_has_the_time_of_day() {
    let mut w = World::synchronous();
    w.engine.set_time_of_day(NOW);
    assert_eq!(w.ok(A, Request::Renew).clock, NOW);
}

#[test]
fn a_change_time_from_a_fast_clock_ends_with_the_next_write() {
    let mut w = World::synchronous();
    let (ino, ahead) = (w.common_file("f"), Time { secs: NOW.secs + 3600, ..NOW });
    w.engine.set_time_of_day(NOW);
    let caller = Caller { now: ahead, ..CALLER };
    w.done(A, Request::SetAttrs { caller, ino, changes: Changes::default() });
    w.done(A, acquire(ino, Grant::Write));
    assert_eq!(told(w.done(A, release(ino, Some(1), false)), ino).attrs.ctime, written(1).ctime);
}

#[test]
fn a_change_that_has_been_overtaken_still_moves_its_directorys_times_forward() {
    let mut w = World::synchronous();
    w.done(A, create(ROOT, "first", Kind::File));
    let caller = Caller { now: Time { secs: NOW.secs - 5, ..NOW }, ..CALLER };
    let (place, inode) = (place(ROOT, "second"), new_inode(Kind::File, 0o644));
    let dir = told(w.done(B, Request::Create { caller, place, inode, write: false }), ROOT).attrs;
    assert!(dir.mtime > NOW && dir.ctime > NOW);
}
