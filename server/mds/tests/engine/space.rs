use crate::{deferring::*, requests::*, world::*};
use kinfs_mds::Config;
use kinfs_proto::limits::MAX_INLINE;
use kinfs_proto::meta::Request;
use kinfs_proto::Ino;
use std::time::Duration;

const WHOLE: [u8; MAX_INLINE] = [1; MAX_INLINE];

/// Has A write up to `most` whole inline files, for as long as it has the bytes.
fn write_files(w: &mut World, most: u64) -> Vec<Ino> {
    let mut files = Vec::new();
    for number in 1..=most {
        let ino = w.ino(A, create_for_writing(&number.to_string()));
        let Some(left) = w.peers[A].reserved.bytes.checked_sub(MAX_INLINE as u64) else {
            assert!(!w.stat(A, ino).attrs.inline);
            break;
        };
        w.peers[A].reserved.bytes = left;
        w.apply(A, number, &[fill(ino, 0, &WHOLE)]);
        assert!(w.count("inline_bytes") + w.peers[A].reserved.bytes <= w.disk.reserved);
        files.push(ino);
    }
    files
}

#[test]
fn space_is_reserved_in_steps_ahead_of_need_and_returned_when_it_is_not_needed() {
    let mut w = World::new();
    assert_eq!((w.disk.reserved, w.disk.jobs), (4 * MIB, 2));
    let files = write_files(&mut w, 1024);
    assert_eq!((files.len(), w.peers[A].reserved.notices), (1024, 8));
    assert!(w.disk.reserved <= 24 * MIB && w.disk.jobs <= 18);
    w.reconnect(A, &files.iter().map(|&ino| kept(ino)).collect::<Vec<_>>());
    assert_eq!(w.disk.reserved, 20 * MIB);
    (1..).zip(&files).for_each(|(name, &ino)| _ = w.ok(A, unlink(ROOT, &format!("{name}"), ino)));
    w.ok(A, Request::Detach);
    assert_eq!((w.count("inline_bytes"), w.disk.reserved), (0, 4 * MIB));
}

#[test]
fn a_small_store_promises_little_and_is_filled_nearly_to_its_end() {
    let mut w = World::on(Disk::new(8 * MIB), Config::default());
    assert_eq!(w.disk.reserved, MIB / 16);
    write_files(&mut w, 1000);
    assert!((6 * MIB..=8 * MIB).contains(&w.count("inline_bytes")));
}

#[test]
fn a_full_store_is_asked_once_a_second_and_only_while_somebody_writes() {
    let mut w = World::on(Disk::new(0), Config::default());
    let (jobs, inline) = (w.disk.jobs, |w: &mut World| {
        let ino = w.ino(A, create_for_writing(&w.count("inodes").to_string()));
        w.stat(A, ino).attrs.inline
    });
    for _ in 0..30 {
        assert!(!inline(&mut w));
        w.pass(Duration::from_millis(100));
    }
    w.pass(LEASE);
    assert_eq!(w.disk.jobs, jobs + 3);
    w.disk.room = 1 << 30;
    assert_eq!([inline(&mut w), inline(&mut w)], [false, true]);
}

#[test]
fn a_refused_reserve_is_tried_smaller() {
    let w = World::on(Disk { boast: 1 << 30, ..Disk::new(MIB) }, Config::default());
    assert_eq!((w.disk.reserved, w.disk.jobs), (MIB, 4));
}

#[test]
fn a_replay_may_use_what_was_promised_however_full_the_store_and_no_more() {
    let mut w = World::new();
    let ino = w.ino(A, create_for_writing("f"));
    w.disconnect(A);
    assert_eq!(w.disk.reserved, 4 * MIB);
    w.disk = Disk::new(0);
    w.restart();
    w.attach(A);
    for number in 1..=256 {
        w.apply(A, number, &[fill(ino, 0, &WHOLE)]);
    }
    w.batch(A, 257, &[fill(ino, 0, b"x")]);
    assert_eq!(w.count("forfeits"), 1);
}
