//! Each everyday system call, checked where it was made and from the other guest.

use crate::prelude::*;

suite!(ALL:
    files_are_made_written_and_removed,
    directories_are_made_listed_and_removed,
    rename_moves_and_replaces,
    hard_and_symbolic_links_lead_to_the_file,
    mode_owner_and_times_are_set,
    a_file_that_shrinks_and_grows_reads_zeros,
    contents_survive_at_the_edges_of_pages_requests_and_objects,
    a_write_from_a_partly_readable_buffer_is_short,
    statfs_counts_what_is_stored,
    permissions_bind_other_users,
    alice_owns_her_file_on_a_host_that_numbers_her_differently,
    a_private_mapping_keeps_its_stores_to_itself,
    a_shared_mapping_is_stored_after_its_file_is_closed,
    programs_run_from_the_mount,
);

fn files_are_made_written_and_removed(t: &Test) {
    let (a, b) = t.probes();
    a.fails("cat f", "ENOENT");
    a.run("put f hello; open f f rw; pwrite f 7 world; fsync f; syncfs f; close f");
    for probe in [&a, &b] {
        probe.gives("cat f", r"hello\x00\x00world");
        probe.gives("stat f size", "12");
        probe.fails("open g f w create excl", "EEXIST");
        probe.fails("stat f/x size", "ENOTDIR");
    }
    b.run("unlink f");
    a.fails("unlink f", "ENOENT");
}

fn directories_are_made_listed_and_removed(t: &Test) {
    let (a, b) = t.probes();
    a.run("mkdir d; mkdir d/sub; put d/f x; symlink f d/l");
    for probe in [&a, &b] {
        probe.gives("open d d; getdents d", "f:RegularFile l:Symlink sub:Directory");
        probe.gives("stat d links", "3");
        probe.fails("mkdir d", "EEXIST");
        probe.fails("rmdir d", "ENOTEMPTY");
        probe.fails("rmdir d/f", "ENOTDIR");
        probe.fails("unlink d/sub", "EISDIR");
    }
    b.run("rmdir d/sub; unlink d/f; unlink d/l; rmdir d");
    a.gives("ls .", "");
}

fn rename_moves_and_replaces(t: &Test) {
    let (a, b) = t.probes();
    let ino = a.run("mkdirs d/sub; mkdir e; put d/f one; put e/g two; stat d/f ino");
    a.run("rename d/f e/g; rename d/sub e/sub");
    for probe in [&a, &b] {
        probe.gives("cat e/g", "one");
        probe.gives("stat e/g ino", &ino);
        probe.gives("ls d", "");
        probe.gives("stat d links", "2");
        probe.gives("ls e/sub/..", "g sub");
        probe.fails("rename e e/sub/e", "EINVAL");
        probe.fails("rename d e", "ENOTEMPTY");
        probe.fails("rename e/g d", "EISDIR");
    }
}

fn hard_and_symbolic_links_lead_to_the_file(t: &Test) {
    let (a, b) = t.probes();
    let ino = a.run("put f one; link f hard; symlink hard soft; stat f ino");
    b.gives("stat hard ino", &ino);
    b.gives("stat f links", "2");
    b.gives("readlink soft", "hard");
    b.run("put soft two; unlink hard");
    a.gives("cat f", "two");
    a.gives("stat f links", "1");
    a.fails("cat soft", "ENOENT");
}

fn mode_owner_and_times_are_set(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f x; chown f 54321 54322; chmod f 4751; utimes f 1000000000 123456789");
    for probe in [&a, &b] {
        probe.gives("stat f owner", "54321 54322");
        probe.gives("stat f mode", "4751");
        probe.gives("stat f atime", "1000000000 123456789");
        probe.gives("stat f mtime", "1000000000 123456789");
    }
}

fn a_file_that_shrinks_and_grows_reads_zeros(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f abcdef");
    b.gives("cat f", "abcdef");
    a.run("truncate f 2; truncate f 4");
    a.gives("cat f", r"ab\x00\x00");
    b.gives("cat f", r"ab\x00\x00");
}

fn contents_survive_at_the_edges_of_pages_requests_and_objects(t: &Test) {
    let ((a, b), stored) = (t.probes(), t.probe_without_peers(2));
    for size in [0, 1, 4095, 4096, 4097, (1 << 20) + 1, (4 << 20) - 1, (4 << 20) + 1] {
        a.run(&format!("fill f{size} {size} {size}"));
        b.run(&format!("verify f{size} {size} {size}"));
        stored.run(&format!("verify f{size} {size} {size}"));
    }
}

