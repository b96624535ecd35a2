//! No server answers.

use crate::module::{stop_helper, traces};
use crate::prelude::*;
use kinfs_proto::limits::SLOTS;

const SILENT: &str = "does not answer";
const BACK: &str = "answers again";

/// How often guest 1's kernel has logged `text` about `server`.
#[track_caller]
fn logged(t: &Test, server: &str, text: &str) -> usize {
    t.on(1, "dmesg").matches(&format!("kinfs: {server} {text}")).count()
}

/// Runs `line` until it no longer times out.
#[track_caller]
fn recovers(t: &Test, probe: &Probe, line: &str) {
    t.until("the mount has recovered", || match probe.ask(line) {
        Err(error) if error.starts_with("ETIMEDOUT") => false,
        answer => answer.map(|_| true).expect("no other error"),
    });
}

suite!(ALL:
    a_timeout_fails_every_kind_of_wait_and_loses_nothing,
    a_hung_server_times_out_and_is_logged_once_each_way,
    a_timeout_leaves_a_wait_for_a_lock_alone,
    the_modules_timeout_ends_waits_that_began_before_it_was_set,
    a_mount_with_retry_waits_for_its_server_and_the_doctor_misses_it,
    syncing_and_evicting_can_be_killed_while_the_server_is_down,
    a_page_fault_can_be_killed_while_the_server_is_down,
    a_process_with_more_locks_than_slots_exits_and_loses_them_all,
    a_working_directory_follows_a_rename_across_an_outage,
    a_forced_unmount_of_a_bind_mount_ends_waits_and_loses_nothing,
    a_forced_unmount_does_not_wait_for_a_silent_io_server,
    a_forced_unmount_ends_all_waits_and_the_module_unloads,
);

suite!(LONG:
    a_timeout_leaves_a_wait_for_a_dead_host_alone,
    unmounting_does_not_wait_to_follow_a_rename,
    the_last_user_of_a_detached_mount_exits_once_all_is_stored,
    the_modules_timeout_ends_the_wait_of_that_last_user,
);

fn a_timeout_fails_every_kind_of_wait_and_loses_nothing(t: &Test) {
    t.probe(2).run("fill unread 1M 1; put small x");
    let point = t.mount(1, "server", ",timeout=1,peers=off,prefetch=off");
    let calls = [
        "stat unknown size",
        "ls .",
        "pread unread 0 1",
        "pread small 0 1",
        "lock posix small shared",
        "fsync large",
        "fsync inline",
        "syncfs large",
        "free .",
    ];
    let waiters = calls.map(|_| t.probe_in(1, &point));
    let writer = t.probe_in(1, &point);
    writer.run("fill large 1M 2; open large large w; open inline inline w create");
    for a in &waiters {
        a.run("open unread unread r; open small small r; open large large r; open inline inline r");
    }
    writer.run("pwrite large 1M buffered; write inline buffered");
    t.kill_server();
    waiters.iter().zip(calls).for_each(|(a, call)| a.start(call));
    waiters.iter().for_each(|a| a.finish_with("ETIMEDOUT"));
    writer.fails("mkdir refused", "ETIMEDOUT");

    t.start_server();
    recovers(t, &writer, "fsync large; fsync inline; verify unread 1M 1");
    let b = t.probe(2);
    b.gives("open f large r; pread f 1M 9", "buffered");
    b.gives("cat inline", "buffered");
    b.run("absent refused; open f small rw; trylock posix f exclusive");
}

/// The connections stay up, and TCP acknowledges everything.
fn a_hung_server_times_out_and_is_logged_once_each_way(t: &Test) {
    let relay = Relay::start();
    let a = t.probe_in(1, &t.mount(1, &relay.address, ",timeout=1,prefetch=off"));
    a.run("put f x");
    relay.hold_replies();
    a.fails("stat unknown size", "ETIMEDOUT");
    a.fails("free .", "ETIMEDOUT");
    t.until("it is logged", || logged(t, &relay.address, SILENT) > 0);
    assert_eq!(logged(t, &relay.address, BACK), 0);
    relay.lose_replies();
    recovers(t, &a, "cat f; free .");
    t.until("the recovery is logged", || logged(t, &relay.address, BACK) > 0);
    assert_eq!([SILENT, BACK, ""].map(|text| logged(t, &relay.address, text)), [1, 1, 2]);
}

fn a_timeout_leaves_a_wait_for_a_lock_alone(t: &Test) {
    let (a, b) = (t.probe_in(1, &t.mount(1, "server", ",timeout=1")), t.probe(2));
    b.run("open f f rw create; lock posix f exclusive");
    a.start("open f f rw; lock posix f exclusive");
    (0..8).for_each(|_| a.waits());
    b.run("close f");
    a.finish();
}

