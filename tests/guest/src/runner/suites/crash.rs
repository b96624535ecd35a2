//! The loss of a guest.

use super::locks::{hold_all, FAMILIES};
use crate::{plan::suite, test::Test};

suite!(ALL:
    a_crashed_host_loses_its_locks_and_grants_but_not_what_it_synced,
);

fn a_crashed_host_loses_its_locks_and_grants_but_not_what_it_synced(t: &Test) {
    let (a, b) = t.probes();
    hold_all(&b, &a);
    b.run("open f f w create; write f synced; fsync f; write f buffered");
    b.run("mkdir d; put d/synced kept; open d d r; fsync d");
    let inodes = t.server_counters()["inodes"];
    b.start("repeat 5000 mkdir d/{}");
    t.until("the work has begun", || t.server_counters()["inodes"] > inodes);
    t.host("fault crash 2");
    for family in FAMILIES {
        a.run(&format!("lock {family} {family} exclusive"));
    }
    let text = a.run("cat f");
    assert!(text == "synced" || text == "syncedbuffered", "found {text:?}");
    a.gives("put f next; cat f", "next");

    a.gives("cat d/synced", "kept");
    let mut made: Vec<usize> = a.run("ls d").split(' ').flat_map(str::parse).collect();
    made.sort_unstable();
    assert!(made.iter().copied().eq(0..made.len().max(1)), "more than a suffix was lost");
}
