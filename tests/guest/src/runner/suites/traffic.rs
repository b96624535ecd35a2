//! What system calls cost in messages.

use super::prefetch::heat;
use crate::prelude::*;

const CALLS: u64 = 100;
const DEEP: &str = "a/b/c/d/e/f/g/h/i/j/k";

/// Guest 2 gets a tree with `f` at the top and at the bottom, and has `f` and `a` open.
fn tree(t: &Test) -> Probe<'_> {
    let (a, b) = t.probes();
    a.run(&format!("mkdirs {DEEP}; put f top; put {DEEP}/f bottom; symlink f link"));
    b.run(&format!("cat f; cat {DEEP}/f; open f f r; open a a r"));
    b
}

/// Once it is warm, `line` sends nothing, asks no helper, and stays in RCU walk.
#[track_caller]
fn is_free(t: &Test, b: &Probe, line: &str) {
    b.run(line);
    let beyond_prefetches = || {
        let cost = t.cost(2, || heat(b, line));
        cost.sent() - cost["prefetches"]
    };
    // Under `adaptive`, files that were just made may take a moment to count as quiet.
    if t.policy == "adaptive" {
        t.until("the files are quiet", || beyond_prefetches() == 0);
    } else {
        assert_eq!(beyond_prefetches(), 0);
    }
    let mut segments = 0;
    let cost = t.cost(2, || {
        let before = t.segments(2);
        b.run(&format!("repeat {CALLS} {line}"));
        segments = t.segments(2) - before;
    });
    assert_eq!((cost.sent(), cost["upcalls"]), (0, 0), "requests and upcalls");
    assert!(!cost.asked_for_data());
    assert_eq!(cost["slow_walks"], 0, "path components that left RCU walk");
    // The one more is a batch of access times, or of what earlier tests evicted.
    assert!(segments <= cost["renewals"] + 1, "{segments} TCP segments were sent");
}

#[track_caller]
fn asks_once(t: &Test, b: &Probe, line: &str) {
    heat(b, line);
    let cost = t.cost(2, || b.run(&format!("repeat {CALLS} {line}")));
    assert_eq!((cost["requests"], cost["revalidations"]), (CALLS, CALLS));
    assert!(!cost.asked_for_data());
}

suite!(NOTIFY:
    warm_stat_sends_nothing,
    warm_open_read_and_close_send_nothing,
    warm_readdir_sends_nothing,
    hits_and_invalidations_are_counted,
);

fn warm_stat_sends_nothing(t: &Test) {
    let line = format!("stat f size; stat {DEEP}/f size; stat {DEEP} mtime; fstat f size");
    is_free(t, &tree(t), &line);
}

fn warm_open_read_and_close_send_nothing(t: &Test) {
    is_free(t, &tree(t), &format!("cat {DEEP}/f; pread f 0 3; seek f end 0"));
}

fn warm_readdir_sends_nothing(t: &Test) {
    is_free(t, &tree(t), &format!("ls .; ls {DEEP}"));
}

fn hits_and_invalidations_are_counted(t: &Test) {
    let (b, a) = (tree(t), t.probe(1));
    t.until("a stat is a hit", || t.cost(2, || b.run("repeat 10 stat f size"))["hits"] >= 10);
    let before = t.server_counters();
    assert!(t.cost(2, || a.run("chmod f 600"))["invalidations"] >= 1);
    assert!(t.server_counters().since(&before)["invalidations"] >= 1);
}

suite!(REVALIDATE:
    stat_asks_once_at_any_depth,
    open_read_and_seek_each_ask_once,
    a_change_of_times_tells_nobody,
    no_change_is_deferred,
);

fn stat_asks_once_at_any_depth(t: &Test) {
    let b = tree(t);
    for line in ["stat f size", &format!("stat {DEEP}/f size"), "stat a/b mtime", "fstat f size"] {
        asks_once(t, &b, line);
    }
}

fn open_read_and_seek_each_ask_once(t: &Test) {
    let b = tree(t);
    let open = format!("open g {DEEP}/f r; close g");
    for line in [&open, "open g link r; close g", "pread f 0 3", "seek f end 0"] {
        asks_once(t, &b, line);
    }
}

fn a_change_of_times_tells_nobody(t: &Test) {
    let (b, a) = (tree(t), t.probe(1));
    assert_eq!(t.cost(2, || a.run("repeat 10 utimes f {} 0"))["invalidations"], 0);
    b.gives("stat f mtime", "9 0");
}

fn no_change_is_deferred(t: &Test) {
    let a = t.probe(1);
    assert_eq!(t.cost(1, || a.run("repeat 20 mkdirs d/{}"))["deferred"], 0);
}

suite!(ALL:
    warm_failed_lookups_send_nothing,
    warm_getdents_sends_nothing,
    a_listing_answers_for_names_never_asked_for,
    one_create_does_not_cost_a_whole_listing,
    a_sole_writer_buffers,
);

fn warm_failed_lookups_send_nothing(t: &Test) {
    is_free(t, &tree(t), &format!("absent nothing; absent {DEEP}/nothing"));
}

fn warm_getdents_sends_nothing(t: &Test) {
    is_free(t, &tree(t), "getdents a");
}

fn a_listing_answers_for_names_never_asked_for(t: &Test) {
    t.probe(1).run("mkdirs a/b");
    // A prefetch would answer for them too.
    let point = t.mount(2, "server", ",prefetch=off");
    let b = t.probe_in(2, &point);
    b.run("open a a r; getdents a");
    assert_eq!(t.cost_of(2, &point, || b.run("repeat 100 absent a/never{}")).sent(), 0);
}

fn one_create_does_not_cost_a_whole_listing(t: &Test) {
    let (a, b) = t.probes();
    let name = "n".repeat(200);
    a.run("put f x");
    a.run(&format!("repeat 200 link f {name}{{}}"));
    let received = || -> u64 {
        t.on(2, "echo $(</sys/class/net/eth0/statistics/rx_bytes)").parse().expect("a number")
    };
    let cold = received();
    b.gives("count .", "201");
    let warm = received();
    a.run("put new x");
    b.gives("count .", "202");
    let (listing, update) = (warm - cold, received() - warm);
    assert!(update < listing / 10, "{update} bytes, after a listing of {listing}");
}

fn a_sole_writer_buffers(t: &Test) {
    let a = t.probe(1);
    a.run("open f f w create; write f x");
    let cost = t.cost(1, || a.run("repeat 100 write f x; fstat f size"));
    assert!(cost.sent() <= 2, "100 writes cost {} requests", cost.sent());
}
