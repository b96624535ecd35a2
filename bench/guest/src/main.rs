//! Benchmarks of kinfs through its module. This program runs in three places: where the user
//! starts it, as the command of each cluster that it boots, and in a guest, to time the work.

mod cluster;
mod metadata;
mod nfs;
mod quiet;
mod throughput;
mod work;

use anyhow::Result;
use clap::{value_parser, Parser, ValueEnum};

/// Measures kinfs in QEMU guests. A missed target is reported; only a wrong result is an error.
#[derive(Parser)]
#[command(name = "kinfs-bench")]
struct Options {
    /// What to measure [default: everything, or with --rows only metadata]
    #[arg(value_enum)]
    sections: Vec<Section>,
    /// How many runs each median is taken from [default: 5, and 3 for metadata]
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
    /// Do the tasks of `metadata` in a guest, as they come on the input
    #[arg(long, hide = true)]
    worker: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Section {
    /// Cold sequential read and write of 128 MiB, beside NFS
    Throughput,
    /// Reading an unchanged file again, beside tmpfs
    Reread,
    /// Create, stat and remove 2,000 files and directories, under each policy
    Quiet,
    /// Prefetch, directory grants and inline files, each on and off, with and without a delay
    Metadata,
}

fn main() -> Result<()> {
    let options = Options::parse();
    if !options.work.is_empty() {
        println!("{}", work::run(&options.work)?.as_secs_f64());
        return Ok(());
    }
    if options.worker {
        return metadata::serve();
    }
    let sections = match &options.sections[..] {
        [] if options.metadata.rows.is_empty() => Section::value_variants(),
        [] => &[Section::Metadata],
        named => named,
    };
    if !options.inside {
        // One busy guest leaves a core to servers. A second is idle but for one row.
        let guests = sections.contains(&Section::Metadata).then(|| options.metadata.guests());
        return cluster::boot_and_rerun(guests.unwrap_or(1));
    }
    println!("{}", cluster::describe()?);
    let runs = options.runs.unwrap_or(5);
    for section in sections {
        match section {
            Section::Throughput => throughput::cold(runs)?,
            Section::Reread => throughput::reread(runs)?,
            Section::Quiet => quiet::compare(runs)?,
            Section::Metadata => metadata::compare(&options.metadata, options.runs.unwrap_or(3))?,
        }
    }
    Ok(())
}
