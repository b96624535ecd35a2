use crate::{delegated_rig::*, rig::*};
use kinfs_client::{AcquireStep, Need, Trust, CONCURRENT_RETURNS};
use kinfs_proto::meta::{Fact, Grant, Notice, Request, Rights, Written};
use kinfs_proto::{Attrs, Generation, Time};
use kinfs_proto::{Ino, Kind};

fn writing() -> Rig {
    let mut rig = Rig::with_file();
    rig.cache.inodes.opened_for_writing(FILE);
    rig.acquire(Grant::Write, 2);
    rig
}

fn release(rig: &mut Rig, size: u64, fact: Fact<'_>) {
    rig.notice(Notice::Recall { ino: FILE });
    rig.cache.next_grant_return().unwrap();
    let time = Time::default();
    let written = Some(Written { size, allocated: 0, mtime: time, ctime: time });
    rig.ask_file(Request::Release { ino: FILE, written, writing: true }, &[fact]).unwrap();
    assert_eq!(rig.cache.inodes.trust(FILE, Need::Status, rig.now), Trust::Wait);
    rig.cache.grant_returned(FILE);
}

#[test]
fn pages_outlive_our_own_write_grants() {
    let mut rig = writing();
    release(&mut rig, 0, trusted(FILE, 2));
    rig.acquire(Grant::Write, 3);
    assert_eq!(rig.snapshot().data_version, Generation(1));
}

#[test]
fn another_writer_starts_a_new_data_version_however_we_hear_of_it() {
    let mut asked = Rig::with_file();
    asked.stat(trusted(FILE, 2)).unwrap();
    let mut granted = Rig::with_file();
    granted.acquire(Grant::Write, 3);
    assert_eq!(
        [asked.snapshot().data_version, granted.snapshot().data_version],
        [Generation(2), Generation(3)]
    );
}

#[test]
fn an_answer_that_is_not_exact_changes_neither_size_nor_data_version() {
    let mut rig = Rig::with_file();
    rig.stat(fact(Attrs { size: 9, ..attrs(FILE, 2) }, Rights::ACCESS, false)).unwrap();
    assert_eq!((rig.snapshot().attrs.size, rig.snapshot().data_version), (0, Generation(1)));
}

#[test]
fn a_repeated_release_leaves_our_size_although_another_client_writes_by_then() {
    let mut rig = writing();
    release(&mut rig, 7, fact(attrs(FILE, 3), Rights::ACCESS, false));
    assert_eq!(rig.snapshot().attrs.size, 7);
}

#[test]
fn a_repeated_release_does_not_undo_a_later_answer() {
    let mut rig = writing();
    rig.stat(fact(Attrs { size: 9, ..attrs(FILE, 3) }, Rights::ACCESS, true)).unwrap();
    release(&mut rig, 7, fact(attrs(FILE, 4), Rights::ACCESS, false));
    assert_eq!(rig.snapshot().attrs.size, 9);
}

#[test]
fn a_revoked_grants_ticket_stays_the_one_that_was_signed() {
    let mut rig = writing();
    rig.notice(Notice::Revoked { ino: FILE });
    rig.stat(trusted(FILE, 3)).unwrap();
    assert_eq!(rig.cache.inodes.write_ticket(FILE).unwrap().generation, Generation(2));
    assert!(rig.cache.next_grant_return().unwrap().lost);
}

#[test]
fn a_recalled_grant_admits_nobody_and_is_returned_when_its_last_user_leaves() {
    let mut rig = writing();
    assert_eq!(rig.cache.begin_use(FILE, Grant::Write, rig.now), AcquireStep::Ready);
    rig.notice(Notice::Recall { ino: FILE });
    assert_eq!(rig.cache.begin_use(FILE, Grant::Read, rig.now), AcquireStep::Wait);
    assert!(!rig.cache.grants.has_grant_returns());
    rig.cache.end_use(FILE, false);
    assert!(rig.cache.grants.has_grant_returns());
}

