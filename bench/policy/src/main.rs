//! Compares `--policy notify`, `revalidate` and `adaptive` in server CPU, messages and latency.
//!
//! Each measurement has a new `kinfs serve`, reached over loopback and TLS. All clients share one
//! thread, so that the server has a core of its own on a machine with two.

mod client;
mod cores;
mod quiet;
mod report;
mod server;
mod settle;
mod storm;

use anyhow::Result;
use clap::{Parser, ValueEnum};
use report::Comparison;
use std::future::Future;
use storm::Load;

#[derive(Clone, Copy, ValueEnum)]
enum Row {
    /// One client creates, stats and removes 2,000 files and 2,000 directories
    Quiet,
    /// Of 300 clients, five touch 100 files once a second, and the rest stat one every 10 ms
    Storm,
    /// The storm with 50 to 250 clients
    Clients,
    /// The storm at other rates of update, and the rate at which notify stops winning
    Rates,
    /// A quiet, much-read set of files beside a stormy one
    Mixed,
    /// How long adaptive takes to follow a change from quiet to storm, and back
    Settle,
}

/// Compares the cache policies, using the `kinfs` that is beside this program
#[derive(Parser)]
struct Arguments {
    /// What to measure [default: everything]
    rows: Vec<Row>,
}

/// Runs `work` and the tasks that it starts, which end with it.
fn on_one_thread<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, work)
}

/// `storm` has the figures of that row once it has run, since those of other rates are set beside them.
fn measure(row: Row, storm: &mut Option<Comparison>) -> Result<()> {
    let with = |clients| storm::compare(Load { clients, ..Load::STORM });
    match row {
        Row::Quiet => on_one_thread(quiet::compare()),
        Row::Storm => storm::compare(Load::STORM).map(|figures| *storm = Some(figures)),
        Row::Clients => [50, 100, 150, 200, 250].into_iter().try_for_each(|n| with(n).map(drop)),
        Row::Rates => {
            storm::find_crossing(storm.take().map_or_else(|| storm::compare(Load::STORM), Ok)?)
        }
        Row::Mixed => storm::compare_mixed(),
        Row::Settle => on_one_thread(settle::measure()),
    }
}

fn main() {
    let Arguments { rows } = Arguments::parse();
    let rows = if rows.is_empty() { Row::value_variants() } else { &rows };
    let mut storm = None;
    if let Err(error) = rows.iter().try_for_each(|&row| measure(row, &mut storm)) {
        eprintln!("kinfs-bench-policy: {error:#}");
        std::process::exit(1);
    }
}
