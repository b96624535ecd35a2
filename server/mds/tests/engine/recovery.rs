use crate::{requests::*, world::*};
use kinfs_mds::Config;
use kinfs_proto::limits::SESSION_LINGER;
use kinfs_proto::meta::{Fact, Grant, Kept, Notice, Outcome, Request, Rights};
use kinfs_proto::{data, to_vec, Error, Generation, Kind};

#[test]
fn a_change_is_applied_once_whether_or_not_the_crash_came_before_its_commit() {
    for committed in [false, true] {
        let mut w = World::new();
        let (id, request) = (w.next_id(), create_for_writing("f"));
        if committed {
            w.send_bytes(A, id, to_vec(&request));
            w.restart();
        } else {
            w.crash_during(A, id, request);
        }
        [A, B, C].into_iter().for_each(|peer| w.reconnect(peer, &[]));
        w.send_bytes(A, id, to_vec(&request));
        let reply = w.reply(A, id);
        let Outcome::Inode { ino } = reply.outcome else { panic!("{reply:?}") };
        let granted = reply.facts.iter().any(|fact| matches!(fact, Fact::Granted { .. }));
        assert_eq!((granted, w.count("inodes"), w.jobs.len()), (!committed, 2, 0));
        w.send_one_way(A, Request::ReturnDelegation);
        assert_eq!(told(w.ok(B, Request::Open { ino }), ino).exact, committed);
    }
}

#[test]
fn a_client_that_returns_late_keeps_its_inodes_although_others_have_filled_the_table() {
    let mut w = World::with(Config { max_holds: 8, ..synchronous() });
    let ino = w.common_file("f");
    w.restart();
    w.reconnect(A, &[]);
    w.pass(w.config.lease);
    while w.count("holds") < 16 {
        w.ok(A, create(ROOT, &w.count("holds").to_string(), Kind::File));
    }
    w.reconnect(B, &[kept(ino)]);
    assert!(!w.notices(B).contains(&Notice::Gone { ino }));
    w.ok(B, stat(ino));
}

#[test]
fn a_repeated_create_finds_its_inode_although_another_client_has_removed_it() {
    let mut w = World::new();
    let request = create(ROOT, "f", Kind::File);
    let id = w.send(A, request);
    w.reconnect(A, &[]);
    let ino = w.ino(B, lookup(ROOT, "f"));
    w.ok(B, unlink(ROOT, "f", ino));
    w.send_one_way(B, Request::ReturnDelegation);
    w.give_back(B, w.peers[B].seen, &[ino]);
    w.send_bytes(A, id, to_vec(&request));
    assert_eq!(told(w.reply(A, id), ino).attrs.nlink, 0);
    w.give_back(A, w.peers[A].seen, &[ino]);
    assert_eq!(w.count("inodes"), 1);
}

#[test]
fn grace_answers_reads_and_holds_changes_until_everybody_is_back() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    w.restart();
    w.reconnect(A, &[kept(ino)]);
    assert!(w.stat(A, ino).rights.contains(Rights::STATUS));
    let waiting = [w.park(A, touch(ino)), w.park(A, acquire(ino, Grant::Read))];
    w.reconnect(B, &[]);
    assert!(waiting.iter().all(|&id| w.waits(A, id)));
    w.reconnect(C, &[]);
    waiting.into_iter().for_each(|id| _ = w.reply(A, id));
}

#[test]
fn grace_lasts_for_the_old_lease_and_an_absent_client_causes_it_only_once() {
    let mut w = World::new();
    w.config.lease = LEASE / 10;
    w.restart();
    w.reconnect(A, &[]);
    let change = w.park(A, touch(ROOT));
    w.pass(LEASE / 2);
    assert!(w.waits(A, change));
    w.pass(LEASE / 2);
    w.reply(A, change);
    w.restart();
    w.reconnect(A, &[]);
    w.ok(A, touch(ROOT));
}

#[test]
fn a_writer_keeps_its_grant_over_a_restart_and_is_not_held_up_by_grace() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create_for_writing("f"));
    w.restart();
    w.reconnect(B, &[kept(ino)]);
    let question = w.park(B, stat(ino));
    w.reconnect(A, &[Kept { grant: Some(Grant::Write), ..kept(ino) }]);
    assert_eq!(w.notices(A), [Notice::Recall { ino }]);
    w.ok(A, touch(ino));
    w.ok(A, release(ino, Some(4), false));
    assert_eq!(told(w.reply(B, question), ino).attrs.size, 4);
}

#[test]
fn a_reader_keeps_its_grant_only_if_nobody_has_written_since() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let reading = [Kept { grant: Some(Grant::Read), ..kept(ino) }];
    w.restart();
    w.reconnect(A, &[kept(ino)]);
    w.reconnect(B, &reading);
    w.pass(LEASE);
    w.ok(B, Request::Renew);
    let writer = w.park(A, acquire(ino, Grant::Write));
    assert_eq!(w.notices(B), [Notice::Recall { ino }]);
    w.ok(B, release(ino, None, false));
    w.reply(A, writer);
    w.ok(A, release(ino, Some(1), false));
    w.reconnect(C, &reading);
    assert_eq!(w.notices(C), [Notice::Revoked { ino }]);
}

#[test]
fn a_pending_cut_is_redone_and_its_truncate_answered_after_a_restart() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create_for_writing("f"));
    let request = Request::Truncate { ino, written: written(2) };
    let id = w.park(A, request);
    w.restart();
    w.reconnect(A, &[Kept { grant: Some(Grant::Write), ..kept(ino) }]);
    w.send_bytes(A, id, to_vec(&request));
    assert!(w.waits(A, id));
    assert_eq!(
        w.store(STORED),
        data::Request::Cut { ino, size: 2, fence: Generation(0), stored: true }
    );
    assert_eq!(told(w.reply(A, id), ino).attrs.size, 2);
}

#[test]
fn an_orphan_waits_for_every_earlier_session_and_its_removal_survives_a_crash() {
    let mut w = World::synchronous();
    let ino = w.ino(A, create_for_writing("f"));
    w.ok(A, release(ino, Some(1), false));
    w.ok(A, unlink(ROOT, "f", ino));
    w.restart();
    w.reconnect(A, &[]);
    w.reconnect(B, &[]);
    w.pass(SESSION_LINGER / 2);
    w.ok(A, Request::Renew);
    assert_eq!((w.count("inodes"), w.count("sessions")), (2, 3));
    w.pass(SESSION_LINGER / 2);
    assert_eq!((w.count("inodes"), w.count("sessions"), w.jobs.len()), (1, 2, 1));
    w.restart();
    assert_eq!(w.store(data::Reply::Done), data::Request::Remove { ino });
    w.restart();
    w.reconnect(A, &[kept(ino)]);
    assert_eq!((w.notices(A), w.jobs.len()), (vec![Notice::Gone { ino }], 0));
    w.fails(A, stat(ino), Error::Stale);
}

#[test]
fn reads_never_touch_the_journal() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let commits = w.count("journal_commits");
    for request in [stat(ino), lookup(ROOT, "x"), list(ROOT), acquire(ino, Grant::Read)] {
        w.ok(B, request);
    }
    w.ok(B, release(ino, None, false));
    assert_eq!(w.count("journal_commits"), commits);
}
