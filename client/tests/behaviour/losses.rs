use crate::{delegated_rig::*, rig::*};
use kinfs_client::{Deferral, Need, WorkItem};
use kinfs_proto::limits::MAX_LOG_SILENCE;
use kinfs_proto::meta::{CacheMode, Fact, Notice, Outcome, Place, Request, Rights, Session};
use kinfs_proto::{Ino, Kind};

const REVOKED: Session = Session { resumed: true, delegation_revoked: true, ..SESSION };

/// A rig that has made [`NEW`] under its delegation, and has written to it twice.
fn filled() -> Rig {
    let mut rig = Rig::delegated();
    assert!(rig.defers(creation("f", Kind::File, true)));
    for (offset, bytes) in [(0, &b"first words"[..]), (6, b"thoughts")] {
        assert_eq!(rig.cache.fill(NEW, offset, bytes, rig.now), Deferral::Done(None));
    }
    rig
}

fn kept(rig: &mut Rig) -> Option<(u64, Vec<u8>)> {
    rig.cache
        .losses
        .take_refused(NEW)
        .map(|refused| (refused.size, refused.logged.unwrap().to_vec()))
}

#[test]
fn changes_wait_once_the_log_has_gone_unanswered_for_a_second() {
    let mut rig = Rig::delegated();
    assert!(rig.creates("a") && rig.creates("b") && rig.batch().is_some());
    rig.now = rig.now + MAX_LOG_SILENCE;
    assert_eq!(rig.cache.defer(&creation("c", Kind::File, false), rig.now), Deferral::Wait);
    rig.notice(Notice::Applied { upto: 1 });
    assert!(rig.creates("c"));
}

#[test]
fn the_contents_in_a_refused_log_are_kept() {
    let mut rig = filled();
    rig.attach_again(REVOKED);
    assert!(rig.cache.has_refused());
    assert_eq!(rig.cache.next_work_item(), Some(WorkItem::Refused(NEW)));
    assert_eq!(kept(&mut rig), Some((14, b"first thoughts".to_vec())));
    assert!(!rig.cache.has_refused());
}

#[test]
fn contents_that_are_refused_while_their_grant_is_being_returned_are_offered_again() {
    let mut rig = filled();
    assert!(rig.cache.close_and_release(NEW, None, rig.now));
    rig.attach_again(REVOKED);
    // The driver takes nothing of a file that it is still writing.
    while rig.cache.next_work_item().is_some() {}
    rig.cache.grant_returned(NEW);
    assert_eq!(rig.cache.next_work_item(), Some(WorkItem::Refused(NEW)));
    assert_eq!(kept(&mut rig), Some((14, b"first thoughts".to_vec())));
}

#[test]
fn contents_that_came_without_their_grant_are_kept_and_no_others() {
    for revoked in [false, true] {
        let mut rig = filled();
        rig.batch().unwrap();
        if revoked {
            rig.notice(Notice::Revoked { ino: NEW });
        }
        rig.notice(Notice::Applied { upto: 3 });
        assert_eq!(kept(&mut rig).is_some(), revoked);
    }
}

#[test]
fn nothing_is_kept_of_a_file_that_had_been_removed() {
    let mut rig = filled();
    let remove = Request::Remove { caller: CALLER, place: place("f"), ino: NEW, directory: false };
    assert!(rig.defers(remove));
    rig.attach_again(REVOKED);
    assert_eq!(kept(&mut rig), None);
}

#[test]
fn a_file_with_refused_contents_and_its_directory_are_incomplete_once() {
    let (mut rig, file) = (Rig::delegated(), Ino(NEW.0 + 1));
    assert!(rig.defers(creation("d", Kind::Directory, false)));
    let Request::Create { caller, place, inode, write } = creation("f", Kind::File, true) else {
        unreachable!()
    };
    assert!(rig.defers(Request::Create {
        caller,
        place: Place { dir: NEW, ..place },
        inode,
        write
    }));
    assert_eq!(rig.cache.fill(file, 0, b"lost", rig.now), Deferral::Done(None));
    rig.attach_again(REVOKED);
    let marks = [file, NEW, file, NEW].map(|ino| rig.cache.losses.take_incomplete(ino));
    assert_eq!(marks, [true, true, false, false]);
}

#[test]
fn the_server_cannot_confirm_a_version_that_came_from_refused_changes() {
    let mut rig = Rig::delegated();
    assert!(rig.defers(chmod(ROOT, 0o700)));
    let asked = rig.cache.inodes.snapshot(ROOT).unwrap().attrs.version;
    rig.attach_again(REVOKED);
    let current = Fact::Current {
        ino: ROOT,
        rights: Rights::ALL,
        cache_mode: CacheMode::Notify,
        exact: true,
    };
    rig.ask(Need::Status.question(ROOT, asked, 0), Outcome::Inode { ino: ROOT }, &[current])
        .unwrap();
    assert!(!rig.cache.inodes.trust(ROOT, Need::Status, rig.now).settles(asked));
}