#[track_caller]
fn set_modules_timeout(t: &Test, seconds: u32) {
    t.on(1, &format!("echo {seconds} >/sys/module/kinfs/parameters/timeout"));
}

/// This is what happens at a shutdown.
fn the_modules_timeout_ends_waits_that_began_before_it_was_set(t: &Test) {
    let a = t.probe_in(1, &t.mount(1, "server", ",prefetch=off"));
    a.run("open f f w create; write f buffered");
    t.kill_server();
    a.start("fsync f");
    a.waits();
    t.defer(|t| set_modules_timeout(t, 0));
    set_modules_timeout(t, 1);
    a.finish_with("ETIMEDOUT");
    set_modules_timeout(t, 0);
    t.start_server();
    a.run("fsync f");
    t.probe(2).gives("cat f", "buffered");
}

fn a_mount_with_retry_waits_for_its_server_and_the_doctor_misses_it(t: &Test) {
    let doctor = "kinfs doctor server --credential /run/kinfs/credential";
    t.kill_server();
    let (said, healthy) = t.execute(Place::Guest(1), doctor, "");
    assert!(!healthy && said.contains("PROBLEM   server: connection refused"), "{said}");
    t.on(1, "mkdir /tmp/late; : >/tmp/late.log");
    let mount = "mount -t kinfs server:/ /tmp/late -o credential=/run/kinfs/credential,retry=600";
    let _mounting = t.start(Place::Guest(1), &format!("{mount} 2>/tmp/late.log"));
    t.until("it tries again", || t.on(1, "cat /tmp/late.log").contains("trying again"));
    t.start_server();
    t.until("it has mounted", || t.execute(Place::Guest(1), "umount /tmp/late", "").1);
    let said = t.on(1, doctor);
    for check in ["kernel", "module", "helper", "credential", "server"] {
        assert!(said.contains(&format!("ok        {check}: ")), "{said}");
    }
}

/// The server keeps the request for most of a lease.
fn a_timeout_leaves_a_wait_for_a_dead_host_alone(t: &Test) {
    let (a, b) = (t.probe_in(1, &t.mount(1, "server", ",timeout=1")), t.probe(2));
    b.run("put f old; cat f");
    t.cut(2);
    a.gives("put f new; cat f", "new");
}

/// In each of these calls the kernel waits for I/O in a way that no signal ends.
fn syncing_and_evicting_can_be_killed_while_the_server_is_down(t: &Test) {
    t.probe(2).run("fill removed 1M 1");
    let relay = Relay::start();
    let point = t.mount(1, &relay.address, ",peers=off");
    let [writer, syncer, reader] = [(); 3].map(|()| t.probe_in(1, &point));
    reader.run("open f removed r; unlink removed");
    writer.run("fill large 1M 2; open l large w; open i inline w create; open d . r; fsync d");
    syncer.run("open d . r");
    writer.run("pwrite l 1M buffered; write i buffered");
    reader.run("fstat f size");
    relay.hold_replies();
    for (a, call) in [(&reader, "pread f 0 1"), (&syncer, "syncfs d")] {
        a.start(call);
        a.waits();
    }
    t.kill_server();
    relay.lose_replies();
    syncer.waits();
    [reader, syncer].into_iter().for_each(Probe::kill);
    t.start_server();
    writer.run("fsync l; fsync i");
    let b = t.probe(2);
    b.gives("open f large r; pread f 1M 9", "buffered");
    b.gives("cat inline", "buffered");
}

/// The fault is tried in the program, and within a system call.
fn a_page_fault_can_be_killed_while_the_server_is_down(t: &Test) {
    t.probe(2).run("fill f 1M 1");
    let calls = ["load f 0 1", "store f 0 x", "writeout f out"];
    let waiters = calls.map(|_| t.probe(1));
    for a in &waiters {
        a.run("open f f rw; map f 4K SHARED; open out /tmp/faulted w create");
    }
    t.kill_server();
    for (a, call) in waiters.iter().zip(calls) {
        a.start(call);
        a.waits();
    }
    waiters.into_iter().for_each(Probe::kill);
    t.start_server();
    t.probe(1).run("verify f 1M 1");
}

fn a_process_with_more_locks_than_slots_exits_and_loses_them_all(t: &Test) {
    let (a, b) = t.probes();
    let files = SLOTS + 44;
    a.run(&format!("repeat {files} open f{{}} f{{}} w create; lock flock f{{}} exclusive"));
    t.kill_server();
    a.kill();
    t.evict(1);
    t.start_server();
    b.run(&format!("repeat {files} open f f{{}} r; lock flock f exclusive; close f"));
}

