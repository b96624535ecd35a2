//! Guests that have far less memory than their work would fill.

use std::time::Duration;

use crate::{plan::suite, test::Test};

const PER_DIRECTORY: usize = 1000;

/// A guest's figure in one of the kernel's tables.
#[track_caller]
fn figure(t: &Test, guest: u8, table: &str, name: &str) -> u64 {
    let line = t.on(guest, &format!("grep -w ^{name} /proc/{table}"));
    line.split_whitespace().nth(1).and_then(|word| word.parse().ok()).expect("a number")
}

/// `work` must make both guests reclaim something that `counter` counts, and kill no process.
#[track_caller]
fn survives(t: &Test, counter: &str, work: impl FnOnce()) {
    let reclaimed = || [1, 2].map(|guest| figure(t, guest, "vmstat", counter));
    let before = reclaimed();
    work();
    assert!(reclaimed().iter().zip(before).all(|(&now, before)| now > before), "memory was ample");
    assert_eq!([1, 2].map(|guest| figure(t, guest, "vmstat", "oom_kill")), [0, 0]);
}

suite!(ALL:
    a_file_of_four_times_the_memory_is_written_and_read,
    more_names_than_fit_in_memory_are_made_and_walked,
);

fn a_file_of_four_times_the_memory_is_written_and_read(t: &Test) {
    t.allow(Duration::from_secs(300));
    let (size, (a, b)) = (4 * figure(t, 1, "meminfo", "MemTotal"), t.probes());
    survives(t, "pgsteal_file", || {
        a.run(&format!("fill f {size}K 1"));
        b.run(&format!("verify f {size}K 1; unlink f"));
    });
}

/// A million in the long run.
fn more_names_than_fit_in_memory_are_made_and_walked(t: &Test) {
    t.allow(Duration::from_secs(300));
    let (directories, (a, b)) = (if t.scale > 1 { 1000 } else { 60 }, t.probes());
    survives(t, "slabs_scanned", || {
        for dir in 0..directories {
            a.run(&format!("mkdir {dir}"));
            a.run(&format!("repeat {PER_DIRECTORY} symlink x {dir}/{{}}"));
        }
        assert_eq!(b.number("inspect .") as usize, directories * PER_DIRECTORY);
    });
}
