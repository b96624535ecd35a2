//! Directory fragments, and what is fetched ahead of its use.

use crate::prelude::*;

/// Several fragments' worth of empty files.
const THOUSAND_FILES: &str = "repeat 1000 open f d/{} w create; close f";

/// Runs `line` until what it uses is hot, and has asked for its prefetch.
#[track_caller]
pub fn heat(probe: &Probe, line: &str) {
    probe.run(&format!("repeat 25 {line}"));
}

/// Heats `line` in guest 2, waits for that many `inodes` to arrive, and counts the prefetches.
#[track_caller]
fn heat_brings(t: &Test, b: &Probe, line: &str, inodes: u64) -> u64 {
    let before = t.counters(2);
    heat(b, line);
    let mut prefetches = 0;
    t.until("the inodes have arrived", || {
        let cost = t.counters(2).since(&before);
        prefetches = cost["prefetches"];
        cost["prefetched"] >= inodes
    });
    prefetches
}

suite!(ALL:
    a_thousand_cold_stats_take_a_few_messages_and_warm_ones_none,
    a_long_listing_takes_a_few_messages_and_absent_names_none,
    a_hot_file_brings_its_fragment,
    a_hot_directory_brings_its_siblings_and_its_entries,
    what_was_prefetched_is_invalidated_like_the_rest,
    a_walk_takes_one_request_for_each_small_directory,
    guesses_end_when_they_stop_paying,
    sparse_lookups_back_off,
    with_prefetch_off_each_name_and_file_costs_a_request,
    an_open_listing_gives_each_entry_once_across_splits_and_merges,
);

/// The order of the numbers has nothing to do with that of their hashes.
fn a_thousand_cold_stats_take_a_few_messages_and_warm_ones_none(t: &Test) {
    let b = t.cold_after(&["mkdir d", THOUSAND_FILES]);
    t.sends_at_most(2, 30, || b.run("repeat 1000 stat d/{} size"));
    t.sends_at_most(2, 2, || b.run("repeat 1000 stat d/{} size"));
    // A first read moves the access time, and a thousand of those fill messages without a reply.
    assert_eq!(t.cost(2, || b.run("repeat 1000 cat d/{}")).sent(), 0);
}

fn a_long_listing_takes_a_few_messages_and_absent_names_none(t: &Test) {
    let b = t.cold_after(&["mkdir d", THOUSAND_FILES]);
    t.sends_at_most(2, 10, || b.run("inspect d"));
    t.sends_at_most(2, 2, || b.run("repeat 1000 absent d/no{}"));
}

fn a_hot_file_brings_its_fragment(t: &Test) {
    let b = t.cold_after(&["repeat 20 put {} x"]);
    assert_eq!(t.cost(2, || b.run("repeat 4 stat 0 size"))["prefetches"], 0, "it is not hot yet");
    assert_eq!(heat_brings(t, &b, "stat 0 size", 19), 1);
    assert_eq!(t.cost(2, || b.run("repeat 20 stat {} size; absent no{}")).sent(), 0);
}

fn a_hot_directory_brings_its_siblings_and_its_entries(t: &Test) {
    let b = t.cold_after(&["mkdir d", "repeat 20 put sibling{} x; put d/{} x"]);
    assert_eq!(t.server_cost(|| heat_brings(t, &b, "stat d mode", 40))["prefetches"], 2);
    assert_eq!(t.cost(2, || b.run("repeat 20 stat sibling{} size; stat d/{} size")).sent(), 0);
}

/// Guest 2 uses none of the files before they change.
fn what_was_prefetched_is_invalidated_like_the_rest(t: &Test) {
    let (b, a) = (t.cold_after(&["repeat 8 put {} x"]), t.probe(1));
    heat_brings(t, &b, "stat 0 size", 7);
    for (change, look, expected) in [
        ("chmod 1 600", "stat 1 mode", "600"),
        ("append 2 y", "stat 2 size", "2"),
        ("unlink 3", "absent 3", ""),
        ("rename 4 moved", "absent 4; cat moved", "x"),
        ("put new longer; rename new 5", "stat 5 size", "6"),
        ("link 6 linked", "stat 6 links", "2"),
        ("mkdir made", "ls .", "0 1 2 5 6 7 linked made moved"),
    ] {
        a.run(change);
        b.gives(look, expected);
    }
}

/// Twenty directories, each with too few files to become hot.
const SMALL_DIRECTORIES: [&str; 2] =
    ["repeat 20 mkdir {}", "repeat 20 put {}/a x; put {}/b x; put {}/c x; put {}/d x; put {}/e x"];

fn a_walk_takes_one_request_for_each_small_directory(t: &Test) {
    let b = t.cold_after(&SMALL_DIRECTORIES);
    // The top and the first of them take three each.
    let cost = t.cost(2, || b.gives("inspect .", "100"));
    assert!(cost["requests"] <= 20 + 10, "{} requests", cost["requests"]);
}

fn guesses_end_when_they_stop_paying(t: &Test) {
    let b = t.cold_after(&SMALL_DIRECTORIES);
    b.run("ls .");
    b.run("repeat 20 stat {} mode");
    b.run("repeat 4 inspect {}");
    let cost = t.cost(2, || b.run("repeat 10 ls 1{}"));
    assert!((1..=6).contains(&cost["prefetches"]), "{} guesses", cost["prefetches"]);
}

fn sparse_lookups_back_off(t: &Test) {
    let b = t.cold_after(&["mkdir d", "repeat 4500 symlink x d/{}"]);
    let cost = t.cost(2, || b.run("repeat 60 stat d/{} size"));
    // A fragment for each miss would bring four fifths of the directory.
    assert!((1..=2250).contains(&cost["prefetched"]), "{} inodes came", cost["prefetched"]);
}

fn with_prefetch_off_each_name_and_file_costs_a_request(t: &Test) {
    let a = t.probe(1);
    a.run("mkdirs a/b/c");
    a.run("repeat 20 put a/b/c/{} x");
    let point = t.mount(2, "server", ",prefetch=off");
    let b = t.probe_in(2, &point);
    let cost = t.cost_of(2, &point, || {
        b.run("repeat 20 stat a/b/c/{} size");
        b.run("repeat 20 cat a/b/c/{}");
    });
    assert_eq!((cost["prefetches"], cost["prefetched"], cost["walks"]), (0, 0, 0));
    assert_eq!(cost["requests"], 3 + 20 + 20);
}

fn an_open_listing_gives_each_entry_once_across_splits_and_merges(t: &Test) {
    let (a, b) = t.probes();
    a.run("repeat 40 symlink x stable{}");
    let mut listed = vec![b.run("open d . r; readdir d")];
    let cost = t.server_cost(|| {
        a.run("repeat 600 symlink x {}");
        listed.extend((0..10).map(|_| b.run("readdir d")));
        a.run("repeat 600 unlink {}");
        listed.extend((0..).map(|_| b.run("readdir d")).take_while(|names| !names.is_empty()));
    });
    assert!(cost["fragment_splits"] >= 2 && cost["fragment_merges"] >= 1);
    let names = listed.iter().flat_map(|names| names.split(' '));
    let mut stable: Vec<usize> =
        names.filter_map(|name| name.strip_prefix("stable")?.parse().ok()).collect();
    stable.sort_unstable();
    assert_eq!(stable, (0..40).collect::<Vec<_>>());
}
