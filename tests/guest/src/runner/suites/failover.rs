//! On RADOS, another server takes the place of one that is killed or paused.

use super::faults::{a_busy_mount_carries_on, open_files_and_locks_carry_on};
use crate::prelude::*;
use crate::roles::Holder;

// The first needs the shares as they are at the start.
suite!(ALL:
    a_files_objects_are_spread_over_the_io_servers,
    an_io_server_takes_over_anothers_share_and_a_dead_writer_stays_fenced,
    a_standby_takes_over_with_open_files_locks_and_unsynced_writes_intact,
    a_busy_mount_loses_and_repeats_nothing_across_a_takeover,
    a_paused_server_that_wakes_writes_nothing_and_no_read_is_stale,
);

/// The bytes that have come in on a server's connections, by the host's own count.
fn received(t: &Test, server: &Holder) -> u64 {
    let sockets = t.host(&format!("ss -Htin src {}", server.address));
    let counts = sockets.split_whitespace().filter_map(|it| it.strip_prefix("bytes_received:"));
    counts.map(|count| count.parse::<u64>().expect("a number")).sum()
}

/// Kills or pauses the active metadata server, and waits until the standby has its place.
fn replace_mds(t: &Test, verb: &str) {
    let before = t.await_holders("rank");
    t.strike(verb, "mds");
    assert_ne!(t.await_holders("rank"), before);
}

fn a_files_objects_are_spread_over_the_io_servers(t: &Test) {
    let servers = t.await_holders("share");
    assert!(servers.len() == 2 && servers[0] != servers[1], "found {servers:?}");
    let before = Vec::from_iter(servers.iter().map(|server| received(t, server)));
    t.probe(1).run("fill f 16M 1; open f f r; fsync f");
    for (server, before) in servers.iter().zip(before) {
        assert_eq!((received(t, server) - before) >> 20, 8, "the MiB that {server:?} got");
    }
    t.probe_without_peers(2).run("verify f 16M 1");
}

fn an_io_server_takes_over_anothers_share_and_a_dead_writer_stays_fenced(t: &Test) {
    let (a, b) = t.probes();
    b.run("fill f 5M 1; open f f w; fsync f; pwrite f 64K late; pwrite f 4M late");
    t.cut(2);
    a.run("overwrite f 5M 2; open f f r; fsync f; open g g w create");
    a.run("pwrite g 64K first; pwrite g 4M second");
    t.strike("kill", "iod 0");
    let servers = t.await_holders("share");
    assert_eq!(servers[0], servers[1]);
    t.heal(2);
    b.fails("fsync f", "EIO");
    a.run("fsync g");

    t.mend("iod 0");
    t.strike("kill", "iod 1");
    let fresh = t.probe_without_peers(2);
    fresh.gives("verify f 5M 2; open g g r; pread g 64K 5", "first");
    fresh.gives("pread g 4M 9", "second");
}

fn a_standby_takes_over_with_open_files_locks_and_unsynced_writes_intact(t: &Test) {
    open_files_and_locks_carry_on(t, || replace_mds(t, "kill"));
}

fn a_busy_mount_loses_and_repeats_nothing_across_a_takeover(t: &Test) {
    a_busy_mount_carries_on(t, 100, || t.strike("kill", "mds"), || ());
}

fn a_paused_server_that_wakes_writes_nothing_and_no_read_is_stale(t: &Test) {
    let ((a, b), first) = (t.probes(), t.await_holders("rank"));
    a.run("put f old; put gone x; open d . r; fsync d");
    b.gives("stat gone size; ls .; cat f", "old");
    t.strike("pause", "mds");
    // It finds this request in its socket when it wakes.
    a.start("mkdir ghost; fsync d");
    a.finish();
    assert_ne!(t.await_holders("rank"), first);
    a.run("rmdir ghost; unlink gone; put f newer; open f f r; fsync f; fsync d");
    b.gives("absent gone; cat f", "newer");

    t.host("fault resume mds");
    a.run("put f newest; fsync f");
    b.gives("cat f", "newest");
    // It serves again what it finds in the store, and not what it remembers.
    replace_mds(t, "kill");
    assert_eq!(t.await_holders("rank"), first);
    for probe in [&a, &b, &t.probe_without_peers(1)] {
        probe.gives("ls .", "f");
        probe.gives("cat f", "newest");
    }
}
