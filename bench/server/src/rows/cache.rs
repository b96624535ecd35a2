//! Three queues against one: mkdir and rmdir in a hot set, while the whole tree is scanned.

use super::compare;
use crate::client::Client;
use crate::load::{self, Until};
use crate::plain::Build;
use crate::server::{Setup, Store, MIB};
use crate::tree::Tree;
use anyhow::Result;
use futures_util::future::try_join_all;
use kinfs_figures::print_ratio;
use kinfs_proto::Kind;
use std::cell::Cell;
use std::path::Path;

const TREE: Tree = Tree { leaves: 10_000, files_in_each: 50 };
/// The hot set is every other leaf.
const HOT: usize = TREE.leaves / 2;
const CLIENTS: usize = 4;
/// They share one pass over the tree, as a parallel `find` would.
const SCANNERS: usize = 4;
const LOOKUPS: [&str; 2] = ["cache_hits", "cache_misses"];

/// Each number below [`HOT`] gives another, in no order of the tree's.
fn hot(number: usize) -> String {
    TREE.leaf(number * 1237 % HOT * 2)
}

/// What the whole tree would take in the cache, from a sample of it.
async fn tree_bytes(store: &Store) -> Result<f64> {
    const SAMPLE: usize = 100;
    let server = store.serve(Setup::USUAL)?;
    let (mut clients, before) =
        (load::attach(&server, 1).await?, server.counters(["cache_bytes"])?);
    let stat = async |client: &mut Client, _, number| client.stat(&TREE.file(number)).await;
    load::run(&mut clients, Until::Count(SAMPLE * TREE.files_in_each), stat).await?;
    let [bytes] = server.growth(["cache_bytes"], before)?;
    load::detach(clients).await.map(|()| bytes * (TREE.leaves / SAMPLE) as f64)
}

/// The mean microseconds of a mkdir, an rmdir and a stat.
async fn in_hot_set(clients: &mut [Client]) -> Result<[f64; 3]> {
    let stat = async |client: &mut Client, _, number| client.stat(&hot(number)).await;
    let mkdir = async |client: &mut Client, _, number| {
        client.create(&hot(number), "new", Kind::Directory).await
    };
    let rmdir = async |client: &mut Client, _, number| {
        client.remove(&hot(number), "new", Kind::Directory).await
    };
    load::run(clients, Until::Count(2 * HOT), &stat).await?;
    let made = load::run(clients, Until::Count(HOT), mkdir).await?;
    let removed = load::run(clients, Until::Count(HOT), rmdir).await?;
    load::run(clients, Until::Count(2 * HOT), &stat).await?;
    let stats = load::run(clients, Until::Count(HOT), &stat).await?;
    Ok([made.mean, removed.mean, stats.mean])
}

async fn trial(store: &Store, setup: Setup) -> Result<[f64; 5]> {
    let server = store.serve(setup)?;
    let mut clients = load::attach(&server, CLIENTS + SCANNERS).await?;
    let (workers, scanners) = clients.split_at_mut(CLIENTS);
    let (done, next, start) = (Cell::new(false), Cell::new(0), server.counters(LOOKUPS)?);
    let work = async {
        let figures = in_hot_set(workers).await;
        done.set(true);
        figures
    };
    let scan = async |scanner: &mut Client| {
        while !done.get() {
            scanner.list(&TREE.leaf(next.replace(next.get() + 1) % TREE.leaves)).await?;
        }
        anyhow::Ok(())
    };
    let ([mkdir, rmdir, stat], _) =
        tokio::try_join!(work, try_join_all(scanners.iter_mut().map(scan)))?;
    let rate = |[hits, misses]: [f64; 2]| hits / (hits + misses);
    let all = rate(server.growth(LOOKUPS, start)?);

    // With the scan stopped, the counters are the hot set's alone.
    let before = server.counters(LOOKUPS)?;
    let again = async |client: &mut Client, _, number| client.stat(&hot(number)).await;
    load::run(&mut clients, Until::Count(HOT), again).await?;
    let afterwards = rate(server.growth(LOOKUPS, before)?);
    load::detach(clients).await.map(|()| [mkdir, rmdir, stat, all, afterwards])
}

pub async fn measure(dir: &Path, runs: u8) -> Result<()> {
    println!("\nmkdir and rmdir by {CLIENTS} clients in {HOT} hot directories, beside a scan");
    let store = Store::new(dir)?;
    TREE.make(&store).await?;
    let bytes = tree_bytes(&store).await?;
    // Entries get three quarters of the setting.
    let cache = (bytes / 10.0 / 0.75) as u64;
    println!(
        "  (the tree's entries take {} MiB, so --cache is {} MiB)",
        bytes as u64 / MIB,
        cache / MIB
    );
    let variants = [("three queues", Build::Product), ("one LRU", Build::OneLru)];
    let columns = [
        "mkdir, µs",
        "rmdir, µs",
        "stat, µs",
        "hit rate, with the scan's",
        "of the hot set afterwards",
    ];
    let run = async |build| trial(&store, Setup { build, cache, ..Setup::USUAL }).await;
    let table = compare((&variants, runs), columns, run).await?;
    print_ratio("mkdir, three queues / one LRU", &table[0][0], &table[1][0], Some(0.75));
    print_ratio("rmdir, three queues / one LRU", &table[0][1], &table[1][1], Some(0.68));
    print_ratio("stat, three queues / one LRU", &table[0][2], &table[1][2], None);
    Ok(())
}
