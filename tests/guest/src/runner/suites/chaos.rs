//! Three guests at work through many random faults.

use std::{
    collections::BTreeMap,
    env, fs,
    panic::{self, AssertUnwindSafe},
    sync::atomic::Ordering::SeqCst,
    thread,
    time::Duration,
};

use fastrand::Rng;

use super::conformance::seed;
use crate::{
    chaos::{
        preparation, strike, survey, work, Fault, Role, Stage, FAULTS_PER_ERA, GUESTS, ONE_SERVER,
        REDUNDANT_SERVERS, SEVERAL_RANKS,
    },
    plan::suite,
    probe,
    test::{self, note, Test},
};

const FAULTS: usize = 200;
/// For one round of faults, with its recovery, and for each other step.
const STEP_LIMIT: Duration = Duration::from_secs(15);
/// How many violations are shown.
const SHOWN: usize = 10;

suite!(ALL: random_faults_lose_nothing_synced_repeat_nothing_and_leave_no_read_stale);
suite!(REDUNDANT: random_faults_of_osds_and_servers_lose_nothing_and_leave_no_read_stale);
suite!(RANKS: random_faults_while_subtrees_move_lose_nothing_and_leave_no_read_stale);

fn random_faults_lose_nothing_synced_repeat_nothing_and_leave_no_read_stale(t: &Test) {
    endure(t, ONE_SERVER);
}

fn random_faults_of_osds_and_servers_lose_nothing_and_leave_no_read_stale(t: &Test) {
    endure(t, REDUNDANT_SERVERS);
}

fn random_faults_while_subtrees_move_lose_nothing_and_leave_no_read_stale(t: &Test) {
    endure(t, SEVERAL_RANKS);
    t.start_server();
    let transfers = t.server_counters()["transfers"];
    println!("    {transfers} transfers");
    assert!(transfers > 0);
}

/// The faults of the `servers` come on top of those of the guests.
fn endure(t: &Test, servers: &[Fault]) {
    let number = |count: String| count.parse().expect("KINFS_FAULTS must be a number");
    let (seed, count) = (seed(), env::var("KINFS_FAULTS").map_or(FAULTS, number));
    println!("    KINFS_SEED={seed} KINFS_FAULTS={count}");
    let (stage, mut rng, dir) = (Stage::new(), Rng::with_seed(seed), t.dir());
    let maker = t.probe(1);
    (0..=count / FAULTS_PER_ERA).for_each(|era| drop(maker.run(&preparation(era))));
    drop(maker);

    let endured = thread::scope(|scope| {
        for guest in 1..=GUESTS {
            for role in [Role::Writer, Role::Owner, Role::Watcher] {
                let (stage, dir, rng) = (&stage, &dir, rng.fork());
                scope.spawn(move || work(stage, guest, dir, role, rng));
            }
        }
        let endured =
            panic::catch_unwind(AssertUnwindSafe(|| afflict(t, &stage, servers, &mut rng, count)));
        stage.stopping.store(true, SeqCst);
        endured
    });
    let surveyed = endured.is_ok() && survey_all(t, &stage);

    let journal = probe::program().with_file_name("chaos-history.txt");
    fs::write(&journal, stage.journal()).expect("room for the history");
    println!("    {}; see {}", stage.summary(), journal.display());
    let history = stage.history();
    let violations = kinfs_history::check(&history);
    violations.iter().take(SHOWN).for_each(|violation| note(&violation.to_string()));
    assert!(violations.is_empty(), "the history has {} violations", violations.len());
    assert!(surveyed, "the guests did not recover, or could not read everything");

    t.allow(STEP_LIMIT);
    t.kill_server();
    t.host(r#"kinfs check "$KINFS_DIR""#);
}

fn afflict(t: &Test, stage: &Stage, servers: &[Fault], rng: &mut Rng, count: usize) {
    let (mut tally, mut caused) = (BTreeMap::<_, usize>::new(), 0);
    let recover = || {
        let mended = stage.now();
        t.until("each guest has synced a change", || stage.has_recovered(mended));
    };
    recover();
    while caused < count {
        t.allow(STEP_LIMIT);
        stage.era.store(caused / FAULTS_PER_ERA, SeqCst);
        for name in strike(t, stage, servers, rng, count - caused) {
            *tally.entry(name).or_default() += 1;
            caused += 1;
        }
        // The other rounds strike while the guests are still finding their feet.
        if rng.u8(..3) > 0 || caused == count {
            recover();
        }
    }
    println!("    {tally:?}");
}

/// Has each guest read everything, and then a new mount of a server that has been started again.
fn survey_all(t: &Test, stage: &Stage) -> bool {
    let cached = (1..=GUESTS).all(|guest| survey(stage, guest, &t.dir()));
    t.allow(STEP_LIMIT);
    t.kill_server();
    t.start_server();
    cached && survey(stage, 1, &t.mount(1, &test::servers(), ",peers=off"))
}
