use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::Config;
use kinfs_proto::limits::{MAX_BATCH, MAX_INLINE};
use kinfs_proto::meta::{Deferred, NewInode, Notice, Outcome, RenameMode, Request, Rights};
use kinfs_proto::{Attrs, Error, Flags, Ino, Kind, List, Policy, PrincipalId, Time};

fn mv<'a>(
    from: (Ino, &'a str),
    to: (Ino, &'a str),
    moved: Ino,
    replaced: Option<Ino>,
) -> Request<'a> {
    let (from, to) = (place(from.0, from.1), place(to.0, to.1));
    rename((from, moved), (to, replaced), RenameMode::Replace)
}

#[test]
fn a_batch_costs_one_commit_and_one_notice_and_gives_the_attributes_that_its_client_computed() {
    let (mut w, first) = World::delegated();
    let (dir, ino) = (w.number(A), w.number(A));
    let (mut root, mut replaced) = (w.stat(A, ROOT).attrs, w.stat(A, first).attrs);
    let before = ["journal_commits", "messages_out"].map(|name| w.count(name));
    let changes = [
        logged_create(create(ROOT, "d", Kind::Directory), dir),
        logged_create(create_for_writing("f"), ino),
        fill(ino, 0, b"hello"),
        logged(release(ino, Some(5), false)),
        logged(link(dir, "l", ino)),
        logged(chmod(ino, 0o600)),
        logged(mv((ROOT, "f"), (ROOT, "first"), ino, Some(first))),
    ];
    w.apply(A, 1, &changes);
    // The other message is the next range of numbers.
    assert_eq!(
        ["journal_commits", "messages_out"].map(|name| w.count(name)),
        [before[0] + 1, before[1] + 2]
    );

    let mut file = Attrs::new(ino, &new_inode(Kind::File, 0o644), Policy::Adaptive, NOW);
    let Request::SetAttrs { changes, .. } = chmod(ino, 0o600) else { panic!() };
    file.publish(written(5));
    file.linked(NOW);
    file.set(changes, NOW);
    file.changed(NOW);
    replaced.unlinked(NOW);
    root.count_entry(Kind::Directory, 1, NOW);
    [1, -1, -1, 1].into_iter().for_each(|step| root.count_entry(Kind::File, step, NOW));
    assert_eq!([ROOT, ino, first].map(|ino| w.stat(A, ino).attrs), [root, file, replaced]);
    assert_eq!((w.read(A, ino), w.count("deferred")), (Some(&b"hello"[..]), 7));
}

#[test]
fn what_a_log_made_and_named_is_invalidated_like_anything_else_and_can_be_given_back() {
    let (mut w, first) = World::delegated();
    let (seen, holds, ino) = (w.peers[A].seen, w.count("holds"), w.number(A));
    let made = [logged_create(create_for_writing("f"), ino), logged(release(ino, Some(0), false))];
    w.apply(A, 1, &made);
    w.apply(A, 3, &[logged(mv((ROOT, "first"), (ROOT, "g"), first, None))]);
    assert_eq!(w.count("holds"), holds + 3);
    w.send_one_way(A, Request::ReturnDelegation);
    w.ok(B, Request::Open { ino });
    w.park(B, touch(ino));
    assert_eq!(w.ack(A), [Notice::Invalidate { ino, rights: Rights::STATUS, name: None }]);
    w.park(B, create(ROOT, "first", Kind::File));
    assert!(matches!(w.ack(A)[..], [Notice::Invalidate { ino: ROOT, name: Some(_), .. }]));
    w.give_back(A, seen, &[ino]);
    w.fails(A, stat(ino), Error::Stale);
}

#[test]
fn a_log_is_applied_once_wherever_the_connection_or_the_server_ends() {
    for (sent, restart) in [0, 2, 4].into_iter().flat_map(|sent| [(sent, false), (sent, true)]) {
        let (mut w, first) = World::delegated();
        let ino = w.number(A);
        let log = [
            logged_create(create_for_writing("f"), ino),
            fill(ino, 0, b"hello"),
            logged(unlink(ROOT, "first", first)),
            logged(release(ino, Some(5), false)),
        ];
        w.batch(A, 1, &log[..sent]);
        if restart {
            w.restart();
            w.reconnect(B, &[]);
        } else {
            w.disconnect(A);
        }
        let question = w.park(B, lookup(ROOT, "f"));
        let session = w.attach(A);
        assert_eq!((session.applied, session.delegation_revoked), (sent as u64, false));
        w.apply(A, 1, &log);
        assert!(w.waits(B, question) && w.peers[A].reserved.notices == 0);
        w.send_one_way(A, Request::Ready);
        let Told { attrs, exact, .. } = told(w.reply(B, question), ino);
        assert_eq!((attrs.size, exact, w.read(B, ino)), (5, true, Some(&b"hello"[..])));
        w.reconnect(C, &[]);
        w.pass(LEASE);
        w.ok(A, Request::Renew);
        w.pass(LEASE);
        assert_eq!((w.count("inodes"), w.count("forfeits")), (2, 0));
    }
}

