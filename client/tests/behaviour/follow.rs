use crate::rig::*;
use kinfs_client::{Need, WorkItem};
use kinfs_proto::meta::{Notice, Request, Rights};
use kinfs_proto::{data::Mac, Attrs, Rank, Version};

const INVALIDATE: Notice = Notice::Invalidate { ino: FILE, rights: Rights::STATUS, name: None };

#[test]
fn an_open_file_is_followed_once_it_has_lost_a_right_and_only_once() {
    let mut rig = Rig::with_file();
    rig.cache.follow(FILE, true);
    assert_eq!(rig.cache.take_follow(Rank::ROOT), None);
    rig.notice(INVALIDATE);
    assert_eq!(rig.cache.next_work_item(), Some(WorkItem::Follow(FILE)));
    rig.cache.follow(FILE, true);
    let (access, size) = (rig.snapshot().attrs.access_digest(), Some(rig.snapshot().attrs.size));
    assert_eq!(
        rig.cache.take_follow(Rank::ROOT),
        Some(Request::Follow { ino: FILE, access, size })
    );
    rig.notice(INVALIDATE);
    rig.cache.follow(FILE, true);
    assert_eq!((rig.cache.next_work_item(), rig.cache.take_follow(Rank::ROOT)), (None, None));
}

#[test]
fn a_followed_change_gives_a_later_size_and_neither_a_right_nor_a_data_version() {
    let mut rig = Rig::with_file();
    let before = rig.snapshot();
    rig.notice(INVALIDATE);
    rig.cache.next_work_item();
    let attrs = Attrs { size: 77, version: Version(9), ..attrs(FILE, 2) };
    rig.notice(Notice::Changed { attrs, read: Mac::default() });
    assert_eq!(rig.cache.next_work_item(), Some(WorkItem::Follow(FILE)));
    let snapshot = rig.snapshot();
    assert_eq!((snapshot.later_size, snapshot.attrs.size), (Some(77), before.attrs.size));
    assert!(snapshot.data_version == before.data_version && !rig.trusts(Need::Contents));
}

#[test]
fn a_renamed_owner_has_every_inode_looked_at_again_without_a_message() {
    let mut rig = Rig::with_file();
    let (token, epoch) = (rig.snapshot().access, rig.shared.principal_epoch());
    rig.notice(Notice::Renamed);
    assert!(!rig.shared.is_valid(token, rig.now) && rig.shared.principal_epoch() != epoch);
    assert!(rig.trusts(Need::Access));
}
