use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::{Config, Host};
use kinfs_proto::meta::{Fact, Grant, Notice, Outcome, RenameMode, Request, Rights};
use kinfs_proto::{to_vec, Flags, Ino, Kind, List, Policy};

/// Has A create files in the root until that is delegated, and returns how many it took.
fn creates_until_delegated(w: &mut World) -> usize {
    let owns = |_: &usize| {
        let name = w.count("inodes").to_string();
        let reply = w.done(A, create(ROOT, &name, Kind::File));
        w.ack(B);
        delegated(reply).contains(&ROOT)
    };
    (1..100).find(owns).unwrap()
}

/// Has B look into the root, which is delegated to A.
fn look(w: &mut World, request: Request<'_>) {
    let id = w.park(B, request);
    w.send_one_way(A, Request::ReturnDelegation);
    w.reply(B, id);
}

#[test]
fn whatever_would_see_or_change_a_delegated_inode_waits_for_one_recall() {
    let mut w = World::new();
    let dir = w.ino(A, create(ROOT, "d", Kind::Directory));
    let ino = w.ino(A, create(ROOT, "f", Kind::File));
    w.send_one_way(A, Request::ReturnDelegation);
    w.reconnect(B, &[kept(dir), kept(ino)]);
    assert_eq!(delegated(w.ok(A, create(ROOT, "g", Kind::File))).len(), 2);
    assert_eq!(delegated(w.ok(A, create(dir, "g", Kind::File))).len(), 2);
    w.reconnect(B, &[kept(dir)]);
    assert_eq!(delegated(w.ok(A, touch(ino))), [ino]);
    w.reconnect(B, &[kept(dir), kept(ino)]);
    let unmade = w.number(A);
    let waiting = [
        lookup(ROOT, "f"),
        walk_from(ROOT, "d", "g"),
        list(dir),
        prefetch(dir, None, 9),
        stat(ino),
        Request::GetXattrs { ino },
        Request::Locate { dir },
        Request::Open { ino },
        Request::Open { ino: unmade },
        acquire(ino, Grant::Read),
        create(dir, "h", Kind::File),
        link(dir, "l", ino),
        chmod(ino, 0o600),
        rename((place(ROOT, "f"), ino), (place(ROOT, "r"), None), RenameMode::Replace),
        unlink(ROOT, "r", ino),
    ]
    .map(|request| w.park(B, request));
    w.ok(B, Request::Renew);
    assert_eq!(w.read(B, ino), Some(&[][..]));
    assert_eq!(told(w.ok(B, release(ino, None, false)), ino).rights, Rights::NONE);
    assert_eq!(
        (w.notices(A), w.count("reclaims")),
        (vec![Notice::RecallDelegation { term: 1 }], 1)
    );

    assert_eq!(delegated(w.ok(A, create(ROOT, "late", Kind::File))), []);
    w.apply(A, 1, &[logged_create(create(dir, "new", Kind::File), unmade)]);
    assert_eq!(w.count("parked"), 15);
    w.send_one_way(A, Request::ReturnDelegation);
    assert!(waiting[..10].iter().all(|&id| !w.waits(B, id)));
    assert_eq!(w.reply(B, waiting[8]).outcome, Outcome::Inode { ino: unmade });
}

#[test]
fn a_new_mount_waits_for_the_directories_on_its_path() {
    let (mut w, _) = World::delegated();
    let ino = w.number(A);
    w.connect(B, 7);
    let attach = w.park(B, Request::Attach { path: b"d", root: None });
    w.connect(C, 8);
    w.park(C, Request::Attach { path: b"d", root: None });
    w.send(C, Request::Attach { path: b"", root: None });
    assert_eq!((w.peers[C].closed, w.count("parked")), (true, 1));
    w.batch(A, 1, &[logged_create(create(ROOT, "d", Kind::Directory), ino)]);
    w.send_one_way(A, Request::ReturnDelegation);
    let outcome = w.reply(B, attach).outcome;
    assert!(matches!(outcome, Outcome::Attached { session } if session.root == ino));
}

