//! Damage is found, and nothing else is taken for damage.

use super::*;

#[test]
fn a_changed_byte_costs_its_block_until_all_of_that_is_overwritten() {
    let host = Host::with(&[1; 3 * BLOCK]);
    host.flip(TABLE + BLOCK + 9);
    let store = host.open();
    assert_damaged(read(&store, 0, 3 * BLOCK), BLOCK);
    assert_damaged(read(&store, 2 * BLOCK - 1, 1), BLOCK);
    [0, 2 * BLOCK]
        .into_iter()
        .for_each(|at| assert_eq!(read(&store, at, BLOCK).unwrap(), [1; BLOCK]));

    assert_damaged(store.write(WRITER, BLOCK as u64, b"part"), BLOCK);
    store.punch(WRITER, 4100..4104).unwrap();
    store.cut(INO, 4200, Generation(0)).unwrap();
    assert_damaged(read(&store, BLOCK, 1), BLOCK);
    store.write(WRITER, BLOCK as u64, &[2; BLOCK]).unwrap();
    assert_eq!(read(&store, BLOCK - 1, 2).unwrap(), [1, 2]);
}

#[test]
fn no_changed_byte_anywhere_gives_wrong_data_even_after_sigkill() {
    let bytes = Vec::from_iter((0..2 * BLOCK + 100).map(|at| at as u8));
    let host = Host::with(b"old");
    let store = host.open();
    store.write(WRITER, 0, &bytes).unwrap();
    store.kill();
    for offset in (0..40).chain(380..410).chain((TABLE..TABLE + bytes.len()).step_by(97)) {
        host.flip(offset);
        let found = read(&host.open_to_check(), 0, bytes.len());
        assert!(matches!(found, Err(ObjectError::Damaged { .. })), "{offset}");
        host.flip(offset);
    }
}

#[test]
fn an_object_that_is_missing_short_or_another_is_no_hole() {
    let damages: [fn(&Host); 7] = [
        |host| fs::remove_file(host.path("7.d/1")).unwrap(),
        |host| fs::remove_dir_all(host.path("7.d")).unwrap(),
        |host| host.file("7.d/1").set_len(0).unwrap(),
        |host| host.file("7.d/1").set_len(TABLE as u64).unwrap(),
        |host| host.file("7.d/1").set_len(TABLE as u64 + 3).unwrap(),
        |host| host.file("7.d/1").write_all_at(&[0; TABLE], 0).unwrap(),
        |host| _ = fs::copy(host.path("7"), host.path("7.d/1")).unwrap(),
    ];
    for damage in damages {
        let host = Host::with(b"first");
        host.open().write(WRITER, OBJECT_SIZE, b"second").unwrap();
        damage(&host);
        assert!(host.counts().0 > 0);
        let store = host.open();
        assert_damaged(read(&store, OBJECT, 6), OBJECT);
        assert_eq!(store.seek_data(INO, OBJECT_SIZE).unwrap(), Some(OBJECT_SIZE));
        assert_eq!(read(&store, 0, 5).unwrap(), b"first");
        // A write beside the missing bytes does not make them a hole either.
        store.write(WRITER, OBJECT_SIZE + BLOCK as u64, &[1; BLOCK]).unwrap();
        drop(store);
        assert_damaged(read(&host.open(), OBJECT, 6), OBJECT);
    }
}

/// A file with a byte in every other object.
fn sparse(runs: u64) -> Host {
    let host = Host::new();
    let store = host.open();
    (0..runs).for_each(|run| _ = store.write(WRITER, 2 * run * OBJECT_SIZE, b"x").unwrap());
    host
}

#[test]
fn an_object_is_missed_however_many_runs_come_before_it() {
    let host = sparse(100);
    fs::remove_file(host.path("7.d/c6")).unwrap();
    let store = host.open();
    assert_damaged(read(&store, 0xc6 * OBJECT, 1), 0xc6 * OBJECT);
    assert_eq!(read(&store, 0xc5 * OBJECT, 1).unwrap(), [0]);
    assert_eq!(store.seek_data(INO, 0xc5 * OBJECT_SIZE).unwrap(), Some(0xc6 * OBJECT_SIZE));
    assert_eq!(store.seek_hole(INO, 0xc6 * OBJECT_SIZE).unwrap(), 0xc7 * OBJECT_SIZE);
    assert_eq!(host.counts(), (1024, 0));
    store.repair(INO).unwrap();
    assert_eq!(host.counts(), (0, 1024));
}

