//! The migration of stores of format 1, with a kill or a full disk at each write.

use super::*;
use crate::lock;
use crate::samples::unpack;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::{io, sync::Mutex};

fn first_format() -> TempDir {
    copy_of(&unpack("samples/format-1.tar.gz").path().join("meta"))
}

fn assert_whole(files: Result<Files, Fault>) {
    let records: [(&str, &[u8]); 3] =
        [("kept", b"old"), ("large", &[0; 9000]), ("replaced", b"new")];
    let records = records.map(|(key, value)| Record::new(key.as_bytes(), Some(value)));
    assert!(list(&mut start(files.unwrap()).unwrap()).unwrap() == records);
}

/// All that the directory holds, apart from the reserve.
fn contents(dir: &Path) -> BTreeMap<String, Vec<u8>> {
    let names = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().file_name());
    let names = names.map(|name| name.into_string().unwrap()).filter(|name| name != "reserve");
    names.map(|name| (name.clone(), fs::read(dir.join(name)).unwrap())).collect()
}

/// The number by which an earlier kinfs decides whether to refuse the store.
fn format_of(dir: &Path) -> u32 {
    u32::from_le_bytes(*contents(dir)[JOURNAL][8..].first_chunk().unwrap())
}

type Hook = dyn Fn() -> io::Result<()> + Send + Sync;

/// A file that calls a hook before each change, and counts itself in `unsynced` after one.
struct Watched {
    file: Box<dyn StoreFile>,
    hook: Arc<Hook>,
    is_dirty: Mutex<bool>,
    unsynced: Arc<AtomicUsize>,
}

impl Watched {
    fn before_change(&self, is_dirty: bool) -> io::Result<()> {
        (self.hook)()?;
        match (std::mem::replace(&mut *lock(&self.is_dirty), is_dirty), is_dirty) {
            (false, true) => _ = self.unsynced.fetch_add(1, SeqCst),
            (true, false) => _ = self.unsynced.fetch_sub(1, SeqCst),
            _ => {}
        }
        Ok(())
    }
}

impl StoreFile for Watched {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        self.before_change(true).and_then(|()| self.file.resize(size))
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        self.file.read(offset, buffer)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        if offset == 8 {
            assert_eq!(self.unsynced.load(SeqCst), 0, "the label is written before all is stable");
        }
        self.before_change(true).and_then(|()| self.file.write(offset, bytes))
    }

    fn sync(&self) -> io::Result<()> {
        self.before_change(false)
    }
}

fn open_watched(dir: &Path, hook: Arc<Hook>) -> Result<Files, Fault> {
    let unsynced = Arc::new(AtomicUsize::new(0));
    Files::open_through(dir, &|file| {
        let (hook, unsynced) = (hook.clone(), unsynced.clone());
        Box::new(Watched { file, hook, is_dirty: Mutex::default(), unsynced })
    })
}

#[test]
fn a_kill_at_any_write_leaves_a_store_that_opens_whole() {
    let (dir, killed) = (first_format(), Arc::new(Mutex::new(Vec::new())));
    let (old, path, copies) = (contents(dir.path()), dir.path().to_owned(), killed.clone());
    let hook = move || {
        lock(&copies).push(copy_of(&path));
        Ok(())
    };
    drop(open_watched(dir.path(), Arc::new(hook)).unwrap());
    let mut killed = std::mem::take(&mut *lock(&killed));
    // No write comes between the last two renames.
    let last = copy_of(killed.last().unwrap().path());
    fs::rename(last.path().join("maps.sums.new"), last.path().join(CHECKSUMS)).unwrap();
    killed.extend([last, dir]);
    assert!(killed.len() > 20);

    for dir in killed.iter().map(TempDir::path) {
        let before = contents(dir);
        // An earlier kinfs either finds its store untouched, or refuses it.
        let is_untouched = old.iter().all(|(name, bytes)| before[name] == *bytes);
        assert!(is_untouched || format_of(dir) == 2);
        assert_whole(Files::open_unchanging(dir));
        assert!(contents(dir) == before);
        assert_whole(Files::open(dir));
        assert_eq!(Vec::from_iter(contents(dir).into_keys()), [JOURNAL, DATABASE, CHECKSUMS]);
        assert_eq!(format_of(dir), 2);
        redb::ReadOnlyDatabase::open(dir.join(DATABASE)).unwrap();
    }
}

