//! Mounts, their options and their connections.

use crate::prelude::*;
use crate::relay::Direction;

const SECRET: &str = "contents-that-an-onlooker-could-recognise";
const SMALL_SECRET: &str = "contents-that-travel-with-the-metadata";

suite!(ALL:
    several_mounts_of_subdirectories_are_coherent,
    proc_mounts_shows_the_source_and_options,
    unmounting_stores_everything_and_ends_the_session,
    by_default_nothing_is_readable_on_the_wire,
    with_encrypt_metadata_only_contents_are_readable_on_the_wire,
    many_requests_are_in_flight_on_a_connection,
    sequential_reads_and_writes_travel_in_large_requests,
    a_credential_confines_its_host,
    a_squashed_root_acts_as_nobody,
    an_access_time_costs_no_request_and_outlives_the_mount,
    an_idle_mount_has_no_thread_and_a_directory_in_sysfs,
    requests_invalidations_and_recalls_are_traced,
);

fn several_mounts_of_subdirectories_are_coherent(t: &Test) {
    let a = t.probe(1);
    a.run("mkdirs d/e; put d/e/f one");
    let upper = t.mount(1, "server", "");
    let source = format!("server:7433:/{}/d/e", t.name);
    let lower = t.mount_source(1, &source, &format!("credential={CREDENTIAL}"));
    a.gives(&format!("ls {upper}"), "d");
    a.gives(&format!("cat {lower}/f"), "one");
    a.run(&format!("put {upper}/d/e/f two"));
    a.gives(&format!("cat {lower}/f"), "two");
    t.on(1, &format!("umount {upper}"));
    a.run(&format!("put {lower}/f three"));
    a.gives("cat d/e/f", "three");
}

fn proc_mounts_shows_the_source_and_options(t: &Test) {
    let point = t.mount(1, "server", ",encrypt=metadata,peers=off,prefetch=off,noexec");
    let line = t.on(1, &format!("grep ' {point} ' /proc/mounts"));
    let fields: Vec<_> = line.split(' ').collect();
    assert_eq!(fields[..3], [&format!("server:/{}", t.name), &point, "kinfs"]);
    let credential = format!("credential={CREDENTIAL}");
    for option in ["rw", "noexec", "encrypt=metadata", "peers=off", "prefetch=off", &credential] {
        assert!(fields[3].split(',').any(|shown| shown == option), "{option} is not shown");
    }
    assert!(t.on(1, &format!("grep ' {MOUNT} ' /proc/mounts")).contains(",peers=tcp,"));
}

fn unmounting_stores_everything_and_ends_the_session(t: &Test) {
    let point = t.mount(1, "server", "");
    let clients = t.server_counters()["clients"];
    let a = t.probe(1);
    a.run(&format!("fill {point}/f 2M 1; open f {point}/f r"));
    t.refused(1, &format!("umount {point}"), "busy");
    a.run("close f");
    t.on(1, &format!("umount {point}"));
    t.until("the server forgets the mount", || t.server_counters()["clients"] < clients);
    t.probe(2).run("verify f 2M 1");
}

/// Writes and reads a file through a relay, which then tells what could be read on the wire.
fn eavesdrop(t: &Test, options: &str) -> Relay {
    let relay = Relay::start();
    let point = t.mount(1, &relay.address, &format!(",peers=off{options}"));
    let (a, b) = (t.probe_in(1, &point), t.probe(2));
    for (seed, writer, reader) in [(1, &a, &b), (2, &b, &a)] {
        let name = format!("telling-name-{seed}");
        writer.run(&format!("put {name} {SMALL_SECRET}; fill large 2M {seed}"));
        writer.run(&format!("open f far-{name} w create; pwrite f 64K {SECRET}; close f"));
        reader.gives(&format!("ls .; verify large 2M {seed}; cat {name}"), SMALL_SECRET);
        reader.gives(&format!("open f far-{name} r; pread f 64K 99"), SECRET);
    }
    for direction in [Direction::Requests, Direction::Replies] {
        assert!(relay.carried(direction) > 2 << 20, "the contents went another way");
        assert!(!relay.saw(direction, "telling-name"), "names are readable");
        assert!(!relay.saw(direction, SMALL_SECRET), "small files are readable");
    }
    relay
}

