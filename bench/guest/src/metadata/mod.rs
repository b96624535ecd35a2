//! Prefetch, delegations and inline files, each on and off, over a fast and a slow link.
//!
//! Every trial has a new server process and a new mount, so that nothing is cached and no trial
//! inherits anything from another. What it works on is made beforehand, from the host.

mod loader;
mod rows;
mod store;
mod table;
mod task;
mod trials;
mod worst;

pub use task::serve;

use anyhow::Result;
use clap::{value_parser, Args, ValueEnum};
use kinfs_proto::Kind;

use crate::{
    cluster::{guest, host},
    worker::Worker,
};
use trials::Bench;
use worst::Large;

/// The milliseconds that are added to each round trip.
const DELAYS: [u8; 2] = [0, 1];
const SEED: u64 = 1;

#[derive(Args)]
pub struct Selection {
    /// Rows of `metadata` to measure, separated by commas [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    pub rows: Vec<Row>,
    /// Entries in the large directory of `metadata`
    #[arg(long, default_value_t = 1_000_000, value_parser = value_parser!(u32).range(10_000..=2_000_000))]
    entries: u32,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Row {
    /// Creates in a new directory, and in one that has not been read
    Create,
    /// Mkdirs in a new directory, and in one that has not been read
    Mkdir,
    /// Cold stats of a directory's files, shuffled
    Stat,
    /// Cold stats of random deep paths
    Paths,
    /// Unpacking, reading and removing small files
    Small,
    /// Two hosts that create in one directory
    Shared,
    /// Sparse lookups in the large directory
    Sparse,
    /// Lookups and creates there, beside a directory of a thousand
    Scale,
}

impl Row {
    fn guests(self) -> u8 {
        if self == Self::Shared {
            2
        } else {
            1
        }
    }
}

impl Selection {
    fn selected(&self) -> &[Row] {
        if self.rows.is_empty() {
            Row::value_variants()
        } else {
            &self.rows
        }
    }

    /// How many guests these rows need.
    pub fn guests(&self) -> u8 {
        self.selected().iter().map(|row| row.guests()).fold(1, u8::max)
    }
}

pub fn compare(selection: &Selection, runs: u8) -> Result<()> {
    println!(
        "\nMetadata and small files: median (range) of {runs}, seed {SEED}. Times end with syncfs."
    );
    println!(
        "Requests are all messages that the servers received, as \"kinfs stats\" counts them."
    );
    for delay in DELAYS {
        host(&format!("fault delay {delay}"))?;
        let pings = guest("busybox ping -q -c 20 -i 0.02 server | tail -n 1")?;
        println!("With {delay} ms added: {pings}");
    }
    let mut bench = Bench { runs, workers: Vec::new(), random: fastrand::Rng::with_seed(SEED) };
    let mut large = Large::new(selection.entries as usize);
    for &row in selection.selected() {
        bench.workers = (1..=row.guests())
            .map(|guest| Worker::start("metadata", guest))
            .collect::<Result<_>>()?;
        match row {
            Row::Create => rows::create(&mut bench, Kind::File),
            Row::Mkdir => rows::create(&mut bench, Kind::Directory),
            Row::Stat => rows::stat(&mut bench),
            Row::Paths => rows::paths(&mut bench),
            Row::Small => rows::small(&mut bench),
            Row::Shared => worst::shared(&mut bench),
            Row::Sparse => worst::sparse(&mut bench, &mut large),
            Row::Scale => worst::scale(&mut bench, &mut large),
        }?;
    }
    host("fault delay 0").map(drop)
}
