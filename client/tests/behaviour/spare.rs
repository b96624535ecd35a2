use crate::rig::*;
use kinfs_client::{Need, WorkItem};
use kinfs_proto::limits::MAX_SPARE_INODES;
use kinfs_proto::meta::{HeldName, Notice, Rights};
use kinfs_proto::Ino;

fn with_spare_file() -> Rig {
    let mut rig = Rig::new();
    rig.prefetch(&[("f", FILE)], &[trusted(FILE, 1)]);
    rig
}

#[test]
fn a_prefetched_inode_is_trusted_until_it_is_invalidated_like_any_other() {
    let mut rig = with_spare_file();
    assert!(rig.trusts(Need::Status) && rig.give_back_later().is_none());
    rig.notice(Notice::Invalidate { ino: FILE, rights: Rights::STATUS, name: None });
    assert!(!rig.trusts(Need::Status) && rig.cache.links[Rank::ROOT].owes_ack());
}

#[test]
fn the_oldest_spare_inodes_make_room_for_new_ones() {
    let (mut rig, most) = (Rig::new(), MAX_SPARE_INODES as u64);
    rig.prefetch_files(files(2..2 + most));
    rig.prefetch_files(files(2 + most..4 + most));
    assert_eq!(
        (rig.cache.spare.count(), rig.cache.population().0),
        (MAX_SPARE_INODES, 1 + MAX_SPARE_INODES)
    );
    assert_eq!(rig.give_back_later().map(|back| back.1), Some(vec![Ino(2), Ino(3)]));
}

#[test]
fn an_inode_that_has_been_used_is_not_shed_and_goes_with_its_user() {
    let mut rig = with_spare_file();
    rig.cache.obtain(FILE).unwrap();
    assert_eq!((rig.cache.shed(9), rig.cache.population().0), (0, 2));
    rig.cache.unpin(FILE);
    assert_eq!(rig.cache.population().0, 1);
}

#[test]
fn a_spare_inode_that_is_gone_is_given_back_with_its_name() {
    let mut rig = with_spare_file();
    rig.notice(Notice::Gone { ino: FILE });
    assert_eq!(rig.cache.next_work_item(), Some(WorkItem::Evict(FILE)));
    let (_, inodes, names) = rig.give_back_later().unwrap();
    assert_eq!((inodes, names), (vec![FILE], vec![HeldName { dir: ROOT, hash: hash("f") }]));
    assert_eq!(rig.cache.spare.count(), 0);
}

#[test]
fn a_full_server_gets_spare_inodes_back_before_those_in_use() {
    let mut rig = Rig::new();
    rig.prefetch_files(files(2..12));
    rig.notice(Notice::Trim { count: 4 });
    assert_eq!((rig.cache.spare.count(), rig.cache.next_work_item()), (6, None));
    rig.notice(Notice::Trim { count: 8 });
    assert_eq!((rig.cache.spare.count(), rig.cache.next_work_item()), (0, Some(WorkItem::Trim(2))));
}

#[test]
fn nothing_spare_outlives_the_connection() {
    let mut rig = with_spare_file();
    rig.cache.disconnected(Rank::ROOT);
    assert_eq!((rig.cache.spare.count(), rig.cache.population()), (0, (1, 0)));
}
