//! What is left after a loss of power, a kill or a failed sync, and what syncs cost.

use super::damage_tests::{assert_damaged, read, Host, BLOCK, INO, WRITER};
use super::files::MAX_OPEN;
use super::host::Operation;
use super::simulation::{disk_error, Hook, Platter};
use super::*;
use crate::cache::{Partitions, StoreCache};
use crate::lock;
use kinfs_proto::limits::{MAX_FILE_SIZE, OBJECT_SIZE};
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{mpsc, Arc, Mutex};
use std::{fs, os::unix::fs::FileExt, thread};

const PAGE: u64 = BLOCK as u64;

/// Watches the disk of a host, whose power fails after so many changes and syncs.
struct Power {
    platter: Arc<Mutex<Platter>>,
    _hook: Hook,
}

impl Power {
    fn new(host: &Host, operations: usize) -> Self {
        let platter = Arc::new(Mutex::new(Platter::new(host.path(""))));
        let (watched, left) = (platter.clone(), AtomicUsize::new(operations));
        let _hook = Hook::new(host.dir.path(), move |operation, path| {
            if operation != Operation::Read {
                let mut platter = lock(&watched);
                left.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1))
                    .map_err(|_| disk_error())?;
                platter.observe(operation, path);
            }
            Ok(())
        });
        Self { platter, _hook }
    }

    fn fail(self, random: &mut fastrand::Rng) {
        lock(&self.platter).lose_power(random);
    }
}

/// For some blocks of a file, the bytes that each has had since the last sync.
struct Model {
    blocks: BTreeMap<u64, Vec<Vec<u8>>>,
    /// Whether a sync has covered any bytes, so that the file must have a record.
    stored: bool,
    /// A cut that has not been answered. The metadata server would make it again.
    cut: Option<u64>,
}

impl Model {
    /// Runs of three blocks: at the start, across two objects, and after a gap of objects.
    const RUNS: [u64; 3] = [0, OBJECT_SIZE - PAGE, 3 * OBJECT_SIZE];

    fn new() -> Self {
        let starts = Self::RUNS.into_iter().flat_map(|run| [run, run + PAGE, run + 2 * PAGE]);
        Self {
            blocks: starts.map(|start| (start, vec![vec![0; BLOCK]])).collect(),
            stored: false,
            cut: None,
        }
    }

    fn fill(&mut self, range: Range<u64>, byte: u8) {
        for (&start, versions) in &mut self.blocks {
            let within = |offset: u64| offset.saturating_sub(start).min(PAGE) as usize;
            let mut bytes = versions.last().unwrap().clone();
            bytes[within(range.start)..within(range.end)].fill(byte);
            versions.push(bytes);
        }
    }

    fn synced(&mut self) {
        for versions in self.blocks.values_mut() {
            versions.drain(..versions.len() - 1);
            self.stored |= versions[0] != [0; BLOCK];
        }
    }

    fn cut(&mut self, store: &LocalObjects, size: u64) -> Result<()> {
        self.cut = Some(size);
        self.fill(size..u64::MAX, 0);
        store.cut(INO, size, Generation(0))?;
        self.cut = None;
        self.synced();
        Ok(())
    }

    fn repeat_cut(&mut self, host: &Host) {
        let Some(size) = self.cut.take() else { return };
        host.open().cut(INO, size, Generation(0)).unwrap();
        for (&start, versions) in &mut self.blocks {
            let kept = size.saturating_sub(start).min(PAGE) as usize;
            versions.iter_mut().for_each(|bytes| bytes[kept..].fill(0));
        }
    }

