//! Three guests at work through many random faults.

use super::conformance::seed;
use crate::chaos::{
    preparation, strike, survey, work, Behaviour, Fault, Run, FAULTS_PER_ERA, GUESTS, LOSSLESS,
    OF_DISK, OF_GUESTS, ONE_SERVER, REDUNDANT_SERVERS, SERVER_STALLED, SEVERAL_RANKS,
};
use crate::prelude::*;
use crate::probe;
use crate::test::{self, note};
use fastrand::Rng;
use kinfs_history::Faults;
use std::collections::{BTreeMap, HashSet};
use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::Ordering::SeqCst;
use std::{env, fs};

const FAULTS: usize = 200;
/// The number of faults that may lose nothing, before it is scaled. It is enough for every kind.
const LOSSLESS_FAULTS: usize = 10;
/// The time limit for one round of faults, with its recovery, and for each other step.
const STEP_LIMIT: Duration = Duration::from_secs(150);
/// How many violations are shown. Each is the first of its kind for its path.
const SHOWN: usize = 20;

suite!(ALL: random_faults_lose_nothing_synced_repeat_nothing_and_leave_no_read_stale);
suite!(SHORT: random_faults_that_spare_the_writers_lose_nothing_at_all);
suite!(REDUNDANT: random_faults_of_osds_and_servers_lose_nothing_and_leave_no_read_stale);
suite!(RANKS: random_faults_while_subtrees_move_lose_nothing_and_leave_no_read_stale);

fn random_faults_lose_nothing_synced_repeat_nothing_and_leave_no_read_stale(t: &Test) {
    endure_losses(t, &[of_disk(t), ONE_SERVER, SERVER_STALLED]);
}

/// This test's cluster has the default lease, which none of these faults outlasts.
fn random_faults_that_spare_the_writers_lose_nothing_at_all(t: &Test) {
    endure(t, &[LOSSLESS, of_disk(t), ONE_SERVER], LOSSLESS_FAULTS * t.scale, false);
}

fn random_faults_of_osds_and_servers_lose_nothing_and_leave_no_read_stale(t: &Test) {
    endure_losses(t, &[REDUNDANT_SERVERS]);
}

fn random_faults_while_subtrees_move_lose_nothing_and_leave_no_read_stale(t: &Test) {
    endure_losses(t, &[SEVERAL_RANKS]);
    t.start_server();
    let transfers = t.server_counters()["transfers"];
    println!("    {transfers} transfers");
    assert!(transfers > 0);
}

fn of_disk(t: &Test) -> &'static [Fault] {
    if t.has_disk {
        return OF_DISK;
    }
    println!("    without faults of the server's disk, which need root and the local store");
    &[]
}

/// The faults of the `servers` come on top of all those of the guests.
fn endure_losses(t: &Test, servers: &[&[Fault]]) {
    endure(t, &[&[LOSSLESS], servers, &[OF_GUESTS]].concat(), FAULTS, true);
}

fn allow_a_step(t: &Test) {
    // A long run has no longer steps, and `allow` scales the limit.
    t.allow(STEP_LIMIT / t.scale as u32);
}

fn endure(t: &Test, tables: &[&[Fault]], count: usize, may_lose: bool) {
    let faults = Vec::from_iter(tables.iter().copied().flatten());
    let number = |count: String| count.parse().expect("KINFS_FAULTS must be a number");
    let (seed, count) = (seed(), env::var("KINFS_FAULTS").map_or(count, number));
    println!("    KINFS_SEED={seed} KINFS_FAULTS={count}");
    let (run, mut rng, dir) = (Run::new(), Rng::with_seed(seed), t.dir());
    let maker = t.probe(1);
    for era in 0..count.div_ceil(FAULTS_PER_ERA).max(1) {
        allow_a_step(t);
        maker.run(&preparation(era));
    }
    drop(maker);

    let endured = thread::scope(|scope| {
        for guest in 1..=GUESTS {
            for behaviour in [Behaviour::Writer, Behaviour::SoleUser, Behaviour::Watcher] {
                let (run, dir, rng) = (&run, &dir, rng.fork());
                scope.spawn(move || work(run, guest, dir, behaviour, rng));
            }
        }
        let endured =
            panic::catch_unwind(AssertUnwindSafe(|| afflict(t, &run, &faults, &mut rng, count)));
        run.stopping.store(true, SeqCst);
        endured
    });
    let surveyed = endured.is_ok() && survey_all(t, &run);

    let journal = probe::program().with_file_name("chaos-history.txt");
    fs::write(&journal, run.journal()).expect("room for the history");
    println!("    {}; see {}", run.summary(), journal.display());
    let history = run.history();
    let violations = kinfs_history::check(&history, &Faults { may_lose, full: run.times_full() });
    let mut distinct = HashSet::new();
    let firsts = violations.iter().filter(|it| distinct.insert((it.kind, &it.call.path)));
    firsts.take(SHOWN).for_each(|violation| note(&violation.to_string()));
    assert!(violations.is_empty(), "the history has {} violations", violations.len());
    assert!(surveyed, "the guests did not recover, or could not read everything");
    assert!(t.flips() > 0 || count < LOSSLESS_FAULTS, "no bit was flipped");

    allow_a_step(t);
    t.kill_server();
    t.host(r#"kinfs check "$KINFS_DIR""#);
}

fn afflict(t: &Test, run: &Run, faults: &[&Fault], rng: &mut Rng, count: usize) {
    let (mut counts, mut caused) = (BTreeMap::<_, usize>::new(), 0);
    let recover = || {
        let mended = run.now();
        t.until("each guest has synced a change", || run.has_recovered(mended));
    };
    recover();
    while caused < count {
        allow_a_step(t);
        run.era.store(caused / FAULTS_PER_ERA, SeqCst);
        for name in strike(t, run, faults, |name| !counts.contains_key(name), rng, count - caused) {
            *counts.entry(name).or_default() += 1;
            caused += 1;
        }
        // The other rounds strike while the guests are still recovering.
        if rng.u8(..3) > 0 || caused == count {
            recover();
        }
    }
    println!("    {counts:?}; {} bits flipped", t.flips());
}

/// Has each guest read everything, and then a new mount of a server that has been started again.
/// Every program has synced or died by now, so the server may lose power.
fn survey_all(t: &Test, run: &Run) -> bool {
    let cached = (1..=GUESTS).all(|guest| survey(run, guest, &t.dir()));
    allow_a_step(t);
    if t.has_disk {
        t.crash_server();
    } else {
        t.kill_server();
    }
    t.start_server();
    cached && survey(run, 1, &t.mount(1, &test::servers(), ",peers=off"))
}
