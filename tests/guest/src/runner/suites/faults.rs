//! A guest that is cut off, and a server that is killed.

use super::locks::{all_are_taken, hold_all};
use crate::prelude::*;
use crate::suite::SHORT_LEASE;

fn outlast_the_lease() {
    thread::sleep(Duration::from_secs(SHORT_LEASE + 1));
}

suite!(ALL:
    a_cut_off_host_serves_nothing_from_its_cache,
    a_lease_ends_by_itself_and_costs_no_pages,
    a_cut_off_writers_late_writes_are_refused_and_reported,
    a_cut_off_writers_late_writes_to_an_inline_file_are_refused_and_reported,
    a_cut_off_hosts_lost_locks_fail_its_next_read_and_write,
    an_expired_host_keeps_what_nobody_wanted,
    what_fsync_acknowledged_survives_sigkill,
    open_files_and_locks_carry_on_across_a_restart,
    a_lock_that_was_released_before_a_restart_is_not_lost,
    a_change_whose_reply_was_lost_is_applied_once,
    a_busy_mount_loses_and_repeats_nothing_across_a_restart,
    a_wait_can_be_killed_while_the_server_is_down,
    a_killed_writer_exits_while_the_server_is_down,
    a_mount_with_reads_in_flight_unmounts_while_the_server_is_down,
);

fn a_cut_off_host_serves_nothing_from_its_cache(t: &Test) {
    let a = t.probe(1);
    a.run("put f old; put mapped old; put gone x; mkdir d");
    let looks = [
        ("cat f", "newer"),
        ("stat f size", "5"),
        ("pread f 0 9", "newer"),
        ("load m 0 3", "new"),
        ("absent gone", ""),
        ("getdents d", "made:RegularFile"),
    ];
    let lookers = looks.map(|_| t.probe(2));
    for b in &lookers {
        b.run("open f f r; open d d r; getdents d; cat f; stat gone size");
        b.run("open m mapped rw; map m 3 SHARED; load m 0 3");
    }
    t.cut(2);
    a.run("put f newer; open m mapped w; write m new; close m; unlink gone; put d/made x");
    for (b, (look, _)) in lookers.iter().zip(looks) {
        b.start(look);
        b.waits();
    }
    t.heal(2);
    for (b, (_, expected)) in lookers.iter().zip(looks) {
        assert_eq!(b.finish(), expected);
    }
}

fn a_lease_ends_by_itself_and_costs_no_pages(t: &Test) {
    let (a, b) = t.probes();
    a.run("fill f 1M 1");
    b.run("verify f 1M 1");
    let cost = t.cost(2, || {
        t.cut(2);
        outlast_the_lease();
        b.start("verify f 1M 1");
        b.waits();
        t.heal(2);
        b.finish();
    });
    assert_eq!(cost.fetched(), 0);
}

fn a_cut_off_writers_late_writes_are_refused_and_reported(t: &Test) {
    late_writes_are_refused(t, "fill f 64K 1; truncate f 0");
}

fn a_cut_off_writers_late_writes_to_an_inline_file_are_refused_and_reported(t: &Test) {
    late_writes_are_refused(t, "open f f w create");
}

/// `prepare` makes an empty file `f`.
fn late_writes_are_refused(t: &Test, prepare: &str) {
    let (a, b) = t.probes();
    b.run(prepare);
    b.run("open f f w; write f first; fsync f; open g f w; open h f w; write f _late");
    let before = t.server_counters();
    let cost = t.cost(2, || {
        t.cut(2);
        a.run("put f winner");
        t.heal(2);
        b.fails("fsync f", "EIO");
        b.fails("write g x", "EIO");
        b.fails("close h", "EIO");
    });
    assert!(cost["revocations"] >= 1 && t.server_counters().since(&before)["revocations"] >= 1);
    b.gives("cat f", "winner");
    b.run("append f _again");
    a.gives("cat f", "winner_again");
}

fn a_cut_off_hosts_lost_locks_fail_its_next_read_and_write(t: &Test) {
    let (a, reader, writer) = (t.probe(1), t.probe(2), t.probe(2));
    a.run("put f old; open f f rw");
    reader.run("open f f r; lock flock f shared; pread f 0 3");
    writer.run("open f f rw; lock posix f exclusive");
    t.cut(2);
    a.run("lock flock f exclusive; lock posix f exclusive; pwrite f 0 new; fsync f");
    reader.start("pread f 0 3");
    writer.start("pwrite f 0 bad");
    t.heal(2);
    reader.finish_with("EIO");
    writer.finish_with("EIO");
    reader.gives("pread f 0 3", "new");
}

fn an_expired_host_keeps_what_nobody_wanted(t: &Test) {
    let (a, b) = t.probes();
    hold_all(&b, &a);
    b.run("open f f w create; write f buffered; open l large w create; pwrite l 64K buffered");
    t.cut(2);
    outlast_the_lease();
    t.heal(2);
    b.run("fsync f; close f; fsync l; close l");
    a.gives("cat f", "buffered");
    t.probe_without_peers(1).gives("open l large r; pread l 64K 9", "buffered");
    all_are_taken(&a);
}