#[test]
fn a_repeated_change_waits_like_a_new_one() {
    let mut w = World::new();
    let request = create(ROOT, "f", Kind::File);
    let id = w.send(B, request);
    w.reconnect(B, &[]);
    assert!(delegated(w.ok(A, create(ROOT, "g", Kind::File))).contains(&ROOT));
    w.send_bytes(B, id, to_vec(&request));
    assert!(w.waits(B, id));
    w.send_one_way(A, Request::ReturnDelegation);
    assert_eq!(delegated(w.reply(B, id)), []);
}

#[test]
fn the_term_counts_the_returns_on_a_connection() {
    let (mut w, _) = World::delegated();
    let term = |w: &mut World, name| {
        w.ok(A, create(ROOT, name, Kind::File)).facts.iter().find_map(|fact| match fact {
            Fact::Delegated { term, .. } => Some(term),
            _ => None,
        })
    };
    (0..2).for_each(|_| w.send_one_way(A, Request::ReturnDelegation));
    assert_eq!(term(&mut w, "a"), Some(2));
    w.reconnect(A, &[]);
    assert_eq!(term(&mut w, "b"), Some(0));
}

#[test]
fn a_delegation_ends_with_ready_with_detach_and_with_the_hold() {
    let ends: [fn(&mut World); 3] = [
        |w| w.reconnect(A, &[]),
        |w| _ = w.ok(A, Request::Detach),
        |w| w.give_back(A, w.peers[A].seen, &[ROOT]),
    ];
    for end in ends {
        let (mut w, _) = World::delegated();
        end(&mut w);
        w.ok(B, list(ROOT));
        assert_eq!(w.count("reclaims"), 0);
    }
}

#[test]
fn a_silent_delegate_is_revoked_when_its_lease_ends_and_hears_so() {
    let mut w = World::new();
    let ino = w.ino(A, create_for_writing("f"));
    w.apply(A, 1, &[fill(ino, 0, b"unpublished")]);
    let question = w.park(B, lookup(ROOT, "f"));
    w.pass(LEASE / 2);
    w.ok(A, Request::Renew);
    w.pass(LEASE / 2);
    assert!(w.waits(B, question));
    w.pass(LEASE / 2);
    assert!(told(w.reply(B, question), ino).exact && w.peers[A].closed);
    assert_eq!((w.count("forfeits"), w.count("inline_bytes"), w.jobs.len()), (1, 0, 0));

    w.restart();
    let session = w.attach(A);
    assert_eq!((session.applied, session.delegation_revoked), (1, true));
    w.batch(A, 2, &[logged(chmod(ino, 0))]);
    assert_eq!(w.notices(A), [Notice::Applied { upto: 1 }]);
    w.send_one_way(A, Request::Ready);
    assert!(!w.attach(A).delegation_revoked);
}

#[test]
fn nothing_is_given_where_deferring_would_be_wrong() {
    let grants_off = Config { directory_grants: false, ..Config::default() };
    for config in [grants_off, Config { policy: Policy::Revalidate, ..Config::default() }] {
        assert_eq!(delegated(World::with(config).ok(A, create(ROOT, "f", Kind::File))), []);
    }
    let mut w = World::new();
    w.ok(A, chmod(ROOT, 0o777));
    w.reconnect(A, &[]);
    let squashed = w.mount(Host { root_squash: true, ..Host::default() });
    assert_eq!(delegated(w.ok(squashed, create(ROOT, "f", Kind::File))), []);
    assert!(w.peers[squashed].reserved.numbers.is_empty());

    let mut w = World::new();
    w.ok(A, set(ROOT, |changes| changes.flags = Some(Flags::APPEND)));
    assert_eq!(delegated(w.ok(A, create(ROOT, "f", Kind::File))), []);
}

#[test]
fn a_run_of_four_takes_a_directory_from_those_who_cache_it() {
    let mut w = World::new();
    w.ok(B, lookup(ROOT, "x"));
    w.ok(B, lookup(ROOT, "y"));
    assert_eq!((creates_until_delegated(&mut w), w.count("invalidations")), (5, 2));
}

