//! The local store on a disk whose syncs or reads fail once.

use super::*;
use crate::lock;
use crate::maps::{Progress, Transaction};
use std::sync::{mpsc, Mutex};
use std::{io, ops::Range};

const NAMES: [&str; 3] = [JOURNAL, DATABASE, CHECKSUMS];

/// What happens to one call.
#[derive(Clone, Copy, PartialEq)]
enum Failure {
    FailedSync,
    FailedRead,
    WrongBytes,
}

/// A store's files behind a page cache like Linux's: a sync that fails leaves its pages there, as
/// clean.
#[derive(Default)]
struct Disk {
    files: [Contents; 3],
    /// The failure, and how many calls of its kind go well before it.
    planned: Option<(Failure, usize)>,
}

#[derive(Default)]
struct Contents {
    stored: Vec<u8>,
    cached: Vec<u8>,
    dirty: Vec<Range<usize>>,
    /// What a failed sync has left in the cache, and whether any of that has been read.
    unwritten: Vec<Range<usize>>,
    read_unwritten: bool,
}

impl Contents {
    /// What the disk will have once the dirty pages are written.
    fn flushed(&self) -> Vec<u8> {
        let mut bytes = self.stored.clone();
        bytes.resize(self.cached.len(), 0);
        for range in &self.dirty {
            let range = range.start.min(bytes.len())..range.end.min(bytes.len());
            bytes[range.clone()].copy_from_slice(&self.cached[range]);
        }
        bytes
    }
}

impl Disk {
    fn strikes(&mut self, failure: Failure) -> bool {
        let Some((_, left)) = self.planned.as_mut().filter(|it| it.0 == failure) else {
            return false;
        };
        *left = left.wrapping_sub(1);
        self.planned.take_if(|it| it.1 == usize::MAX).is_some()
    }
}

struct File(Arc<Mutex<Disk>>, usize);

impl StoreFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(lock(&self.0).files[self.1].cached.len() as u64)
    }

    fn resize(&self, size: u64) -> io::Result<()> {
        lock(&self.0).files[self.1].cached.resize(size as usize, 0);
        Ok(())
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut disk = lock(&self.0);
        let (file, start) = (&mut disk.files[self.1], offset as usize);
        let overlaps =
            |range: &Range<usize>| range.start < start + buffer.len() && start < range.end;
        file.read_unwritten |= file.unwritten.iter().any(overlaps);
        let cached = file.cached.get(start..).unwrap_or_default();
        io::Read::read_exact(&mut &*cached, buffer)?;
        if disk.strikes(Failure::WrongBytes) {
            buffer.iter_mut().step_by(61).for_each(|byte| *byte ^= 0x10);
        }
        match disk.strikes(Failure::FailedRead) {
            true => Err(rustix::io::Errno::IO.into()),
            false => Ok(()),
        }
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let range = offset as usize..offset as usize + bytes.len();
        let file = &mut lock(&self.0).files[self.1];
        file.cached.resize(file.cached.len().max(range.end), 0);
        file.cached[range.clone()].copy_from_slice(bytes);
        file.dirty.push(range);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut disk = lock(&self.0);
        let failed = disk.strikes(Failure::FailedSync);
        let file = &mut disk.files[self.1];
        match failed {
            true => file.unwritten.append(&mut file.dirty),
            false => file.stored = file.flushed(),
        }
        file.dirty.clear();
        (!failed).then_some(()).ok_or(rustix::io::Errno::IO.into())
    }

    fn drop_cache(&self) {
        let file = &mut lock(&self.0).files[self.1];
        (file.cached, file.unwritten) = (file.flushed(), Vec::new());
    }
}

fn files(disk: &Arc<Mutex<Disk>>, dir: &Path) -> Files {
    Files::new(dir, [0, 1, 2].map(|index| Box::new(File(disk.clone(), index)) as _))
}

