//! Calls that the VFS decides from its cached inode, after another host has changed the file.
//!
//! Any call may refresh the inode and so hide the next one's mistake. Each has a file of its own.

use crate::prelude::*;

/// The time limit for a change to reach a host that asks no question about it.
const A_MOMENT: Duration = Duration::from_secs(15);

suite!(ALL:
    a_former_owner_changes_nothing_through_a_descriptor,
    a_former_owner_makes_no_hard_link_to_a_setuid_program,
    a_new_owner_sets_an_acl_through_a_descriptor,
    changing_the_contents_clears_a_setuid_bit_that_another_host_set,
    fchown_clears_a_new_setuid_bit_and_brings_back_no_old_mode,
    a_file_made_append_only_elsewhere_is_neither_truncated_nor_punched,
    a_lock_from_the_end_uses_the_present_size,
    copy_file_range_sees_each_append,
    fionread_sees_each_append,
    fionread_sees_an_append_to_a_file_that_both_hosts_write,
);

suite!(CROSSING:
    a_chmod_that_crosses_a_chown_is_refused,
    a_create_that_crosses_a_chmod_of_its_directory_is_refused,
);

/// `ok`, or the name of the errno.
fn verdict(answer: &Answer) -> &str {
    match answer {
        Ok(_) => "ok",
        Err(error) => error.split(' ').next().unwrap_or_default(),
    }
}