#[test]
fn a_directory_is_not_given_before_its_withdrawal_is_acknowledged() {
    let mut w = World::new();
    w.ok(B, lookup(ROOT, "x"));
    for name in ["1", "2", "3", "4", "5", "6"] {
        assert_eq!(delegated(w.ok(A, create(ROOT, name, Kind::File))), []);
    }
    w.ack(B);
    assert_eq!(creates_until_delegated(&mut w), 1);
}

#[test]
fn each_recall_doubles_the_run_that_is_needed_and_time_forgives_that() {
    let mut w = World::new();
    assert_eq!(creates_until_delegated(&mut w), 1);
    for run in [8, 16, 32] {
        look(&mut w, lookup(ROOT, "x"));
        assert_eq!(creates_until_delegated(&mut w), run + 1);
    }
    look(&mut w, lookup(ROOT, "x"));
    w.pass(4 * LEASE);
    assert_eq!(creates_until_delegated(&mut w), 5);
}

#[test]
fn a_polling_reader_or_a_second_writer_causes_few_recalls_and_withdrawals() {
    for writes in [false, true] {
        let mut w = World::new();
        for index in 0..600 {
            let name = index.to_string();
            let (peer, request) = match index % 6 {
                0 if writes => (B, create(ROOT, &name, Kind::File)),
                0 => (B, stat(ROOT)),
                _ => (A, create(ROOT, &name, Kind::File)),
            };
            let id = w.send(peer, request);
            for _ in 0..2 {
                for other in [A, B] {
                    if w.ack(other)
                        .iter()
                        .any(|notice| matches!(notice, Notice::RecallDelegation { .. }))
                    {
                        w.send_one_way(other, Request::ReturnDelegation);
                    }
                }
            }
            let given = delegated(w.reply(peer, id));
            assert!(given.is_empty() || index < 12, "given at {index}");
        }
        assert_eq!(w.count("reclaims"), 1);
    }
}

/// A directory of 50 files that A holds without a delegation.
fn full_directory(w: &mut World) -> (Ino, Vec<Ino>) {
    let dir = w.ino(A, create(ROOT, "d", Kind::Directory));
    let files = (0..50).map(|name| w.ino(A, create(dir, &name.to_string(), Kind::File))).collect();
    w.send_one_way(A, Request::ReturnDelegation);
    (dir, files)
}

#[test]
fn the_second_remove_gives_the_other_entries_or_the_fifth_if_another_host_has_read_them() {
    for (read, removes) in [(false, 2), (true, 5)] {
        let mut w = World::new();
        let (dir, files) = full_directory(&mut w);
        if read {
            w.ok(B, lookup(ROOT, "d"));
            w.ok(B, prefetch(dir, None, 100));
        }
        let mut given = Vec::new();
        for (name, &ino) in files.iter().enumerate().take(removes) {
            assert!(given.len() <= 1);
            given = delegated(w.done(A, unlink(dir, &name.to_string(), ino)));
            w.ack(B);
        }
        given.sort();
        assert_eq!(given, [&[dir], &files[removes..]].concat());

        let names: Vec<_> = (0..50).map(|name| name.to_string()).collect();
        let rest = (removes..50).map(|index| logged(unlink(dir, &names[index], files[index])));
        w.apply(A, 1, &rest.collect::<Vec<_>>());
        let gone = w.notices(B);
        assert_eq!(gone.len(), if read { 45 } else { 0 });
        assert!(gone.iter().all(|notice| matches!(notice, Notice::Gone { .. })));
    }
}

#[test]
fn a_file_that_another_host_writes_is_neither_given_nor_taken_from_it() {
    let mut w = World::new();
    let (dir, files) = full_directory(&mut w);
    let ino = files[49];
    w.ok(B, Request::Open { ino });
    w.done(B, acquire(ino, Grant::Write));
    for (name, &victim) in files.iter().enumerate().take(10) {
        assert!(!delegated(w.ok(A, unlink(dir, &name.to_string(), victim))).contains(&ino));
    }
    assert_eq!(w.notices(B), []);
    w.ok(B, Request::ReadInline { ino, ahead: List::default() });
}