/// Opens the store, and journals each of `numbers` by itself. Notes those that are `acknowledged`.
fn add(files: Files, numbers: Range<usize>, acknowledged: &mut Vec<usize>) -> Result<(), Fault> {
    let (wake, woken) = mpsc::channel();
    let (cache, wake) = (StoreCache::with_budget(MIB), Arc::new(move || _ = wake.send(())));
    let mut store = LocalStore::open(files, cache, Pipeline::spawn, wake)?;
    for (number, at) in (1..).zip(numbers) {
        store.append(Transaction { number, changes: vec![record(at)] });
        store.start();
        loop {
            match store.progress()? {
                Some(Progress::Stable(_)) => break acknowledged.push(at),
                Some(_) => {}
                None => woken.recv().unwrap(),
            }
        }
    }
    Ok(())
}

/// A store with the records 0 to 99 in its database, and 100 to 102 in its journal.
fn filled() -> Arc<Mutex<Disk>> {
    let (disk, dir) = (Arc::default(), Path::new("meta"));
    files(&disk, dir).format(4096, &Vec::from_iter((0..100).map(record))).unwrap();
    add(files(&disk, dir), 100..103, &mut Vec::new()).unwrap();
    disk
}

fn assert_has(files: Files, numbers: impl IntoIterator<Item = usize>) -> Result<(), Fault> {
    let mut store = start(files)?;
    for at in numbers {
        assert_eq!(store.read(Want::Key(key(at).into()))?.records, [record(at)]);
    }
    Ok(())
}

#[test]
fn nothing_is_built_on_what_a_failed_sync_has_left_in_the_page_cache() {
    for good in 0.. {
        let (disk, dir, mut acknowledged) = (filled(), Path::new("meta"), Vec::from_iter(0..103));
        lock(&disk).planned = Some((Failure::FailedSync, good));
        let _ = add(files(&disk, dir), 103..106, &mut acknowledged);
        if lock(&disk).planned.take().is_some() {
            return assert!(good >= 5, "there were only {good} syncs");
        }
        add(files(&disk, dir), 106..109, &mut acknowledged).unwrap();
        assert!(lock(&disk).files.iter().all(|file| !file.read_unwritten), "after sync {good}");
        // The host loses power.
        for file in &mut lock(&disk).files {
            (file.cached, file.dirty) = (file.stored.clone(), Vec::new());
        }
        assert_has(files(&disk, dir), acknowledged).unwrap();
    }
}

/// Has each read of `work` go wrong in turn. It must then fail without calling that damage.
fn with_each_read_failing(disk: &Arc<Mutex<Disk>>, work: impl Fn() -> Result<(), Fault>) {
    for failure in [Failure::FailedRead, Failure::WrongBytes] {
        for good in 0.. {
            lock(disk).planned = Some((failure, good));
            let result = work();
            assert!(matches!(result, Ok(()) | Err(Fault::Io(..))), "read {good}: {result:?}");
            if lock(disk).planned.take().is_some() {
                assert!(result.is_ok() && good >= 6, "after {good} reads: {result:?}");
                break;
            }
        }
    }
}

#[test]
fn a_check_takes_no_passing_read_error_for_damage() {
    let disk = filled();
    with_each_read_failing(&disk, || {
        assert_has(files(&disk, "meta".as_ref()).unchanging()?, 0..103)
    });
}

#[test]
fn a_rebuild_loses_no_record_to_a_passing_read_error() {
    let (disk, dir) = (filled(), TempDir::new().unwrap());
    with_each_read_failing(&disk, || {
        for (name, file) in NAMES.into_iter().zip(&lock(&disk).files) {
            fs::write(dir.path().join(name), &file.cached).unwrap();
        }
        let rebuilt = files(&disk, dir.path()).unchanging().and_then(LocalStore::rebuild_from);
        assert_has(Files::open_unchanging(dir.path()).unwrap(), 0..103).unwrap();
        rebuilt
    });
}
