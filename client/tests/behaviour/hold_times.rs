use crate::rig::*;
use kinfs_client::{AcquireStep, MIN_HOLD_TIME};
use kinfs_proto::data::Mac;
use kinfs_proto::meta::{CacheMode, Fact, Grant, Notice, Request, Rights};

const RECALL: Notice = Notice::Recall { ino: FILE };

fn acquire(rig: &mut Rig, cache_mode: CacheMode) {
    let (grant, now, mac) = (Grant::Write, rig.now, Mac::default());
    assert_eq!(rig.cache.begin_use(FILE, grant, now), AcquireStep::Acquire(grant));
    let attrs = attrs(FILE, rig.snapshot().attrs.generation.0 + 1);
    let inode = Fact::Inode { attrs, rights: Rights::ACCESS, cache_mode, exact: true, read: mac };
    let facts = [inode, Fact::Granted { ino: FILE, grant, write: mac }];
    let outcome = kinfs_proto::meta::Outcome::Inode { ino: FILE };
    let begin =
        |cache: &mut kinfs_client::Cache<Scarce>| assert!(cache.inodes.use_granted(FILE, now));
    rig.answer(Request::Acquire { ino: FILE, grant }, outcome, &facts, begin).unwrap();
}

/// Returns the grant. With `contended`, the next write comes before that is over.
fn return_grant(rig: &mut Rig, contended: bool) {
    assert_eq!(rig.cache.next_grant_return().unwrap().ino, FILE);
    if contended {
        assert_eq!(rig.cache.begin_use(FILE, Grant::Write, rig.now), AcquireStep::Wait);
    }
    rig.cache.grant_returned(FILE);
}

/// A rig in the midst of a write that follows one write for each of `contention`.
fn after(contention: &[bool], cache_mode: CacheMode) -> Rig {
    let mut rig = Rig::with_file();
    rig.cache.inodes.opened_for_writing(FILE);
    for &contended in contention {
        acquire(&mut rig, CacheMode::Shared);
        assert!(rig.snapshot().direct);
        rig.cache.end_use(FILE, true);
        return_grant(&mut rig, contended);
    }
    acquire(&mut rig, cache_mode);
    rig
}

fn in_hold_time() -> Rig {
    after(&[true, true], CacheMode::Shared)
}

#[test]
fn a_writer_that_does_not_pause_buffers_until_its_hold_time_ends_in_spite_of_a_recall() {
    let mut rig = in_hold_time();
    rig.notice(RECALL);
    rig.cache.end_use(FILE, true);
    rig.cache.tick(rig.now);
    assert_eq!(rig.cache.next_due(Rank::ROOT), Some(rig.now + MIN_HOLD_TIME));
    for _ in 0..3 {
        rig.now = rig.now + MIN_HOLD_TIME / 4;
        rig.cache.tick(rig.now);
        assert_eq!(rig.cache.begin_use(FILE, Grant::Write, rig.now), AcquireStep::Ready);
        assert!(!rig.snapshot().direct);
        rig.cache.end_use(FILE, true);
    }
    assert!(!rig.cache.grants.has_grant_returns());
    rig.cache.tick(rig.now + MIN_HOLD_TIME / 4);
    return_grant(&mut rig, true);
    acquire(&mut rig, CacheMode::Shared);
    assert!(!rig.snapshot().direct);
}

#[test]
fn a_hold_time_is_counted_from_the_end_of_its_first_call() {
    let mut rig = in_hold_time();
    rig.cache.tick(rig.now);
    rig.now = rig.now + 2 * MIN_HOLD_TIME;
    rig.cache.tick(rig.now);
    rig.cache.end_use(FILE, true);
    assert!(rig.cache.next_due(Rank::ROOT) <= Some(rig.now));
    rig.cache.tick(rig.now);
    assert!(!rig.cache.grants.has_grant_returns());
}

#[test]
fn a_hold_time_that_a_page_fault_has_begun_ends_although_its_users_overlap() {
    let mut rig = in_hold_time();
    rig.notice(RECALL);
    assert_eq!(rig.cache.join_write(FILE), Some(AcquireStep::Ready));
    rig.cache.end_use(FILE, false);
    [rig.now, rig.now + MIN_HOLD_TIME].into_iter().for_each(|now| rig.cache.tick(now));
    assert_eq!(rig.cache.join_write(FILE), Some(AcquireStep::Wait));
    rig.cache.end_use(FILE, false);
    assert!(rig.cache.grants.has_grant_returns());
}

#[test]
fn a_writer_that_pauses_releases_after_each_call() {
    for contention in [&[false, false][..], &[true], &[true, false, true]] {
        let mut rig = after(contention, CacheMode::Shared);
        rig.cache.end_use(FILE, true);
        assert!(rig.cache.grants.has_grant_returns(), "{contention:?}");
    }
}

#[test]
fn the_grant_of_a_file_that_is_no_longer_shared_is_kept_until_it_is_recalled() {
    let mut rig = after(&[true, true], CacheMode::Notify);
    rig.cache.end_use(FILE, true);
    [rig.now, rig.now + MIN_HOLD_TIME].into_iter().for_each(|now| rig.cache.tick(now));
    assert!(!rig.cache.grants.has_grant_returns());
    rig.notice(RECALL);
    assert!(rig.cache.grants.has_grant_returns());
}

#[test]
fn closing_the_file_or_losing_the_grant_ends_a_hold_time() {
    let ends: [fn(&mut Rig); 2] =
        [|rig| rig.cache.closed_for_writing(FILE), |rig| rig.notice(Notice::Revoked { ino: FILE })];
    for end in ends {
        let mut rig = in_hold_time();
        rig.cache.end_use(FILE, true);
        end(&mut rig);
        assert!(rig.cache.grants.has_grant_returns() && rig.snapshot().direct);
    }
}

#[test]
fn a_grant_that_only_a_mapping_has_used_outlasts_its_hold_time_until_it_is_recalled() {
    let mut rig = in_hold_time();
    rig.cache.end_use(FILE, false);
    [rig.now, rig.now + MIN_HOLD_TIME].into_iter().for_each(|now| rig.cache.tick(now));
    assert!(!rig.cache.grants.has_grant_returns());
    rig.notice(RECALL);
    assert!(rig.cache.grants.has_grant_returns());
}
