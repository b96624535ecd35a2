//! Creates on two processors of one host.

use std::{fs, fs::File, path::Path, time::Duration};

use anyhow::{ensure, Result};
use kinfs_cluster::in_parallel;
use kinfs_figures::{print_figure, turns, Samples, Target};

use crate::cluster::{guest, timed, MOUNT};
use crate::work::time;

/// The number of files that each thread creates.
const FILES: usize = 3000;

/// Gives the guest two processors that really run at once.
pub const SETTINGS: &[(&str, &str)] = &[("KINFS_GUEST_CPUS", "2"), ("KINFS_GUEST_PARALLEL", "1")];

pub fn compare(runs: u8) -> Result<()> {
    println!("\nEach thread creates {FILES} files in its own directory: seconds, median (range) of {runs}");
    ensure!(guest("nproc")? != "1", "name no other section beside parallel");
    for (name, top, target) in
        [("kinfs", MOUNT, Some(Target::AtLeast(1.8))), ("tmpfs", "/tmp", None)]
    {
        let mut times = <[Samples; 2]>::default();
        for run in 0..runs {
            for index in turns(run, times.len()) {
                times[index].add(timed(&format!("creates {top}/creates {}", index + 1))?);
                guest(&format!("rm -r {top}/creates; sync {top}"))?;
            }
        }
        println!("  {name:<8}one thread {:<28}two threads {}", times[0], times[1]);
        let speedup = 2.0 * times[0].median() / times[1].median();
        print_figure(&format!("creates a second on {name}, two threads / one"), speedup, target);
    }
    Ok(())
}

/// The work in the guest.
pub fn creates(top: &Path, threads: usize) -> Result<Duration> {
    let directories: Vec<_> = (0..threads).map(|index| top.join(index.to_string())).collect();
    directories.iter().try_for_each(fs::create_dir_all)?;
    let fill = |directory: &Path| {
        (0..FILES)
            .try_for_each(|index| File::create_new(directory.join(index.to_string())).map(drop))
    };
    let taken = time(|| in_parallel(&directories, |directory| Ok(fill(directory)?)).map(drop))?;
    for directory in &directories {
        ensure!(fs::read_dir(directory)?.count() == FILES, "{} lacks files", directory.display());
    }
    Ok(taken)
}
