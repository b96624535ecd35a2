//! Files and directories that two hosts use at once, while the second also polls them.

use crate::prelude::*;

suite!(ALL:
    a_write_is_seen_before_it_is_closed,
    appends_from_two_hosts_lose_nothing,
    appends_without_pause_share_their_requests,
    writes_to_different_bytes_of_a_page_are_all_kept,
    an_unlinked_file_stays_usable_on_both_hosts,
    a_file_removed_elsewhere_can_be_read_for_the_first_time,
    a_replaced_file_stays_usable,
    removed_files_are_freed_at_their_last_close,
    a_working_directory_survives_a_rename,
    a_directory_that_was_moved_elsewhere_can_be_moved_on_at_once,
    a_shared_mapping_is_coherent_in_both_directions,
);

fn a_write_is_seen_before_it_is_closed(t: &Test) {
    let (a, b) = t.probes();
    a.run("open f f w create; write f one");
    let before = t.server_counters();
    assert!(t.cost(1, || b.gives("stat f size", "3"))["recalls"] >= 1);
    assert!(t.server_counters().since(&before)["recalls"] >= 1);
    b.polling("stat f size; cat f", || {
        a.run("write f two");
        b.gives("cat f", "onetwo");
        a.run("ftruncate f 4");
        b.gives("stat f size", "4");
    });
}

fn appends_from_two_hosts_lose_nothing(t: &Test) {
    let ((a, b), count) = (t.probes(), 40 * t.scale);
    a.run("open f f w create append");
    b.run("open f f w append");
    b.polling("stat f size", || {
        a.start(&format!("repeat {count} write f a{{}},"));
        b.start(&format!("repeat {count} write f b{{}},"));
        a.finish();
        b.finish();
    });
    let text = a.run("cat f");
    b.gives("cat f", &text);
    let records: Vec<_> = text.split_terminator(',').collect();
    assert_eq!(records.len(), 2 * count);
    for host in ["a", "b"] {
        let own: Vec<_> = records.iter().filter_map(|record| record.strip_prefix(host)).collect();
        assert_eq!(own, (0..count).map(|index| index.to_string()).collect::<Vec<_>>());
    }
}

/// Each append would take three requests by itself.
fn appends_without_pause_share_their_requests(t: &Test) {
    const APPENDS: u64 = 1000;
    let (a, b) = t.probes();
    a.run("open f f w create append; write f a");
    b.run("open f f w append; write f b");
    let cost = t.cost(1, || {
        [&a, &b].iter().for_each(|probe| probe.start(&format!("repeat {APPENDS} write f x")));
        [&a, &b].iter().for_each(|probe| _ = probe.finish());
    });
    b.gives("stat f size", &(2 * APPENDS + 2).to_string());
    assert!(cost.sent() < 2 * APPENDS, "{} requests", cost.sent());
}

fn writes_to_different_bytes_of_a_page_are_all_kept(t: &Test) {
    let ((a, b), count) = (t.probes(), 40 * t.scale);
    a.run(&format!("put f {}", "-".repeat(2 * count)));
    b.polling("cat f", || {
        a.start(&format!("stripe f 0 {count} a"));
        b.start(&format!("stripe f 1 {count} b"));
        a.finish();
        b.finish();
    });
    a.gives("cat f", &"ab".repeat(count));
    b.gives("cat f", &"ab".repeat(count));
}

fn an_unlinked_file_stays_usable_on_both_hosts(t: &Test) {
    let (a, b) = t.probes();
    a.run("fill f 64K 1; open f f rw");
    b.run("open f f rw");
    b.polling("ls .; stat f size", || {
        a.run("unlink f; pwrite f 0 here");
        b.gives("pread f 0 4", "here");
        b.run("pwrite f 64K there; fsync f");
        a.gives("pread f 64K 9", "there");
        for probe in [&a, &b] {
            probe.gives("fstat f links", "0");
            probe.gives("ls .", "");
        }
        a.run("close f");
        b.gives("pwrite f 0 last; fsync f; pread f 0 4", "last");
    });
}

/// The first lookup of the directory's new name is the one within the rename.
fn a_directory_that_was_moved_elsewhere_can_be_moved_on_at_once(t: &Test) {
    let (a, b) = t.probes();
    a.run("mkdir x; mkdir y; mkdir z; mkdir z/d; put z/d/f kept");
    b.run("rename z/d y/d");
    a.gives("rename y/d x/d; cat x/d/f", "kept");
}

fn a_file_removed_elsewhere_can_be_read_for_the_first_time(t: &Test) {
    let (a, b) = t.probes();
    a.run("mkdir d; put d/f kept");
    b.run("open f d/f r");
    a.run("unlink d/f; rmdir d");
    b.gives("pread f 0 9", "kept");
}

fn a_replaced_file_stays_usable(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f old; open f f r; put new new");
    b.run("open f f rw");
    b.polling("ls .; stat f size", || {
        a.run("rename new f");
        b.run("pwrite f 3 er");
        for probe in [&a, &b] {
            probe.gives("pread f 0 9", "older");
            probe.gives("cat f", "new");
            probe.gives("ls .", "f");
        }
    });
}

fn removed_files_are_freed_at_their_last_close(t: &Test) {
    let (a, b) = t.probes();
    a.run("repeat 20 put f{} old");
    b.run("repeat 20 open f{} f{} r");
    a.run("repeat 10 unlink f{}");
    a.run("repeat 10 put new new; rename new f1{}");
    a.run("open d . r; fsync d");
    let while_open = t.server_counters()["inodes"];
    b.gives("repeat 20 pread f{} 0 3", "old");
    b.run("repeat 20 close f{}");
    t.until("the server frees them", || t.server_counters()["inodes"] <= while_open - 20);
}

fn a_working_directory_survives_a_rename(t: &Test) {
    let (a, b) = t.probes();
    a.run("mkdirs old/work; mkdir new; put old/work/f kept; put new/sibling x");
    b.run("cd old/work");
    b.polling("ls .; cat f", || {
        a.run("rename old/work new/moved");
        b.gives("put made x; cat f", "kept");
        a.gives("ls new/moved", "f made");
        let path = format!("{}/new/moved", t.dir());
        t.until("getcwd follows", || b.ask("pwd").is_ok_and(|found| found == path));
        b.gives("ls ..", "moved sibling");
    });
    a.run("rename new/moved old/back");
    t.until("it follows again", || b.ask("pwd").is_ok_and(|found| found.ends_with("/old/back")));
}

fn a_shared_mapping_is_coherent_in_both_directions(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f ----; open f f rw; map f 4 SHARED");
    b.run("open f f rw; map f 4 SHARED");
    b.polling("cat f", || {
        a.run("store f 0 a");
        b.gives("store f 1 b; load f 0 4", "ab--");
        a.gives("pwrite f 2 c; load f 0 4", "abc-");
        b.gives("load f 0 4", "abc-");
        b.run("store f 3 d; unmap f; close f");
        a.gives("load f 0 4", "abcd");
    });
}
