//! Stores of format 1, and their upgrade.

use super::super::{capacity, contents, disk, format1, layout, upgrade};
use super::*;

/// Replaces the old manifest of that file.
fn replace_old_manifest(host: &Host, open: Option<u64>, objects: Range<u64>) {
    let old_manifest =
        format1::OldManifest { open, failed: false, objects: [objects].into_iter().collect() };
    fs::remove_file(host.path("7.seal")).unwrap();
    std::os::unix::fs::symlink(old_manifest.encode(INO), host.path("7.seal")).unwrap();
}

#[test]
fn an_upgrade_takes_a_torn_file_as_it_is_once_wherever_the_power_fails_again() {
    let (head, object) = (format1::HEAD as usize, OBJECT_SIZE as usize);
    for seed in 0..24 {
        let host = Host::new();
        write_format_1(&host, &[0, 1, 2], &[1; BLOCK]);
        // The disk has a block without its sum, an object without its head, and lacks another.
        host.flip(head);
        fs::write(host.path("7.d/1"), [vec![0; head], vec![2; 9]].concat()).unwrap();
        fs::remove_file(host.path("7.d/2")).unwrap();
        if seed % 2 == 1 {
            fs::remove_file(host.path("7.seal")).unwrap();
        }
        let power = Power::new(&host, seed / 2);
        let _interrupted = upgrade::accept_all(&layout::Layout::open(host.dir.path()).unwrap());
        power.fail(&mut fastrand::Rng::with_seed(seed as u64));

        let store = host.open();
        assert_eq!(read(&store, 0, 2).unwrap(), [0, 1]);
        assert_eq!(read(&store, object + 8, 2).unwrap(), [2, 0]);
        assert_eq!([2, 3].map(|index| read(&store, index * object, 1).unwrap()[0]), [0, 0]);
        let found = store.inspect(INO).unwrap().unwrap();
        assert_eq!((found.damaged, found.bad_manifest), (0, false));
        drop(store);
        host.flip(head + 1);
        assert_damaged(read(&host.open(), 0, 2), 0);
    }
}

#[test]
fn an_upgrade_believes_the_sums_of_a_file_that_was_closed_or_opened_in_this_boot() {
    for open in [None, Some(upgrade::current_boot().unwrap())] {
        let host = Host::new();
        write_format_1(&host, &[0], &[1; BLOCK]);
        replace_old_manifest(&host, open, 0..2);
        host.flip(format1::HEAD as usize);
        for offset in [0, OBJECT_SIZE as usize] {
            assert_damaged(read(&host.open(), offset, 1), offset);
        }
    }
}

#[test]
fn a_conversion_whose_sync_has_failed_is_made_again() {
    let host = Host::new();
    write_format_1(&host, &[0], &[1; BLOCK]);
    let store = host.open();
    let hook = Hook::failing(&host.path("7"), Operation::Sync, 0..1);
    assert!(store.write(WRITER, 0, &[2; BLOCK]).is_err());
    drop(hook);
    // The disk has dropped the table, and so has the host unless it is written again.
    let table = format1::HEAD + OBJECT_SIZE;
    let file = host.file("7");
    let _hook = Hook::new(&host.path("7"), {
        let dropped = AtomicUsize::new(0);
        move |operation, _| match operation == Operation::Change
            && dropped.fetch_add(1, SeqCst) == 0
        {
            true => file.write_all_at(&[0; table::TABLE as usize], table),
            false => Ok(()),
        }
    });
    store.write(WRITER, 0, &[2; BLOCK]).unwrap();
    store.sync(INO).unwrap();
    assert_eq!(read(&host.open(), 0, BLOCK).unwrap(), [2; BLOCK]);
}

#[test]
fn an_overwrite_of_format_1_needs_room_for_a_table() {
    let host = Host::new();
    write_format_1(&host, &[0], &[1; BLOCK]);
    let store = host.open();
    assert!(store.extent(INO, 0).unwrap().is_empty());
    let overhead = || {
        let capacity = capacity::Capacity::new(host.dir.path(), None, 0).unwrap();
        let disk = disk::Disk::new(layout::Layout::open(host.dir.path()).unwrap(), capacity);
        let contents = contents::Contents::load(Arc::new(disk), INO).unwrap();
        contents.need(Index::FIRST, &(0..1)).unwrap().overhead
    };
    assert_eq!(overhead(), table::TABLE);
    store.write(WRITER, 0, b"x").unwrap();
    assert_eq!((store.extent(INO, 0).unwrap(), overhead()), (0..PAGE, 0));
}

#[test]
fn an_object_of_format_1_is_missed_beyond_the_runs_that_its_old_manifest_lists() {
    let host = Host::new();
    write_format_1(&host, &Vec::from_iter((1..=50).map(|run| 2 * run)), b"old");
    drop(host.open());
    fs::remove_file(host.path("7.d/64")).unwrap();
    let (store, object) = (host.open(), OBJECT_SIZE as usize);
    assert_damaged(read(&store, 100 * object, 3), 100 * object);
    assert_eq!([0, 98, 99].map(|index| read(&store, index * object, 1).unwrap()[0]), *b"\0o\0");
}
