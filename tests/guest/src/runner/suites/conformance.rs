//! Short runs of suites that others wrote. Their settings are in `tests/guest/outside/`.

use crate::prelude::*;
use std::env;

const TOOLS: &str = "$KINFS_ROOT/target/tools";
const SETTINGS: &str = "$KINFS_ROOT/tests/guest/outside";

suite!(ALL:
    pjdfstest_finds_no_failure,
    fsx_reads_what_it_wrote,
    fio_verifies_every_way_of_writing_on_both_hosts,
);

/// `KINFS_SEED`, or 1. It is part of each command, which a failed test shows.
pub fn seed() -> u64 {
    env::var("KINFS_SEED").map_or(1, |seed| seed.parse().expect("KINFS_SEED must be a number"))
}

/// Shell text that runs fsx on `file`, and shows the end of its long report of a failure.
pub fn fsx(file: &str, operations: usize, seed: u64) -> String {
    let options = format!("-f {SETTINGS}/fsx.toml -N {operations} -S {seed} -P /tmp");
    format!("{TOOLS}/fsx {options} {file} 2>&1 | tail -n 40")
}

fn pjdfstest_finds_no_failure(t: &Test) {
    t.allow(Duration::from_secs(180));
    // A mount of its own, since it remounts it read-only; with a short path, for sockets' names.
    let (point, source) = ("/mnt/pjd", format!("server:/{}", t.name));
    let options = format!("credential={CREDENTIAL}{SUID_DEV}");
    t.on(1, &format!("mkdir {point}; mount -t kinfs {source} {point} -o {options}"));
    t.defer(move |t| drop(t.on(1, &format!("umount -l {point}"))));
    // Some of its tests leave a file open for writing, after which no file system can become
    // read-only. So those that remount are skipped at first, and get a process of their own.
    for (part, remount, pattern) in [("all", false, ""), ("remounting", true, "erofs")] {
        let settings = format!("<(cat {SETTINGS}/pjdfstest.toml; echo allow_remount = {remount})");
        let run = format!("NO_COLOR=1 {TOOLS}/pjdfstest -c {settings} -s /dev/shm {pattern}");
        let report = t.on(1, &format!("cd {point}; {run} 2>&1 | grep -v ' ok$' | tr -s ' '"));
        let (_, counts) = report.split_once("Summary: ").expect("a summary");
        println!("    pjdfstest, {part}: {counts}");
        assert!(counts.starts_with("0 failed") && !counts.contains(" 0 passed"));
    }
}

fn fsx_reads_what_it_wrote(t: &Test) {
    t.allow(Duration::from_secs(120));
    let operations = 10_000 * t.scale;
    println!("    fsx: {operations} operations from seed {}", seed());
    assert!(t.sh(1, &fsx("f", operations, seed())).contains("A-OK"));
    let sum = t.sh(1, "md5sum f");
    assert_eq!(t.sh(2, "md5sum f"), sum);
    assert_eq!(t.sh_without_peers(2, "md5sum f"), sum);
}

fn fio_verifies_every_way_of_writing_on_both_hosts(t: &Test) {
    t.allow(Duration::from_secs(120));
    let fio = format!("SIZE={}M SEED={} fio", 4 * t.scale, seed());
    for (guest, option) in [(1, ""), (2, "--verify_only")] {
        let text = format!("{fio} {option} {SETTINGS}/verify.fio | grep -E 'err=|READ:'");
        let report = if guest == 1 { t.sh(1, &text) } else { t.sh_without_peers(2, &text) };
        let read = format!("io={}", 4 * t.scale);
        let verified = report.lines().filter(|line| line.contains("READ:") && line.contains(&read));
        assert_eq!(verified.count(), report.matches("err= 0").count(), "a job skipped some data");
    }
}
