//! A full store fails the call that needs the space, and keeps all that it has accepted.

use crate::prelude::*;
use crate::probe;

suite!(ALL:
    a_full_store_fails_the_write_and_keeps_what_it_accepted,
    a_full_store_fails_a_mapping_at_its_fault,
    a_full_store_takes_writes_into_a_files_own_space_without_a_request_each,
    space_that_one_host_was_promised_and_does_not_use_goes_to_another,
    a_copy_that_runs_out_of_space_leaves_nothing_beyond_the_size,
);

/// Leaves no block free. `fill` never looks at the result of `close`.
fn fill_up(probe: &Probe<'_>) {
    probe.fails("fill filler 24M 2", "ENOSPC");
    probe.run("open r rest w create append");
    probe.fails(&format!("repeat 4096 write r {}", "x".repeat(4096)), "ENOSPC");
    probe.run("fsync r; close r");
}

fn a_full_store_fails_the_write_and_keeps_what_it_accepted(t: &Test) {
    let [a, b] = t.probes_with_space("16M");
    fill_up(&a);
    let size = a.number("stat filler size");
    assert!(size > 14 << 20, "only {size} bytes were accepted");
    b.run(&format!("verify filler {size} 2"));
    for probe in [&a, &b] {
        probe.fails("put small text", "ENOSPC");
        probe.fails("open d direct w create direct; pwrite d 0 text", "ENOSPC");
    }
    a.run("open d . r; syncfs d");
}

fn a_full_store_fails_a_mapping_at_its_fault(t: &Test) {
    let [a, _] = t.probes_with_space("16M");
    a.run("put sparse x; truncate sparse 8M");
    fill_up(&a);
    let line = format!("open f {}/sparse rw; map f 8M SHARED; store f 4M x", a.run("pwd"));
    let run = format!("{} <<<'{line}' >/dev/null || kill -l $?", probe::program().display());
    assert!(t.on(1, &run).ends_with("BUS"));
}

fn a_full_store_takes_writes_into_a_files_own_space_without_a_request_each(t: &Test) {
    let [a, b] = t.probes_with_space("16M");
    a.run("fill old 2M 1; open s set_aside w create; fallocate s 0 2M KEEP_SIZE; open o old w");
    fill_up(&a);
    t.sends_at_most(1, 30, || a.run("repeat 200 pwrite o {}0000 new; pwrite s {}0000 new"));
    a.run("fsync o; fsync s");
    b.gives("open o old r; pread o 1990000 3", "new");
    b.gives("open s set_aside r; pread s 1990000 3", "new");
}

fn space_that_one_host_was_promised_and_does_not_use_goes_to_another(t: &Test) {
    let [a, b] = t.probes_with_space("16M");
    a.run("open f kept w create; pwrite f 64K x");
    b.run("fill large 15M 1");
    a.run("fsync f");
}

fn a_copy_that_runs_out_of_space_leaves_nothing_beyond_the_size(t: &Test) {
    let [a, b] = t.probes_with_space("16M");
    a.run("fill source 10M 1; open s source r; open c copy w create");
    a.fails("copy_file_range s c", "ENOSPC");
    a.run("ftruncate c 1M; close c");
    b.fails("open c copy r; seek c data 0", "ENXIO");
    assert!(b.number("free .") > 5 << 20);
}
