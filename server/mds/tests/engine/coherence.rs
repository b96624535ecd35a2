use crate::{requests::*, world::*};
use kinfs_mds::Config;
use kinfs_proto::meta::{CacheMode, Fact, Notice, Outcome, Reply, Request, Rights};
use kinfs_proto::{to_vec, Error, Kind, Policy, Position, RequestId};
use std::time::Duration;

fn holds_name(reply: Reply<'_>) -> bool {
    reply.facts.iter().any(|fact| matches!(fact, Fact::Name { held: true, .. }))
}

#[test]
fn a_change_waits_for_every_other_holder_and_grants_nothing_meanwhile() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let change = w.park(A, chmod(ino, 0o600));
    let rights = Rights::ACCESS | Rights::STATUS;
    assert_eq!(w.notices(A), []);
    assert_eq!(w.ack(B), [Notice::Invalidate { ino, rights, name: None }]);
    let meanwhile = w.stat(B, ino);
    assert_eq!((meanwhile.attrs.mode, meanwhile.rights), (0o755, Rights::NONE));
    assert!(w.waits(A, change));
    assert_eq!(w.ack(C).len(), 1);
    w.reply(A, change);
    let after = w.stat(B, ino);
    assert_eq!((after.attrs.mode, after.rights, w.count("invalidations")), (0o600, rights, 2));
}

#[test]
fn a_holder_is_waited_for_until_the_lease_that_it_had_when_it_was_told() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    w.disconnect(C);
    w.pass(LEASE / 2);
    let change = w.park(A, touch(ino));
    w.ok(B, Request::Renew);
    w.pass(LEASE / 2 - Duration::from_nanos(1));
    assert!(w.waits(A, change));
    w.pass(Duration::from_nanos(1));
    w.reply(A, change);
}

#[test]
fn a_holder_whose_lease_has_ended_is_told_but_not_waited_for() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    w.pass(LEASE);
    w.ok(A, touch(ino));
    assert_eq!(w.notices(B), [Notice::Invalidate { ino, rights: Rights::STATUS, name: None }]);
}

#[test]
fn a_second_change_waits_for_the_notices_of_one_whose_client_has_gone() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    w.park(A, touch(ino));
    w.reconnect(A, &[]);
    w.ack(B);
    let second = w.park(B, touch(ino));
    assert_eq!(w.ack(C).len(), 1);
    w.reply(B, second);
}

#[test]
fn overlapping_changes_both_get_through() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let (first, second) = (w.park(A, chmod(ino, 0o600)), w.park(B, chmod(ino, 0o640)));
    assert_eq!([A, B, C].map(|peer| w.ack(peer).len()), [1; 3]);
    assert_eq!(told(w.reply(A, first), ino).rights, Rights::NONE);
    assert_eq!(told(w.reply(B, second), ino).attrs.mode, 0o640);
}

#[test]
fn an_absent_name_is_invalidated_and_withheld_while_it_is_being_created() {
    let mut w = World::new();
    assert!(holds_name(w.ok(B, lookup(ROOT, "new"))));
    let change = w.park(A, create(ROOT, "new", Kind::File));
    let meanwhile = w.ok(C, lookup(ROOT, "new"));
    assert_eq!((meanwhile.outcome, holds_name(meanwhile)), (Outcome::Absent, false));
    assert!(holds_name(w.ok(C, lookup(ROOT, "other"))));
    assert!(matches!(w.ok(C, list(ROOT)).outcome, Outcome::Entries { held: false, .. }));
    assert!(matches!(w.ack(B)[..], [Notice::Invalidate { ino: ROOT, name: Some(_), .. }]));
    assert!(holds_name(w.reply(A, change)));
}

#[test]
fn a_listing_goes_with_the_sixteenth_name_and_other_names_wait_for_that() {
    let mut w = World::synchronous();
    w.ok(B, list(ROOT));
    for index in 1..16 {
        let change = w.park(A, create(ROOT, &index.to_string(), Kind::File));
        assert!(matches!(w.ack(B)[..], [Notice::Invalidate { rights: Rights::NONE, .. }]));
        w.reply(A, change);
    }
    let changes = ["16", "17"].map(|name| w.park(A, create(ROOT, name, Kind::File)));
    assert!(matches!(w.ack(B)[..], [Notice::Invalidate { rights: Rights::LISTING, .. }]));
    assert!(changes.iter().all(|&change| !w.waits(A, change)));
}

