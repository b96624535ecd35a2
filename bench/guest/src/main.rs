//! Benchmarks of kinfs through its module. This program runs in three places: where the user
//! starts it, as the command of each cluster that it boots, and in a guest, to time the work.

mod cluster;
mod figures;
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
    /// What to measure [default: everything]
    #[arg(value_enum)]
    sections: Vec<Section>,
    /// How many runs each median is taken from
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// Measure in the cluster that has been booted
    #[arg(long, hide = true)]
    inside: bool,
    /// Do this work in a guest, and print the seconds that it took
    #[arg(long, hide = true, num_args = 1..)]
    work: Vec<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Section {
    /// Cold sequential read and write of 128 MiB, beside NFS
    Throughput,
    /// Reading an unchanged file again, beside tmpfs
    Reread,
    /// Create, stat and remove 2,000 files and directories, under each policy
    Quiet,
}

fn main() -> Result<()> {
    let options = Options::parse();
    if !options.work.is_empty() {
        println!("{}", work::run(&options.work)?.as_secs_f64());
        return Ok(());
    }
    if !options.inside {
        return cluster::boot_and_rerun();
    }
    println!("{}", cluster::describe()?);
    let all = Section::value_variants();
    for section in if options.sections.is_empty() { all } else { &options.sections } {
        match section {
            Section::Throughput => throughput::cold(options.runs)?,
            Section::Reread => throughput::reread(options.runs)?,
            Section::Quiet => quiet::compare(options.runs)?,
        }
    }
    Ok(())
}
