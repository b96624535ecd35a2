//! Long runs of programs that others wrote. Time limits here are multiplied by ten.

use super::conformance::{fsx, seed};
use crate::module::END_HELPER;
use crate::prelude::*;

/// The stressors of stress-ng's file system class that work in the directory that they are given.
const STRESSORS: &str = "access chattr chdir chmod chown copy-file dentry dir dirdeep dirmany \
    dnotify fallocate fcntl fiemap file-ioctl filename flock fpunch fsize hdd inode-flags inotify \
    io iomix lease link locka lockf lockofd mknod open rename symlink sync-file touch utime xattr";
/// The defaults are gigabytes.
const SIZES: &str = "--copy-file-bytes 128M --fallocate-bytes 32M --fiemap-bytes 32M \
    --hdd-bytes 32M --iomix-bytes 32M --sync-file-bytes 32M --dirdeep-inodes 2000 \
    --dirmany-bytes 4K --dir-dirs 512 --dentries 512";
const SQLITE: &str = "sqlite3 -bail -cmd '.timeout 600000' db";
const ROWS: usize = 200;

suite!(FSX: fsx_survives_a_million_operations);

suite!(ALL:
    stress_ng_finds_no_failure,
    dbench_runs_without_an_error,
    sqlite_is_intact_with_a_rollback_journal,
    sqlite_is_intact_with_a_write_ahead_log,
    sqlite_loses_no_transaction_of_two_hosts,
    // This test is last, since it leaves the guests without kinfs.
    the_module_unloads_after_load_on_both_hosts,
);

fn minutes(count: u64) -> Duration {
    Duration::from_secs(60 * count)
}

/// Runs shell text in the test's directory in both guests at once.
fn on_both(t: &Test, text: impl Fn(u8) -> String) {
    let start = |guest| t.start(Place::Guest(guest), &format!("cd {}; {}", t.dir(), text(guest)));
    let deadline = t.deadline();
    let ends = thread::scope(|scope| {
        let waiters = [1, 2].map(start).map(|mut job| scope.spawn(move || job.finish(deadline)));
        waiters.map(|waiter| waiter.join().expect("waiting does not panic"))
    });
    for (output, status) in ends {
        assert!(status.is_some_and(|status| status.success()), "{output}\nended with {status:?}");
    }
}

/// Shell text that runs each stressor in turn.
fn stress_ng(seconds: u32) -> String {
    format!(
        "for name in {STRESSORS}; do \
            stress-ng --$name 2 --timeout {seconds} --verify --seed {} --temp-path . {SIZES} \
                >/tmp/stress-ng.log 2>&1 || {{ tail -n 20 /tmp/stress-ng.log; exit 1; }}; \
        done",
        seed()
    )
}

/// fsx runs many times, since fsx never unmaps what it has read, and so runs out of mappings.
fn fsx_survives_a_million_operations(t: &Test) {
    // In each guest: so many at once, and so many after another.
    const RUNS: (u64, u64) = (4, 5);
    const EACH: usize = 1_000_000 / (2 * RUNS.0 * RUNS.1) as usize;
    t.allow(minutes(24));
    println!("    fsx: runs of {EACH} operations, from seed {} on", seed());
    on_both(t, |guest| {
        let lane = |lane: u64| {
            let first = ((u64::from(guest) - 1) * RUNS.0 + lane) * RUNS.1;
            let runs = (first..first + RUNS.1).map(|run| {
                let fsx = fsx(&format!("f{run}"), EACH, seed() + run);
                format!("{fsx} | tee /dev/stderr | grep A-OK")
            });
            format!("({}) & lanes+=($!); ", Vec::from_iter(runs).join(" && "))
        };
        String::from_iter((0..RUNS.0).map(lane))
            + "for lane in ${lanes[@]}; do wait $lane || exit; done"
    });
    let sums = t.sh(1, "md5sum f*");
    assert_eq!(sums.lines().count() * EACH, 1_000_000);
    assert_eq!(t.sh(2, "md5sum f*"), sums);
    assert_eq!(t.sh_without_peers(2, "md5sum f*"), sums);
}

fn stress_ng_finds_no_failure(t: &Test) {
    t.allow(minutes(3));
    t.sh(1, &stress_ng(5));
}

fn dbench_runs_without_an_error(t: &Test) {
    let report = t.sh(1, "dbench --directory . --timelimit 45 4");
    assert!(!report.contains("ERROR"));
    let result = report.lines().find(|line| line.starts_with("Throughput")).expect("a result");
    println!("    dbench: {result}");
}

fn create_database(t: &Test, journal: &str) {
    let schema = "create table t(host, n, data); create index by_data on t(data)";
    assert_eq!(t.sh(1, &format!("{SQLITE} 'pragma journal_mode={journal}; {schema}'")), journal);
}

/// Shell text that commits [`ROWS`] rows one by one, deletes half of them, and compacts the file.
fn transactions(guest: u8) -> String {
    format!(
        "{{ printf 'insert into t values({guest}, %d, randomblob(9000));\\n' {{1..{ROWS}}}; \
        echo 'delete from t where host = {guest} and n % 2 = 0; vacuum;'; }} | {SQLITE}"
    )
}

fn check_database(t: &Test, writers: usize) {
    let kept = ROWS / 2;
    let query = "pragma integrity_check; select count(*), sum(n) from t";
    for guest in [2, 1] {
        let found = t.sh(guest, &format!("{SQLITE} '{query}'"));
        assert_eq!(found, format!("ok\n{}|{}", writers * kept, writers * kept * kept));
    }
}

fn sqlite_on_one_host(t: &Test, journal: &str) {
    create_database(t, journal);
    t.sh(1, &transactions(1));
    check_database(t, 1);
}

fn sqlite_is_intact_with_a_rollback_journal(t: &Test) {
    sqlite_on_one_host(t, "delete");
}

/// The log's index is shared memory, so SQLite allows only one host at a time.
fn sqlite_is_intact_with_a_write_ahead_log(t: &Test) {
    sqlite_on_one_host(t, "wal");
}

fn sqlite_loses_no_transaction_of_two_hosts(t: &Test) {
    create_database(t, "delete");
    on_both(t, transactions);
    check_database(t, 2);
}

/// This test is meant for the debug kernel, whose log the cluster checks when it ends.
fn the_module_unloads_after_load_on_both_hosts(t: &Test) {
    t.allow(minutes(3));
    on_both(t, |guest| {
        let fsx = fsx(&format!("f{guest}"), 10_000, seed() + u64::from(guest));
        // stress-ng names its files by process id, which two hosts may share.
        format!("({fsx}) & mkdir d{guest}; cd d{guest}; {}; wait $!", stress_ng(2))
    });
    assert_eq!(t.sh(1, "md5sum f1 f2"), t.sh(2, "md5sum f1 f2"));
    for guest in [1, 2] {
        t.on(guest, &format!("umount {MOUNT}; {END_HELPER}; rmmod kinfs"));
    }
}