#[test]
fn without_its_list_of_objects_a_file_has_no_holes_and_keeps_what_is_intact() {
    for name in ["7.d/manifest", "7"] {
        let host = sparse(3);
        [name, "7.d/4"].into_iter().for_each(|name| fs::remove_file(host.path(name)).unwrap());
        let store = host.open();
        store.write(WRITER, 2 * OBJECT_SIZE + 1, b"y").unwrap();
        store.cut(INO, 5 * OBJECT_SIZE, Generation(0)).unwrap();
        drop(store);
        let store = host.open();
        assert!(store.inspect(INO).unwrap().unwrap().bad_manifest);
        assert_damaged(read(&store, 4 * OBJECT, 1), 4 * OBJECT);

        store.write_off(INO, 4 * OBJECT_SIZE + 1).unwrap();
        store.repair(INO).unwrap();
        let store = host.open();
        let found = store.inspect(INO).unwrap().unwrap();
        assert_eq!((found.damaged, found.bad_manifest), (0, false));
        assert_damaged(read(&store, 4 * OBJECT, 1), 4 * OBJECT);
        assert_eq!(read(&store, 2 * OBJECT, 2).unwrap(), b"xy");
    }
}

#[test]
fn the_record_of_a_file_goes_only_with_its_removal() {
    let host = Host::new();
    assert_damaged(host.open().require(INO), 0);
    host.open().write(WRITER, 3 * OBJECT_SIZE, b"bytes").unwrap();
    assert_eq!(host.open().punch(WRITER, 0..u64::MAX).unwrap(), 0);
    host.open().require(INO).unwrap();
    host.open().cut(INO, 0, Generation(0)).unwrap();
    let store = host.open();
    store.require(INO).unwrap();
    store.remove(INO).unwrap();
    assert_damaged(store.require(INO), 0);
}

#[test]
fn a_file_that_is_gone_is_written_off_however_large_it_was() {
    let (host, size) = (Host::with(b"bytes"), (1usize << 50) + 5);
    fs::remove_file(host.path("7")).unwrap();
    let store = host.open();
    assert_damaged(store.require(INO), 0);
    store.write_off(INO, size as u64).unwrap();
    assert_eq!(host.counts(), (0, size.div_ceil(BLOCK) as u64));
    for offset in [0, 1 << 40, 1 << 50] {
        assert_damaged(read(&host.open(), offset, 1), offset);
    }
}

#[test]
fn what_is_written_off_is_no_longer_damage_and_stays_unreadable() {
    let host = Host::with(&[1; 2 * BLOCK]);
    host.flip(TABLE + BLOCK);
    assert_eq!(host.counts(), (1, 0));
    host.open().repair(INO).unwrap();
    assert_eq!(host.counts(), (0, 1));
    assert_damaged(read(&host.open(), 0, 2 * BLOCK), BLOCK);

    // The block's checksum is kept, in case the right bytes come back.
    host.flip(TABLE + BLOCK);
    assert_eq!(host.counts(), (0, 0));
    assert_eq!(read(&host.open(), 0, 2 * BLOCK).unwrap(), [1; 2 * BLOCK]);
}

#[test]
fn an_error_of_the_disk_is_no_damage_wherever_it_strikes_a_repair() {
    let host = Host::with(&[1; 2 * BLOCK]);
    let mut outcomes = Vec::new();
    for (first, count) in (0..6).flat_map(|first| [(first, 1), (first, 2), (first, 1000)]) {
        let hook = Hook::failing(host.dir.path(), Operation::Read, first..first + count);
        let store = host.open();
        let found = store.inspect(INO).map(|found| found.unwrap().damaged);
        assert!(matches!(found, Ok(0) | Err(ObjectError::Io(_))), "{found:?}");
        outcomes.push(store.repair(INO).is_ok());
        drop((store, hook));
        assert_eq!(host.counts(), (0, 0));
        assert_eq!(read(&host.open(), 0, 2 * BLOCK).unwrap(), [1; 2 * BLOCK]);
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false));
}

#[test]
fn a_file_that_the_disk_cannot_read_can_be_emptied_and_removed() {
    let (emptied, removed) = (Host::with(b"bytes"), Host::with(b"bytes"));
    let hooks = [&emptied, &removed]
        .map(|host| Hook::failing(host.dir.path(), Operation::Read, 0..usize::MAX));
    emptied.open().cut(INO, 0, Generation(0)).unwrap();
    removed.open().remove(INO).unwrap();
    drop(hooks);
    assert_eq!(read(&emptied.open(), 0, 5).unwrap(), [0; 5]);
    assert!(!removed.path("7").exists());
}