    fn step(
        &mut self,
        host: &Host,
        store: &mut LocalObjects,
        random: &mut fastrand::Rng,
    ) -> Result<()> {
        let run = Self::RUNS[random.usize(..3)];
        let start = run + random.u64(..3 * PAGE);
        let range = start..random.u64(start..run + 3 * PAGE) + 1;
        let (block, byte) = (start / PAGE * PAGE, random.u8(1..));
        let write = |model: &mut Self, range: Range<u64>| {
            model.fill(range.clone(), byte);
            store
                .write(WRITER, range.start, &vec![byte; (range.end - range.start) as usize])
                .map(drop)
        };
        let action = random.u8(..20);
        println!("action {action}, range {range:?}, byte {byte}");
        match action {
            0..3 => write(self, range),
            3..6 => write(self, block..range.end.next_multiple_of(PAGE)),
            6..11 => {
                let bytes = self.blocks[&block].last().unwrap();
                let len =
                    bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last as u64 + 1);
                write(self, block + len..block + (len + random.u64(1..900)).min(PAGE))
            }
            11..14 => store.sync(INO).map(|()| self.synced()),
            14 => store.allocate(WRITER, range).map(drop),
            15 | 16 => {
                let range = if random.bool() { range } else { start..start + 2 * OBJECT_SIZE };
                self.fill(range.clone(), 0);
                store.punch(WRITER, range).map(drop)
            }
            17 => self.cut(store, [0, start, start][random.usize(..3)]),
            _ => {
                std::mem::replace(store, host.open()).kill();
                Ok(())
            }
        }
    }

    /// Checks each block, and takes what it has as its only version.
    fn verify(&mut self, store: &LocalObjects) {
        let found = store.inspect(INO).unwrap().unwrap();
        assert_eq!((found.damaged, found.lost, found.bad_manifest), (0, 0, false));
        assert!(!self.stored || store.require(INO).is_ok());
        for (&start, versions) in &mut self.blocks {
            let bytes = read(store, start as usize, BLOCK).unwrap();
            assert!(versions.contains(&bytes), "the block at {start} has bytes that it never had");
            *versions = vec![bytes];
        }
    }
}

#[test]
fn after_any_loss_of_power_each_block_has_its_synced_bytes_or_later_ones() {
    let seeds = std::env::var("KINFS_CRASH_SEEDS").map_or(60, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let (mut random, host, mut model) =
            (fastrand::Rng::with_seed(seed), Host::new(), Model::new());
        if seed % 3 > 0 {
            let objects = &[0, 3][seed as usize % 3 - 1..];
            write_format_1(&host, objects, &[1; BLOCK + 100]);
            for start in objects.iter().map(|index| index * OBJECT_SIZE) {
                model.fill(start..start + PAGE + 100, 1);
            }
            model.synced();
            drop(host.open());
        }
        for _ in 0..5 {
            let (power, mut store) = (Power::new(&host, random.usize(1..50)), host.open());
            while model.step(&host, &mut store, &mut random).is_ok() {}
            store.kill();
            println!("the power fails");
            power.fail(&mut random);
            model.repeat_cut(&host);
            // A check changes nothing, so the next writes meet what the crash has left.
            model.verify(&host.open_to_check());
            if random.u8(..4) == 0 {
                model.verify(&host.open());
            }
        }
    }
}

/// Makes the store one of format 1, in which a killed server has left a file with `bytes` at the start
/// of each of `objects`.
fn write_format_1(host: &Host, objects: &[u64], bytes: &[u8]) {
    fs::write(host.dir.path().join("format"), "kinfs objects 1\n").unwrap();
    fs::create_dir(host.path("7.d")).unwrap();
    for &index in objects {
        let (salt, mut blocks) = (table::salt(INO, extent::Index(index)), bytes.chunks(BLOCK));
        let sum =
            |block| table::checksum(blocks.next().unwrap_or_default()) ^ salt.wrapping_add(block);
        let sums = Vec::from_iter((0..1024).map(sum).flat_map(u32::to_le_bytes));
        let name = if index == 0 { "7".into() } else { format!("7.d/{index:x}") };
        fs::write(host.path(&name), [&[0; BLOCK], &sums[..], bytes].concat()).unwrap();
    }
    let runs = objects.iter().take(40).map(|index| format!("{index:x}-{index:x}"));
    let text = format!("open:1f:{}", Vec::from_iter(runs).join(","));
    let checksum = crc32fast::hash(&[&INO.0.to_le_bytes(), text.as_bytes()].concat());
    std::os::unix::fs::symlink(format!("{text}:{checksum:x}"), host.path("7.seal")).unwrap();
}

