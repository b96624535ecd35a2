//! Mappings while their host is cut off, and while the kernel itself writes to their pages.

use crate::prelude::*;

suite!(OUTAGE:
    shared_mappings_of_many_files_are_gone_before_another_host_writes,
    private_mappings_stay_through_an_outage,
);

suite!(PINS: a_recall_waits_for_a_direct_read_into_a_mapping);

fn shared_mappings_of_many_files_are_gone_before_another_host_writes(t: &Test) {
    let (a, b) = t.probes();
    a.run("repeat 300 put {} old");
    b.run("repeat 300 open {} {} rw; map {} 3 SHARED; load {} 0 3; close {}");
    // A renewal that comes late undoes them too.
    t.until("all are mapped", || {
        b.run("repeat 300 load {} 0 3") == "old" && b.number("present") == 300
    });
    t.cut(2);
    a.run("open f 299 w; write f new");
    b.gives("present", "0");
    t.heal(2);
    b.gives("load 299 0 3", "new");
}

fn private_mappings_stay_through_an_outage(t: &Test) {
    let (a, b) = t.probes();
    a.run("put private old; put both old");
    b.run("open p private r; map p 3 PRIVATE; load p 0 3");
    // The shared mapping takes the private one of the same file with it.
    b.run("open s both rw; map s 3 SHARED; load s 0 3; open q both r; map q 3 PRIVATE; load q 0 3");
    t.cut(2);
    a.run("open f private w; write f new; close f");
    b.gives("load p 0 3", "old");
    b.gives("load q 0 3", "old");
    b.start("load s 0 3");
    b.waits();
    t.heal(2);
    b.finish();
    t.until("the host has heard of the write", || b.run("load p 0 3") == "new");
}

/// Gives guest 1 a disk of zeros that takes 3 s for each read.
fn slow_disk(t: &Test, probe: &Probe<'_>) {
    t.on(
        1,
        "modprobe null_blk nr_devices=0; modprobe configfs; mkdir -p /tmp/config
        mount -t configfs none /tmp/config; mkdir /tmp/config/nullb/slow; cd /tmp/config/nullb/slow
        echo 2 >irqmode; echo 3000000000 >completion_nsec; echo 16 >size; echo 1 >memory_backed
        echo 1 >power",
    );
    probe.run("open disk /dev/slow r direct");
}

fn a_recall_waits_for_a_direct_read_into_a_mapping(t: &Test) {
    let (a, b) = t.probes();
    slow_disk(t, &a);
    a.run("open f f rw create; ftruncate f 1M; map f 4K SHARED; store f 0 old; store f 600 kept");
    a.start("readin f disk 512");
    a.waits();
    b.run("open f f rw; pwrite f 2048 B; fsync f");
    a.finish();
    a.run("pwrite f 900000 C; msync f; fsync f");
    let stored = t.probe_without_peers(2);
    stored.run("open f f r");
    for probe in [&a, &stored] {
        assert_ne!(probe.run("pread f 0 3"), "old");
        probe.gives("pread f 600 4", "kept");
        probe.gives("pread f 2048 1", "B");
    }
}
