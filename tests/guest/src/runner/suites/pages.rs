//! Pages are kept for as long as the generation stands.

use crate::prelude::*;

suite!(ALL:
    a_file_is_fetched_once,
    a_small_file_is_fetched_whole,
    the_writer_keeps_its_own_pages,
    a_small_fsync_takes_one_request_to_each_server,
    pages_outlive_a_change_of_attributes,
    pages_go_when_only_the_contents_change,
    a_new_file_under_an_old_name_gets_no_old_pages,
);

fn a_file_is_fetched_once(t: &Test) {
    let (a, b) = t.probes();
    a.run("fill f 1M 1");
    assert_eq!(t.cost(2, || b.run("verify f 1M 1")).fetched(), 1 << 20);
    assert!(!t.cost(2, || b.run("verify f 1M 1")).asked_for_data());
}

fn a_small_fsync_takes_one_request_to_each_server(t: &Test) {
    let a = t.probe(1);
    a.run("fill f 1M 1; open f f w; pwrite f 0 old; fsync f");
    let before = t.server_counters();
    let cost = t.cost(1, || a.run("repeat 10 pwrite f 0 new; fsync f"));
    assert_eq!((cost["data_requests"], t.server_counters().since(&before)["data_syncs"]), (10, 10));
    assert!(cost["requests"] <= 10);
    // Two writes, neither of which can speak for the other.
    let cost = t.cost(1, || a.run("pwrite f 0 new; pwrite f 1000K new; fsync f"));
    assert_eq!(cost["data_requests"], 3);
}

fn a_small_file_is_fetched_whole(t: &Test) {
    let b = t.cold_after(&["fill small 128K 1; fill large 132K 1"]);
    assert_eq!(t.cost(2, || b.run("open f small r; pread f 0 1")).fetched(), 128 << 10);
    assert!(t.cost(2, || b.run("open f large r; pread f 0 1")).fetched() < 128 << 10);
}

fn the_writer_keeps_its_own_pages(t: &Test) {
    let (a, b) = t.probes();
    let cost = t.cost(1, || {
        a.run("fill f 1M 1; verify f 1M 1");
        b.run("verify f 1M 1");
        a.run("verify f 1M 1; append f x; open f f r; pread f 512K 1");
    });
    assert_eq!(cost.fetched(), 0);
}

fn pages_outlive_a_change_of_attributes(t: &Test) {
    let (a, b) = t.probes();
    a.run("fill f 1M 1");
    b.run("verify f 1M 1");
    a.run("chmod f 600; utimes f 5 0; link f g; rename f h");
    assert_eq!(t.cost(2, || b.run("verify g 1M 1; verify h 1M 1")).fetched(), 0);
}

fn pages_go_when_only_the_contents_change(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f before; utimes f 5 0");
    b.gives("cat f", "before");
    a.run("open f f w; write f after_; close f; utimes f 5 0");
    b.gives("cat f", "after_");
    b.run("open f f w; write f again_; close f; utimes f 5 0");
    a.gives("cat f", "again_");
}

fn a_new_file_under_an_old_name_gets_no_old_pages(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f one; utimes f 5 0");
    let old = b.run("cat f; stat f ino");
    a.run("unlink f; put f two; utimes f 5 0");
    b.gives("cat f", "two");
    assert_ne!(b.run("stat f ino"), old);
}
