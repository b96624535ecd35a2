use crate::{delegated_rig::*, rig::*};
use kinfs_client::{Broken, Deferral};
use kinfs_proto::limits::{MAX_BATCH, MAX_INLINE, MAX_LOG_BYTES, MAX_LOG_CHANGES};
use kinfs_proto::meta::{Fact, Notice, Outcome, Request, Session};
use kinfs_proto::{Ino, Kind, Version};

const INODES: [Ino; 3] = [NEW, Ino(101), Ino(102)];

fn with_three_creations() -> Rig {
    let mut rig = Rig::delegated();
    assert!(["a", "b", "c"].into_iter().all(|name| rig.creates(name)));
    rig
}

fn with_open_file() -> Rig {
    let mut rig = Rig::delegated();
    assert!(rig.defers(creation("a", Kind::File, true)));
    rig
}

#[test]
fn changes_wait_a_moment_and_then_leave_once_and_in_order() {
    let mut rig = with_three_creations();
    assert!(
        !rig.cache.links[Rank::ROOT].log.is_due(rig.now)
            && rig.cache.links[Rank::ROOT].log.is_due(rig.now + LEASE / 100)
    );
    assert_eq!((rig.batch(), rig.batch()), (Some((1, INODES.into())), None));
    assert!(rig.defers(chmod(NEW, 0)));
    assert_eq!(rig.batch(), Some((4, vec![NEW])));
}

#[test]
fn a_sync_waits_for_the_changes_before_it_and_for_no_later_one() {
    let mut rig = with_three_creations();
    let mark = rig.cache.links.flush_log(Rank::ROOT);
    assert!(
        rig.creates("d")
            && rig.cache.links[Rank::ROOT].log.is_due(rig.now)
            && !rig.cache.links.has_sent(mark)
    );
    rig.batch();
    rig.notice(Notice::Applied { upto: 2 });
    assert!(rig.cache.links.has_sent(mark) && !rig.cache.links.has_stored(mark));
    rig.notice(Notice::Applied { upto: 3 });
    assert!(rig.cache.links.has_stored(mark) && !rig.cache.take_loss(None));
}

#[test]
fn a_confirmation_of_what_was_never_sent_is_refused() {
    let mut rig = with_three_creations();
    assert_eq!(rig.cache.notice(Rank::ROOT, Notice::Applied { upto: 1 }), Err(Broken::Protocol));
    assert_eq!(rig.cache.links.log_len(), 3);
}

#[test]
fn an_inode_is_not_given_back_before_its_changes_are_applied() {
    let mut rig = with_three_creations();
    rig.cache.unpin(NEW);
    rig.batch();
    assert_eq!(rig.give_back_later(), None);
    rig.notice(Notice::Applied { upto: 1 });
    assert_eq!(rig.give_back_later().map(|back| back.1), Some(vec![NEW]));
}

#[test]
fn a_new_connection_carries_just_what_the_server_has_not_applied() {
    let mut rig = with_three_creations();
    rig.batch();
    rig.attach_again(Session { resumed: true, applied: 1, ..SESSION });
    assert_eq!(rig.batch(), Some((2, INODES[1..].into())));
    assert!(!rig.cache.take_loss(None));
}

#[test]
fn a_revoked_delegation_loses_the_rest_of_the_log_and_is_reported_once() {
    let mut rig = with_three_creations();
    rig.batch();
    let mark = rig.cache.links.flush_log(Rank::ROOT);
    rig.attach_again(Session { resumed: true, applied: 1, delegation_revoked: true, ..SESSION });
    assert!(rig.batch().is_none() && rig.cache.links.has_stored(mark));
    assert_eq!(INODES.map(|ino| rig.cache.take_loss(Some(ino))), [false, true, true]);
    assert_eq!([Some(ROOT), None].map(|ino| rig.cache.take_loss(ino)), [true; 2]);
    assert_eq!([Some(ROOT), None].map(|ino| rig.cache.take_loss(ino)), [false; 2]);
    // The server may come to that version by other changes.
    assert_eq!(rig.cache.inodes.snapshot(ROOT).unwrap().attrs.version, Version(0));
}

#[test]
fn a_revoked_delegation_after_the_last_change_was_applied_loses_nothing() {
    let mut rig = with_three_creations();
    rig.batch();
    rig.attach_again(Session { resumed: true, applied: 3, delegation_revoked: true, ..SESSION });
    assert!(rig.cache.links.log_len() == 0 && !rig.cache.take_loss(None));
}

#[test]
fn a_server_that_has_forgotten_the_client_gets_none_of_its_log() {
    let mut rig = with_three_creations();
    rig.attach_again(SESSION);
    assert!(rig.batch().is_none() && rig.cache.take_loss(None));
}

