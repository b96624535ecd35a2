//! One large file, written and read in order.

use anyhow::{ensure, Result};

use kinfs_figures::{print_ratio, turns, Samples};

use crate::{
    cluster::{guest, host, mount_kinfs, rival, timed, Mount, MOUNT},
    work::FILE_SIZE,
};

const NAMES: [&str; 3] = ["kinfs encrypt=all", "kinfs encrypt=metadata", "NFS 4.1 (Ganesha)"];

fn kinfs(encrypt: &str) -> Result<Mount> {
    Mount::new(1, encrypt, mount_kinfs(encrypt))
}

/// Times `work`, and also returns the bytes that the guest received meanwhile.
fn metered(work: &str) -> Result<(f64, u64)> {
    let received =
        || anyhow::Ok(guest("cat /sys/class/net/eth0/statistics/rx_bytes")?.parse::<u64>()?);
    let before = received()?;
    Ok((timed(work)?, received()? - before))
}

pub fn cold(runs: u8) -> Result<()> {
    println!("\nCold sequential I/O of 128 MiB, 1 MiB a call: seconds, median (range) of {runs}");
    let nfs = rival("nfs")?;
    host(&format!("{nfs} serve"))?;
    let mounts = [kinfs("all")?, kinfs("metadata")?, Mount::new(1, "nfs", nfs + " mount")?];
    let (mut writes, mut reads) = <([Samples; 3], [Samples; 3])>::default();
    for run in 0..runs {
        for index in turns(run, mounts.len()) {
            let file = format!("{}/large", mounts[index].point);
            writes[index].add(timed(&format!("write {file} {run}"))?);
            mounts[index].again()?;
            let (seconds, received) = metered(&format!("read {file} 1024"))?;
            ensure!(received >= FILE_SIZE, "the read from {} was not cold", NAMES[index]);
            reads[index].add(seconds);
            timed(&format!("check {file} {run}"))?;
            guest(&format!("rm {file}"))?;
        }
    }
    println!("  {:<26}{:<30}write and fsync", "", "read");
    for (index, name) in NAMES.iter().enumerate() {
        println!("  {name:<26}{:<30}{}", reads[index], writes[index]);
    }
    print_ratio("read time, encrypt=metadata / NFS", &reads[1], &reads[2], Some(1.0));
    print_ratio("read time, encrypt=all / NFS", &reads[0], &reads[2], None);
    print_ratio("write time, encrypt=metadata / NFS", &writes[1], &writes[2], None);
    print_ratio("write time, encrypt=all / NFS", &writes[0], &writes[2], None);
    Ok(())
}

pub fn reread(runs: u8) -> Result<()> {
    println!("\nReading 128 MiB again, 4 KiB a call: seconds, median (range) of {runs}");
    let files = [format!("{MOUNT}/again"), "/tmp/again".into()];
    // The file is written through another mount, so that the pages are those that a cold read
    // leaves.
    kinfs("metadata").and_then(|other| timed(&format!("write {}/again 0", other.point)))?;
    timed(&format!("write {} 0", files[1]))?;
    for file in &files {
        timed(&format!("read {file} 4"))?;
        timed(&format!("check {file} 0"))?;
    }
    let (mut times, mut most_received) = (<[Samples; 2]>::default(), 0);
    for run in 0..runs {
        for index in turns(run, files.len()) {
            let (seconds, received) = metered(&format!("read {} 4", files[index]))?;
            times[index].add(seconds);
            most_received = most_received.max(received);
        }
    }
    guest(&format!("rm {}", files.join(" ")))?;
    println!("  {:<26}{}, receiving at most {most_received} bytes", "kinfs", times[0]);
    println!("  {:<26}{}", "tmpfs", times[1]);
    print_ratio("time, kinfs / tmpfs", &times[0], &times[1], Some(1.1));
    Ok(())
}
