//! kinfs beside NFS, CephFS, Gfarm and MooseFS: the same work on each, one cluster at a time.

mod chart;
mod fixtures;
mod growth;
mod outside;
mod results;
mod rows;
mod table;
mod task;
mod trials;

use std::{env, fs, path::PathBuf, process};

use anyhow::{ensure, Result};
use clap::{value_parser, Args, Subcommand, ValueEnum};

use kinfs_cluster::checkout;
use results::Results;
pub use task::serve;

#[derive(Subcommand)]
pub enum Command {
    /// Run the same work on kinfs and on other file systems, then report
    Compare(Plan),
    /// Print the table, and draw the charts, from the results of a comparison
    Report {
        /// Where they are, and where the charts go [default: target/compare]
        dir: Option<PathBuf>,
    },
    /// What ten times the size costs, and the memory of the module and the helper
    Growth {
        #[arg(long, hide = true)]
        inside: bool,
    },
}

#[derive(Args)]
pub struct Plan {
    /// Which to measure [default: all]. Earlier results of the others stand
    #[arg(value_enum)]
    systems: Vec<System>,
    /// How many runs each median is taken from
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// Only the rows whose names contain one of these
    #[arg(long, value_delimiter = ',')]
    rows: Vec<String>,
    /// A build of mdtest, which adds a row
    #[arg(long)]
    mdtest: Option<PathBuf>,
    /// Measure in the cluster that has been booted
    #[arg(long, hide = true, value_enum)]
    inside: Option<System>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum System {
    Kinfs,
    Nfs,
    Ceph,
    Gfarm,
    Moosefs,
}

impl System {
    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }
}

fn usual_dir() -> Result<PathBuf> {
    Ok(checkout()?.join("target/compare"))
}

/// Runs this program with `arguments` beside two guests that have mounted `system`.
fn in_cluster(system: System, arguments: impl Iterator<Item = String>) -> Result<()> {
    let mut cluster = process::Command::new(checkout()?.join("qemu/cluster"));
    cluster.args(["--fs", &system.name(), "--"]).arg(env::current_exe()?).args(arguments);
    let status = cluster.status()?;
    ensure!(status.success(), "the measurement of {} has failed: {status}", system.name());
    Ok(())
}

impl Command {
    pub fn run(&self) -> Result<()> {
        match self {
            Self::Compare(plan @ Plan { inside: Some(system), .. }) => {
                trials::measure(plan, *system)?.save(&usual_dir()?, &system.name())
            }
            Self::Compare(Plan { systems, .. }) => {
                for &system in if systems.is_empty() { System::value_variants() } else { systems } {
                    let inside = format!("--inside={}", system.name());
                    in_cluster(system, env::args().skip(1).chain([inside]))?;
                }
                Self::Report { dir: None }.run()
            }
            Self::Report { dir } => {
                let dir = dir.clone().map_or_else(usual_dir, Ok)?;
                let results = Results::load(&dir)?;
                print!("{}", table::markdown(&results));
                fs::write(dir.join("lead.svg"), chart::speedup(&results))?;
                Ok(fs::write(dir.join("times.svg"), chart::times(&results))?)
            }
            Self::Growth { inside: true } => growth::measure(),
            Self::Growth { .. } => {
                in_cluster(System::Kinfs, ["growth", "--inside"].map(String::from).into_iter())
            }
        }
    }
}