#[test]
fn a_disk_that_fills_at_any_write_loses_nothing_and_is_named() {
    for room in 0.. {
        let (dir, writes) = (first_format(), Arc::new(AtomicUsize::new(0)));
        let (old, count) = (contents(dir.path()), writes.clone());
        let hook = move || match count.fetch_add(1, SeqCst) < room {
            true => Ok(()),
            false => Err(io::ErrorKind::StorageFull.into()),
        };
        let Err(fault) = open_watched(dir.path(), Arc::new(hook)) else {
            return assert!(room > 20 && writes.load(SeqCst) == room);
        };
        assert!(fault.is_full(), "{fault}");
        // The first call only syncs the old file, and the last two write the label.
        if room > 0 && !dir.path().join("maps.redb.ready").exists() {
            assert!(fault.to_string().contains("free that much"), "{fault}");
            assert!(contents(dir.path()) == old);
        }
        assert_whole(Files::open(dir.path()));
    }
}

#[test]
fn a_copy_is_discarded_if_an_earlier_kinfs_may_have_used_the_store_since() {
    let (dir, other) = (first_format(), stored(1));
    for (from, to) in [(DATABASE, "maps.redb.ready"), (CHECKSUMS, "maps.sums.new")] {
        fs::rename(other.path().join(from), dir.path().join(to)).unwrap();
    }
    assert_whole(Files::open_unchanging(dir.path()));
    assert_whole(Files::open(dir.path()));
}

#[test]
fn every_record_of_the_fixtures_is_migrated() {
    for format in [1, 2] {
        let dir = unpack(&format!("../../tests/fixtures/format-{format}/store.tar.xz"));
        let dir = &dir.path().join("meta");
        let before = list(&mut start(Files::open_unchanging(dir).unwrap()).unwrap()).unwrap();
        assert!(before.len() > 100 && !before.iter().any(Record::is_damaged));
        assert!(list(&mut start(Files::open(dir).unwrap()).unwrap()).unwrap() == before);
    }
}

#[test]
fn a_damaged_value_is_migrated_as_damaged_and_other_damage_needs_a_rebuild() {
    let records = |dir: &Path| list(&mut start(Files::open(dir)?)?);
    let damaged = |byte| {
        let dir = first_format();
        flip(dir.path(), DATABASE, find(dir.path(), DATABASE, b"kept") + byte);
        dir
    };
    let dir = damaged(11);
    assert_eq!(records(dir.path()).unwrap()[0], Record::damaged(b"kept"));

    let dir = damaged(0);
    assert!(matches!(records(dir.path()), Err(Fault::Damaged(_))));
    assert_eq!(format_of(dir.path()), 1);
    LocalStore::rebuild(dir.path()).unwrap();
    let left = records(dir.path()).unwrap();
    assert_eq!(Vec::from_iter(left.iter().map(Record::key)), [&b"large"[..], b"replaced"]);
}

#[test]
fn a_store_of_the_first_format_without_its_journal_is_rebuilt() {
    let dir = first_format();
    fs::remove_file(dir.path().join(JOURNAL)).unwrap();
    assert!(matches!(Files::open(dir.path()), Err(Fault::Damaged(_))));
    LocalStore::rebuild(dir.path()).unwrap();
    assert_eq!(list(&mut start(Files::open(dir.path()).unwrap()).unwrap()).unwrap().len(), 4);
}

#[test]
fn the_sample_of_the_current_format_is_read() {
    assert_whole(Files::open(&unpack("samples/meta-2.tar.gz").path().join("meta")));
}
