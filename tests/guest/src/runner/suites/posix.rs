//! What a local file system does with names and attributes, checked from both guests.

use crate::prelude::*;

suite!(ALL:
    extended_attributes_are_kept_and_coherent,
    acls_grant_access_and_are_inherited,
    sticky_setgid_and_setuid_bits_have_their_effects,
    rename_can_refuse_to_replace_and_can_exchange,
    a_temporary_file_has_no_name_until_it_is_linked,
    exclusive_creation_has_one_winner,
    special_files_keep_their_types_and_work,
    the_birth_time_never_changes,
    a_file_handle_opens_the_file_on_any_host_until_it_is_freed,
    immutable_and_append_only_flags_bind_every_host,
    a_read_only_remount_refuses_changes_and_sees_those_of_others,
    times_reach_before_1970_and_after_2038,
    a_time_that_was_seen_outlives_writeback_and_close,
    names_are_any_bytes_up_to_255,
    a_listing_resumes_anywhere_and_misses_nothing_while_others_change,
);

fn extended_attributes_are_kept_and_coherent(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f x");
    b.fails("getxattr f user.a", "ENODATA");
    a.run("setxattr f user.a 1; setxattr f trusted.b 2; setxattr f security.c 3");
    b.gives("listxattr f", "security.c trusted.b user.a");
    b.gives("getxattr f trusted.b", "2");
    b.fails("setxattr f user.a x CREATE", "EEXIST");
    b.fails("setxattr f user.new x REPLACE", "ENODATA");
    b.run("setxattr f user.a changed; removexattr f trusted.b");
    a.gives("getxattr f user.a", "changed");
    a.fails("getxattr f trusted.b", "ENODATA");
    assert_eq!(t.cost(1, || a.fails("getxattr f user.never", "ENODATA")).sent(), 0);
}

fn acls_grant_access_and_are_inherited(t: &Test) {
    let (a, b) = t.probes();
    let cat =
        |user, path| format!("setpriv --reuid {user} --regid {user} --clear-groups cat {path}");
    a.run("put f one; chmod f 600; mkdir d");
    t.refused(2, &cat(54321, "f"), "Permission denied");
    a.run("setacl f access 54321; setacl d default 54321");
    b.gives("stat f mode", "750");
    b.run("put d/g two");
    assert_eq!(t.sh(2, &cat(54321, "f")), "one");
    assert_eq!(t.sh(1, &cat(54321, "d/g")), "two");
    t.refused(1, &cat(54322, "d/g"), "Permission denied");
    a.run("chmod f 700");
    t.refused(2, &cat(54321, "f"), "Permission denied");
}

fn sticky_setgid_and_setuid_bits_have_their_effects(t: &Test) {
    let (a, b) = t.probes();
    let user = "setpriv --reuid 54321 --regid 54321 --clear-groups";
    a.run("mkdir d; chown d 0 54400; chmod d 3777; put d/roots x; chmod d/roots 4777");
    t.refused(2, &format!("{user} rm -f d/roots"), "Operation not permitted");
    t.sh(2, &format!("{user} bash -c 'mkdir d/sub; echo y >>d/roots'"));
    for probe in [&a, &b] {
        probe.gives("stat d/sub owner", "54321 54400");
        probe.gives("stat d/sub mode", "2755");
        probe.gives("stat d/roots mode", "777");
    }
}

fn rename_can_refuse_to_replace_and_can_exchange(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f file; mkdir d; put d/inner x");
    b.fails("cat f; rename f d/inner NOREPLACE", "EEXIST");
    a.run("rename f d EXCHANGE; rename d g NOREPLACE");
    for probe in [&a, &b] {
        probe.gives("cat g", "file");
        probe.gives("ls f", "inner");
        probe.fails("rename f d EXCHANGE", "ENOENT");
    }
}

fn a_temporary_file_has_no_name_until_it_is_linked(t: &Test) {
    let (a, b) = t.probes();
    a.gives("open f . rw tmpfile; write f draft; fstat f links", "0");
    b.gives("ls .", "");
    a.run("flink f final");
    b.gives("cat final", "draft");
    b.gives("stat final links", "1");
}

fn exclusive_creation_has_one_winner(t: &Test) {
    let ((a, b), count) = (t.probes(), 50 * t.scale);
    a.start(&format!("claim {count}"));
    b.start(&format!("claim {count}"));
    let won = format!("{} {}", a.finish(), b.finish());
    let mut won: Vec<usize> = won.split_whitespace().flat_map(str::parse).collect();
    won.sort_unstable();
    assert_eq!(won, (0..count).collect::<Vec<_>>());
}

