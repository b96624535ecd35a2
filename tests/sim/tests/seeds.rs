//! Runs the simulation over many seeds, as it is and with planted bugs.

use kinfs_sim::{run, Bug, ClientBug, Counts, Options};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::{iter::repeat_with, sync::mpsc, thread};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SEEDS: u64 = 4000;
/// A planted bug must show within this many seeds.
const SEEDS_FOR_A_BUG: u64 = 2000;

/// What must happen somewhere among the seeds, or they prove little.
const EXPECTED: &[&str] = &[
    "abandoned requests",
    "audited attributes",
    "cached reads",
    "calls cut short",
    "crashes",
    "deferred",
    "direct reads",
    "direct writes",
    "writes within a minimum hold time",
    "failed jobs",
    "fenced writes",
    "followed changes",
    "logs lost with a delegation",
    "forfeits",
    "cache_misses",
    "throttles",
    "fragment_merges",
    "fragment_splits",
    "freed locks",
    "gone inodes",
    "hung connections",
    "inline reads",
    "invalidated inodes",
    "invalidated names",
    "killed calls",
    "lapsed grants",
    "logged attributes",
    "logged creations",
    "logged links",
    "logged releases",
    "logged removals",
    "logged removals of directories",
    "logged renames",
    "logged writes",
    "logs of dead clients",
    "lost changes",
    "lost locks",
    "pages from peers",
    "pages that a peer lacked",
    "peer_pages_got",
    "policy_changes",
    "power cuts",
    "prefetches",
    "puts",
    "reads overtaken by a spill",
    "recalled grants",
    "recalled delegations",
    "refused holds",
    "releases at close",
    "repeated jobs",
    "repeated reads",
    "repeated transfers",
    "replayed changes",
    "replays",
    "reported losses",
    "revalidations",
    "revoked grants",
    "spills",
    "stalls",
    "system calls",
    "trimmed caches",
    "uses of contents read ahead",
    "uses of inodes fetched ahead",
    "uses of lost files",
    "waits for a helper",
    "waits for locks",
    "walks",
    // With several ranks.
    "connections ended by a move",
    "crashes after agreeing to a move",
    "crashes after applying a move",
    "crashes after offering a move",
    "crashes before offering a move",
    "links across ranks",
    "moved inodes",
    "moves from the root",
    "moves to the root",
    "pins refused for a link",
    "pins refused for a silent rank",
    "redirects",
    "renames across ranks",
    "withdrawn moves",
    // With unstable writes.
    "lost unstable writes",
    "rewritten unstable writes",
    "syncs",
    "syncs overtaken by a write",
    "unstable writes",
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
    let (seeds, next) = (number("KINFS_SEEDS").unwrap_or(SEEDS), AtomicU64::new(0));
    let (mut total, mut failed) = (Counts::new(), Vec::new());
    let (sender, results) = mpsc::channel();
    thread::scope(|scope| {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        for sender in vec![sender; cores] {
            let mut seeds =
                repeat_with(|| next.fetch_add(1, Relaxed)).take_while(move |&n| n < seeds);
            scope.spawn(move || {
                seeds.try_for_each(|seed| sender.send((seed, run(seed, Options::default()))))
            });
        }
        for (seed, result) in results {
            match result {
                Ok(counts) => {
                    for (what, count) in counts {
                        *total.entry(what).or_default() += count;
                    }
                }
                Err(failure) => {
                    println!("seed {seed}: {failure}");
                    failed.push(seed);
                }
            }
        }
    });
    println!("{total:#?}");
    assert_eq!(failed, [0u64; 0], "replay one of these seeds with KINFS_SEED");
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

/// The first seed that `bug` makes fail with `complaint` must pass without it.
fn assert_caught(bug: Bug, complaint: &str) {
    let planted = Options { bug: Some(bug), ..Options::default() };
    let caught = |&seed: &u64| run(seed, planted).is_err_and(|f| f.to_string().contains(complaint));
    let seed =
        (0..SEEDS_FOR_A_BUG).find(caught).unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
    println!("seed {seed} catches {bug:?}");
    assert_eq!(run(seed, Options::default()).err(), None, "seed {seed} fails without {bug:?}");
}

#[test]
fn a_dropped_invalidation_is_caught() {
    assert_caught(Bug::Client(ClientBug::DroppedInvalidation), "not linearizable");
}

#[test]
fn a_policy_change_with_no_invalidation_is_caught() {
    assert_caught(Bug::SilentPolicyChange, "not linearizable");
}

#[test]
fn a_lease_measured_from_the_reply_is_caught() {
    assert_caught(Bug::Client(ClientBug::LeaseFromReply), "not linearizable");
}

#[test]
fn a_delegation_return_that_overtakes_the_log_is_caught() {
    assert_caught(Bug::Client(ClientBug::EarlyDelegationReturn), "a deferred change is impossible");
}

#[test]
fn a_log_that_is_not_replayed_is_caught() {
    assert_caught(Bug::Client(ClientBug::LogNotReplayed), "counts as synced");
}

#[test]
fn a_deferred_change_that_the_server_makes_differently_is_caught() {
    assert_caught(Bug::SkewedLog, "disagrees with the server");
}

#[test]
fn a_dropped_write_to_an_inline_file_is_caught() {
    assert_caught(Bug::DroppedFill, "not linearizable");
}

#[test]
fn a_wrong_page_from_a_peer_is_caught() {
    assert_caught(Bug::BlankPagesForPeers, "not linearizable");
}

#[test]
fn a_sync_that_is_taken_to_cover_later_writes_is_caught() {
    assert_caught(Bug::Client(ClientBug::SyncCoversLaterWrites), "is not stable");
}

#[test]
fn an_unstable_write_that_is_not_written_again_is_caught() {
    assert_caught(Bug::Client(ClientBug::UnstableWritesNotKept), "is not stable");
}

#[test]
fn a_connection_that_outlives_the_move_of_its_subtree_is_caught() {
    assert_caught(Bug::Client(ClientBug::OldConnectionKept), "trusts its old rank");
}