/// Has `b` rename the working directory of a process in the mount that this gives, and kills the
/// server while that mount asks where it has gone.
#[track_caller]
fn interrupt_a_move<'a>(t: &'a Test, b: &Probe) -> (String, Probe<'a>) {
    b.run("mkdir old");
    let relay = Relay::start();
    let point = t.mount(1, &relay.address, ",prefetch=off");
    let a = t.probe_in(1, &format!("{point}/old"));
    let requests = || t.counters_of(1, &point)["requests"];
    let before = requests();
    relay.hold_requests();
    b.start("rename old new");
    t.until("the mount has asked", || requests() > before);
    t.kill_server();
    relay.lose_replies();
    t.until("the outage is noticed", || logged(t, &relay.address, SILENT) > 0);
    (point, a)
}

fn a_working_directory_follows_a_rename_across_an_outage(t: &Test) {
    let b = t.probe(2);
    let (point, a) = interrupt_a_move(t, &b);
    t.start_server();
    b.finish();
    t.until("it has followed", || a.run("pwd") == format!("{point}/new"));
}

fn unmounting_does_not_wait_to_follow_a_rename(t: &Test) {
    let b = t.probe(2);
    let (point, a) = interrupt_a_move(t, &b);
    drop(a);
    // Without -c, umount would ask for the status of the mount's root.
    t.on(1, &format!("umount -c {point}"));
    t.start_server();
    b.finish();
}

/// Kills the server, and then the only user of a detached mount, who has written to `f`.
#[track_caller]
fn kill_the_last_user(t: &Test) -> Probe<'_> {
    let point = t.mount(1, "server", "");
    let a = t.probe_in(1, &point);
    a.run("open f f w create; fsync f; write f buffered");
    t.on(1, &format!("umount -l {point}"));
    t.kill_server();
    a.signal("KILL");
    a.waits();
    a
}

fn the_last_user_of_a_detached_mount_exits_once_all_is_stored(t: &Test) {
    let a = kill_the_last_user(t);
    t.start_server();
    a.exits();
    t.probe(2).gives("cat f", "buffered");
}

fn the_modules_timeout_ends_the_wait_of_that_last_user(t: &Test) {
    let a = kill_the_last_user(t);
    t.defer(|t| set_modules_timeout(t, 0));
    set_modules_timeout(t, 1);
    a.exits();
    set_modules_timeout(t, 0);
    t.start_server();
    t.probe(2).gives("cat f", "");
}

fn a_forced_unmount_of_a_bind_mount_ends_waits_and_loses_nothing(t: &Test) {
    let point = t.mount(1, "server", "");
    let (a, bound) = (t.probe_in(1, &point), format!("{point}.bound"));
    t.on(1, &format!("mkdir {bound}; mount --bind {point} {bound}"));
    a.run("open dirty dirty w create; pwrite dirty 64K buffered");
    let before = logged(t, "server", SILENT);
    t.kill_server();
    t.until("the outage is noticed", || logged(t, "server", SILENT) > before);
    a.start("fsync dirty");
    a.waits();
    t.on(1, &format!("umount -f {bound}"));
    a.finish_with("ETIMEDOUT");
    t.start_server();
    recovers(t, &a, "fsync dirty");
    t.probe(2).gives("open dirty dirty r; pread dirty 64K 8", "buffered");
}

fn a_forced_unmount_does_not_wait_for_a_silent_io_server(t: &Test) {
    let relay = Relay::start();
    let point = t.mount(1, &relay.address, "");
    let a = t.probe_in(1, &point);
    a.run("open dirty dirty w create; pwrite dirty 64K buffered");
    relay.hold_contents();
    a.kill();
    t.on(1, &format!("umount -f {point}"));
}

fn a_forced_unmount_ends_all_waits_and_the_module_unloads(t: &Test) {
    t.probe(2).run("fill unread 1M 1");
    let calls = ["stat unknown size", "pread unread 0 1", "fsync dirty"];
    let waiters = calls.map(|_| t.probe(1));
    for a in &waiters {
        a.run("open unread unread r; open dirty dirty w create; pwrite dirty 64K buffered");
    }
    // This is deferred first, so that the server is back before the mount is.
    stop_helper(t);
    let before = logged(t, "server", SILENT);
    t.kill_server();
    // Until the guest has noticed, its cache may rightly answer.
    t.until("the outage is noticed", || logged(t, "server", SILENT) > before);
    for (a, call) in waiters.iter().zip(calls) {
        a.start(call);
        a.waits();
    }
    assert!(t.on(1, &format!("umount -f {MOUNT} 2>&1 || true")).contains("busy"));
    waiters.iter().for_each(|a| a.finish_with("EIO"));
    drop(waiters);
    t.on(1, &format!("umount -f {MOUNT}; rmmod kinfs"));
    assert_eq!(traces(t), [""; 0]);
}
