//! Benchmarks of kinfs through its module. This program runs in three places: where the user
//! starts it, as the command of each cluster that it boots, and in a guest, to time the work.

mod cluster;
mod compare;
mod group;
mod metadata;
mod montage;
mod parallel;
mod peers;
mod quiet;
mod server;
mod throughput;
mod work;
mod worker;

use anyhow::{bail, Result};
use clap::{value_parser, Parser, ValueEnum};

/// Measures kinfs in QEMU guests. A missed target is reported; only a wrong result is an error.
#[derive(Parser)]
#[command(name = "kinfs-bench", args_conflicts_with_subcommands = true)]
struct Options {
    #[command(subcommand)]
    command: Option<compare::Command>,
    /// What to measure [default: all but parallel, or with --rows only metadata]
    #[arg(value_enum)]
    sections: Vec<Section>,
    /// How many runs each median is taken from [default: 5; 3 for metadata and peers; 1 for montage]
    #[arg(long, value_parser = value_parser!(u8).range(1..))]
    runs: Option<u8>,
    #[command(flatten)]
    metadata: metadata::Selection,
    /// Measure in the cluster that has been booted
    #[arg(long, hide = true)]
    inside: bool,
    /// Do this work in a guest, and print the seconds that it took
    #[arg(long, hide = true, num_args = 1..)]
    work: Vec<String>,
    /// Do the tasks of this section in a guest, as they come on the input
    #[arg(long, hide = true)]
    worker: Option<String>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// Cold sequential read and write of 128 MiB, beside NFS
    Throughput,
    /// Reading an unchanged file again, beside tmpfs
    Reread,
    /// Create, stat and remove 2,000 files and directories, under each policy
    Quiet,
    /// Prefetch, delegations and inline files, each on and off, with and without a delay
    Metadata,
    /// Each guest writes a file and reads its neighbour's, with peers off, over TCP and over RDMA
    Peers,
    /// Montage builds a mosaic on several guests, with peers off and on
    Montage,
    /// Creates in separate directories, on one processor and on two. It needs a cluster of its own
    Parallel,
}

fn main() -> Result<()> {
    let options = Options::parse();
    if !options.work.is_empty() {
        println!("{}", work::run(&options.work)?.as_secs_f64());
        return Ok(());
    }
    if let Some(command) = &options.command {
        return command.run();
    }
    match options.worker.as_deref() {
        Some("metadata") => return metadata::serve(),
        Some("peers") => return peers::serve(),
        Some("compare") => return compare::serve(),
        Some(_) => bail!("that section has no worker"),
        None => {}
    }
    let mut usual = Section::value_variants().to_vec();
    usual.retain(|&section| section != Section::Parallel);
    let sections = match &options.sections[..] {
        [] if options.metadata.rows.is_empty() => &usual[..],
        [] => &[Section::Metadata],
        named => named,
    };
    if !options.inside {
        // One busy guest leaves a core to servers. The others are idle until they are needed.
        let guests = sections.iter().map(|section| match section {
            Section::Throughput | Section::Reread | Section::Quiet | Section::Parallel => 1,
            Section::Metadata => options.metadata.guests(),
            Section::Peers => peers::GUESTS,
            Section::Montage => montage::GUESTS,
        });
        let settings = if sections == [Section::Parallel] { parallel::SETTINGS } else { &[] };
        return cluster::boot_and_rerun(guests.fold(1, u8::max), settings);
    }
    println!("{}", cluster::describe()?);
    let runs = options.runs.unwrap_or(5);
    for section in sections {
        match section {
            Section::Throughput => throughput::cold(runs)?,
            Section::Reread => throughput::reread(runs)?,
            Section::Quiet => quiet::compare(runs)?,
            Section::Metadata => metadata::compare(&options.metadata, options.runs.unwrap_or(3))?,
            Section::Parallel => parallel::compare(runs)?,
            Section::Peers => peers::compare(options.runs.unwrap_or(3))?,
            Section::Montage => montage::compare(options.runs.unwrap_or(1))?,
        }
    }
    Ok(())
}
