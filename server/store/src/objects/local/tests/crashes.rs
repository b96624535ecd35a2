//! What is left after a loss of power or a kill.

use super::*;
use std::collections::BTreeMap;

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

#[test]
fn a_file_can_be_synced_and_emptied_after_emptying_it_has_failed() {
    for successes in 1..3 {
        let host = Host::with(b"old");
        let store = host.open();
        store.write(WRITER, PAGE, b"new").unwrap();
        let _hook = Hook::failing(&host.path("7"), Operation::Change, successes..successes + 1);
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
        let disk = Arc::new(Mutex::new(SimulatedDisk::new(host.path(""))));
        let store = host.open();
        store.write(WRITER, OBJECT_SIZE, b"first").unwrap();
        let (watched, changes) = (disk.clone(), AtomicUsize::new(0));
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
        lock(&disk).lose_power(&mut fastrand::Rng::with_seed(seed));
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
    let file = host.file("7");
    file.write_all_at(&[1; BLOCK], table::TABLE).unwrap();
    let counts =
        || host.open_to_check().inspect(INO).unwrap().map(|it| (it.interrupted, it.damaged));
    assert_eq!(counts(), Some((1, 0)));
    assert_eq!(read(&host.open(), BLOCK - 1, 2).unwrap(), [1, 2]);
    assert_eq!(counts(), Some((0, 0)));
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
