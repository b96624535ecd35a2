//! The directories above a rank's subtrees, and the credentials that are checked against them.

use crate::{ranks::*, requests::*, world::*};
use kinfs_mds::Host;
use kinfs_proto::meta::{Outcome, RenameMode, Request};
use kinfs_proto::{Error, Ino, Kind, List};

/// A mount of the root's rank that comes to rank 1 too.
fn visitor(c: &mut Cluster, host: Host) -> usize {
    let peers = &mut c.at(1).peers;
    peers.push(Peer::of(Host { name: "visitor".into(), ..host }));
    let peer = peers.len() - 1;
    c.rejoin(1, peer, &[], &[]);
    peer
}

fn confined(c: &mut Cluster, subtree: &str) -> usize {
    visitor(c, Host { subtree: subtree.into(), ..Host::default() })
}

fn open(ino: Ino) -> Request<'static> {
    Request::Open { ino }
}

#[test]
fn a_credential_reaches_what_is_moved_into_its_subtree_and_not_what_is_moved_out() {
    let (mut c, [a, top, file]) = Cluster::pinned();
    let b = c.at(0).ino(A, create(ROOT, "b", Kind::Directory));
    let (inside, outside) = (confined(&mut c, "a"), confined(&mut c, "b"));
    c.at(1).ok(inside, open(file));
    c.at(1).fails(outside, open(file), Error::Stale);

    c.announced(rename((place(ROOT, "a"), a), (place(b, "a"), None), RenameMode::Replace));
    assert!(c.at(1).peers[outside].closed && !c.at(1).peers[inside].closed);
    c.rejoin(1, outside, &[], &[]);
    c.at(1).ok(outside, open(file));

    c.announced(rename((place(b, "a"), a), (place(ROOT, "z"), None), RenameMode::Replace));
    c.at(1).fails(outside, open(top), Error::Stale);
    assert_eq!(c.check(), 5);
}

#[test]
fn a_change_of_mode_above_a_subtree_waits_for_its_rank() {
    let (mut c, [a, top, file]) = Cluster::pinned();
    let squashed = visitor(&mut c, Host { root_squash: true, ..Host::default() });
    c.at(1).ok(squashed, open(top));
    let before = c.at(0).count("invalidations");
    c.at(0).ok(A, create(a, "beside", Kind::File));
    assert_eq!(c.at(0).count("invalidations"), before);
    c.announced(chmod(a, 0o700));
    assert_eq!(c.at(0).count("invalidations"), before + 1);
    c.at(1).fails(squashed, open(file), Error::Stale);
}

#[test]
fn replicas_are_not_trusted_beyond_their_lease() {
    let (mut c, [a, _, file]) = Cluster::pinned();
    let squashed = visitor(&mut c, Host { root_squash: true, ..Host::default() });
    for _ in 0..20 {
        [0, 1].into_iter().for_each(|number| c.at(number).pass(LEASE / 10));
    }
    c.cut(1);
    let change = c.at(0).park(A, chmod(a, 0o700));
    [0, 1].into_iter().for_each(|number| c.at(number).pass(LEASE));
    c.at(0).reply(A, change);
    let opening = c.at(1).park(squashed, open(file));
    // Mounts that may do anything are not held up.
    c.at(1).ok(B, open(file));
    c.dial(1);
    let outcome = c.at(1).peers[squashed].replies[&opening].outcome;
    assert_eq!(outcome, Outcome::Failed { error: Error::Stale });
}

#[test]
fn what_was_a_replica_can_arrive_with_a_subtree() {
    let (mut c, inodes @ [a, top, _]) = Cluster::pinned();
    let b = c.at(0).ino(A, create(ROOT, "b", Kind::Directory));
    c.announced(rename((place(ROOT, "a"), a), (place(b, "a"), None), RenameMode::Replace));
    c.cut(1);
    let out =
        c.at(0).park(A, rename((place(b, "a"), a), (place(ROOT, "a"), None), RenameMode::Replace));
    c.at(0).pass(LEASE);
    (0..3).for_each(|peer| _ = c.at(0).ack(peer));
    c.at(0).reply(A, out);
    c.pin(b, (0, 1), &[&inodes[..], &[b]].concat());
    assert_eq!(c.outcome(1, A, lookup(b, "a")), Outcome::Absent);
    assert_eq!(c.outcome(1, B, open(top)), Outcome::Inode { ino: top });
    assert_eq!(c.check(), 5);
}

#[test]
fn nothing_is_kept_on_the_word_of_replicas_that_are_in_doubt() {
    let (mut c, [_, _, file]) = Cluster::pinned();
    let squashed = visitor(&mut c, Host { root_squash: true, ..Host::default() });
    let attach = Request::Attach { path: b"", root: Some(AT_ROOT) };
    c.at(1).connect(squashed, squashed);
    c.at(1).ok(squashed, attach);
    c.cut(1);
    let w = c.at(1);
    w.pass(LEASE);
    w.send_one_way(squashed, Request::Keep { inodes: List::new(&[kept(file)]) });
    assert!(w.peers[squashed].closed);
    w.connect(squashed, squashed);
    let attaching = w.park(squashed, attach);
    c.dial(1);
    c.at(1).reply(squashed, attaching);
}