/// Replaces the seal of that file.
fn reseal(host: &Host, open: Option<u64>, objects: Range<u64>) {
    let seal = format1::Seal { open, failed: false, objects: [objects].into_iter().collect() };
    fs::remove_file(host.path("7.seal")).unwrap();
    std::os::unix::fs::symlink(seal.encode(INO), host.path("7.seal")).unwrap();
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
        let _interrupted = torn::accept_all(&layout::Layout::open(host.dir.path()).unwrap());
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
    for open in [None, Some(torn::current_boot().unwrap())] {
        let host = Host::new();
        write_format_1(&host, &[0], &[1; BLOCK]);
        reseal(&host, open, 0..2);
        host.flip(format1::HEAD as usize);
        for offset in [0, OBJECT_SIZE as usize] {
            assert_damaged(read(&host.open(), offset, 1), offset);
        }
    }
}

/// Fails the operation `kind` on `path` once, after it has succeeded so many times.
fn fail_once(path: &std::path::Path, kind: Operation, successes: usize) -> Hook {
    let count = AtomicUsize::new(0);
    Hook::new(path, move |operation, _| {
        match operation == kind && count.fetch_add(1, SeqCst) == successes {
            true => Err(disk_error()),
            false => Ok(()),
        }
    })
}

#[test]
fn a_conversion_whose_sync_has_failed_is_made_again() {
    let host = Host::new();
    write_format_1(&host, &[0], &[1; BLOCK]);
    let store = host.open();
    let hook = fail_once(&host.path("7"), Operation::Sync, 0);
    assert!(store.write(WRITER, 0, &[2; BLOCK]).is_err());
    drop(hook);
    // The disk has dropped the table, and so has the host unless it is written again.
    let table = format1::HEAD + OBJECT_SIZE;
    let file = fs::File::options().write(true).open(host.path("7")).unwrap();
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
        contents.need(extent::Index::FIRST, &(0..1)).unwrap().overhead
    };
    assert_eq!(overhead(), table::TABLE);
    store.write(WRITER, 0, b"x").unwrap();
    assert_eq!((store.extent(INO, 0).unwrap(), overhead()), (0..PAGE, 0));
}

#[test]
fn a_file_can_be_synced_and_emptied_after_emptying_it_has_failed() {
    for successes in 1..3 {
        let host = Host::with(b"old");
        let store = host.open();
        store.write(WRITER, PAGE, b"new").unwrap();
        let _hook = fail_once(&host.path("7"), Operation::Change, successes);
        assert!(store.cut(INO, 0, Generation(0)).is_err());
        assert!(store.sync(INO).is_err());
        store.cut(INO, 0, Generation(0)).unwrap();
        store.sync(INO).unwrap();
        assert_eq!(read(&store, 0, 3).unwrap(), [0; 3]);
    }
}

#[test]
fn a_failed_write_to_a_new_file_leaves_no_stable_bytes_without_its_record() {
    for seed in 0..16 {
        let host = Host::new();
        let platter = Arc::new(Mutex::new(Platter::new(host.path(""))));
        let store = host.open();
        store.write(WRITER, OBJECT_SIZE, b"first").unwrap();
        let (watched, changes) = (platter.clone(), AtomicUsize::new(0));
        let _hook = Hook::new(host.dir.path(), move |operation, path| {
            if operation != Operation::Read {
                lock(&watched).observe(operation, path);
            }
            match operation == Operation::Change && changes.fetch_add(1, SeqCst) == 0 {
                true => Err(disk_error()),
                false => Ok(()),
            }
        });
        assert!(store.write(WRITER, OBJECT_SIZE + PAGE, b"second").is_err());
        store.kill();
        lock(&platter).lose_power(&mut fastrand::Rng::with_seed(seed));
        assert_eq!(read(&host.open(), 0, 1).unwrap(), [0]);
    }
}

#[test]
fn a_gap_inside_a_block_is_zeros_whatever_the_host_has_there() {
    let host = Host::with(b"old");
    let store = host.open();
    store.write(WRITER, PAGE, b"later").unwrap();
    host.flip(table::TABLE as usize + 4);
    store.write(WRITER, 6, b"new").unwrap();
    assert_eq!(read(&store, 0, 9).unwrap(), b"old\0\0\0new");
}

