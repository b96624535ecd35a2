//! Giving subtrees to other ranks.

use crate::{deferring::*, ranks::*, requests::*, world::*};
use kinfs_mds::{Config, Fault, Host, Input};
use kinfs_proto::meta::{Grant, Kept, Lock, LockClass, LockMode, NewInode, Notice, Outcome};
use kinfs_proto::meta::{RenameMode, Request, Xattr};
use kinfs_proto::{to_vec, Error, Kind, List, Rank, Ranks};
use kinfs_store::maps::BlockingAdapter;

const LOCK: Lock =
    Lock { class: LockClass::Range, mode: LockMode::Exclusive, owner: 1, pid: 0, start: 0, end: 9 };

fn elsewhere(number: usize) -> Outcome<'static> {
    Outcome::Elsewhere { rank: rank(number) }
}

#[test]
fn clients_see_one_tree() {
    let (mut c, [a, top, file]) = Cluster::pinned();
    let pinned = Outcome::Pinned { ino: top, rank: rank(1) };
    assert_eq!(c.outcome(0, A, lookup(a, "top")), pinned);
    assert_eq!(c.outcome(0, A, create(a, "top", Kind::Directory)), pinned);
    // A walk says nothing of what is below the top.
    assert_eq!(c.at(0).ok(B, walk_from(ROOT, "a", "top/file")).facts.len(), 3);
    assert!(c.at(0).ok(B, prefetch(a, None, 10)).facts.is_empty());
    for ino in [top, file] {
        assert_eq!(c.outcome(0, B, Request::Open { ino }), elsewhere(1));
    }
    assert_eq!(c.outcome(1, B, Request::Open { ino: a }), elsewhere(0));
    assert_eq!(c.outcome(1, B, Request::Open { ino: top }), Outcome::Inode { ino: top });
    assert_eq!(c.outcome(1, B, lookup(top, "file")), Outcome::Inode { ino: file });
    assert_eq!(c.outcome(1, B, Request::Locate { dir: top }), elsewhere(0));
    let located = Outcome::Located { place: place(a, "top") };
    assert_eq!(c.outcome(0, B, Request::Locate { dir: top }), located);

    let made = c.at(1).ino(A, create(top, "new", Kind::File));
    assert!(made.origin() == rank(1) && made.serial() > file.serial());
    assert_eq!(c.check(), 5);
}

#[test]
fn a_mount_is_sent_to_the_rank_that_has_its_path() {
    let (mut c, [a, top, _]) = Cluster::pinned();
    let mut attach = |number, path: &'static str| {
        c.at(number).connect(B, B);
        match c.outcome(number, B, Request::Attach { path: path.as_bytes(), root: None }) {
            Outcome::Attached { session } => Ok((session.root, session.ranks, session.transfers)),
            outcome => Err(outcome),
        }
    };
    let ranks = Ranks::default().with(rank(1));
    assert_eq!(attach(0, "a"), Ok((a, ranks, 1)));
    assert_eq!(attach(0, "a/top/deeper"), Err(elsewhere(1)));
    assert_eq!(attach(1, "a/top"), Ok((top, ranks, 1)));
    assert_eq!(attach(1, "a"), Err(elsewhere(0)));
    assert_eq!(attach(1, "other"), Err(elsewhere(0)));
    c.at(2).connect(B, B);
    c.at(2).fails(B, Request::Attach { path: b"", root: None }, Error::NoRank);
}

#[test]
fn no_change_spans_two_ranks() {
    let (mut c, [a, top, file]) = Cluster::pinned();
    let outside = c.at(0).ino(A, create(a, "outside", Kind::File));
    let moving = |from, moved, to| rename((from, moved), (to, None), RenameMode::Replace);
    c.at(0).fails(A, moving(place(a, "outside"), outside, place(top, "x")), Error::CrossRank);
    c.at(1).fails(A, moving(place(top, "file"), file, place(a, "x")), Error::CrossRank);
    c.at(0).fails(A, link(a, "x", file), Error::CrossRank);
    c.at(1).fails(A, link(top, "x", outside), Error::CrossRank);
    c.at(0).fails(A, moving(place(a, "top"), top, place(a, "x")), Error::Boundary);
    c.at(0).fails(A, rmdir(a, "top", top), Error::Boundary);
    let dir = c.at(0).ino(A, create(a, "dir", Kind::Directory));
    let over =
        |replaced| rename((place(a, "dir"), dir), (place(a, "top"), replaced), RenameMode::Replace);
    c.at(0).fails(A, over(Some(top)), Error::Boundary);
    c.at(0).fails(A, over(None), Error::Stale);
    c.at(0).fails(A, rmdir(a, "top", dir), Error::Stale);
    assert_eq!(c.check(), 6);
}

