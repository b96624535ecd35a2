//! Measures the metadata server's cache, its journal and the store cache, each against a plain
//! version, and how the server scales with files and with clients.
//!
//! The server is a process of its own: this program again, made of the product's parts or of
//! plain ones. The load comes over TLS on loopback, from clients on one thread that cache nothing.

mod client;
mod contents;
mod load;
mod plain;
mod rows;
mod server;
mod tree;

use anyhow::Result;
use clap::{value_parser, Parser, ValueEnum};
use std::path::PathBuf;

/// The allocator that `kinfs` has.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Clone, Copy, ValueEnum)]
enum Row {
    /// Three queues against one, with a scan beside a hot set
    Cache,
    /// The journal's stages against one thread, with 16 clients
    Journal,
    /// A partitioned store cache against an undivided one, with a stream beside a file server's mix
    Store,
    /// Ten million files against one million, in a cache of 256 MiB
    Files,
    /// From 1 to 256 clients
    Clients,
    /// RADOS beside the local store, and the journal's stages on it
    Rados,
    /// What a request, a mount and a cached file cost a server on RADOS
    Costs,
    /// One, two and four metadata servers on separate subtrees
    Ranks,
}

impl Row {
    fn needs_ceph(self) -> bool {
        matches!(self, Self::Costs | Self::Rados | Self::Ranks)
    }
}

/// Measures a kinfs server from user space
#[derive(Parser)]
struct Arguments {
    /// What to measure [default: under qemu/ceph all that needs RADOS, and otherwise the rest]
    rows: Vec<Row>,
    /// How often to measure each figure
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    runs: u8,
    /// Where the stores go. It should be on a disk, with 5 GB free
    #[arg(long, default_value = "/var/tmp")]
    dir: PathBuf,
    /// Be the server
    #[arg(long, hide = true, num_args = 6, allow_hyphen_values = true)]
    serve: Option<Vec<String>>,
}

async fn measure(Arguments { rows, runs, dir, .. }: &Arguments) -> Result<()> {
    println!(
        "\nThe server under load from user space: median (range) of {runs}, seed {}.",
        load::SEED
    );
    let has_ceph = std::env::var_os("KINFS_CEPH_CONF").is_some();
    let usual = Vec::from_iter(
        Row::value_variants().iter().copied().filter(|row| row.needs_ceph() == has_ceph),
    );
    for row in if rows.is_empty() { &usual } else { rows } {
        match row {
            Row::Cache => rows::cache::measure(dir, *runs).await?,
            Row::Journal => rows::journal::measure(&server::Store::new(dir)?, *runs).await?,
            Row::Store => rows::store::measure(dir, *runs).await?,
            Row::Files => rows::files::measure(dir, *runs).await?,
            Row::Clients => rows::clients::measure(dir, *runs).await?,
            Row::Rados => rows::rados::measure(dir, *runs).await?,
            Row::Costs => rows::costs::measure(dir, *runs).await?,
            Row::Ranks => rows::ranks::measure(dir, *runs).await?,
        }
    }
    Ok(())
}

fn run(arguments: Arguments) -> Result<()> {
    if let Some(words) = &arguments.serve {
        return server::serve(words);
    }
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(measure(&arguments))
}

fn main() {
    if let Err(error) = run(Arguments::parse()) {
        eprintln!("kinfs-bench-server: {error:#}");
        std::process::exit(1);
    }
}