#[test]
fn a_replayed_create_keeps_its_write_grant_only_if_its_client_does() {
    let (mut w, _) = World::delegated();
    let (open, closed) = (w.number(A), w.number(A));
    w.restart();
    w.attach(A);
    let log = [("open", open), ("closed", closed)];
    w.apply(A, 5, &log.map(|(name, ino)| logged_create(create_for_writing(name), ino)));
    w.send_one_way(A, Request::Keep { inodes: List::new(&[kept_for_writing(open)]) });
    w.send_one_way(A, Request::Ready);
    w.reconnect(B, &[]);
    assert_eq!(
        [open, closed].map(|ino| told(w.ok(B, Request::Open { ino }), ino).exact),
        [false, true]
    );
    w.fails(A, stat(closed), Error::Stale);
}

#[test]
fn after_a_restart_reads_wait_only_for_a_client_that_may_have_a_delegation() {
    let (mut w, _) = World::delegated();
    w.send_one_way(A, Request::ReturnDelegation);
    w.restart();
    w.reconnect(B, &[]);
    w.ok(B, list(ROOT));

    let (mut w, _) = World::delegated();
    w.restart();
    w.reconnect(B, &[]);
    let question = w.park(B, list(ROOT));
    w.pass(LEASE / 2);
    assert!(w.waits(B, question));
    w.pass(LEASE / 2);
    w.reply(B, question);
    assert!(w.attach(A).delegation_revoked);
}

#[test]
fn two_delegates_come_back_from_a_restart_without_waiting_for_each_other() {
    let mut w = World::new();
    let dirs = ["a", "b"].map(|name| w.ino(A, create(ROOT, name, Kind::Directory)));
    w.send_one_way(A, Request::ReturnDelegation);
    w.give_back(A, w.peers[A].seen, &dirs[1..]);
    for (peer, ino) in [A, B].into_iter().zip(dirs) {
        w.ok(peer, Request::Open { ino });
        assert!(delegated(w.ok(peer, create(ino, "f", Kind::File))).contains(&ino));
    }
    w.restart();
    w.reconnect(A, &[]);
    let question = w.park(A, list(ROOT));
    w.attach(B);
    w.apply(B, 1, &[logged(touch(dirs[1]))]);
    w.send_one_way(B, Request::Ready);
    w.reply(A, question);
}

#[test]
fn more_numbers_come_once_the_last_range_has_been_begun() {
    let (mut w, _) = World::delegated();
    w.ok(A, create(ROOT, "again", Kind::File));
    assert_eq!(w.peers[A].reserved.numbers.len(), 4096);
    for (number, (index, ranges)) in (1..).zip([(0, 2), (4095, 2), (4100, 3)]) {
        let ino = w.peers[A].reserved.numbers[index];
        w.apply(A, number, &[logged_create(create(ROOT, &index.to_string(), Kind::Fifo), ino)]);
        assert_eq!(w.peers[A].reserved.numbers.len(), ranges * 4096);
    }
    let last = *w.peers[A].reserved.numbers.back().unwrap();
    assert!(w.ino(A, create(ROOT, "after", Kind::File)) > last);
}

#[test]
fn a_log_may_overfill_the_table_and_then_loses_its_grant_and_gets_no_numbers() {
    let mut w = World::with(Config { max_holds: 8, ..Config::default() });
    let ino = w.ino(A, create(ROOT, "first", Kind::File));
    let names: Vec<_> = (0..20).map(|name| name.to_string()).collect();
    let mut log = vec![logged_create(create(ROOT, "last", Kind::Fifo), w.number(A))];
    log.extend(names.iter().map(|name| logged(link(ROOT, name, ino))));
    w.batch(A, 1, &log);
    assert_eq!(
        w.notices(A)[..2],
        [Notice::Applied { upto: 21 }, Notice::RecallDelegation { term: 0 }]
    );
    assert_eq!(w.peers[A].reserved.notices, 1);
}