#[test]
fn what_cannot_be_pinned_is_refused() {
    let (mut c, [a, top, file]) = Cluster::pinned();
    let inner = c.at(1).ino(A, create(top, "inner", Kind::Directory));
    let free = c.at(0).ino(A, create(a, "free", Kind::Directory));
    c.at(0).fails(A, pin(a, 2), Error::Boundary);
    c.at(1).fails(A, pin(inner, 2), Error::Boundary);
    c.at(1).fails(A, pin(file, 2), Error::NotDirectory);
    c.at(0).fails(A, pin(ROOT, 2), Error::Invalid);
    c.at(0).fails(A, pin(free, RANKS), Error::NoRank);
    let name = || "lesser".to_owned();
    let lesser = [
        (Host { read_only: true, ..Host::default() }, Error::ReadOnly),
        (Host { root_squash: true, ..Host::default() }, Error::NotPermitted),
        (Host { subtree: b"a".into(), ..Host::default() }, Error::NotPermitted),
    ];
    for (host, error) in lesser {
        let peer = c.at(0).mount(Host { name: name(), ..host });
        c.at(0).ok(peer, Request::Open { ino: free });
        c.at(0).fails(peer, pin(free, 2), error);
    }
    c.at(0).fails(A, Request::Above { rank: rank(1) }, Error::Denied);
}

#[test]
fn a_link_from_outside_keeps_a_subtree_where_it_is() {
    let mut c = Cluster::new();
    let inodes @ [a, top, file] = c.tree();
    c.at(0).ok(A, link(a, "second", file));
    c.at(0).park(A, pin(top, 1));
    assert_eq!(c.transfer(0), Err(Error::CrossRank));
    c.rejoin_all([0, 0], &inodes);
    c.at(0).fails(A, pin(top, 1), Error::CrossRank);
    c.at(0).ok(
        A,
        rename((place(a, "second"), file), (place(top, "second"), None), RenameMode::Replace),
    );
    c.pin(top, (0, 1), &inodes);
    assert_eq!(c.at(1).stat(A, file).attrs.nlink, 2);
    assert_eq!(c.check(), 4);
}

#[test]
fn grants_end_before_a_subtree_leaves() {
    let mut c = Cluster::new();
    let [a, top, file] = c.tree();
    let w = c.at(0);
    let outside = w.ino(A, create(a, "outside", Kind::File));
    w.ok(B, Request::Open { ino: file });
    w.done(B, acquire(file, Grant::Write));
    w.ok(A, acquire(outside, Grant::Write));
    w.park(A, pin(top, 1));
    assert_eq!(w.notices(B), [Notice::Recall { ino: file }]);
    w.ok(C, Request::Open { ino: top });
    let inode = new_inode(Kind::File, 0o644);
    w.park(C, Request::Create { caller: CALLER, place: place(top, "late"), inode, write: true });
    // A file that is moved in meanwhile is recalled too.
    w.done(
        A,
        rename((place(a, "outside"), outside), (place(top, "in"), None), RenameMode::Replace),
    );
    w.ok(B, release(file, Some(7), false));
    assert_eq!(w.notices(A), [Notice::Recall { ino: outside }]);
    assert_eq!(w.engine.pending_export(), None);
    w.ok(A, release(outside, Some(9), false));
    assert!(w.peers.iter().all(|peer| peer.closed));

    c.transfer(0).unwrap();
    c.rejoin_all([0, 1], &[top, file, outside]);
    assert_eq!([file, outside].map(|ino| c.at(1).stat(A, ino).attrs.size), [7, 9]);
    assert_eq!(c.outcome(1, A, lookup(top, "late")), Outcome::Absent);
}

