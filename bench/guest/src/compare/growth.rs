//! How costs grow with size, and what the client keeps in memory.

use std::{path::PathBuf, thread, time::Duration};

use anyhow::{ensure, Context, Result};
use kinfs_figures::{print_figure, print_ratio, Samples, Target};

use super::task::Task;
use crate::cluster::{guest, mount_kinfs, Mount};
use crate::worker::Worker;

const RUNS: usize = 5;
/// The files in a directory, the number of such directories, and the MiB of a file, before each is
/// multiplied by ten.
const FILES: usize = 500;
const DIRS: usize = 2;
const MEBIBYTES: u64 = 16;
const NAMES: [&str; 6] = [
    "create, ten times the files",
    "cold stat, ten times the files",
    "create, ten times the directory",
    "cold stat, ten times the directory",
    "write, ten times the file",
    "cold read, ten times the file",
];
/// The number of files for which memory is measured.
const CACHED: usize = 20_000;
/// This time is longer than any period of the helper's.
const IDLE: Duration = Duration::from_secs(65);

fn sum(worker: &mut Worker, tasks: impl IntoIterator<Item = Task>) -> Result<f64> {
    let total = tasks.into_iter().map(|task| worker.perform(&task)).sum::<Result<f64>>()?;
    ensure!(!total.is_nan(), "the work has failed");
    Ok(total)
}

/// The seconds for each of [`NAMES`], divided by `scale`.
fn trial(mount: &Mount, tag: usize, scale: usize) -> Result<[f64; 6]> {
    let at = |name: &str| PathBuf::from(format!("{}/{tag}-{scale}-{name}", mount.point));
    let dirs = || (0..DIRS * scale).map(|number| (at(&number.to_string()), FILES));
    let (flat, mebibytes) = (|| [(at("flat"), FILES * scale)], MEBIBYTES * scale as u64);
    let (create, stat) =
        (|(dir, count)| Task::Create { dir, count }, |(dir, count)| Task::Stat { dir, count });
    let worker = &mut Worker::start("compare", 1)?;
    let (many, wide) = (sum(worker, dirs().map(create))?, sum(worker, flat().map(create))?);
    let written = sum(worker, [Task::Write { path: at("large"), mebibytes }])?;
    mount.again()?;
    let (many_cold, wide_cold) = (sum(worker, dirs().map(stat))?, sum(worker, flat().map(stat))?);
    let read = sum(worker, [Task::Read { path: at("large"), mebibytes }])?;
    guest(&format!("rm {}", at("large").display()))?;
    mount.again()?;
    Ok([many, many_cold, wide, wide_cold, written, read].map(|taken| taken / scale as f64))
}

fn number(text: &str) -> Result<f64> {
    guest(text)?.parse().with_context(|| format!("{text} gives no number"))
}

fn module_memory(mount: &Mount) -> Result<()> {
    let (dir, worker) =
        (PathBuf::from(&mount.point).join("cached"), &mut Worker::start("compare", 1)?);
    sum(worker, [Task::Create { dir: dir.clone(), count: CACHED }])?;
    mount.again()?;
    let in_slabs =
        || number("awk 'NR > 2 { sum += $2 * $4 } END { printf \"%.0f\", sum }' /proc/slabinfo");
    let reclaimed = || {
        guest("for _ in 1 2; do echo 2 >/proc/sys/vm/drop_caches; sleep 2; done")?;
        guest("for it in /sys/kernel/slab/*/shrink; do echo 1 >$it; done")?;
        in_slabs()
    };
    let size = |cache: &str| number(&format!("cat /sys/kernel/slab/{cache}/object_size"));
    // The security modules' part comes with an inode of any file system.
    let own = size("inode_cache")? + size("lsm_inode_cache")? + size("dentry")?;
    let before = reclaimed()?;
    sum(worker, [Task::Stat { dir, count: CACHED }])?;
    let each = |bytes: f64| (bytes - before) / CACHED as f64;
    print_figure(
        "bytes for a cached file, beyond the VFS's",
        each(in_slabs()?) - own,
        Some(Target::AtMost(512.0)),
    );
    print_figure("bytes that are left once it is reclaimed", each(reclaimed()?), None);
    Ok(())
}

fn helper() -> Result<()> {
    let field = |file: &str, name: &str| {
        number(&format!("awk '/{name}/ {{ sum += $2 }} END {{ print sum }}' /proc/$(</run/kinfs/helperd.pid)/{file}"))
    };
    print_figure(
        "MiB that the helper has resident",
        field("status", "^VmRSS")? / 1024.0,
        Some(Target::AtMost(10.0)),
    );
    // Wait until the threads that the last mount has needed have ended.
    thread::sleep(Duration::from_secs(12));
    let before = field("task/*/status", "ctxt_switches")?;
    thread::sleep(IDLE);
    let woken = field("task/*/status", "ctxt_switches")? - before;
    print_figure(&format!("its wake-ups in {IDLE:?}"), woken, Some(Target::AtMost(0.0)));
    Ok(())
}

pub fn measure() -> Result<()> {
    println!("\nThe cost of each operation or byte, at ten times the size: medians of {RUNS}");
    let (mount, mut all) =
        (Mount::new(1, "growth", mount_kinfs("metadata"))?, <[[Samples; 6]; 2]>::default());
    for run in 0..RUNS {
        for (scale, samples) in [1, 10].into_iter().zip(&mut all) {
            samples
                .iter_mut()
                .zip(trial(&mount, run, scale)?)
                .for_each(|(it, taken)| it.add(taken));
        }
    }
    (0..NAMES.len()).for_each(|at| print_ratio(NAMES[at], &all[1][at], &all[0][at], Some(1.3)));
    module_memory(&mount)?;
    helper()
}