fn statfs_counts_what_is_stored(t: &Test) {
    let shown = t.sh(2, "stat -f -c '%l %b %f %c %d' .");
    let fields: Vec<u64> = shown.split(' ').map(|field| field.parse().expect("a number")).collect();
    let [name_length, blocks, free_blocks, inodes, free_inodes] = fields[..] else {
        panic!("expected five fields")
    };
    assert_eq!(name_length, 255);
    assert!(0 < free_blocks && free_blocks <= blocks && free_inodes < inodes);
}

fn permissions_bind_other_users(t: &Test) {
    let user = "setpriv --reuid 54321 --regid 54321 --groups 54400";
    t.sh(1, "echo 1 >open; echo 2 >group; chgrp 54400 group; chmod 640 group; mkdir -m 700 shut");
    t.sh(1, "echo 3 >shut/f; (umask 077; echo 4 >secret)");
    assert_eq!(t.sh(2, &format!("{user} cat open group")), "1\n2");
    for command in ["cat secret", "cat shut/f", "touch new", "truncate -s 0 open", "rm -f open"] {
        t.refused(2, &format!("{user} {command}"), "Permission denied");
    }
    t.refused(2, &format!("{user} chmod 777 open"), "Operation not permitted");
}

fn alice_owns_her_file_on_a_host_that_numbers_her_differently(t: &Test) {
    for (guest, id) in [(1, 2001), (2, 3001)] {
        let user = format!("alice:x:{id}:{}::/:/bin/sh", id + 1);
        t.on(guest, &format!("echo {user} >>/etc/passwd; echo lab:x:{}: >>/etc/group", id + 1));
    }
    let alice = "setpriv --reuid alice --regid lab --clear-groups";
    t.sh(1, &format!("chmod 777 .; {alice} bash -c 'umask 077; echo hers >f'"));
    assert_eq!(t.sh(1, "stat -c '%U %G %u %g' f"), "alice lab 2001 2002");
    assert_eq!(t.sh(2, "stat -c '%U %G %u %g' f"), "alice lab 3001 3002");
    assert_eq!(t.sh(2, &format!("{alice} cat f")), "hers");
    t.refused(2, "setpriv --reuid 2001 --regid 2002 --clear-groups cat f", "Permission denied");

    let b = t.probe(2);
    let cost = t.cost(2, || b.run("repeat 10 put g{} x; chown g{} 3001 3002; stat g{} owner"));
    assert!(cost["upcalls"] <= 4, "the module should remember root, alice and their groups");
}

fn a_private_mapping_keeps_its_stores_to_itself(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f abcd");
    b.gives("open f f r; map f 4K PRIVATE; store f 1 XY; load f 0 5", r"aXYd\x00");
    b.gives("unmap f; cat f", "abcd");
    a.gives("cat f", "abcd");
}

fn a_shared_mapping_is_stored_after_its_file_is_closed(t: &Test) {
    let (a, b) = t.probes();
    a.run("open f f rw create; ftruncate f 64K; map f 64K SHARED; close f");
    a.run("store f 4094 edge; msync f; store f 40000 later; unmap f");
    b.gives("open f f r; pread f 4094 4", "edge");
    b.gives("pread f 40000 5", "later");
}

fn programs_run_from_the_mount(t: &Test) {
    t.sh(1, r"cp /usr/bin/echo program; printf '#!/bin/sh\necho script\n' >script");
    t.refused(2, "./script", "Permission denied");
    t.sh(1, "chmod +x script");
    assert_eq!(t.sh(2, "./program binary; ./script"), "binary\nscript");
    t.sh(1, "cp /usr/bin/basename program");
    assert_eq!(t.sh(2, "./program /was/overwritten"), "overwritten");
}

fn a_write_from_a_partly_readable_buffer_is_short(t: &Test) {
    let script = "import ctypes as c, mmap, os
pages = mmap.mmap(-1, 8192); pages.write(b'x' * 8192)
end = c.addressof(c.c_char.from_buffer(pages)) + 4096; libc = c.CDLL(None)
libc.mprotect(c.c_void_p(end), 4096, 0)
print(libc.write(os.open('f', os.O_WRONLY | os.O_CREAT), c.c_void_p(end - 100), 4096))";
    assert_eq!(t.sh(1, &format!("python3 -S <<'END'\n{script}\nEND")), "100");
    t.probe(2).gives("cat f", &"x".repeat(100));
}
