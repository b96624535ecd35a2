//! What syncs cost, what they hold up, and what follows when one fails.

use super::super::files::MAX_OPEN;
use super::*;
use crate::cache::StoreCache;
use crate::objects::CachedObjects;
use std::{sync::mpsc, thread};

/// Counts the syncs of files, and those of directories.
fn count_syncs(host: &Host) -> (Hook, impl Fn() -> [usize; 2] + use<>) {
    let counts = Arc::new([AtomicUsize::new(0), AtomicUsize::new(0)]);
    let counted = counts.clone();
    let hook = Hook::new(host.dir.path(), move |operation, path| {
        counted[usize::from(path.is_dir())]
            .fetch_add((operation == Operation::Sync).into(), SeqCst);
        Ok(())
    });
    (hook, move || [0, 1].map(|kind| counts[kind].swap(0, SeqCst)))
}

#[test]
fn only_an_overwrite_waits_for_the_disk_and_new_files_share_the_sync_of_their_directory() {
    let host = Host::new();
    let (store, (_hook, syncs)) = (host.open(), count_syncs(&host));
    let writers = [7, 8, 9].map(|ino| Writer { ino: Ino(ino), ..WRITER });
    writers.into_iter().for_each(|writer| _ = store.write(writer, 0, &[1; 5000]).unwrap());
    assert_eq!(syncs(), [0, 0]);
    writers.into_iter().for_each(|writer| store.sync(writer.ino).unwrap());
    assert_eq!(syncs(), [3, 1]);
    store.sync(INO).unwrap();
    assert_eq!(syncs(), [0, 0]);

    // The tail is sent again with more bytes, and then once more as it is.
    (0..2).for_each(|_| _ = store.write(WRITER, PAGE, &[1; 2 * BLOCK]).unwrap());
    assert_eq!(syncs(), [0, 0]);
    store.sync(INO).unwrap();
    assert_eq!(syncs(), [1, 0]);
    store.write(WRITER, 0, &[2; 3 * BLOCK]).unwrap();
    assert_eq!(syncs(), [1, 0]);
}

/// Holds up the next sync. It returns a receiver that is told of that, and a sender that lets it go on.
fn hold_up_a_sync(
    host: &Host,
    syncs: Arc<AtomicUsize>,
) -> (Hook, mpsc::Receiver<()>, mpsc::Sender<()>) {
    let ((begin, begun), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
    let resumed = Mutex::new(resumed);
    let hook = Hook::new(host.dir.path(), move |operation, _| {
        if operation == Operation::Sync && syncs.fetch_add(1, SeqCst) == 0 {
            begin.send(()).unwrap();
            lock(&resumed).recv().unwrap();
        }
        Ok(())
    });
    (hook, begun, resume)
}

#[test]
fn a_sync_that_is_under_way_holds_up_no_write_and_no_read() {
    let host = Host::with(b"old");
    let store = host.open();
    store.write(WRITER, PAGE, b"first").unwrap();
    let (_hook, begun, resume) = hold_up_a_sync(&host, Arc::default());
    thread::scope(|scope| {
        scope.spawn(|| store.sync(INO).unwrap());
        begun.recv().unwrap();
        for offset in [3, 2 * PAGE, OBJECT_SIZE] {
            store.write(WRITER, offset, b"more").unwrap();
        }
        assert_eq!(read(&store, 0, 7).unwrap(), b"oldmore");
        resume.send(()).unwrap();
    });
}

#[test]
fn overwrites_side_by_side_share_a_sync() {
    const WRITERS: usize = 8;
    let host = Host::with(&[1; WRITERS * BLOCK]);
    let store = CachedObjects::new(host.open(), StoreCache::with_budget(1 << 20));
    store.sync(INO).unwrap();
    let syncs = Arc::new(AtomicUsize::new(0));
    let (_hook, begun, resume) = hold_up_a_sync(&host, syncs.clone());
    // The pending version of a block is the second of the twelve bytes of its entry.
    let pending = || {
        Vec::from_iter(
            fs::read(host.path("7")).unwrap()[..12 * WRITERS]
                .chunks(12)
                .map(|entry| entry[6..].to_vec()),
        )
    };
    let (store, before) = (&store, pending());
    thread::scope(|scope| {
        for block in 0..WRITERS as u64 {
            scope.spawn(move || store.write(WRITER, block * PAGE, &[2; BLOCK]).unwrap());
        }
        begun.recv().unwrap();
        while pending().iter().zip(&before).any(|(now, before)| now == before) {
            thread::yield_now();
        }
        resume.send(()).unwrap();
    });
    // A writer that is slow to ask for its sync may miss the one that it could have shared.
    assert!(syncs.load(SeqCst) < WRITERS, "{syncs:?}");
    assert_eq!(read(store, 0, WRITERS * BLOCK).unwrap(), [2; WRITERS * BLOCK]);
}

#[test]
fn changes_reads_and_syncs_side_by_side_see_no_damage_and_keep_the_count() {
    let host = Host::new();
    let store = &host.open();
    // Neighbours share a sector of the table, and each of the other threads has an object to itself.
    let starts = [0, PAGE, 2 * PAGE, OBJECT_SIZE, 3 * OBJECT_SIZE];
    let work = |start: u64| {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(start), vec![0; BLOCK]);
        for _ in 0..150 {
            let from = random.usize(..BLOCK);
            let part = from..random.usize(from..BLOCK) + 1;
            match random.u8(..6) {
                0 => store.sync(INO).unwrap(),
                1 => {
                    let len = if start < OBJECT_SIZE { PAGE } else { OBJECT_SIZE };
                    store.punch(WRITER, start..start + len).unwrap();
                    bytes.fill(0);
                }
                _ => {
                    bytes[part.clone()].fill(random.u8(1..));
                    store.write(WRITER, start + from as u64, &bytes[part]).unwrap();
                }
            }
            read(store, starts[random.usize(..starts.len())] as usize, BLOCK).unwrap();
            assert!(read(store, start as usize, BLOCK).unwrap() == bytes);
        }
        bytes
    };
    let last = thread::scope(|scope| {
        starts.map(|start| scope.spawn(move || work(start))).map(|it| it.join().unwrap())
    });
    let allocated = store.cut(INO, MAX_FILE_SIZE, Generation(2)).unwrap();
    let store = host.open_to_check();
    assert_eq!(
        store.inspect(INO).unwrap().map(|it| (it.allocated, it.damaged)),
        Some((allocated, 0))
    );
    assert!(starts.map(|start| read(&store, start as usize, BLOCK).unwrap()) == last);
}

