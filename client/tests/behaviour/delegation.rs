use crate::{delegated_rig::*, rig::*};
use kinfs_client::{Deferral, Need, Trust};
use kinfs_proto::meta::{Notice, Request, Rights, Session};
use kinfs_proto::{Ino, Kind};

#[test]
fn a_deferred_change_shows_at_once_and_ends_no_trust() {
    let mut rig = Rig::delegated();
    let absence = rig.cache.resolve(place("a"), rig.now).unwrap().token;
    let status = rig.cache.inodes.snapshot(ROOT).unwrap().status;
    assert!(rig.creates("a"));
    assert!(!rig.shared.is_valid(absence, rig.now) && !rig.shared.is_valid(status, rig.now));
    assert_eq!((rig.resolves("a"), rig.resolves("b")), (Some(true), Some(false)));
    for ino in [ROOT, NEW] {
        assert_eq!(rig.cache.inodes.trust(ino, Need::Status, rig.now), Trust::Current);
    }
}

#[test]
fn what_the_server_might_refuse_is_not_deferred() {
    let mut rig = Rig::delegated();
    assert!(rig.defers(creation("d", Kind::Directory, false)));
    rig.look_up_file();
    rig.invalidate("unknown");
    let remove =
        |name, ino| Request::Remove { caller: CALLER, place: place(name), ino, directory: false };
    for request in [
        creation("d", Kind::File, false),
        creation("unknown", Kind::File, false),
        creation("empty", Kind::Symlink, false),
        Request::Link { caller: CALLER, place: place("e"), ino: NEW },
        remove("d", NEW),
        remove("f", FILE),
        chmod(NEW, 0o10000),
    ] {
        assert_eq!(rig.cache.defer(&request, rig.now), Deferral::Refused, "{request:?}");
    }
    assert_eq!(rig.cache.links.log_len(), 1);
}

#[test]
fn nothing_is_deferred_without_the_lease_or_a_right_or_behind_a_change_of_our_own() {
    let obstacles: [fn(&mut Rig); 4] = [
        |rig| rig.now = rig.now + LEASE,
        |rig| rig.notice(Notice::Invalidate { ino: ROOT, rights: Rights::STATUS, name: None }),
        |rig| rig.cache.sending(Rank::ROOT, &chmod(ROOT, 0)),
        |rig| rig.attach_again(Session { resumed: true, ..SESSION }),
    ];
    for (index, obstacle) in obstacles.into_iter().enumerate() {
        let mut rig = Rig::delegated();
        obstacle(&mut rig);
        assert!(!rig.defers(chmod(ROOT, 0)), "obstacle {index}");
    }
}

#[test]
fn reserved_numbers_are_used_in_order_until_there_are_none() {
    let mut rig = Rig::delegated();
    assert!(rig.creates("first"));
    rig.notice(Notice::Reserved { first: Ino(200), count: 2, bytes: 0 });
    assert_eq!((0..20).take_while(|number| rig.creates(&number.to_string())).count(), 11);
    assert_eq!(rig.batch(), Some((1, (100..110).chain(200..202).map(Ino).collect())));
}

#[test]
fn a_recall_ends_deferring_at_once_and_the_return_follows_the_log() {
    let mut rig = Rig::delegated();
    assert!(rig.creates("a"));
    rig.notice(Notice::RecallDelegation { term: 0 });
    assert!(
        !rig.creates("b")
            && !rig.defers(chmod(NEW, 0))
            && rig.cache.links[Rank::ROOT].log.is_due(rig.now)
    );
    assert_eq!(rig.cache.links[Rank::ROOT].take_delegation_return(rig.now), None);
    rig.batch();
    assert_eq!(
        [0; 2].map(|_| rig.cache.links[Rank::ROOT].take_delegation_return(rig.now)),
        [Some(Request::ReturnDelegation), None]
    );
    assert_eq!(rig.resolves("a"), Some(true));
}

/// A rig that has returned its delegation unasked, along with a renewal.
fn idle() -> Rig {
    let mut rig = Rig::delegated();
    rig.now = rig.now + LEASE / 2;
    assert_eq!(rig.cache.links[Rank::ROOT].take_delegation_return(rig.now), None);
    rig.cache.sending(Rank::ROOT, &Request::Renew);
    assert_eq!(
        rig.cache.links[Rank::ROOT].take_delegation_return(rig.now),
        Some(Request::ReturnDelegation)
    );
    rig
}

#[test]
fn a_delegation_in_use_is_not_returned_with_a_renewal() {
    let mut rig = Rig::delegated();
    rig.now = rig.now + LEASE / 2;
    assert!(rig.creates("a") && rig.batch().is_some());
    rig.cache.sending(Rank::ROOT, &Request::Renew);
    assert!(
        rig.cache.links[Rank::ROOT].take_delegation_return(rig.now).is_none()
            && rig.cache.is_delegated(ROOT)
    );
}

#[test]
fn a_delegation_that_has_crossed_a_return_is_void() {
    let mut rig = idle();
    rig.delegate(0, ROOT);
    assert!(!rig.creates("a"));
    rig.delegate(1, ROOT);
    assert!(rig.creates("a"));
}

#[test]
fn a_recall_that_has_crossed_a_return_is_not_answered_again() {
    let mut rig = idle();
    rig.notice(Notice::RecallDelegation { term: 0 });
    assert!(!rig.cache.links[Rank::ROOT].delegation.owes_return());
}

#[test]
fn a_new_term_does_not_bring_back_what_was_delegated_in_an_earlier_one() {
    let mut rig = idle();
    rig.look_up_file();
    rig.delegate(1, FILE);
    assert!(rig.cache.is_delegated(FILE) && !rig.cache.is_delegated(ROOT));
}