#[test]
fn a_pin_whose_client_has_gone_holds_up_nobody() {
    let mut c = Cluster::new();
    let [_, top, file] = c.tree();
    let w = c.at(0);
    [B, C].into_iter().for_each(|peer| _ = w.ok(peer, Request::Open { ino: file }));
    w.ok(B, acquire(file, Grant::Read));
    w.park(A, pin(top, 1));
    let reading = w.park(C, acquire(file, Grant::Read));
    w.disconnect(A);
    w.reply(C, reading);
    assert_eq!(w.engine.pending_export(), None);
}

#[test]
fn deferred_changes_go_along() {
    let mut c = Cluster::with(Config::default());
    let w = c.at(0);
    let top = w.ino(A, create(ROOT, "top", Kind::Directory));
    let (file, inode) = (w.number(A), new_inode(Kind::File, 0o644));
    w.park(A, pin(top, 1));
    assert_eq!(w.notices(A), [Notice::RecallDelegation { term: 0 }]);
    let made = Request::Create { caller: CALLER, place: place(top, "f"), inode, write: true };
    w.apply(A, 1, &[logged_create(made, file), fill(file, 0, b"bytes")]);
    w.send_one_way(A, Request::ReturnDelegation);
    assert_eq!(w.notices(A), [Notice::Recall { ino: file }]);
    w.ok(A, release(file, Some(5), false));
    c.transfer(0).unwrap();
    c.rejoin_all([0, 1], &[top, file]);
    assert_eq!(c.at(1).read(A, file), Some(&b"bytes"[..]));
    assert!(c.at(0).count("inline_bytes") == 0 && c.at(1).count("inline_bytes") > 0);
    assert_eq!(c.check(), 3);
}

#[test]
fn locks_and_outcomes_go_along() {
    let mut c = Cluster::new();
    let [_, top, file] = c.tree();
    let w = c.at(0);
    [top, file].into_iter().for_each(|ino| _ = w.ok(B, Request::Open { ino }));
    w.ok(B, Request::SetLock { ino: file, lock: LOCK, wait: false });
    let request = create(top, "once", Kind::Directory);
    let id = w.park(B, request);
    w.ack(A);
    let made = w.reply(B, id).outcome;
    w.park(A, pin(top, 1));
    c.transfer(0).unwrap();

    let inodes = [kept(top), Kept { locks: true, ..kept(file) }];
    let moved = [top, file].map(|ino| Notice::Moved { ino, rank: rank(1) });
    assert_eq!(c.rejoin(0, B, &inodes, &[]), moved);
    assert_eq!(c.rejoin(1, B, &[], &inodes), moved);
    for (number, outcome) in [(0, elsewhere(1)), (1, made)] {
        c.at(number).send_bytes(B, id, to_vec(&request));
        assert_eq!(c.at(number).reply(B, id).outcome, outcome);
    }
    c.rejoin(1, A, &[kept(file)], &[]);
    let tested = c.outcome(1, A, Request::TestLock { ino: file, lock: LOCK });
    assert_eq!(tested, Outcome::Conflict { lock: LOCK });
    assert_eq!(c.at(0).count("locks"), 0);
}

#[test]
fn a_repeated_creation_is_answered_by_the_rank_that_has_its_file() {
    let mut c = Cluster::new();
    let [a, top, _] = c.tree();
    let w = c.at(0);
    let request = create(top, "once", Kind::File);
    let id = w.send(A, request);
    let Outcome::Inode { ino } = w.reply(A, id).outcome else { panic!("nothing was made") };
    w.ok(A, rename((place(top, "once"), ino), (place(a, "left"), None), RenameMode::Replace));
    c.pin(top, (0, 1), &[a, top]);
    c.at(0).send_bytes(A, id, to_vec(&request));
    assert_eq!(c.at(0).reply(A, id).outcome, Outcome::Inode { ino });
}