#[test]
fn a_failed_sync_goes_on_failing_until_what_it_may_have_lost_is_replaced() {
    type Replace = fn(&LocalObjects) -> Result<u64>;
    let replacements: [Replace; 3] = [
        |store| store.write(WRITER, PAGE, b"new"),
        |store| store.cut(INO, 3, Generation(0)),
        |store| store.cut(INO, 0, Generation(0)),
    ];
    for replace in replacements {
        let host = Host::with(b"old");
        let (store, other) = (host.open(), Writer { ino: Ino(8), ..WRITER });
        store.write(WRITER, PAGE, b"new").unwrap();
        store.write(other, 0, b"other").unwrap();
        let hook = Hook::failing(&host.path("7"), Operation::Sync, 0..usize::MAX);
        assert!(store.sync(INO).is_err());
        drop(hook);
        store.write(WRITER, 2 * PAGE, b"later").unwrap();
        assert!(store.sync(INO).is_err() && store.sync_all().is_err());
        store.sync(other.ino).unwrap();
        assert_eq!(read(&store, 0, 3).unwrap(), b"old");
        replace(&store).unwrap();
        store.sync(INO).unwrap();
    }
}

#[test]
fn an_error_that_another_sync_has_consumed_fails_the_files_next_sync() {
    let host = Host::with(&[1; BLOCK]);
    let store = host.open();
    store.write(WRITER, PAGE, b"acknowledged").unwrap();
    let _hook = Hook::failing(host.dir.path(), Operation::Sync, 0..1);
    assert!(store.write(WRITER, 0, b"overwrite").is_err());
    assert!(store.sync(INO).is_err());
}

#[test]
fn an_object_stays_open_from_its_write_to_its_sync_and_too_many_are_synced() {
    let host = Host::new();
    let open = || {
        let targets =
            fs::read_dir("/proc/self/fd").unwrap().flat_map(|fd| fs::read_link(fd.unwrap().path()));
        targets.filter(|target| target.parent() == Some(&host.path(""))).count()
    };
    let store = host.open();
    store.write(WRITER, 0, b"x").unwrap();
    assert_eq!(open(), 1);
    store.sync(INO).unwrap();
    assert_eq!(open(), 0);

    let (_hook, syncs) = count_syncs(&host);
    for number in 0..=MAX_OPEN as u64 {
        assert_eq!(syncs(), [0, 0]);
        store.write(Writer { ino: Ino(number << 16), ..WRITER }, 0, b"x").unwrap();
    }
    assert!(open() < MAX_OPEN);
    assert_eq!(syncs()[0], MAX_OPEN + 1 - open());
}