fn what_fsync_acknowledged_survives_sigkill(t: &Test) {
    let (a, b) = (t.probe(1), t.probe_without_peers(2));
    a.run("mkdir d; fill d/new 5M 1; open f d/new w; fsync f; rename d/new d/f; chmod d/f 640");
    a.run("symlink f d/link; open d d r; fsync d; open s sync w create sync; write s stable");
    a.run("open t large-sync w create sync; pwrite t 64K stable");
    a.run("open h large-global w create; pwrite h 64K synced");
    a.run("open g global w create; write g synced; syncfs g");
    t.kill_server();
    t.start_server();
    b.gives("verify d/link 5M 1; ls d", "f link");
    b.gives("stat d/f mode", "640");
    b.gives("cat sync", "stable");
    b.gives("cat global", "synced");
    b.gives("open f large-sync r; pread f 64K 9", "stable");
    b.gives("open f large-global r; pread f 64K 9", "synced");
}

fn open_files_and_locks_carry_on_across_a_restart(t: &Test) {
    open_files_and_locks_carry_on(t, || {
        t.kill_server();
        t.start_server();
    });
}

pub fn open_files_and_locks_carry_on(t: &Test, replace_server: impl FnOnce()) {
    let (a, b) = t.probes();
    hold_all(&a, &b);
    a.run("put cached old; put removed kept; open r removed r; unlink removed");
    a.run("open f f w create; write f before; open l large w create; pwrite l 64K before");
    b.gives("cat cached", "old");
    let cost = t.cost(1, || {
        replace_server();
        a.run("write f _after; close f; pwrite l 65542 _after; close l; put cached new");
    });
    assert!(cost["reconnects"] >= 1);
    b.gives("cat cached", "new");
    b.gives("cat f", "before_after");
    t.probe_without_peers(2).gives("open l large r; pread l 64K 99", "before_after");
    a.gives("pread r 0 9", "kept");
    all_are_taken(&b);
}

fn a_lock_that_was_released_before_a_restart_is_not_lost(t: &Test) {
    let a = t.probe(1);
    a.run("open f f rw create; lock posix f exclusive; lock posix f none; fsync f");
    t.kill_server();
    a.start("lock posix f exclusive");
    a.waits();
    t.start_server();
    a.finish();
    a.gives("pwrite f 0 x; fsync f; pread f 0 1", "x");
}

fn a_change_whose_reply_was_lost_is_applied_once(t: &Test) {
    let relay = Relay::start();
    let point = t.mount(1, &relay.address, ",prefetch=off");
    let (a, b) = (t.probe_in(1, &point), t.probe(2));
    a.run("mkdir first");
    for (change, listing) in
        [("mkdir d", "d first"), ("rename d e", "e first"), ("rmdir e", "first")]
    {
        // A directory that another host has just looked at is not delegated.
        b.run("ls .");
        // This makes sure that the change is the first thing that needs a reply.
        for name in ["d", "e"] {
            drop(a.ask(&format!("stat {name} mode")));
        }
        relay.hold_replies();
        a.start(change);
        t.until("the server has made the change", || b.run("ls .") == listing);
        t.kill_server();
        relay.lose_replies();
        t.start_server();
        a.finish();
        a.gives("ls .", listing);
    }
    assert_eq!(t.counters_of(1, &point)["deferred"], 0, "each change should have had a reply");
}

fn a_busy_mount_loses_and_repeats_nothing_across_a_restart(t: &Test) {
    a_busy_mount_carries_on(t, 100, || t.kill_server(), || t.start_server());
}

pub fn a_busy_mount_carries_on(t: &Test, rounds: usize, fault: impl FnOnce(), mend: impl FnOnce()) {
    let ((a, b), rounds) = (t.probes(), rounds * t.scale);
    a.run("put log -; mkdir d; open d d r");
    // Without the `fsync` it could finish with no server.
    a.start(&format!("repeat {rounds} mkdir new; rename new d/{{}}; append log {{}},; fsync d"));
    t.until("the work has begun", || b.number("count d") > 0);
    fault();
    a.waits();
    mend();
    a.finish();
    b.gives("count d", &rounds.to_string());
    b.gives("cat log", &(0..rounds).fold("-".into(), |log: String, n| format!("{log}{n},")));
}

fn a_wait_can_be_killed_while_the_server_is_down(t: &Test) {
    let a = t.probe(1);
    a.run("put unread x; put f x");
    let calls = ["stat unknown size", "mkdir d", "pread f 0 1", "ls .", "lock flock f shared"];
    let waiters = calls.map(|_| t.probe(2));
    waiters.iter().for_each(|b| drop(b.run("open f unread r")));
    t.kill_server();
    outlast_the_lease();
    for (b, call) in waiters.into_iter().zip(calls) {
        b.start(call);
        b.waits();
        b.kill();
    }
    t.start_server();
    t.probe(2).gives("put f y; cat unread", "x");
    a.gives("cat f", "y");
}

fn a_killed_writer_exits_while_the_server_is_down(t: &Test) {
    let a = t.probe(1);
    hold_all(&a, &t.probe(2));
    a.run("open w w w create; write w buffered; open l large w create; pwrite l 64K buffered");
    t.kill_server();
    a.kill();
    t.start_server();
    let b = t.probe_without_peers(2);
    b.gives("cat w", "buffered");
    b.gives("open l large r; pread l 64K 9", "buffered");
}

fn a_mount_with_reads_in_flight_unmounts_while_the_server_is_down(t: &Test) {
    t.probe(2).run("fill f 1M 1");
    let relay = Relay::start();
    let point = t.mount(1, &relay.address, ",peers=off");
    let a = t.probe_in(1, &point);
    a.run("open f f r");
    relay.hold_replies();
    a.start("pread f 0 1");
    a.waits();
    a.kill();
    t.kill_server();
    relay.lose_replies();
    t.on(1, &format!("umount -c {point}"));
    t.start_server();
    t.probe(1).run("verify f 1M 1");
}
