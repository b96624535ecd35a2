use crate::{requests::*, world::*};
use kinfs_proto::meta::{CacheMode, Grant, Notice, Request, Rights};
use kinfs_proto::{data, Error, Generation, Ino};
use std::time::Duration;

/// A file of which A has the write grant, at generation two.
fn being_written(w: &mut World) -> Ino {
    let ino = w.common_file("f");
    let granted = told(w.done(A, acquire(ino, Grant::Write)), ino);
    assert_eq!(granted.attrs.generation, Generation(2));
    assert!(granted.rights.contains(Rights::STATUS));
    ino
}

#[test]
fn others_get_no_status_and_nothing_exact_while_there_is_a_writer() {
    let mut w = World::synchronous();
    let ino = being_written(&mut w);
    let seen = told(w.ok(B, lookup(ROOT, "f")), ino);
    assert_eq!((seen.rights, seen.exact), (Rights::ACCESS, false));
    w.ok(A, Request::Publish { ino, written: written(5) });
    assert_eq!(w.notices(B), []);
}

#[test]
fn a_question_is_answered_before_the_next_writer_even_if_that_asked_first() {
    let mut w = World::synchronous();
    let ino = being_written(&mut w);
    let (writer, question) = (w.park(B, acquire(ino, Grant::Write)), w.park(C, stat(ino)));
    assert!(w.ack(A).iter().filter(|notice| matches!(notice, Notice::Recall { .. })).count() == 1);
    w.ok(A, release(ino, Some(9), false));
    let answer = told(w.reply(C, question), ino);
    assert_eq!((answer.attrs.size, answer.exact, answer.rights), (9, true, Rights::ACCESS));
    assert_eq!(told(w.reply(B, writer), ino).attrs.generation, Generation(3));
}

#[test]
fn a_reader_does_not_pass_a_waiting_writer() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    w.ok(A, acquire(ino, Grant::Read));
    let writer = w.park(B, acquire(ino, Grant::Write));
    let reader = w.park(C, acquire(ino, Grant::Read));
    w.ack(A);
    w.ack(C);
    w.ok(A, release(ino, None, false));
    w.reply(B, writer);
    assert_eq!(w.notices(B), [Notice::Recall { ino }]);
    w.ok(B, release(ino, Some(1), false));
    assert_eq!(told(w.reply(C, reader), ino).attrs.size, 1);
}

#[test]
fn a_recall_outlasts_renewals_and_a_silent_writer_is_fenced_before_anybody_goes_on() {
    let mut w = World::synchronous();
    let ino = being_written(&mut w);
    w.ok(A, Request::Publish { ino, written: written(5) });
    let question = w.park(B, stat(ino));
    for _ in 0..5 {
        w.pass(LEASE / 2);
        w.ok(A, Request::Renew);
    }
    assert_eq!(w.notices(A), [Notice::Recall { ino }]);
    w.pass(LEASE);
    assert_eq!(w.notices(A)[0], Notice::Revoked { ino });
    let cut = data::Request::Cut { ino, size: 5, fence: Generation(3), stored: true };
    assert_eq!(w.store(data::Reply::Failed { error: Error::Io }), cut);
    w.pass(Duration::from_secs(1));
    assert!(w.waits(B, question));
    assert_eq!(w.store(STORED), cut);
    assert_eq!(told(w.reply(B, question), ino).attrs.generation, Generation(3));
    w.fails(A, release(ino, Some(99), false), Error::Revoked);
}

#[test]
fn only_truncate_lowers_the_size_and_it_is_answered_once_the_bytes_are_gone() {
    let mut w = World::synchronous();
    let ino = being_written(&mut w);
    w.ok(A, Request::Publish { ino, written: written(50) });
    assert_eq!(told(w.ok(A, Request::Publish { ino, written: written(9) }), ino).attrs.size, 50);
    let truncate = w.park(A, Request::Truncate { ino, written: written(9) });
    assert_eq!(
        w.store(STORED),
        data::Request::Cut { ino, size: 9, fence: Generation(0), stored: true }
    );
    let after = told(w.reply(A, truncate), ino).attrs;
    assert_eq!((after.size, after.allocated, w.count("replays")), (9, 4096, 0));
}

#[test]
fn a_file_has_one_cut_under_way_at_a_time() {
    let mut w = World::synchronous();
    let ino = being_written(&mut w);
    w.park(A, Request::Truncate { ino, written: written(9) });
    let question = w.park(B, stat(ino));
    w.pass(LEASE);
    assert_eq!(
        w.store(STORED),
        data::Request::Cut { ino, size: 9, fence: Generation(0), stored: true }
    );
    assert!(w.waits(B, question));
    assert_eq!(
        w.store(STORED),
        data::Request::Cut { ino, size: 9, fence: Generation(3), stored: true }
    );
    w.reply(B, question);
}

#[test]
fn chmod_invalidates_the_writer_and_only_setting_mtime_recalls_it() {
    let mut w = World::synchronous();
    let ino = being_written(&mut w);
    let change = w.park(B, chmod(ino, 0o600));
    assert!(matches!(w.ack(A)[..], [Notice::Invalidate { .. }]));
    w.ack(C);
    w.reply(B, change);
    let change = w.park(B, touch(ino));
    assert_eq!(w.notices(A), [Notice::Recall { ino }]);
    w.ok(A, touch(ino));
    w.ok(A, release(ino, Some(1), false));
    w.reply(B, change);
}

/// A file that A writes and B has just read.
fn shared(w: &mut World) -> Ino {
    let ino = being_written(w);
    let reader = w.park(B, acquire(ino, Grant::Read));
    w.ok(A, release(ino, Some(1), true));
    let granted = told(w.reply(B, reader), ino);
    assert_eq!((granted.cache_mode, granted.rights), (CacheMode::Shared, Rights::ACCESS));
    w.ok(B, release(ino, None, false));
    ino
}

#[test]
fn passing_the_grant_of_a_shared_file_costs_no_notice() {
    let mut w = World::synchronous();
    let ino = shared(&mut w);
    let invalidations = w.count("invalidations");
    for peer in [A, B, C, A, B, C] {
        w.pass(Duration::from_secs(1));
        assert_eq!(told(w.ok(peer, acquire(ino, Grant::Write)), ino).cache_mode, CacheMode::Shared);
        w.ok(peer, release(ino, Some(1), true));
    }
    assert_eq!(w.count("invalidations"), invalidations);
}

#[test]
fn a_file_stops_being_shared_when_it_is_closed_or_calm() {
    let ends: [fn(&mut World, Ino); 3] = [
        |w, ino| _ = w.ok(A, release(ino, None, false)),
        |w, ino| {
            for peer in [C, B] {
                w.pass(Duration::from_secs(1));
                w.ok(peer, acquire(ino, Grant::Read));
            }
        },
        |w, ino| {
            for _ in 0..3 {
                w.ok(A, acquire(ino, Grant::Write));
                w.ok(A, release(ino, Some(1), true));
                w.pass(Duration::from_secs(1));
            }
        },
    ];
    for end in ends {
        let mut w = World::synchronous();
        let ino = shared(&mut w);
        end(&mut w, ino);
        assert_eq!(w.stat(B, ino).cache_mode, CacheMode::Notify);
    }
}

#[test]
fn a_read_grant_that_was_given_back_ends_even_if_the_hold_does_not() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    w.ok(B, acquire(ino, Grant::Read));
    let seen = w.peers[B].seen;
    w.stat(B, ino);
    w.give_back(B, seen, &[ino]);
    w.done(A, acquire(ino, Grant::Write));
    assert_eq!(w.count("recalls"), 0);
}
