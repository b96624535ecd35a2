//! Throughput and latency as clients are added.

use super::{compare, creates};
use crate::client::Client;
use crate::load::{self, scatter, Until};
use crate::server::{Setup, Store};
use crate::tree::Tree;
use anyhow::Result;
use kinfs_figures::{print_figure, Target};
use std::{path::Path, time::Duration};

const TREE: Tree = Tree { leaves: 300, files_in_each: 20 };
const COUNTS: [(&str, usize); 6] =
    [("1 client", 1), ("4", 4), ("16", 16), ("64", 64), ("128", 128), ("256", 256)];
const SPAN: Until = Until::Time(Duration::from_millis(1500));
const CPU: [&str; 1] = ["cpu_micros"];

/// On a new store each time, so that no count of clients inherits another's files.
async fn trial(dir: &Path, count: usize) -> Result<[f64; 5]> {
    let store = Store::new(dir)?;
    TREE.make(&store).await?;
    let server = store.serve(Setup::USUAL)?;
    let mut clients = load::attach(&server, count).await?;
    let stat =
        async |client: &mut Client, _, number| client.stat(&TREE.file(number % TREE.files())).await;
    load::run(&mut clients, Until::Count(TREE.files()), &stat).await?;
    let scattered =
        async |client: &mut Client, _, number| stat(client, 0, scatter(number, TREE.files())).await;
    let before = server.counters(CPU)?;
    let stats = load::run(&mut clients, SPAN, scattered).await?;
    let [busy] = server.growth(CPU, before)?;
    let made = creates(&mut clients, TREE, SPAN).await?;
    load::detach(clients).await?;
    Ok([made.per_second, made.p99, stats.per_second, stats.p99, busy / stats.count as f64])
}

pub async fn measure(dir: &Path, runs: u8) -> Result<()> {
    println!("\nClients with one request at a time each");
    let columns =
        ["creates a second", "p99, µs", "stats a second", "p99, µs", "server's CPU for one, µs"];
    let table = compare(&COUNTS, runs, columns, async |count| trial(dir, count).await).await?;
    for (what, column) in [("creates", 0), ("stats", 2)] {
        let (mut peak, mut lowest) = (0.0_f64, 1.0_f64);
        for rate in table.iter().map(|row| row[column].median()) {
            peak = peak.max(rate);
            lowest = lowest.min(rate / peak);
        }
        print_figure(
            &format!("{what}, lowest after the peak / the peak"),
            lowest,
            Some(Target::AtLeast(0.9)),
        );
    }
    Ok(())
}