#[test]
fn an_impossible_change_revokes_the_delegation_and_what_came_before_it_stands() {
    let setup = || {
        let mut w = World::new();
        let undelegated = w.ino(A, create(ROOT, "unowned", Kind::File));
        w.send_one_way(A, Request::ReturnDelegation);
        let dirs = ["d", "e"].map(|name| w.ino(A, create(ROOT, name, Kind::Directory)));
        let [file, flagged] = ["f", "g"].map(|name| w.ino(A, create_for_writing(name)));
        w.ok(A, set(flagged, |changes| changes.flags = Some(Flags::APPEND)));
        let numbers = [(); 3].map(|()| w.number(A));
        (w, [undelegated, dirs[0], dirs[1], file, flagged], numbers)
    };
    let (_, [undelegated, dir, other, file, flagged], [skipped, used, next]) = setup();
    let make = |inode| logged_create(create_as(ROOT, "x", inode), next);
    let Request::SetAttrs { changes, .. } = set(file, |changes| changes.flags = Some(Flags::NONE))
    else {
        panic!()
    };
    let impossible = [
        logged_create(create(ROOT, "x", Kind::File), skipped),
        logged_create(create(ROOT, "x", Kind::File), used),
        logged_create(create(ROOT, "x", Kind::File), file),
        logged_create(create(ROOT, "x", Kind::File), Ino(u64::MAX)),
        logged_create(create(ROOT, "f", Kind::File), next),
        logged_create(create(file, "x", Kind::File), next),
        make(new_inode(Kind::File, 0o10000)),
        make(new_inode(Kind::Symlink, 0o777)),
        make(NewInode { uid: PrincipalId::named(5), ..new_inode(Kind::File, 0) }),
        logged(unlink(ROOT, "unowned", undelegated)),
        logged(unlink(ROOT, "unowned", file)),
        logged(unlink(ROOT, "d", dir)),
        logged(rmdir(ROOT, "d", dir)),
        logged(link(ROOT, "x", dir)),
        logged(mv((ROOT, "f"), (ROOT, "unowned"), file, None)),
        logged(mv((ROOT, "e"), (dir, "e"), other, None)),
        logged(touch(flagged)),
        logged(touch(Ino(999_999))),
        logged(release(dir, Some(1), false)),
        logged(release(file, Some(u64::MAX), false)),
        Deferred::SetAttrs { now: Time::default(), ino: file, changes },
        fill(file, MAX_INLINE as u32, b"x"),
        fill(file, u32::MAX, b"x"),
    ];
    for change in impossible {
        let (mut w, ..) = setup();
        w.batch(
            A,
            1,
            &[logged_create(create(dir, "ok", Kind::File), used), change, logged(chmod(dir, 0))],
        );
        assert!(w.peers[A].closed && w.notices(A).is_empty(), "{change:?}");
        let session = w.attach(A);
        assert_eq!(
            (session.applied, session.delegation_revoked, w.count("inodes")),
            (1, true, 7),
            "{change:?}"
        );
        let reply = w.ok(B, walk_from(ROOT, "d", "ok"));
        assert_eq!(
            (reply.outcome, told(reply, dir).attrs.mode),
            (Outcome::Inode { ino: dir }, 0o755)
        );
    }
}

#[test]
fn a_batch_from_a_client_with_no_delegation_changes_nothing_even_after_a_restart() {
    let (mut w, _) = World::delegated();
    w.restart();
    w.attach(B);
    w.batch(B, 1, &[logged(chmod(ROOT, 0))]);
    w.reconnect(A, &[]);
    assert_eq!((w.peers[B].closed, w.stat(A, ROOT).attrs.mode), (true, 0o755));
}

#[test]
fn a_batch_that_is_too_long_too_early_or_out_of_numbers_closes_the_connection() {
    let breaches: [fn(&mut World, Deferred<'_>); 3] = [
        |w, change| w.batch(A, 1, &vec![change; MAX_BATCH + 1]),
        |w, change| w.batch(A, u64::MAX, &[change; 2]),
        |w, change| {
            w.connect(A, A);
            w.batch(A, 1, &[change]);
        },
    ];
    for breach in breaches {
        let (mut w, first) = World::delegated();
        breach(&mut w, logged(touch(first)));
        assert!(w.peers[A].closed);
    }
}
