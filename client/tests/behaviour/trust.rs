use crate::rig::*;
use kinfs_client::Need;
use kinfs_proto::meta::{Caller, Changes, Notice, Outcome, Reply, Request, Rights};
use kinfs_proto::{List, Position, Time};

#[test]
fn an_invalidation_ends_only_the_tokens_of_its_rights_and_is_acknowledged_once() {
    let mut rig = Rig::with_file();
    let snapshot = rig.snapshot();
    rig.notice(Notice::Invalidate { ino: FILE, rights: Rights::STATUS, name: None });
    let is_valid = [snapshot.access, snapshot.status, snapshot.contents]
        .map(|s| rig.shared.is_valid(s, rig.now));
    assert_eq!(is_valid, [true, false, false]);
    assert_eq!(rig.cache.links[Rank::ROOT].take_ack(), Some(Request::Ack { seen: Position(4) }));
    assert_eq!(rig.cache.links[Rank::ROOT].take_ack(), None);
}

#[test]
fn the_lease_runs_from_the_send_and_ends_before_the_servers() {
    let mut rig = Rig::with_file();
    let (token, sent) = (rig.snapshot().status, rig.now + LEASE);
    let reply = Reply { outcome: Outcome::Done, facts: List::default(), clock: Default::default() };
    rig.cache.sending(Rank::ROOT, &Request::Renew);
    assert!(!rig.shared.is_valid(token, sent));
    rig.cache.replied(Rank::ROOT, &Request::Renew, &reply, sent).unwrap();
    assert!(rig.shared.is_valid(token, sent + LEASE * 9 / 10));
    assert!(!rig.shared.is_valid(token, sent + LEASE * 19 / 20));
}

#[test]
fn nothing_that_our_own_change_disturbs_is_trusted_until_its_reply() {
    let mut rig = Rig::with_file();
    let caller = Caller { root: true, checked: None, now: Time::default() };
    let changes = Changes { mode: Some(0), ..Changes::default() };
    let chmod = Request::SetAttrs { caller, ino: FILE, changes };
    rig.cache.sending(Rank::ROOT, &chmod);
    rig.stat(trusted(FILE, 1)).unwrap();
    assert!(!rig.trusts(Need::Access) && !rig.trusts(Need::Status));

    let facts = [trusted(FILE, 1)];
    let reply = Reply {
        outcome: Outcome::Inode { ino: FILE },
        facts: List::new(&facts),
        clock: Default::default(),
    };
    rig.cache.replied(Rank::ROOT, &chmod, &reply, rig.now).unwrap();
    assert!(rig.trusts(Need::Access) && rig.trusts(Need::Status));
}

#[test]
fn a_broken_connection_ends_all_trust_and_keeps_the_data_version() {
    let mut rig = Rig::with_file();
    let before = rig.snapshot();
    rig.cache.disconnected(Rank::ROOT);
    rig.ask(Request::Renew, Outcome::Done, &[]).unwrap();
    assert!(!rig.shared.is_valid(before.access, rig.now) && !rig.trusts(Need::Access));
    assert_eq!((rig.resolves("f"), rig.snapshot().data_version), (None, before.data_version));
}
