//! What an administrator does to a host, under its live mount.

use crate::prelude::*;

suite!(ALL:
    a_credential_is_replaced_under_a_live_mount,
    an_evicted_mount_loses_its_locks_and_unsynced_writes_and_carries_on,
    a_revoked_host_waits_for_a_new_credential_and_the_others_still_serve_peers,
);

suite!(LONG: connections_are_replaced_for_new_keys_and_nothing_is_lost);

/// Gives guest 1 a new credential, for a host that has the test's name.
fn enroll(t: &Test) -> String {
    t.enroll(1, &format!("\"$KINFS_DIR\" {0} --subtree /{0}", t.name))
}

/// A process of that host, which has locked `f` and written to it without syncing.
fn writer(t: &Test) -> Probe<'_> {
    let point = t.mount_source(1, "server:/", &format!("credential={}{CLEAR}", enroll(t)));
    let a = t.probe_in(1, &point);
    a.run("fill f 64K 1; truncate f 0; open f f rw; write f synced; fsync f");
    a.run("trylock flock f exclusive; write f _unsynced");
    a
}

/// The host's line in `kinfs clients`.
fn listed(t: &Test) -> String {
    t.host(&format!("kinfs clients \"$KINFS_DIR\" | grep -F ' {} '", t.name))
}

fn a_credential_is_replaced_under_a_live_mount(t: &Test) {
    let (a, b) = (writer(t), t.probe(2));
    let serial = |line: String| line.split_whitespace().nth(7).expect("a serial").to_owned();
    let old = serial(listed(t));
    enroll(t);
    t.host(&format!("kinfs revoke \"$KINFS_DIR\" --serial {old}"));
    a.run("write f _after; fsync f");
    assert_ne!(serial(listed(t)), old);
    b.gives("cat f", "synced_unsynced_after");
    b.fails("open f f r; trylock flock f shared", "EAGAIN");
}

fn an_evicted_mount_loses_its_locks_and_unsynced_writes_and_carries_on(t: &Test) {
    let (a, b) = (writer(t), t.probe(2));
    t.host(&format!("kinfs evict \"$KINFS_DIR\" {}", t.name));
    b.gives("open f f r; trylock flock f exclusive; cat f", "synced");
    a.fails("fsync f", "EIO");
    a.gives("put g again; cat f", "synced");
    b.gives("cat g", "again");
}

fn a_revoked_host_waits_for_a_new_credential_and_the_others_still_serve_peers(t: &Test) {
    let (a, [holder, reader]) = (writer(t), [2, 1].map(|guest| Client::new(t, guest, CLEAR)));
    t.host(&format!("kinfs revoke \"$KINFS_DIR\" {}", t.name));
    t.until("the kernel log says why", || t.on(1, "dmesg").contains("has been revoked"));
    a.start("cat unknown");
    a.waits();
    enroll(t);
    a.finish_with("ENOENT");
    a.fails("fsync f", "EIO");
    holder.run("fill large 1M 1");
    reader.reads_from_peers("verify large 1M 1", MIB);
}

fn connections_are_replaced_for_new_keys_and_nothing_is_lost(t: &Test) {
    let directory = t.init("");
    t.host(&format!("sed -i '1i max_tls_records = 4096' {directory}/kinfs.toml"));
    let server = t.serve(&directory, "");
    let options = format!("credential={}", t.enroll(1, &format!("{directory} client1")));
    let point = t.mount_source(1, &format!("{server}:/"), &options);
    let (a, b) = (t.probe_in(1, &point), t.probe_in(2, &t.join(2, &directory, &server)));
    a.run("open f f rw create; trylock flock f exclusive; pwrite f 64K before");
    // Each asks both servers.
    a.run("repeat 4200 free .");
    assert_eq!(t.counters_of(1, &point)["reconnects"], 2);
    a.run("pwrite f 65542 _after; fsync f");
    b.gives("open f f r; pread f 64K 99", "before_after");
    b.fails("trylock flock f shared", "EAGAIN");
}
