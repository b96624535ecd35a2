//! An I/O server that loses what was not synced.

use kinfs_cache::{Exposure, Unsynced};
use kinfs_proto::data::Epoch;

fn written() -> (Unsynced, Exposure) {
    let (mut mount, file) = (Unsynced::new(Epoch(1)), Exposure::default());
    mount.stored(Some(&file));
    (mount, file)
}

#[test]
fn a_new_connection_in_the_same_epoch_loses_nothing() {
    let (mut mount, file) = written();
    assert!(!mount.connected(Epoch(1)));
    assert!(mount.any() && !mount.take_loss(Some(&file)) && !mount.take_loss(None));
}

#[test]
fn a_loss_is_reported_once_for_the_file_and_once_for_the_mount() {
    let (mut mount, file) = written();
    assert!(mount.connected(Epoch(2)));
    assert!(!mount.take_loss(Some(&Exposure::default())));
    for part in [Some(&file), None] {
        assert_eq!([(); 2].map(|()| mount.take_loss(part)), [true, false]);
    }
}

#[test]
fn what_was_synced_is_not_lost() {
    for whole in [false, true] {
        let (mut mount, file) = written();
        mount.synced((!whole).then_some(&file), mount.cover());
        mount.stored(None);
        assert!(mount.connected(Epoch(2)));
        assert!(!mount.take_loss(Some(&file)));
    }
}

#[test]
fn a_sync_does_not_cover_a_write_that_overtook_it() {
    for whole in [false, true] {
        let (mut mount, file) = written();
        let covered = mount.cover();
        mount.stored(Some(&file));
        mount.synced((!whole).then_some(&file), covered);
        mount.connected(Epoch(2));
        assert!(mount.take_loss(Some(&file)));
    }
}

#[test]
fn later_writes_syncs_and_losses_hide_no_loss() {
    let (mut mount, file) = written();
    let covered = mount.cover();
    mount.connected(Epoch(2));
    mount.synced(None, covered);
    mount.stored(None);
    mount.connected(Epoch(3));
    mount.stored(Some(&file));
    mount.synced(Some(&file), mount.cover());
    assert!(mount.take_loss(Some(&file)));
}
