//! Guests that have far less memory than their work would fill.

use crate::prelude::*;
use kinfs_proto::limits::MIN_HEADROOM;

const PER_DIRECTORY: usize = 1000;

/// A guest's figure in one of the kernel's tables.
#[track_caller]
fn figure(t: &Test, guest: u8, table: &str, name: &str) -> u64 {
    let line = t.on(guest, &format!("grep -w ^{name} /proc/{table}"));
    line.split_whitespace().nth(1).and_then(|word| word.parse().ok()).expect("a number")
}

#[track_caller]
fn nothing_was_killed(t: &Test) {
    assert_eq!([1, 2].map(|guest| figure(t, guest, "vmstat", "oom_kill")), [0, 0]);
}

suite!(ALL:
    a_file_of_four_times_the_memory_is_written_and_read,
    more_names_than_fit_in_memory_are_made_and_walked,
);

fn a_file_of_four_times_the_memory_is_written_and_read(t: &Test) {
    t.allow(Duration::from_secs(300));
    let (size, (a, b)) = (4 * figure(t, 1, "meminfo", "MemTotal"), t.probes());
    let reclaimed = || [1, 2].map(|guest| figure(t, guest, "vmstat", "pgsteal_file"));
    let before = reclaimed();
    a.run(&format!("fill f {size}K 1"));
    b.run(&format!("verify f {size}K 1; unlink f"));
    assert!(reclaimed().iter().zip(before).all(|(&now, before)| now > before), "memory was ample");
    nothing_was_killed(t);
}

/// The long run makes a million files.
fn more_names_than_fit_in_memory_are_made_and_walked(t: &Test) {
    t.allow(Duration::from_secs(300));
    let (directories, (a, b)) = (if t.scale > 1 { 1000 } else { 100 }, t.probes());
    for dir in 0..directories {
        a.run(&format!("mkdir {dir}"));
        a.run(&format!("repeat {PER_DIRECTORY} symlink x {dir}/{{}}"));
    }
    let names = (directories * PER_DIRECTORY) as u64;
    assert_eq!(b.number("inspect ."), names);
    nothing_was_killed(t);
    for guest in [1, 2] {
        assert!(t.counters(guest)["cached_inodes"] < names, "memory was ample");
        // Without headroom, whether the OOM killer wakes is a matter of chance.
        let headroom = ["MemFree", "Active.file.", "Inactive.file."]
            .map(|name| figure(t, guest, "meminfo", name) << 10);
        assert!(headroom.iter().sum::<u64>() >= MIN_HEADROOM as u64, "{headroom:?} bytes are left");
    }
}
