//! What a local file system does with contents, checked from both guests.

use crate::prelude::*;

suite!(ALL:
    holes_cost_nothing_up_to_the_largest_size,
    seek_finds_holes_and_data,
    fallocate_extends_punches_and_zeroes,
    direct_io_agrees_with_every_page_cache,
    sendfile_copies,
    copy_file_range_is_done_by_the_server,
    a_full_file_system_says_so_and_can_be_read_and_emptied,
    df_shows_a_removed_file_as_free_at_once,
    a_removed_files_space_can_be_used_at_once,
);

fn holes_cost_nothing_up_to_the_largest_size(t: &Test) {
    let ((a, b), last) = (t.probes(), i64::MAX - 1);
    a.run(&format!("open f f rw create; pwrite f {last} z; fsync f"));
    b.run("open f f r");
    for probe in [&a, &b] {
        probe.gives("stat f size", &i64::MAX.to_string());
        probe.gives(&format!("pread f {} 2", last - 1), r"\x00z");
        assert!(probe.number("stat f blocks") <= 8192);
    }
    b.run("unlink f");
}

fn seek_finds_holes_and_data(t: &Test) {
    let (a, b) = t.probes();
    a.run("open f f rw create; pwrite f 0 a; pwrite f 64M b; ftruncate f 128M");
    b.run("open f f r");
    for probe in [&a, &b] {
        assert!((1..=4 << 20).contains(&probe.number("seek f hole 0")));
        probe.gives("seek f data 32M", &(64 << 20).to_string());
        probe.fails("seek f data 96M", "ENXIO");
        probe.fails("seek f hole 128M", "ENXIO");
    }
}

fn fallocate_extends_punches_and_zeroes(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f abcdefgh; open f f rw");
    b.gives("cat f", "abcdefgh");
    a.run("fallocate f 1 2 PUNCH_HOLE KEEP_SIZE; fallocate f 5 1 ZERO_RANGE");
    a.run("fallocate f 0 9; fallocate f 0 1M KEEP_SIZE");
    a.gives("cat f", r"a\x00\x00de\x00gh\x00");
    b.gives("cat f", r"a\x00\x00de\x00gh\x00");
}

fn direct_io_agrees_with_every_page_cache(t: &Test) {
    let (a, b) = t.probes();
    a.run("fill f 2M 1; verify f 2M 1 direct");
    b.run("verify f 2M 1");
    a.run("fill f 2M 2 direct; verify f 2M 2");
    b.run("verify f 2M 2");
    assert!(t.cost(2, || b.run("verify f 2M 2 direct"))["bytes_read"] >= 2 << 20);
}

fn sendfile_copies(t: &Test) {
    let (a, b) = t.probes();
    b.run("fill f 1500K 1");
    a.run("open f f r; open g g w create; sendfile f g; close g");
    b.run("verify g 1500K 1");
}

fn copy_file_range_is_done_by_the_server(t: &Test) {
    let (a, b) = t.probes();
    b.run("fill f 5M 1; fill g 1M 2");
    let cost = t.cost(1, || a.run("open f f r; open g g w; copy_file_range f g; close g"));
    assert_eq!((cost.fetched(), cost["bytes_written"]), (0, 0));
    a.run("verify g 5M 1");
    b.run("verify g 5M 1");
}

fn a_full_file_system_says_so_and_can_be_read_and_emptied(t: &Test) {
    let [a, b] = t.probes_with_space("16M");
    a.run("fill kept 1M 1");
    a.fails("fill large 24M 2; open f large w; fsync f", "ENOSPC");
    b.run("verify kept 1M 1; unlink large");
    t.until("the space is free", || b.ask("fill next 4M 3; open f next w; fsync f").is_ok());
    a.run("verify next 4M 3");
}

fn df_shows_a_removed_file_as_free_at_once(t: &Test) {
    let [a, _] = t.probes_with_space("16M");
    for _ in 0..5 {
        a.run("fill f 4M 1");
        assert!(a.number("free .") <= 12 << 20);
        assert!(a.number("unlink f; free .") > 15 << 20);
    }
}

fn a_removed_files_space_can_be_used_at_once(t: &Test) {
    let [a, _] = t.probes_with_space("16M");
    for _ in 0..10 {
        a.run("open f f w create; fallocate f 0 12M; close f; unlink f");
    }
    a.run("fill f 12M 1; verify f 12M 1");
}
