//! The server's time of day.

use crate::{requests::*, world::*};
use kinfs_proto::meta::{Caller, Changes, Grant, Request};
use kinfs_proto::Time;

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
