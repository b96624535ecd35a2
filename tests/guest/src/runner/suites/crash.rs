//! The loss of a guest.

use super::locks::{hold_all, FAMILIES};
use crate::prelude::*;

suite!(ALL:
    a_host_that_has_crashed_and_mounted_again_keeps_no_removed_file,
    a_crashed_host_loses_its_locks_and_grants_but_not_what_it_synced,
);

fn a_host_that_has_crashed_and_mounted_again_keeps_no_removed_file(t: &Test) {
    t.allow(Duration::from_secs(300));
    let sessions = || t.host(r#"kinfs clients "$KINFS_DIR" | awk '$2 == "client2" { print $1 }'"#);
    t.sh(1, "head -c 1M /dev/zero >big; sync big");
    t.sh(2, "ls -l big");
    let earlier = sessions();
    assert!(!earlier.is_empty());
    t.host("fault crash 2; fault boot 2");
    let inodes = t.server_counters()["inodes"];
    t.sh(1, "rm big; sync -f .");
    t.until("the sessions of the earlier boot have ended", || {
        sessions().lines().all(|mount| !earlier.contains(mount))
    });
    t.until("the file is gone", || t.server_counters()["inodes"] < inodes);
}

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
