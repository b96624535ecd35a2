//! A write outlives the server's loss of power, and no name or size is stable before its contents.

use crate::prelude::*;
use crate::test::servers;

suite!(POWER:
    writes_are_sent_again_after_the_server_has_lost_power,
    a_replaced_file_is_whole_after_the_server_has_lost_power,
    writes_that_a_failing_disk_refuses_are_kept_until_the_server_is_restarted,
    a_direct_reader_sees_no_zeros_at_the_end_of_a_file_that_grows,
);

suite!(ORDER:
    a_rename_waits_until_the_contents_are_stable,
    the_nfs_server_acknowledges_no_name_that_is_not_stable,
);

fn writes_are_sent_again_after_the_server_has_lost_power(t: &Test) {
    let a = t.probe(1);
    a.run("fill f 1M 1; open f f w; fsync f");
    for seed in 2..5 {
        a.run(&format!("overwrite f 1M {seed}; fill new{seed} 300000 {seed}"));
        t.crash_server_during_writeback(seed);
        t.start_server();
        a.run("fsync f; syncfs f");
        t.probe_without_peers(2)
            .run(&format!("verify f 1M {seed}; verify new{seed} 300000 {seed}"));
    }
}

fn a_replaced_file_is_whole_after_the_server_has_lost_power(t: &Test) {
    let a = t.probe(1);
    a.run("fill f 1M 1; open d . r; syncfs d; fill new 1M 2; rename new f; fsync d");
    // Without its pages, the writer could not repair it.
    t.on(1, "echo 1 >/proc/sys/vm/drop_caches");
    t.crash_server();
    t.start_server();
    t.probe_without_peers(2).run("verify f 1M 2");
}

fn writes_that_a_failing_disk_refuses_are_kept_until_the_server_is_restarted(t: &Test) {
    let a = t.probe(1);
    a.run("fill f 1M 1; open f f w; fsync f");
    let block =
        |flag| format!(r#"find "$KINFS_DIR/data" -type f -size +1000k -exec chattr {flag} {{}} +"#);
    t.defer(move |t| drop(t.host(&block("-i"))));
    t.host(&block("+i"));
    a.run("pwrite f 0 kept; pwrite f 2M end");
    a.fails("fsync f", "EIO");
    a.fails("write f more", "EIO");
    t.kill_server();
    t.host(&block("-i"));
    t.start_server();
    a.run("fsync f; close f");
    let b = t.probe_without_peers(2);
    b.gives("open f f r; pread f 0 4", "kept");
    b.gives("pread f 2M 9", "end");
}

fn a_direct_reader_sees_no_zeros_at_the_end_of_a_file_that_grows(t: &Test) {
    t.probe(1).run(&format!("tail f {}", 1000 * t.scale));
}

fn a_rename_waits_until_the_contents_are_stable(t: &Test) {
    let a = t.probe(1);
    let namings = [
        ("mkdir a; open f a/f w create", "rename a/f a/g"),
        ("mkdir b; open f b/f w create", "rename b c"),
        ("mkdir d; open f d w tmpfile", "flink f d/f"),
    ];
    for (open, name) in namings {
        a.run(&format!("{open}; pwrite f 64K x"));
        let cost = t.server_cost(|| a.run(name));
        assert_eq!(cost["data_writes"], 1);
        assert!(t.on_rados || cost["data_syncs"] == 1);
        a.run("close f");
    }
}

fn the_nfs_server_acknowledges_no_name_that_is_not_stable(t: &Test) {
    let point = t.mount(1, &servers(), "");
    // What rpc.mountd would tell the kernel: the export has fsid 0, and takes root as root.
    t.on(
        1,
        &format!(
            r"modprobe -a nfsd nfsv4; mount -t nfsd nfsd /proc/fs/nfsd; cd /proc/fs/nfsd
            echo -3 +4 >versions; echo tcp 2049 >portlist; echo 1 >threads; cd /proc/net/rpc
            echo nfsd 127.0.0.1 2147483647 here >auth.unix.ip/channel
            echo here {point} 2147483647 9218 65534 65534 0 >nfsd.export/channel
            echo 'here 1 \x00000000 2147483647 {point}' >nfsd.fh/channel
            mkdir /tmp/nfs; mount -i -t nfs4 127.0.0.1:/ /tmp/nfs -o vers=4.1,addr=127.0.0.1"
        ),
    );
    let stop = "umount /tmp/nfs; echo 0 >/proc/fs/nfsd/threads; umount /proc/fs/nfsd";
    t.defer(move |t| drop(t.on(1, stop)));
    let a = t.probe_in(1, "/tmp/nfs");
    a.run("mkdir d; mkdir d/first");
    let cost = t.cost_of(1, &point, || a.run("repeat 30 mkdir d/{}"));
    assert!(cost["deferred"] >= 30, "the directory is not owned");
    assert!(cost["batches"] >= 30, "some of them shared a batch, and so did not wait for it");
}
