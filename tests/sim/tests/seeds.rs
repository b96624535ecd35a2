//! Runs the simulation over many seeds, as it is and with planted bugs.

use kinfs_sim::{run, Bug, Failure, Options, Tally};

const SEEDS: u64 = 5000;
/// A planted bug must show within this many seeds.
const SEEDS_FOR_A_BUG: u64 = 2000;

/// What must happen somewhere among the seeds, or they prove little.
const EXPECTED: [&str; 23] = [
    "abandoned requests",
    "cached reads",
    "crashes",
    "direct reads",
    "direct writes",
    "fenced writes",
    "freed locks",
    "gone inodes",
    "invalidated inodes",
    "invalidated names",
    "lapsed grants",
    "lost locks",
    "policy_changes",
    "recalled grants",
    "refused holds",
    "repeated reads",
    "replays",
    "reported losses",
    "revalidations",
    "revoked grants",
    "system calls",
    "trimmed caches",
    "waits for locks",
];

fn number(variable: &str) -> Option<u64> {
    let text = std::env::var(variable).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{variable} must be a number, not {text:?}")))
}

#[test]
fn every_history_is_linearizable_and_ends_with_nothing_held() {
    if let Some(seed) = number("KINFS_SEED") {
        let result = run(seed, Options { trace: true, ..Options::default() });
        return println!(
            "{:#?}",
            result.unwrap_or_else(|failure| panic!("seed {seed}: {failure}"))
        );
    }
    let (mut total, mut failed) = (Tally::new(), Vec::new());
    for seed in 0..number("KINFS_SEEDS").unwrap_or(SEEDS) {
        match run(seed, Options::default()) {
            Ok(tally) => tally.into_iter().for_each(|(k, n)| *total.entry(k).or_default() += n),
            Err(failure) => {
                println!("seed {seed}: {failure}");
                failed.push(seed);
            }
        }
    }
    println!("{total:#?}");
    assert_eq!(failed, [], "replay one of these seeds with KINFS_SEED");
    for what in EXPECTED {
        assert!(total.get(what).is_some_and(|&count| count > 0), "no seed had {what}");
    }
}

#[test]
fn a_seed_repeats_exactly() {
    for seed in 0..20 {
        assert_eq!(run(seed, Options::default()), run(seed, Options::default()), "seed {seed}");
    }
}

/// The first seed that `bug` makes unlinearizable must pass without it.
fn assert_caught(bug: Bug) {
    let planted = Options { bug: Some(bug), ..Options::default() };
    let caught = |&seed: &u64| matches!(run(seed, planted), Err(Failure::NotLinearizable(_)));
    let seed =
        (0..SEEDS_FOR_A_BUG).find(caught).unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
    println!("seed {seed} catches {bug:?}");
    assert_eq!(run(seed, Options::default()).err(), None, "seed {seed} fails without {bug:?}");
}

#[test]
fn a_dropped_invalidation_is_caught() {
    assert_caught(Bug::DroppedInvalidation);
}

#[test]
fn a_policy_change_with_no_invalidation_is_caught() {
    assert_caught(Bug::SilentPolicyChange);
}

#[test]
fn a_lease_measured_from_the_reply_is_caught() {
    assert_caught(Bug::LeaseFromReply);
}