fn special_files_keep_their_types_and_work(t: &Test) {
    let (a, b) = (t.probe(1), t.probe_in(2, &t.mount(2, "server", SUID_DEV)));
    t.sh(1, "mkfifo fifo; mknod zero c 1 5; mknod block b 259 70000");
    a.run("bind socket");
    let listing = "block:BlockDevice fifo:Fifo socket:Socket zero:CharacterDevice";
    b.gives("open d . r; getdents d", listing);
    b.gives("stat block device", "259 70000");
    b.gives("open z zero r; pread z 0 2", r"\x00\x00");
    b.fails("connect socket", "ECONNREFUSED");
    assert_eq!(t.sh(2, "echo through >fifo & cat fifo"), "through");
}

fn the_birth_time_never_changes(t: &Test) {
    let (a, b) = t.probes();
    let born = a.run("put f x; stat f btime");
    b.run("put f y; utimes f 5 0; rename f g");
    a.gives("stat g btime", &born);
    b.gives("stat g btime", &born);
}

fn a_file_handle_opens_the_file_on_any_host_until_it_is_freed(t: &Test) {
    let (a, b) = t.probes();
    let handle = a.run("mkdir d; put d/f found; handle d/f");
    a.run("rename d/f g");
    b.gives(&format!("open_handle f {handle}; pread f 0 9"), "found");
    b.run("close f; unlink g");
    t.until("the handle is stale", || {
        let answer = b.ask(&format!("open_handle f {handle}; close f"));
        answer.is_err_and(|error| error.starts_with("ESTALE"))
    });
}

fn immutable_and_append_only_flags_bind_every_host(t: &Test) {
    let b = t.probe(2);
    b.run("put fixed x; put log x");
    t.sh(1, "chattr +i fixed; chattr +a log");
    for change in ["append fixed y", "unlink fixed", "chmod fixed 600", "put log y", "unlink log"] {
        b.fails(change, "EPERM");
    }
    b.gives("append log y; cat log", "xy");
    t.sh(1, "chattr -i fixed; chattr -a log");
    b.run("unlink fixed; unlink log");
}

fn a_read_only_remount_refuses_changes_and_sees_those_of_others(t: &Test) {
    let point = t.mount(1, "server", "");
    let (a, b) = (t.probe_in(1, &point), t.probe(2));
    a.run("put f one");
    t.on(1, &format!("mount -o remount,ro {point}"));
    a.fails("put f two", "EROFS");
    b.gives("cat f", "one");
    b.run("put f three");
    a.gives("cat f", "three");
    t.on(1, &format!("mount -o remount,rw {point}"));
    a.run("unlink f");
}

fn times_reach_before_1970_and_after_2038(t: &Test) {
    let (a, b) = t.probes();
    for time in ["-1 999999999", "-5000000000 1", "2147483648 0", "20000000000 123456789"] {
        a.run(&format!("put f x; utimes f {time}"));
        a.gives("stat f mtime", time);
        b.gives("stat f mtime", time);
    }
}

fn a_time_that_was_seen_outlives_writeback_and_close(t: &Test) {
    let (a, b) = t.probes();
    let seen = a.run("open f f w create; write f x; fstat f mtime");
    a.run("open g g w create; write g x; utimes g 5 6; fsync f; close f; close g");
    for probe in [&a, &b] {
        probe.gives("stat f mtime", &seen);
        probe.gives("stat g mtime", "5 6");
    }
}

fn names_are_any_bytes_up_to_255(t: &Test) {
    let (b, longest) = (t.probe(2), "n".repeat(255));
    t.sh(1, &format!(r"touch -- $'\xff\xfe' $'a\nb' ... -x A a {longest}"));
    b.gives("ls .", &format!(r"-x ... A \xff\xfe a a\nb {longest}"));
    b.fails(&format!("put {longest}n x"), "ENAMETOOLONG");
    t.sh(2, r"rm $'\xff\xfe' $'a\nb'");
    t.probe(1).gives("count .", "5");
}

fn a_listing_resumes_anywhere_and_misses_nothing_while_others_change(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f x");
    a.run("repeat 150 link f stable{}");
    for probe in [&a, &b] {
        probe.gives("open d . r; seekdir d", "151");
    }
    a.polling("link f passing; rename passing moved; unlink moved", || {
        for _ in 0..5 * t.scale {
            let listing = b.run("getdents d");
            let mut stable: Vec<_> =
                listing.split(' ').filter(|e| e.starts_with("stable")).collect();
            assert_eq!(stable.len(), 150);
            stable.dedup();
            assert_eq!(stable.len(), 150);
        }
    });
}