#[test]
fn a_full_log_makes_changes_wait_and_leaves_in_lists_that_the_server_takes() {
    let mut rig = Rig::delegated();
    assert!((0..MAX_LOG_CHANGES).all(|_| rig.defers(chmod(ROOT, 0))));
    assert_eq!(rig.cache.defer(&chmod(ROOT, 0), rig.now), Deferral::Wait);
    let lengths: Vec<_> = std::iter::from_fn(|| rig.batch()).map(|batch| batch.1.len()).collect();
    assert_eq!(lengths, [MAX_BATCH; MAX_LOG_CHANGES / MAX_BATCH]);
    rig.notice(Notice::Applied { upto: 1 });
    assert!(rig.defers(chmod(ROOT, 0)));
}

#[test]
fn the_bytes_in_the_log_are_bounded() {
    let mut rig = with_open_file();
    rig.notice(Notice::Reserved { first: NEW, count: 0, bytes: u32::MAX });
    let fill = || rig.cache.fill(NEW, 0, &[0; MAX_INLINE], rig.now);
    let taken = std::iter::repeat_with(fill).take_while(|&done| done == Deferral::Done(None));
    let bytes = taken.count() * MAX_INLINE;
    assert!((MAX_LOG_BYTES * 9 / 10..=MAX_LOG_BYTES).contains(&bytes), "{bytes}");
    assert_eq!(rig.cache.fill(NEW, 0, b"x", rig.now), Deferral::Wait);
}

#[test]
fn a_write_is_logged_only_within_an_inline_file_the_reserved_space_and_the_lease() {
    let mut rig = with_open_file();
    assert_eq!(rig.cache.fill(NEW, MAX_INLINE as u64, b"x", rig.now), Deferral::Refused);
    assert_eq!(rig.cache.fill(NEW, 0, b"x", rig.now + LEASE), Deferral::Wait);
    let fills = [0; 3].map(|_| rig.cache.fill(NEW, 0, b"x", rig.now));
    assert_eq!(fills, [Deferral::Done(None), Deferral::Done(None), Deferral::Refused]);
}

#[test]
fn no_write_is_logged_behind_a_spill_or_under_a_lost_grant() {
    let (mut spilling, mut revoked) = (with_open_file(), with_open_file());
    spilling.cache.sending(Rank::ROOT, &Request::Spill { ino: NEW });
    revoked.notice(Notice::Revoked { ino: NEW });
    for mut rig in [spilling, revoked] {
        assert_eq!(rig.cache.fill(NEW, 0, b"x", rig.now), Deferral::Refused);
    }
}

#[test]
fn only_the_last_close_logs_the_release() {
    let mut rig = with_open_file();
    rig.cache.inodes.opened_for_writing(NEW);
    assert!(!rig.cache.close_and_release(NEW, None, rig.now));
    rig.cache.closed_for_writing(NEW);
    assert!(rig.cache.close_and_release(NEW, None, rig.now));
    rig.cache.grant_returned(NEW);
    assert!(!rig.cache.inodes.has_write_grant(NEW) && !rig.cache.grants.has_grant_returns());
    assert_eq!(rig.batch(), Some((1, vec![NEW, NEW])));
}

#[test]
fn a_change_that_there_is_no_memory_to_log_leaves_no_trace() {
    // There are three allocations: the inode, the change's bytes, and their place in the log.
    for budget in 0..3 {
        let mut rig = Rig::delegated();
        BUDGET.set(budget);
        assert!(!rig.creates("a"));
        BUDGET.set(usize::MAX);
        assert_eq!((rig.cache.population(), rig.batch()), ((1, 0), None));
        assert!(rig.creates("a"));
        assert_eq!(rig.batch(), Some((1, vec![NEW])));
    }
}

#[test]
fn a_reply_from_before_a_deferred_change_does_not_undo_it() {
    let mut rig = with_three_creations();
    let ours = rig.cache.inodes.snapshot(ROOT).unwrap().attrs;
    assert_eq!((ours.size, ours.version, ours.mtime), (3, Version(4), CALLER.now));
    let facts = [trusted(ROOT, 1), Fact::Name { place: place("a"), target: None, held: true }];
    rig.ask(Request::Lookup { place: place("a") }, Outcome::Absent, &facts).unwrap();
    assert!(rig.defers(Request::Remove {
        caller: CALLER,
        place: place("b"),
        ino: INODES[1],
        directory: false
    }));
    rig.prefetch(&[("b", INODES[1])], &[trusted(INODES[1], 1)]);
    assert_eq!((rig.resolves("a"), rig.resolves("b")), (Some(true), Some(false)));
    let attrs = |ino| rig.cache.inodes.snapshot(ino).unwrap().attrs;
    assert_eq!((attrs(ROOT).size, attrs(INODES[1]).nlink), (2, 0));
}

#[test]
fn replies_count_again_once_the_log_is_applied() {
    let mut rig = with_three_creations();
    rig.batch();
    rig.notice(Notice::Applied { upto: 3 });
    rig.ask(Request::Open { ino: ROOT }, Outcome::Inode { ino: ROOT }, &[trusted(ROOT, 9)])
        .unwrap();
    assert_eq!(rig.cache.inodes.snapshot(ROOT).unwrap().attrs.version, Version(9));
}
