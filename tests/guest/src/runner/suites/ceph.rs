//! What programs see of a Ceph that is degraded or full. It has three OSDs, and needs two.

use crate::prelude::*;

suite!(ALL:
    work_goes_on_without_one_osd,
    work_waits_without_two_osds_and_loses_nothing,
    a_full_data_pool_says_so_and_can_be_read_and_emptied,
    a_full_metadata_pool_refuses_new_names_and_lets_old_ones_go,
);

fn work_goes_on_without_one_osd(t: &Test) {
    let a = t.probe(1);
    a.run("fill before 5M 1; open d . r; syncfs d");
    t.strike("kill", "osd 0");
    a.run("repeat 20 put {} x");
    a.run("fill during 5M 2; syncfs d");
    t.mend("osd 0");
    t.strike("kill", "osd 1");
    t.probe_without_peers(2).gives("verify before 5M 1; verify during 5M 2; count .", "22");
}

fn work_waits_without_two_osds_and_loses_nothing(t: &Test) {
    let (writer, maker) = (t.probe(1), t.probe(2));
    writer.run("fill f 1M 1; open f f w; fsync f; pwrite f 1M buffered");
    maker.run("open d . r");
    t.strike("kill", "osd 1");
    t.strike("kill", "osd 2");
    for (probe, line) in [(&writer, "fsync f"), (&maker, "mkdir made; fsync d")] {
        probe.start(line);
        (0..10).for_each(|_| probe.waits());
    }
    t.mend("osd 1");
    writer.finish();
    maker.finish();
    let fresh = t.probe_without_peers(2);
    fresh.gives("ls .", "f made");
    fresh.gives("open f f r; pread f 1M 9", "buffered");
}

/// Gives `pool` a quota that it is beyond, until the function that this returns is called.
fn fill_up<'a>(t: &'a Test, pool: &str) -> impl FnOnce() + 'a {
    let quota = |bytes| format!("ceph osd pool set-quota {pool} max_bytes {bytes}");
    let (lift, deferred) = (quota(0), quota(0));
    t.defer(move |t| drop(t.host(&deferred)));
    t.host(&quota(1));
    move || drop(t.host(&lift))
}

/// Whether `line` fails for lack of space. It may fail for no other cause.
#[track_caller]
fn lacks_space(probe: &Probe, line: &str) -> bool {
    probe.ask(line).inspect_err(|error| assert!(error.starts_with("ENOSPC"), "{error}")).is_err()
}

fn a_full_data_pool_says_so_and_can_be_read_and_emptied(t: &Test) {
    // In the shared mount, the next test's `syncfs` would report this one's errors.
    let [a, b] = [1, 2].map(|guest| t.probe_without_peers(guest));
    let write = "fill large 1M 2; open f large w; fsync f";
    a.run("fill kept 1M 1; fill removed 1M 1; open d . r; syncfs d");
    let lift = fill_up(t, "kinfs-data");
    t.until("the pool is full", || lacks_space(&a, write));
    t.until("df says so", || b.number("free .") == 0);
    b.run("verify kept 1M 1; unlink removed; unlink large");
    lift();
    t.until("there is room", || !lacks_space(&a, write));
    b.run("verify large 1M 2; verify kept 1M 1");
}

fn a_full_metadata_pool_refuses_new_names_and_lets_old_ones_go(t: &Test) {
    let ((a, b), mut made) = (t.probes(), 0);
    a.run("put kept x; put removed x; open d . r; syncfs d");
    let lift = fill_up(t, "kinfs-meta");
    t.until("the pool is full", || {
        // A directory that another host has just looked at is not delegated.
        assert_eq!(b.number("count ."), 2 + made);
        let refused = lacks_space(&a, &format!("mkdir {made}"));
        made += u64::from(!refused);
        refused
    });
    b.gives("unlink removed; rename kept moved; cat moved", "x");
    lift();
    t.until("there is room", || !lacks_space(&a, "mkdir last"));
    a.run("fsync d");
    t.kill_server();
    t.start_server();
    t.probe_without_peers(2).gives("absent removed; count .", &(2 + made).to_string());
}
