//! Three queues against one: mkdir and rmdir in a hot set, while the whole tree is scanned.

use super::compare;
use crate::client::{new_id, Client};
use crate::load::{self, Until};
use crate::plain::Build;
use crate::server::{Setup, Store, MIB};
use crate::tree::Tree;
use anyhow::Result;
use kinfs_figures::print_ratio;
use kinfs_proto::{meta::Request, Kind};
use std::path::Path;
use std::time::{Duration, Instant};

const TREE: Tree = Tree { leaves: 10_000, files_in_each: 50 };
/// The hot set is every eighth leaf. The scan goes through as many between two uses of one, which
/// is more than the cache holds.
const HOT: usize = TREE.leaves / 8;
const LOOKUPS: [&str; 2] = ["cache_hits", "cache_misses"];

/// Each number below [`HOT`] gives another, in no order of the tree's.
fn hot(number: usize) -> String {
    TREE.leaf(number * 1237 % HOT * 8)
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

/// One client in the hot set, and one that scans. They take turns, so that each cache meets the
/// same scan, and no operation's time is spent queueing behind it for a processor.
struct Pair {
    worker: Client,
    scanner: Client,
    scanned: usize,
}

impl Pair {
    /// Does `operation` once in each hot directory, and gives its mean microseconds.
    async fn pass(
        &mut self,
        operation: impl AsyncFn(&mut Client, &str) -> Result<()>,
    ) -> Result<f64> {
        let mut spent = Duration::ZERO;
        for number in 0..HOT {
            let began = Instant::now();
            operation(&mut self.worker, &hot(number)).await?;
            spent += began.elapsed();
            // Each gives all back before the other goes on, which then need not wait for it.
            self.worker.call(&Request::Renew).await?;
            self.scanner.list(&TREE.leaf(self.scanned % TREE.leaves)).await?;
            self.scanner.call(&Request::Renew).await?;
            self.scanned += 1;
        }
        Ok(spent.as_secs_f64() * 1e6 / HOT as f64)
    }
}

async fn trial(store: &Store, setup: Setup) -> Result<[f64; 5]> {
    let server = store.serve(setup)?;
    let attach = async || Client::attach(&server, new_id()?).await;
    let mut pair = Pair { worker: attach().await?, scanner: attach().await?, scanned: 0 };
    let stat = async |client: &mut Client, dir: &str| client.stat(dir).await;
    let mkdir =
        async |client: &mut Client, dir: &str| client.create(dir, "new", Kind::Directory).await;
    let rmdir =
        async |client: &mut Client, dir: &str| client.remove(dir, "new", Kind::Directory).await;
    for dir in (0..HOT).map(hot) {
        mkdir(&mut pair.worker, &dir).await?;
        rmdir(&mut pair.worker, &dir).await?;
    }
    for dir in (0..HOT).map(hot) {
        stat(&mut pair.worker, &dir).await?;
    }
    pair.pass(&mkdir).await?;
    pair.pass(&rmdir).await?;

    let start = server.counters(LOOKUPS)?;
    let times = [pair.pass(&mkdir).await?, pair.pass(&rmdir).await?, pair.pass(&stat).await?];
    let rate = |[hits, misses]: [f64; 2]| hits / (hits + misses);
    let all = rate(server.growth(LOOKUPS, start)?);

    // With the scan stopped, the counters are the hot set's alone.
    let before = server.counters(LOOKUPS)?;
    for dir in (0..HOT).map(hot) {
        stat(&mut pair.worker, &dir).await?;
    }
    let afterwards = rate(server.growth(LOOKUPS, before)?);
    load::detach(vec![pair.worker, pair.scanner]).await?;
    Ok([times[0], times[1], times[2], all, afterwards])
}

pub async fn measure(dir: &Path, runs: u8) -> Result<()> {
    println!("\nmkdir and rmdir in {HOT} hot directories, beside a scan");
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
    let table = compare(&variants, runs, columns, run).await?;
    print_ratio("mkdir, three queues / one LRU", &table[0][0], &table[1][0], Some(0.75));
    print_ratio("rmdir, three queues / one LRU", &table[0][1], &table[1][1], Some(0.68));
    print_ratio("stat, three queues / one LRU", &table[0][2], &table[1][2], None);
    Ok(())
}
