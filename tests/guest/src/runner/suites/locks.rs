//! Locks hold across hosts.

use crate::prelude::*;

pub const FAMILIES: [&str; 3] = ["flock", "posix", "ofd"];

/// Runs `check` for each family, with a new file open as `f` in both guests.
fn each_family(t: &Test, check: impl Fn(&str, &Probe, &Probe)) {
    let (a, b) = t.probes();
    for family in FAMILIES {
        a.run(&format!("open f {family} rw create"));
        b.run(&format!("open f {family} rw"));
        check(family, &a, &b);
    }
}

suite!(ALL:
    only_shared_locks_coexist,
    ranges_conflict_only_where_they_overlap,
    a_waiter_gets_the_lock_and_what_was_written_under_it,
    a_signal_ends_a_wait_and_leaves_no_lock,
    a_lock_goes_when_its_file_is_closed,
    closing_another_descriptor_ends_only_a_posix_lock,
    locks_go_when_their_process_dies,
);

fn only_shared_locks_coexist(t: &Test) {
    each_family(t, |family, a, b| {
        a.run(&format!("trylock {family} f exclusive"));
        b.fails(&format!("trylock {family} f shared"), "EAGAIN");
        a.run(&format!("trylock {family} f shared"));
        b.fails(&format!("trylock {family} f exclusive"), "EAGAIN");
        b.run(&format!("trylock {family} f shared"));
        a.run(&format!("trylock {family} f none"));
        b.run(&format!("trylock {family} f exclusive"));
    });
}

fn ranges_conflict_only_where_they_overlap(t: &Test) {
    let (a, b) = t.probes();
    a.run("open f f rw create; trylock posix f exclusive 10 30; trylock posix f none 20 10");
    b.run("open f f rw; trylock ofd f exclusive 0 10; trylock posix f exclusive 20 10");
    b.gives("getlock posix f shared 30 100", "exclusive 30 10");
    b.fails("trylock ofd f shared 19 1", "EAGAIN");
    b.run("trylock flock f exclusive");
    a.gives("getlock ofd f shared 0 5", "exclusive 0 10");
    a.gives("getlock ofd f exclusive 40 0", "none");
}

fn a_waiter_gets_the_lock_and_what_was_written_under_it(t: &Test) {
    each_family(t, |family, a, b| {
        a.run(&format!("lock {family} f exclusive"));
        b.polling(&format!("stat {family} size"), || {
            b.start(&format!("lock {family} f exclusive; pread f 0 9"));
            b.waits();
            a.run(&format!("write f guarded; lock {family} f none"));
            assert_eq!(b.finish(), "guarded");
        });
        a.fails(&format!("trylock {family} f shared"), "EAGAIN");
    });
}

fn a_signal_ends_a_wait_and_leaves_no_lock(t: &Test) {
    each_family(t, |family, a, b| {
        a.run(&format!("lock {family} f exclusive"));
        b.start(&format!("lock {family} f exclusive"));
        b.waits();
        b.signal("USR1");
        b.finish_with("EINTR");
        a.run(&format!("lock {family} f none"));
        b.gives(&format!("stat {family} size"), "0");
        a.run(&format!("trylock {family} f exclusive"));
    });
}

fn a_lock_goes_when_its_file_is_closed(t: &Test) {
    each_family(t, |family, a, b| {
        a.run(&format!("lock {family} f exclusive"));
        b.fails(&format!("trylock {family} f exclusive"), "EAGAIN");
        a.run("close f");
        b.run(&format!("lock {family} f exclusive"));
    });
}

fn closing_another_descriptor_ends_only_a_posix_lock(t: &Test) {
    each_family(t, |family, a, b| {
        a.run(&format!("lock {family} f exclusive; open other {family} r; close other"));
        if family == "posix" {
            b.run("lock posix f exclusive");
        } else {
            b.fails(&format!("trylock {family} f exclusive"), "EAGAIN");
        }
    });
}

fn locks_go_when_their_process_dies(t: &Test) {
    let (a, b) = t.probes();
    hold_all(&a, &b);
    b.start("lock flock flock exclusive; lock posix posix exclusive; lock ofd ofd exclusive");
    b.waits();
    a.kill();
    b.finish();
}

/// `holder` locks a file for each family, which both have open under the family's name.
pub fn hold_all(holder: &Probe, other: &Probe) {
    for family in FAMILIES {
        holder.run(&format!("open {family} {family} rw create; lock {family} {family} exclusive"));
        other.run(&format!("open {family} {family} rw"));
    }
    all_are_taken(other);
}

pub fn all_are_taken(other: &Probe) {
    for family in FAMILIES {
        other.fails(&format!("trylock {family} {family} shared"), "EAGAIN");
    }
}
