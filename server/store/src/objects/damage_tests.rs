//! Damage is found, and a crash is not taken for damage.

use super::reserved::Reserved;
use super::seal::Boot;
use super::*;
use kinfs_proto::limits::OBJECT_SIZE;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::{fs, mem};
use tempfile::TempDir;

const BLOCK: usize = 4096;
const HEAD: usize = 2 * BLOCK;
const INO: Ino = Ino(7);
const WRITER: Writer = Writer { ino: INO, generation: Generation(1) };

struct Host {
    dir: TempDir,
    boot: u64,
}

impl Host {
    /// With a file that has `bytes`, in a store that was stopped in order.
    fn with(bytes: &[u8]) -> Self {
        let host = Self { dir: TempDir::new().unwrap(), boot: 1 };
        LocalObjects::format(host.dir.path()).unwrap();
        host.open().write(WRITER, 0, bytes).unwrap();
        host
    }

    fn open(&self) -> LocalObjects {
        let dir = self.dir.path();
        LocalObjects::open_in(dir, None, Boot(self.boot), Reserved::none(dir)).unwrap()
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join("00").join(name)
    }

    fn flip(&self, offset: usize) {
        let byte = fs::read(self.path("7")).unwrap()[offset];
        let file = fs::File::options().write(true).open(self.path("7")).unwrap();
        file.write_all_at(&[byte ^ 1], offset as u64).unwrap();
    }
}

/// Ends a store as SIGKILL would.
fn kill(store: LocalObjects) {
    mem::forget(store);
}

fn read(store: &impl Objects, offset: usize, len: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0xee; len];
    let filled = store.read(INO, offset as u64, &mut bytes)?;
    bytes[filled..].fill(0);
    Ok(bytes)
}

#[track_caller]
fn assert_damaged<T>(result: Result<T>, at: usize) {
    assert!(
        matches!(result, Err(ObjectError::Damaged { ino: INO, offset }) if offset == at as u64)
    );
}

#[test]
fn a_changed_byte_costs_its_block_until_all_of_that_is_overwritten() {
    let host = Host::with(&[1; 3 * BLOCK]);
    host.flip(HEAD + BLOCK + 9);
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
    kill(store);
    for offset in (0..40).chain(BLOCK..BLOCK + 16).chain((HEAD..HEAD + bytes.len()).step_by(97)) {
        host.flip(offset);
        match read(&host.open(), 0, bytes.len()) {
            Ok(found) => assert!(found == bytes && offset < HEAD, "{offset}"),
            Err(error) => assert!(matches!(error, ObjectError::Damaged { .. }), "{offset}"),
        }
        host.flip(offset);
    }
}

#[test]
fn an_object_that_is_missing_short_or_another_is_no_hole() {
    let spoilers: [fn(&Host); 4] = [
        |host| fs::remove_file(host.path("7.d/1")).unwrap(),
        |host| fs::remove_dir_all(host.path("7.d")).unwrap(),
        |host| fs::write(host.path("7.d/1"), "").unwrap(),
        |host| _ = fs::copy(host.path("7"), host.path("7.d/1")).unwrap(),
    ];
    for spoil in spoilers {
        let mut host = Host::with(b"first");
        host.open().write(WRITER, OBJECT_SIZE, b"second").unwrap();
        spoil(&host);
        host.boot += 1;
        let store = host.open();
        assert_damaged(read(&store, OBJECT_SIZE as usize, 6), OBJECT_SIZE as usize);
        assert_eq!(store.seek_data(INO, OBJECT_SIZE).unwrap(), Some(OBJECT_SIZE));
        assert_eq!(read(&store, 0, 5).unwrap(), b"first");
    }
}

/// A synced file of four blocks of ones, whose object is given as it was before and after a write of
/// twos that starts and ends within blocks.
fn half_overwritten() -> (Host, [Vec<u8>; 2]) {
    let host = Host::with(&[1; 4 * BLOCK]);
    let (store, before) = (host.open(), fs::read(host.path("7")).unwrap());
    store.write(WRITER, 100, &[2; 2 * BLOCK]).unwrap();
    kill(store);
    let after = fs::read(host.path("7")).unwrap();
    (host, [before, after])
}

/// Leaves the object with the pages of `images` that `landed` picks, and reads and changes it.
fn survives(host: &Host, images: &[Vec<u8>; 2], landed: impl Fn(usize) -> bool) {
    let page = |at: usize| &images[usize::from(landed(at))][at * BLOCK..][..BLOCK];
    let mut image = Vec::from_iter((0..6).map(page)).concat();
    fs::write(host.path("7"), &image).unwrap();
    let store = host.open();
    assert!(read(&store, 0, 4 * BLOCK).unwrap() == image[HEAD..]);
    assert_eq!(store.inspect(INO).unwrap().unwrap().damaged, 0);
    store.write(WRITER, 3 * BLOCK as u64, &[3]).unwrap();
    image[HEAD + 3 * BLOCK] = 3;
    assert!(read(&store, 0, 4 * BLOCK).unwrap() == image[HEAD..]);
    kill(store);
}

#[test]
fn sigkill_at_any_step_of_a_write_leaves_every_block_readable() {
    let (host, images) = half_overwritten();
    let order = [0, 2, 3, 4, 1];
    for steps in 0..=order.len() {
        survives(&host, &images, |page| order[..steps].contains(&page));
    }
}

#[test]
fn a_loss_of_power_leaves_every_block_readable_whichever_pages_landed() {
    let (mut host, images) = half_overwritten();
    for landed in 0..32 {
        host.boot += 1;
        survives(&host, &images, |page| landed >> page & 1 == 1);
    }
}

#[test]
fn a_file_that_was_open_when_the_power_went_is_protected_again_once_it_is_found() {
    let (mut host, images) = half_overwritten();
    fs::write(host.path("7"), [&images[0][..HEAD], &images[1][HEAD..]].concat()).unwrap();
    host.boot += 1;
    let store = host.open();
    store.files.find_strays(&|| true).unwrap();
    store.files.close_idle(std::time::Duration::ZERO, &|| true);
    kill(store);
    host.boot += 1;
    host.flip(HEAD);
    assert_damaged(read(&host.open(), 0, 1), 0);
    assert_eq!(read(&host.open(), BLOCK, 1).unwrap(), [2]);
}

#[test]
fn what_is_written_off_is_no_longer_damage_and_stays_unreadable() {
    let mut host = Host::with(&[1; 2 * BLOCK]);
    host.flip(HEAD + BLOCK);
    let counts = |store: &LocalObjects| store.inspect(INO).unwrap().map(|f| (f.damaged, f.lost));
    let store = host.open();
    assert_eq!(counts(&store), Some((1, 0)));
    store.repair(INO).unwrap();
    assert_eq!(counts(&store), Some((0, 1)));
    kill(store);
    host.boot += 1;
    assert_damaged(read(&host.open(), 0, 2 * BLOCK), BLOCK);
}

#[test]
fn a_failed_sync_goes_on_failing_across_a_restart_until_the_file_is_emptied() {
    let host = Host::with(b"old");
    let store = host.open();
    store.write(WRITER, 0, b"new").unwrap();
    let fail = |contents: &mut contents::Contents| {
        contents.fail();
        Ok(())
    };
    store.files.with(INO, fail).unwrap();
    assert!(store.sync(INO).is_err() && store.sync_all().is_err());
    drop(store);
    let store = host.open();
    assert!(store.sync(INO).is_err() && store.sync(Ino(8)).is_ok());
    store.cut(INO, 0, Generation(0)).unwrap();
    assert!(store.sync(INO).is_ok() && store.sync_all().is_ok());
}