#[test]
fn the_requester_is_told_of_an_inode_that_it_did_not_name() {
    let mut w = World::synchronous();
    let [expected, ino] = ["x", "y"].map(|name| w.ino(A, create(ROOT, name, Kind::File)));
    let change = w.park(A, unlink(ROOT, "y", expected));
    assert_eq!(w.ack(A), [Notice::Invalidate { ino, rights: Rights::STATUS, name: None }]);
    assert_eq!(w.reply(A, change).facts.len(), 3);
    assert_eq!(w.notices(A), [Notice::Gone { ino }]);
}

#[test]
fn revalidate_withholds_only_status_and_a_pin_overrides_it() {
    let mut w = World::with(Config { policy: Policy::Revalidate, ..synchronous() });
    let ino = w.common_file("f");
    let asked = w.stat(B, ino);
    assert_eq!((asked.rights, asked.cache_mode), (Rights::ACCESS, CacheMode::Revalidate));
    w.ok(A, touch(ino));
    w.done(A, set(ROOT, |changes| changes.policy = Some(Policy::Notify)));
    let heir = w.common_file("g");
    assert!(w.stat(B, heir).rights.contains(Rights::STATUS));
}

#[test]
fn a_stormy_file_changes_to_revalidate_and_comes_back_with_no_message() {
    let mut w = World::synchronous();
    let files: Vec<_> = (0..10).map(|index| w.common_file(&index.to_string())).collect();
    for _ in 0..2 {
        files.iter().for_each(|&ino| _ = w.done(A, touch(ino)));
        w.pass(Duration::from_secs(1));
    }
    assert_eq!((w.stat(B, files[0]).rights, w.count("files_revalidating")), (Rights::ACCESS, 10));
    let sent = w.count("messages_out");
    w.pass(Duration::from_secs(2));
    assert_eq!((w.count("messages_out"), w.count("policy_changes")), (sent, 20));
    assert!(w.stat(B, files[0]).rights.contains(Rights::STATUS));
}

#[test]
fn a_hold_that_was_given_again_survives_being_given_back() {
    let mut w = World::synchronous();
    let ino = w.common_file("f");
    let seen = w.peers[B].seen;
    w.stat(B, ino);
    w.give_back(B, seen, &[ino]);
    w.stat(B, ino);
    w.give_back(B, w.peers[B].seen, &[ino]);
    w.fails(B, stat(ino), Error::Stale);
}

#[test]
fn a_full_table_trims_then_withholds_names_then_refuses_holds() {
    let mut w = World::with(Config { max_holds: 16, ..synchronous() });
    while w.count("holds") < 32 {
        let before = w.count("holds");
        let reply = w.ok(A, create(ROOT, &before.to_string(), Kind::File));
        assert_eq!(holds_name(reply), before + 1 < 20);
    }
    w.fails(A, create(ROOT, "more", Kind::File), Error::TooMany);
    // The client is asked again each time that the table has grown by more than a tenth.
    let trims = (1..=8).map(|round| Notice::Trim { count: 2 * round }).collect();
    assert_eq!((w.notices(A), w.notices(B)), (trims, vec![]));
}

#[test]
fn a_breach_of_the_protocol_closes_the_connection() {
    let breaches: [&dyn Fn(&mut World); 5] = [
        &|w| w.send_bytes(A, RequestId(256), vec![255]),
        &|w| w.send_one_way(A, Request::Renew),
        &|w| w.send_one_way(A, Request::Ready),
        &|w| w.send_one_way(A, Request::Ack { seen: Position(1000) }),
        &|w| {
            let ino = w.common_file("f");
            let parked = w.park(A, touch(ino));
            w.send_bytes(A, RequestId::new(1000, parked.slot()), to_vec(&Request::Renew));
        },
    ];
    for breach in breaches {
        let mut w = World::synchronous();
        breach(&mut w);
        assert!(w.peers[A].closed);
        assert_eq!((w.count("clients"), w.count("parked")), (2, 0));
    }
}
