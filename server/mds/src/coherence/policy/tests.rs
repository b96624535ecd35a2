use super::*;

const STEP: Duration = Duration::from_millis(10);
const STEPS_PER_SECOND: u64 = 100;

#[derive(Clone, Copy)]
struct Reader {
    version: Version,
    trusts: bool,
    hits: u16,
}

/// Files whose readers all start with a long history of hits, in simulated time.
struct Load {
    chooser: Chooser,
    files: Vec<(Version, Vec<Reader>)>,
    step: u64,
    seed: u64,
}

impl Load {
    fn new(files: usize, readers: usize) -> Self {
        let reader = Reader { version: Version(1), trusts: true, hits: 1000 };
        let files = vec![(Version(1), vec![reader; readers]); files];
        Self { chooser: Chooser::default(), files, step: 0, seed: 1 }
    }

    /// Each reader reads each file at random, `reads` times a second. If `updating`, each file is
    /// updated once a second.
    fn run(&mut self, seconds: u64, reads: f64, updating: bool) {
        for _ in 0..seconds * STEPS_PER_SECOND {
            self.step += 1;
            let now = Instant(0) + STEP * self.step as u32;
            for (index, (version, readers)) in self.files.iter_mut().enumerate() {
                let ino = Ino(index as u64);
                if updating && self.step % STEPS_PER_SECOND == ino.0 % STEPS_PER_SECOND {
                    let told = readers.iter_mut().map(|reader| std::mem::take(&mut reader.trusts));
                    self.chooser.update(ino, *version, told.filter(|&told| told).count(), now);
                    version.0 += 1;
                }
                for reader in readers {
                    self.seed = self.seed.wrapping_mul(6364136223846793005).wrapping_add(1);
                    let chance = (self.seed >> 40) as f64 / f64::from(1 << 24);
                    if chance < reads / STEPS_PER_SECOND as f64 {
                        reader.read(&mut self.chooser, ino, *version, now);
                    }
                }
            }
            if self.step.is_multiple_of(STEPS_PER_SECOND / 2) {
                self.chooser.sweep(now);
            }
        }
    }
}

impl Reader {
    fn read(&mut self, chooser: &mut Chooser, ino: Ino, version: Version, now: Instant) {
        if self.trusts {
            self.hits += 1;
        } else {
            chooser.question(ino, self.version, self.version == version, self.hits, now);
            *self = Self { version, trusts: !chooser.revalidates(ino), hits: 0 };
        }
    }
}

#[test]
fn a_storm_settles_within_three_seconds_each_way_with_one_change_each() {
    let mut load = Load::new(100, 295);
    load.run(3, 1.0, true);
    assert_eq!(load.chooser.revalidating(), 100);
    load.run(10, 1.0, true);
    assert_eq!(load.chooser.changes(), 100);
    load.run(3, 1.0, false);
    assert_eq!((load.chooser.revalidating(), load.chooser.changes()), (0, 200));
    assert!(load.chooser.files.is_empty());
}

#[test]
fn many_files_change_at_their_second_update_and_a_few_only_once_measured() {
    let (mut many, mut few) = (Load::new(MANY + 1, 295), Load::new(MANY - 1, 295));
    many.run(2, 1.0, true);
    few.run(2, 1.0, true);
    assert_eq!((many.chooser.revalidating(), few.chooser.revalidating()), (MANY + 1, 0));
    few.run(1, 1.0, true);
    assert_eq!(few.chooser.revalidating(), MANY - 1);
}

#[test]
fn much_read_files_never_leave_notify() {
    let mut load = Load::new(50, 20);
    load.run(10, 20.0, true);
    assert_eq!(load.chooser.changes(), 0);
}

#[test]
fn files_return_while_still_updated_once_they_are_much_read() {
    let mut load = Load::new(20, 100);
    load.run(5, 1.0, true);
    load.run(2, 20.0, true);
    assert_eq!(load.chooser.revalidating(), 0);
    load.run(5, 20.0, true);
    assert_eq!(load.chooser.changes(), 40);
}

#[test]
fn a_load_between_the_thresholds_leaves_either_choice_alone() {
    // 2.25 reads per update come to 2.5 per miss.
    let (mut asking, mut told) = (Load::new(10, 300), Load::new(10, 300));
    asking.run(5, 1.0, true);
    asking.run(20, 2.25, true);
    told.run(20, 2.25, true);
    assert_eq!((asking.chooser.changes(), told.chooser.changes()), (10, 0));
}

#[test]
fn an_update_that_tells_nobody_is_not_tracked() {
    let mut chooser = Chooser::default();
    assert!(!chooser.update(Ino(2), Version(1), 0, Instant(0)));
    assert!(chooser.files.is_empty());
}

#[test]
fn the_number_of_tracked_files_is_bounded() {
    let mut chooser = Chooser::default();
    let updates = (0..MAX_TRACKED as u64 + 10).map(Ino);
    let tracked = updates.filter(|&ino| chooser.update(ino, Version(1), 1, Instant(0)));
    assert_eq!(tracked.count(), MAX_TRACKED);
}

#[test]
fn a_file_with_one_reader_is_measured_over_several_updates() {
    let (mut chooser, ino) = (Chooser::default(), Ino(2));
    for round in 1..=EVIDENCE + 2 {
        let now = Instant(0) + Duration::from_secs(round);
        chooser.update(ino, Version(round), 1, now);
        chooser.question(ino, Version(round), false, 0, now);
    }
    assert!(chooser.revalidates(ino));
}

#[test]
fn the_reason_says_which_rule_has_decided() {
    let (mut many, mut few) = (Load::new(MANY + 1, 295), Load::new(MANY - 1, 295));
    assert_eq!(few.chooser.reason(Ino(0)), Reason::Quiet);
    many.run(2, 1.0, true);
    few.run(2, 1.0, true);
    assert_eq!(many.chooser.reason(Ino(0)), Reason::Storm);
    assert!(matches!(few.chooser.reason(Ino(0)), Reason::Watched { .. }));
    few.run(1, 1.0, true);
    let Reason::Outpaced { reads, misses } = few.chooser.reason(Ino(0)) else { panic!() };
    assert!(misses > 0 && reads < LEAVE * misses, "{reads} reads for {misses} misses");
}