#[test]
fn the_end_of_the_lease_suspends_a_grant_and_its_mappings() {
    let mut rig = writing();
    let later = rig.now + LEASE;
    rig.cache.tick(later);
    assert_eq!(rig.cache.begin_use(FILE, Grant::Write, later), AcquireStep::Renew);
    assert_eq!([rig.cache.next_unmap(), rig.cache.next_unmap()], [Some(FILE), None]);
}

#[test]
fn shared_mappings_are_undone_while_a_quarter_of_the_lease_is_left() {
    let mut rig = writing();
    let (before, after) = (rig.now + LEASE * 2 / 3, rig.now + LEASE * 3 / 4);
    rig.cache.tick(before);
    assert!(rig.cache.inodes.may_map(FILE, before) && rig.cache.next_unmap().is_none());
    rig.cache.tick(after);
    assert!(!rig.cache.inodes.may_map(FILE, after) && rig.cache.next_unmap().is_some());
}

#[test]
fn a_private_mapping_uses_its_grant_without_a_lease_until_that_is_revoked() {
    let mut rig = writing();
    rig.cache.disconnected(Rank::ROOT);
    assert!(rig.cache.inodes.use_unleased(FILE));
    rig.notice(Notice::Revoked { ino: FILE });
    assert!(!rig.cache.inodes.use_unleased(FILE));
}

#[test]
fn a_grant_that_is_awaited_is_returned_before_those_of_closed_files_and_beside_one() {
    let files: Vec<Ino> = (NEW.0..NEW.0 + 7).map(Ino).collect();
    let mut rig = Rig::delegated();
    for (name, &ino) in ["a", "b", "c", "d", "e", "f", "g"].into_iter().zip(&files) {
        assert!(rig.defers(creation(name, Kind::File, true)));
        rig.cache.closed_for_writing(ino);
    }
    let next = |rig: &mut Rig| rig.cache.next_grant_return().map(|return_grant| return_grant.ino);
    assert_eq!([next(&mut rig), next(&mut rig)], [Some(files[0]), None]);
    rig.notice(Notice::Recall { ino: files[3] });
    rig.notice(Notice::Recall { ino: files[6] });
    assert_eq!(rig.cache.join_write(files[1]), Some(AcquireStep::Wait));
    let awaited = [next(&mut rig), next(&mut rig), next(&mut rig), next(&mut rig)];
    assert_eq!(awaited, [Some(files[3]), Some(files[6]), Some(files[1]), None]);
    for (done, following) in [(0, 2), (2, 4), (4, 5)] {
        rig.cache.grant_returned(files[done]);
        assert_eq!([next(&mut rig), next(&mut rig)], [Some(files[following]), None]);
    }
    assert!(!rig.cache.grants.has_grant_returns());
}

#[test]
fn a_postponed_return_is_queued_again_when_its_user_leaves() {
    let mut rig = writing();
    rig.notice(Notice::Recall { ino: FILE });
    // More often than there are places, since each postponement frees its place.
    for _ in 0..=CONCURRENT_RETURNS {
        assert_eq!(rig.cache.next_grant_return().map(|it| it.ino), Some(FILE));
        rig.cache.postpone_grant_return(FILE);
        assert!(rig.cache.next_grant_return().is_none());
        rig.cache.end_use(FILE, false);
    }
    release(&mut rig, 0, trusted(FILE, 2));
    rig.cache.closed_for_writing(FILE);
    rig.cache.unpin(FILE);
    assert!(rig.cache.inodes.snapshot(FILE).is_none());
}

#[test]
fn a_grant_has_no_valid_token_until_a_loss_of_locks_has_been_reported() {
    let mut rig = writing();
    let is_valid = |rig: &Rig, token| rig.shared.is_valid(token, rig.now);
    let before = rig.snapshot().grant;
    assert!(is_valid(&rig, before));
    rig.notice(Notice::LocksLost { ino: FILE });
    assert!(!is_valid(&rig, before) && !is_valid(&rig, rig.snapshot().grant));
    assert!(rig.cache.inodes.take_lost_locks(FILE));
    assert!(is_valid(&rig, rig.snapshot().grant));
}
