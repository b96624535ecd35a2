//! Small files are stored and sent with their metadata.

use crate::prelude::*;

/// Whether `read`, which must be cold in guest 2, needs the I/O server or a peer.
#[track_caller]
fn reads_pages(t: &Test, b: &Probe, read: &str, expected: &str) -> bool {
    t.cost(2, || b.gives(read, expected)).asked_for_data()
}

suite!(ALL:
    a_tree_of_small_files_is_unpacked_read_and_removed_in_few_messages,
    files_are_read_ahead_and_invalidated_like_the_rest,
    a_file_is_inline_until_it_outgrows_the_limit,
    overwriting_and_truncating_keep_a_file_inline,
    an_inline_file_can_be_mapped,
    copy_file_range_copies_to_and_from_inline_files,
    direct_io_and_fallocate_keep_what_was_inline,
    seek_finds_the_end_of_inline_data,
    small_files_fill_a_file_system_and_give_the_space_back,
);

fn a_tree_of_small_files_is_unpacked_read_and_removed_in_few_messages(t: &Test) {
    const FILES: u64 = 8 * 50;
    let (a, text) = (t.probe(1), "x".repeat(2048));
    a.run("open top . r");
    // The contents alone fill one and a half segments for each file.
    t.sends_at_most(1, 2 * FILES, || {
        for d in (0..FILES / 50).map(|index| format!("tree/{index}")) {
            a.run(&format!("mkdirs {d}"));
            a.run(&format!("repeat 50 put {d}/{{}} {text}; utimes {d}/{{}} 5 0"));
        }
        a.run("syncfs top")
    });
    assert!(t.server_counters()["inline_bytes"] >= FILES * 2048);
    let b = t.probe(2);
    t.sends_at_most(2, FILES / 5, || b.gives("browse tree", &(FILES * 2048).to_string()));
    b.gives("cat tree/7/49", &text);
    t.sends_at_most(1, FILES * 2 / 5, || a.run("rmtree tree; syncfs top"));
    b.gives("ls .", "");
}

fn files_are_read_ahead_and_invalidated_like_the_rest(t: &Test) {
    let b = t.cold_after(&["repeat 20 put {} old{}; utimes {} 5 0"]);
    b.run("inspect .; cat 0; cat 1");
    assert_eq!(t.cost(2, || b.gives("repeat 10 cat {}", "old9")).sent(), 0);
    let a = t.probe(1);
    a.run("open f 10 w; write f new; close f; utimes 10 5 0; truncate 11 2; append 12 !");
    b.gives("cat 10", "new10");
    b.gives("cat 11", "ol");
    b.gives("cat 12", "old12!");
}

fn a_file_is_inline_until_it_outgrows_the_limit(t: &Test) {
    let (a, b) = t.probes();
    a.run("fill f 16K 1");
    assert!(!reads_pages(t, &b, "verify f 16K 1", ""));
    a.run("append f x");
    assert!(reads_pages(t, &b, "open f f r; pread f 16K 9", "x"));
    a.run("truncate f 16K; verify f 16K 1");
    assert!(reads_pages(t, &b, "verify f 16K 1", ""), "it does not move back");
}

fn overwriting_and_truncating_keep_a_file_inline(t: &Test) {
    let (a, b) = t.probes();
    let cost = t.cost(2, || {
        for (writer, change, expected) in [
            (&a, "put f abcdef", "abcdef"),
            (&b, "open f f w; pwrite f 2 XY; close f", "abXYef"),
            (&a, "truncate f 3; truncate f 5", r"abX\x00\x00"),
            (&b, "append f z", r"abX\x00\x00z"),
            (&a, "put f new", "new"),
        ] {
            writer.run(change);
            a.gives("cat f", expected);
            b.gives("cat f", expected);
        }
    });
    assert!(!cost.asked_for_data());
}

fn an_inline_file_can_be_mapped(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f abcd");
    b.gives("open f f rw; map f 64K SHARED; load f 0 5", r"abcd\x00");
    b.run("store f 1 X");
    a.gives("cat f", "aXcd");
    // This store takes it beyond the limit.
    b.run("store f 2 Y; ftruncate f 64K; store f 40000 far; msync f");
    a.gives("open f f r; pread f 0 5", r"aXYd\x00");
    a.gives("pread f 40000 3", "far");
}

fn copy_file_range_copies_to_and_from_inline_files(t: &Test) {
    let (a, b) = t.probes();
    b.run("fill small 3K 1; fill large 100K 1; fill emptied 100K 2; truncate emptied 0");
    b.run("put overwritten old");
    for (from, to, size) in
        [("small", "new", "3K"), ("small", "emptied", "3K"), ("large", "overwritten", "100K")]
    {
        a.run(&format!("open f {from} r; open g {to} w create; copy_file_range f g; close g"));
        a.run(&format!("verify {to} {size} 1"));
        b.run(&format!("verify {to} {size} 1"));
    }
}

fn direct_io_and_fallocate_keep_what_was_inline(t: &Test) {
    let (a, b) = t.probes();
    a.run("fill read 8K 1; fill written 8K 2; fill allocated 8K 3");
    b.run("verify read 8K 1 direct; verify written 8K 2");
    a.run("fill written 4K 4 direct; open f allocated w; fallocate f 0 1M KEEP_SIZE; close f");
    a.run("verify read 8K 1; verify written 4K 4");
    assert!(reads_pages(t, &b, "verify written 4K 4", ""));
    assert!(reads_pages(t, &b, "verify allocated 8K 3", ""));
}

fn seek_finds_the_end_of_inline_data(t: &Test) {
    let (a, b) = t.probes();
    a.run("put f hello; put sparse hello; truncate sparse 64M");
    for probe in [&a, &b] {
        probe.gives("open f f r; seek f data 2", "2");
        probe.gives("seek f hole 0", "5");
        probe.fails("seek f data 5", "ENXIO");
        assert!((5..=4 << 20).contains(&probe.number("open s sparse r; seek s hole 0")));
        probe.fails("seek s data 32M", "ENXIO");
        probe.gives("pread s 3 3", r"lo\x00");
        probe.gives("pread s 32M 1", r"\x00");
    }
}

fn small_files_fill_a_file_system_and_give_the_space_back(t: &Test) {
    let [a, b] = t.probes_with_space("4M");
    let text = "x".repeat(16 << 10);
    a.run("mkdir d");
    a.fails(&format!("repeat 300 put d/{{}} {text}"), "ENOSPC");
    // What succeeded has not failed since. Only the last file may be short.
    let whole = b.number("count d") - 1;
    assert!(whole >= 128, "only {whole} files fitted");
    assert!(b.number("browse d") >= whole * (16 << 10));
    b.run("rmtree d");
    t.until("the space is free", || a.ask("fill large 2M 1; open f large w; fsync f").is_ok());
    a.run(&format!("repeat 20 put {{}} {text}"));
    b.gives("verify large 2M 1; cat 19", &text);
}