#[test]
fn a_check_counts_the_blocks_that_have_their_older_bytes_until_they_are_settled() {
    let host = Host::with(&[1; 2 * BLOCK]);
    let store = host.open();
    store.write(WRITER, 0, &[2; 2 * BLOCK]).unwrap();
    store.kill();
    let file = fs::File::options().write(true).open(host.path("7")).unwrap();
    file.write_all_at(&[1; BLOCK], table::TABLE).unwrap();
    let counts =
        || host.open_to_check().inspect(INO).unwrap().map(|it| (it.interrupted, it.damaged));
    assert_eq!(counts(), Some((1, 0)));
    assert_eq!(read(&host.open(), BLOCK - 1, 2).unwrap(), [1, 2]);
    assert_eq!(counts(), Some((0, 0)));
}

#[test]
fn an_object_of_format_1_is_missed_beyond_the_runs_that_its_seal_lists() {
    let host = Host::new();
    write_format_1(&host, &Vec::from_iter((1..=50).map(|run| 2 * run)), b"old");
    drop(host.open());
    fs::remove_file(host.path("7.d/64")).unwrap();
    let (store, object) = (host.open(), OBJECT_SIZE as usize);
    assert_damaged(read(&store, 100 * object, 3), 100 * object);
    assert_eq!([0, 98, 99].map(|index| read(&store, index * object, 1).unwrap()[0]), *b"\0o\0");
}

#[test]
fn damage_is_found_although_the_power_failed_right_after_the_sync() {
    for seed in 0..8 {
        let host = Host::new();
        let (power, store) = (Power::new(&host, usize::MAX), host.open());
        store.write(WRITER, 0, &[1; BLOCK + 100]).unwrap();
        store.sync(INO).unwrap();
        store.kill();
        power.fail(&mut fastrand::Rng::with_seed(seed));
        host.flip(table::TABLE as usize + BLOCK + 7);
        for store in [host.open_to_check(), host.open(), host.open()] {
            assert_eq!(read(&store, 0, BLOCK).unwrap(), [1; BLOCK]);
            assert_damaged(read(&store, BLOCK, 100), BLOCK);
        }
    }
}

#[test]
fn a_sync_covers_the_removal_of_an_object_by_an_earlier_process() {
    for seed in 0..8 {
        let host = Host::with(b"first");
        host.open().write(WRITER, OBJECT_SIZE, b"second").unwrap();
        let (power, store) = (Power::new(&host, usize::MAX), host.open());
        store.punch(WRITER, OBJECT_SIZE..u64::MAX).unwrap();
        store.kill();
        host.open().sync(INO).unwrap();
        power.fail(&mut fastrand::Rng::with_seed(seed));
        assert_eq!(read(&host.open(), OBJECT_SIZE as usize, 1).unwrap(), [0]);
    }
}

#[test]
fn a_fence_makes_stable_what_an_earlier_process_has_written() {
    for seed in 0..8 {
        let host = Host::with(&[1; BLOCK]);
        let (power, store) = (Power::new(&host, usize::MAX), host.open());
        let offsets = [0, PAGE, 2 * OBJECT_SIZE];
        offsets
            .into_iter()
            .for_each(|offset| _ = store.write(WRITER, offset, &[2; BLOCK]).unwrap());
        store.kill();
        let store = host.open();
        store.cut(INO, MAX_FILE_SIZE, Generation(2)).unwrap();
        store.kill();
        power.fail(&mut fastrand::Rng::with_seed(seed));
        for offset in offsets {
            assert_eq!(read(&host.open(), offset as usize, BLOCK).unwrap(), [2; BLOCK]);
        }
    }
}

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

/// Holds up the next sync. It gives a receiver that is told of that, and a sender that lets it go on.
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
    let store =
        CachedObjects::new(host.open(), StoreCache::new(Box::new(Partitions::default()), 1 << 20));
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
        let hook = Hook::new(&host.path("7"), |operation, _| match operation {
            Operation::Sync => Err(disk_error()),
            _ => Ok(()),
        });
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
    let errors = AtomicUsize::new(0);
    let _hook = Hook::new(host.dir.path(), move |operation, _| {
        match operation == Operation::Sync && errors.fetch_add(1, SeqCst) == 0 {
            true => Err(disk_error()),
            false => Ok(()),
        }
    });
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
