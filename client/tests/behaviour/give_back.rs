use crate::rig::*;
use kinfs_client::{GrantReturn, Need, GIVE_BACK_BATCH};
use kinfs_proto::meta::{Grant, HeldName, Notice, Outcome, Request, Rights};
use kinfs_proto::{Ino, Position};

fn evict(rig: &mut Rig) {
    rig.cache.evict_name(place("f"), Some(FILE));
    rig.cache.unpin(FILE);
}

#[test]
fn an_evicted_inode_waits_only_a_moment_for_others() {
    let mut rig = Rig::with_file();
    evict(&mut rig);
    assert_eq!(rig.give_back(false), None);
    rig.now = rig.now + LEASE / 100;
    let name = HeldName { dir: ROOT, hash: hash("f") };
    assert_eq!(rig.give_back(false), Some((Position(3), vec![FILE], vec![name])));
    assert_eq!(rig.cache.population(), (1, 0));
}

#[test]
fn a_flush_does_not_wait_for_others() {
    let mut rig = Rig::with_file();
    rig.now = rig.now + LEASE / 10;
    evict(&mut rig);
    let flush = rig.cache.links.flush_returns(Rank::ROOT);
    assert!(!rig.cache.links.has_returned(flush));
    assert_eq!(rig.give_back(false).map(|back| back.1), Some(vec![FILE]));
    assert!(rig.cache.links.has_returned(flush));
}

#[test]
fn an_evicted_name_waits_to_go_along_with_another_message() {
    let mut rig = Rig::with_file();
    rig.cache.evict_name(place("f"), Some(FILE));
    assert_eq!(rig.give_back(false), None);
    rig.now = rig.now + LEASE / 5;
    assert_eq!(rig.give_back(false), None);
    let name = HeldName { dir: ROOT, hash: hash("f") };
    assert_eq!(rig.give_back(true), Some((Position(3), vec![], vec![name])));
    assert_eq!(rig.cache.population(), (2, 0));
}

#[test]
fn a_slow_stream_of_inodes_leaves_once_a_second() {
    let mut rig = Rig::new();
    let sent = (2..102).map(Ino).filter_map(|ino| {
        rig.now = rig.now + std::time::Duration::from_millis(40);
        rig.ask(Request::Open { ino }, Outcome::Inode { ino }, &[trusted(ino, 1)]).unwrap();
        rig.give_back(false).map(|(_, inodes, _)| inodes.len())
    });
    assert_eq!(Vec::from_iter(sent), [28; 3]);
}

#[test]
fn a_whole_batch_goes_at_once() {
    let mut rig = Rig::new();
    for ino in (2..).map(Ino).take(GIVE_BACK_BATCH) {
        assert_eq!(rig.give_back(false), None);
        rig.ask(Request::Open { ino }, Outcome::Inode { ino }, &[trusted(ino, 1)]).unwrap();
    }
    assert_eq!(rig.give_back(false).map(|(_, inodes, _)| inodes.len()), Some(GIVE_BACK_BATCH));
}

#[test]
fn what_a_reply_gives_again_is_not_given_back() {
    let mut rig = Rig::with_file();
    evict(&mut rig);
    rig.look_up_file();
    assert_eq!(rig.give_back_later(), None);
    assert!(rig.trusts(Need::Status) && !rig.cache.grants.has_grant_returns());
}

#[test]
fn a_read_grant_that_was_to_end_with_its_inode_is_released_if_the_inode_comes_back() {
    let mut rig = Rig::with_file();
    rig.acquire(Grant::Read, 1);
    evict(&mut rig);
    rig.look_up_file();
    rig.notice(Notice::Invalidate { ino: FILE, rights: Rights::STATUS, name: None });
    assert!(!rig.trusts(Need::Contents));
    let return_grant = GrantReturn { ino: FILE, grant: Grant::Read, lost: false, writing: false };
    assert_eq!(rig.cache.next_grant_return(), Some(return_grant));
}

#[test]
fn an_eviction_that_there_was_no_memory_to_note_is_given_back_at_the_next_notice() {
    let mut rig = Rig::with_file();
    BUDGET.set(0);
    rig.cache.unpin(FILE);
    BUDGET.set(usize::MAX);
    assert_eq!(rig.give_back_later(), None);
    rig.notice(Notice::Invalidate { ino: FILE, rights: Rights::STATUS, name: None });
    assert_eq!(rig.give_back_later(), Some((Position(4), vec![FILE], vec![])));
}