/// Each call must fail with its errno. A failure of the test names all that did not.
#[track_caller]
fn all_fail(probe: &Probe, calls: &[(&str, &str)]) {
    let mut wrong = Vec::new();
    for &(call, errno) in calls {
        let answer = probe.ask(call);
        if verdict(&answer) != errno {
            wrong.push(format!("{call}: {}, not {errno}", verdict(&answer)));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

fn a_former_owner_changes_nothing_through_a_descriptor(t: &Test) {
    let (a, b) = (t.probe_as(1, ORDINARY), t.probe(2));
    let chown = format!("fchown f2 {ORDINARY} {ORDINARY}");
    let calls = [
        ("fsetacl f0 54322", "EPERM"),
        ("fchmod f1 4777", "EPERM"),
        (&chown, "EPERM"),
        ("futimens f3 5", "EPERM"),
        ("futimens f4 now", "EACCES"),
        ("setflags f5", "EPERM"),
        ("fsetxattr f6 user.a 1", "EACCES"),
    ];
    let each = format!("repeat {}", calls.len());
    b.run("chmod . 777");
    a.run(&format!("{each} put f{{}} x; open f{{}} f{{}} r"));
    for (call, _) in calls {
        a.run(call);
    }
    a.run(&format!("{each} fchmod f{{}} 4755; fstat f{{}} mode"));
    b.run(&format!("{each} chown f{{}} 0 0; chmod f{{}} 700"));
    all_fail(&a, &calls);
    for file in 0..calls.len() {
        b.gives(&format!("stat f{file} mode"), "700");
        b.gives(&format!("stat f{file} owner"), "0 0");
    }
}

fn a_former_owner_makes_no_hard_link_to_a_setuid_program(t: &Test) {
    const PROTECTION: &str = "/proc/sys/fs/protected_hardlinks";
    let before = t.on(1, &format!("cat {PROTECTION}; echo 1 >{PROTECTION}"));
    t.defer(move |t| drop(t.on(1, &format!("echo {before} >{PROTECTION}"))));
    let (a, b) = (t.probe_as(1, ORDINARY), t.probe(2));
    b.run("chmod . 777");
    a.run("put f x; chmod f 4755; open f f path; flink f first");
    b.run("chown f 0 0; chmod f 4755");
    a.fails("flink f second", "EPERM");
}

fn a_new_owner_sets_an_acl_through_a_descriptor(t: &Test) {
    let (a, b) = (t.probe_as(1, ORDINARY), t.probe(2));
    b.run("put f x");
    a.fails("open f f r; fsetacl f 54322", "EPERM");
    b.run(&format!("chown f {ORDINARY} {ORDINARY}"));
    t.allow(A_MOMENT);
    t.until("the new owner may set it", || a.ask("fsetacl f 54322").is_ok());
    b.gives("stat f mode", "750");
}

fn changing_the_contents_clears_a_setuid_bit_that_another_host_set(t: &Test) {
    let (a, b) = (t.probe_as(1, ORDINARY), t.probe(2));
    let calls = ["ftruncate f0 1", "write f1 x", "fallocate f2 0 64K", "write f3 again"];
    b.run("repeat 4 put f{} contents; chmod f{} 777");
    a.run("repeat 4 open f{} f{} w");
    // After a write, the VFS remembers that the file has no bit to clear.
    a.run("write f3 first");
    b.run("repeat 4 chmod f{} 4777");
    let mut kept = Vec::new();
    for (file, call) in calls.into_iter().enumerate() {
        a.run(call);
        if b.run(&format!("stat f{file} mode")) != "777" {
            kept.push(call);
        }
    }
    assert!(kept.is_empty(), "the bit outlived {kept:?}");
}

fn fchown_clears_a_new_setuid_bit_and_brings_back_no_old_mode(t: &Test) {
    let (a, b) = t.probes();
    b.run("put f0 x; chmod f0 755; put f1 x; chmod f1 4777");
    a.run("repeat 2 open f{} f{} r");
    b.run("chmod f0 4755; chmod f1 4700");
    a.run(&format!("repeat 2 fchown f{{}} {ORDINARY} {ORDINARY}"));
    assert_eq!([b.run("stat f0 mode"), b.run("stat f1 mode")], ["755", "700"]);
}

fn a_file_made_append_only_elsewhere_is_neither_truncated_nor_punched(t: &Test) {
    let (a, b) = t.probes();
    b.run("repeat 3 put f{} contents");
    a.run("repeat 3 open f{} f{} rw");
    b.run("repeat 3 open f{} f{} r; setflags f{} APPEND");
    let calls = ["ftruncate f0 1", "ftruncate f1 64K", "fallocate f2 0 4 PUNCH_HOLE KEEP_SIZE"];
    all_fail(&a, &calls.map(|call| (call, "EPERM")));
    for file in 0..calls.len() {
        b.gives(&format!("cat f{file}"), "contents");
    }
}

fn a_lock_from_the_end_uses_the_present_size(t: &Test) {
    let (a, b) = t.probes();
    b.run("put f 12345; open f f rw");
    a.run("open f f rw");
    for (change, expected) in [("append f 678", "exclusive 8 1"), ("truncate f 2", "exclusive 2 1")]
    {
        b.run(change);
        a.run("trylock posix f exclusive end 0 1");
        b.gives("getlock posix f exclusive", expected);
        a.run("trylock posix f none");
    }
}

/// Appends of five bytes to `f`: two that end with `close`, and two that end with `fsync`.
const APPENDS: [&str; 4] = [
    "append f 11111",
    "append f 22222",
    "open log f w append; write log 33333; fsync log",
    "write log 44444; fsync log",
];

fn copy_file_range_sees_each_append(t: &Test) {
    let (a, b) = t.probes();
    b.run("put f 00000");
    a.gives("open f f r; open copy copy w create; copy_once f copy", "5");
    for append in APPENDS {
        a.gives("copy_once f copy", "0");
        b.run(append);
        t.allow(A_MOMENT);
        t.until("the append is copied", || a.number("copy_once f copy") == 5);
    }
    b.gives("cat copy", "0000011111222223333344444");
}

fn fionread_sees_each_append(t: &Test) {
    let (a, b) = t.probes();
    b.run("put f 00000");
    a.gives("open f f r; fionread f", "5");
    for (append, size) in APPENDS.into_iter().zip([10, 15, 20, 25]) {
        b.run(append);
        t.allow(A_MOMENT);
        t.until("the append is counted", || a.number("fionread f") == size);
    }
}

fn fionread_sees_an_append_to_a_file_that_both_hosts_write(t: &Test) {
    let (a, b) = t.probes();
    a.run("open f f rw create");
    b.run("open f f w");
    t.until("the file is write-shared", || {
        a.run("pwrite f 0 a");
        b.run("pwrite f 0 b");
        t.sh(2, "kinfs policy f").contains("shared")
    });
    a.run("pwrite f 0 a");
    for size in [6, 11] {
        b.run("append f 11111");
        t.allow(A_MOMENT);
        t.until("the append is counted", || a.number("fionread f") == size);
    }
}

/// An ordinary user in guest 1, whose requests can be held back, and root in guest 2.
struct Crossing<'a> {
    test: &'a Test,
    relay: Relay,
    point: String,
    user: Probe<'a>,
    root: Probe<'a>,
}

impl<'a> Crossing<'a> {
    #[track_caller]
    fn new(test: &'a Test) -> Self {
        // Under this policy the user's checks cost no request, so the first one is the change.
        test.sh(2, "kinfs policy . notify");
        let relay = Relay::start();
        let point = test.mount(1, &relay.address, ",prefetch=off");
        let (user, root) = (test.probe_in(1, &point), test.probe(2));
        user.run(&format!("become {ORDINARY}"));
        Self { test, relay, point, user, root }
    }

    /// The user's `call` passes guest 1's checks, and reaches the server after root's `change`.
    #[track_caller]
    fn cross(&self, call: &str, change: &str) -> Answer {
        let counters = || self.test.counters_of(1, &self.point);
        let before = counters();
        self.relay.hold_requests();
        self.user.start(call);
        self.test.until("the request is sent", || counters().since(&before)["requests"] > 0);
        self.root.start(change);
        // The change now waits for guest 1's acknowledgement, which is behind the request.
        self.test.until("guest 1 is told", || counters().since(&before)["invalidations"] > 0);
        self.relay.release_replies();
        self.root.finish();
        self.user.answer()
    }
}

fn a_chmod_that_crosses_a_chown_is_refused(t: &Test) {
    let hosts = Crossing::new(t);
    hosts.root.run(&format!("put f x; chown f {ORDINARY} {ORDINARY}"));
    hosts.user.run("chmod f 700; stat f mode");
    let answer = hosts.cross("chmod f 4777", "chown f 0 0");
    assert_eq!((verdict(&answer), hosts.root.run("stat f mode").as_str()), ("EPERM", "700"));
}

fn a_create_that_crosses_a_chmod_of_its_directory_is_refused(t: &Test) {
    let hosts = Crossing::new(t);
    // The first change in a directory is never deferred, so the user's ids are learnt in another.
    hosts.root.run("repeat 2 mkdir d{}; chmod d{} 777");
    hosts.user.run("put d0/f x; ls d1; absent d1/f; stat d1 mode");
    let answer = hosts.cross("open f d1/f w create", "chmod d1 755");
    assert_eq!((verdict(&answer), hosts.root.run("ls d1").as_str()), ("EACCES", ""));
}