#[test]
fn nothing_changes_while_a_client_may_trust_the_last_rank() {
    let mut c = Cluster::new();
    let [_, top, file] = c.tree();
    c.at(0).ok(B, Request::Open { ino: file });
    c.at(0).park(A, pin(top, 1));
    c.transfer(0).unwrap();
    c.rejoin(1, A, &[kept(file)], &[]);
    c.rejoin(1, C, &[], &[]);
    let w = c.at(1);
    let change = w.park(A, chmod(file, 0));
    w.pass(LEASE / 2);
    assert!(w.waits(A, change));
    w.pass(LEASE / 2);
    w.reply(A, change);
}

#[test]
fn a_large_subtree_goes_round_the_ranks_through_crashes() {
    let mut c = Cluster::new();
    let inodes @ [a, top, _] = c.tree();
    let xattrs = [Xattr { name: b"trusted.x", value: &[7; 300] }];
    let fill = |w: &mut World, prefix: &str| {
        let dir = w.ino(A, create(top, prefix, Kind::Directory));
        for index in 0..1500 {
            let link = NewInode { target: b"there", ..new_inode(Kind::Symlink, 0o777) };
            w.ok(
                A,
                create_as(dir, &index.to_string(), NewInode { xattrs: List::new(&xattrs), ..link }),
            );
        }
        w.ino(A, lookup(dir, "1499"))
    };
    let mut links = Vec::new();
    for (step, way) in [(0, 1), (1, 0), (0, 2), (2, 0)].into_iter().enumerate() {
        links.push(fill(c.at(way.0), &step.to_string()));
        c.pin(top, way, &[&inodes[..], &links].concat());
        for &ino in &links {
            assert_eq!(c.outcome(way.0, A, Request::ReadLink { ino }), elsewhere(way.1));
            let target = Outcome::Bytes { bytes: b"there" };
            assert_eq!(c.outcome(way.1, A, Request::ReadLink { ino }), target);
        }
    }
    assert!(c.crashes > 30, "{}", c.crashes);
    assert_eq!(c.outcome(0, A, lookup(a, "top")), Outcome::Inode { ino: top });
    let next = c.at(0).ino(A, create(a, "next", Kind::File));
    assert!(next.origin() == Rank::ROOT && links.iter().all(|ino| ino.serial() < next.serial()));
    assert_eq!(c.check(), 5 + 4 * 1501);
}

#[test]
fn from_one_rank_to_another_is_by_way_of_the_root() {
    let (mut c, inodes @ [_, top, file]) = Cluster::pinned();
    c.at(1).park(A, pin(top, 2));
    c.transfer(1).unwrap();
    c.rejoin_all([1, 0], &inodes);
    assert_eq!(c.outcome(1, A, pin(top, 2)), elsewhere(0));
    c.pin(top, (0, 2), &inodes);
    let asked = [1, 0, 2].map(|number| c.outcome(number, A, stat(file)));
    assert_eq!(asked, [elsewhere(0), elsewhere(2), Outcome::Inode { ino: file }]);
    c.at(2).input(Input::Served { ranks: Ranks::default() });
    c.at(2).fails(A, pin(top, 1), Error::NoRank);
    assert_eq!(c.check(), 4);
}

#[test]
fn a_bundle_of_a_newer_format_is_refused_by_both_ranks() {
    let mut c = Cluster::new();
    let [_, top, _] = c.tree();
    c.at(0).park(A, pin(top, 1));
    let export = c.at(0).engine.pending_export().unwrap();
    let (blocking, _wake) = BlockingAdapter::new();
    let transfer_store = |number| c.transfer_store(number, &blocking, usize::MAX);
    let bundle = transfer_store(0).pack(export, 1).unwrap().unwrap();

    // What follows the format may read like ours, or not at all.
    let format = to_vec(&4u32);
    let alike = [&format[..], &bundle[format.len()..]].concat();
    for number in [1, 0] {
        for newer in [&alike, &format] {
            let applied = transfer_store(number).apply(newer);
            assert!(matches!(applied, Err(Fault::Newer { found: 4, known: 3 })), "{applied:?}");
            assert_eq!(transfer_store(number).transfers(), 0);
        }
        transfer_store(number).apply(&bundle).unwrap();
        assert_eq!(transfer_store(number).transfers(), 1);
    }
}