fn by_default_nothing_is_readable_on_the_wire(t: &Test) {
    let relay = eavesdrop(t, "");
    assert!(!relay.saw(Direction::Requests, SECRET) && !relay.saw(Direction::Replies, SECRET));
}

fn with_encrypt_metadata_only_contents_are_readable_on_the_wire(t: &Test) {
    let relay = eavesdrop(t, ",encrypt=metadata");
    assert!(relay.saw(Direction::Requests, SECRET) && relay.saw(Direction::Replies, SECRET));
}

fn many_requests_are_in_flight_on_a_connection(t: &Test) {
    // A read that had to revalidate first would never get as far as the I/O server.
    t.sh(2, "kinfs policy . notify");
    t.probe(2).run("repeat 8 mkdir d{}; fill d{}/f 64K {}");
    let relay = Relay::start();
    let point = t.mount(1, &relay.address, ",peers=off,prefetch=off");
    let a = t.probe_in(1, &point);
    a.run("repeat 8 stat d{} mode; stat d{}/f size; open f{} d{}/f r");
    let stats = || t.counters_of(1, &point);
    for (counter, work) in [
        // The first change in a directory is never deferred.
        ("requests", "parallel 8 mkdir d{}/sub"),
        ("data_requests", "parallel 8 verify d{}/f 64K {}"),
    ] {
        let before = stats();
        relay.hold_replies();
        a.start(work);
        t.until("eight requests await replies", || stats().since(&before)[counter] >= 8);
        relay.release_replies();
        a.finish();
    }
}

fn sequential_reads_and_writes_travel_in_large_requests(t: &Test) {
    // 2,048 system calls each way.
    let written =
        t.cost(1, || t.sh(1, "dd if=/dev/zero of=f bs=4k count=2k conv=fsync status=none"));
    let point = t.mount(2, "server", ",peers=off");
    let read = format!("dd if={point}/f of=/dev/null bs=4k status=none");
    let read = t.cost_of(2, &point, || t.on(2, &read));
    assert_eq!((written["bytes_written"], read["bytes_read"]), (8 << 20, 8 << 20));
    assert!(written["data_requests"] <= 128 && read["data_requests"] <= 128);
}

fn a_credential_confines_its_host(t: &Test) {
    t.sh(2, "mkdir inside; echo visible >inside/f; echo hidden >outside");
    let rights = format!("\"$KINFS_DIR\" confined --subtree /{}/inside --read-only", t.name);
    let point = t.mount_source(1, "server:/", &format!("credential={}", t.enroll(1, &rights)));
    let a = t.probe_in(1, &point);
    a.gives("ls .", "f");
    a.gives("cat f", r"visible\n");
    a.fails("put f changed", "EROFS");
    a.fails("mkdir d", "EROFS");
}

fn a_squashed_root_acts_as_nobody(t: &Test) {
    t.sh(2, "mkdir -m 777 open; echo secret >private; chmod 600 private");
    let rights = format!("\"$KINFS_DIR\" squashed --subtree /{} --root-squash", t.name);
    let point = t.mount_source(1, "server:/", &format!("credential={}", t.enroll(1, &rights)));
    let a = t.probe_in(1, &point);
    a.fails("cat private", "EACCES");
    a.fails("put f x", "EACCES");
    a.gives("put open/f x; cat open/f", "x");
    assert_eq!(t.sh(2, "stat -c %u:%g open/f"), "65534:65534");
    // The server must check each change, so it gives such a host no delegation.
    let before = t.counters_of(1, &point);
    a.run("repeat 20 mkdirs open/d/{}");
    assert_eq!(t.counters_of(1, &point).since(&before)["deferred"], 0);
}

fn an_access_time_costs_no_request_and_outlives_the_mount(t: &Test) {
    // The file is too large to be read from the metadata server.
    t.probe(2).run("fill f 64K 1; utimes f 1 0");
    let point = t.mount(1, "server", "");
    let requests = format!("kinfs stats {point} | grep ^requests");
    let before = t.on(1, &format!("stat {point}/f >/dev/null; {requests}"));
    assert_eq!(t.on(1, &format!("cat {point}/f >/dev/null; {requests}")), before);
    let read_at = t.on(1, &format!("chmod 600 {point}/f; stat -c %.9X {point}/f; umount {point}"));
    assert_ne!(read_at, "1.000000000");
    assert_eq!(t.on(1, &format!("stat -c %.9X {}/f", t.mount(1, "server", ""))), read_at);
}

fn an_idle_mount_has_no_thread_and_a_directory_in_sysfs(t: &Test) {
    // The workers of the kernel's pools come and go. A queue's rescuer, `kworker/R-NAME`, stays.
    let threads =
        || t.on(1, "cat /proc/[0-9]*/comm 2>/dev/null | grep -v '^kworker/[^R]' | grep -c kinfs-");
    let before = threads();
    let points = [(); 4].map(|()| t.mount(1, "server", ""));
    for (index, point) in points.iter().enumerate() {
        t.probe(1).run(&format!("fill {point}/f{index} 256K 1"));
    }
    assert_eq!(threads(), before);
    // Each of the module's functions ends with `[kinfs]` in a stack.
    t.until("no thread waits in the module, but for the helper's", || {
        let kernel_stacks =
            "for task in /proc/[0-9]*; do [ -e $task/exe ] || cat $task/stack; done";
        let stacks = t.on(1, &format!("{kernel_stacks} 2>/dev/null; true"));
        assert!(stacks.contains("worker_thread"), "the stacks cannot be read");
        !stacks.contains("[kinfs]")
    });

    let directory = format!("/sys/fs/kinfs/{}", t.on(1, &format!("stat -c %Hd:%Ld {}", points[0])));
    t.on(1, &format!("test -d {directory} && umount {} && test ! -e {directory}", points[0]));
}

fn requests_invalidations_and_recalls_are_traced(t: &Test) {
    let instance = format!("/sys/kernel/tracing/instances/{}", t.name);
    t.on(1, "mountpoint -q /sys/kernel/tracing || mount -t tracefs none /sys/kernel/tracing");
    t.on(1, &format!("mkdir {instance} && echo 1 > {instance}/events/kinfs/enable"));
    let (a, b) = (t.probe(1), t.probe(2));
    b.run("put read one");
    a.gives("cat read", "one");
    b.run("put read two; fill written 64K 1");
    a.run("open f written w; write f new");
    b.run("stat written size");
    a.run("close f");

    let trace = t.on(1, &format!("cat {instance}/trace && rmdir {instance}"));
    let [read, written] = ["read", "written"].map(|name| t.sh(2, &format!("stat -c %i {name}")));
    let expected = [
        ("kinfs_meta_request: Acquire ", Some(&written)),
        ("kinfs_meta_reply: ", None),
        ("kinfs_data_request: Write ", Some(&written)),
        ("kinfs_data_reply: ", None),
        ("kinfs_invalidation: ", Some(&read)),
        ("kinfs_recall: ", Some(&written)),
        ("kinfs_grant_return: ", Some(&written)),
    ];
    for (event, ino) in expected {
        let field = ino.map(|ino| format!("ino={ino}"));
        let has_field = |line: &str| field.iter().all(|it| line.split(' ').any(|word| word == it));
        let found = trace.lines().any(|line| line.contains(event) && has_field(line));
        assert!(found, "no {event}with {field:?} in:\n{trace}");
    }
}
