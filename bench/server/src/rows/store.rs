//! A partitioned store cache against an undivided one, under a file server's mix and a stream.

use super::compare;
use crate::client::Client;
use crate::contents::Contents;
use crate::load::{self, scatter, Until};
use crate::plain::Build;
use crate::server::{Setup, Store, MIB};
use crate::tree::Tree;
use anyhow::Result;
use kinfs_figures::{print_figure, Target};
use kinfs_proto::{data::Ticket, Kind};
use std::path::Path;

/// The tree's blocks fit in half of the store cache, and its entries would fill the metadata
/// server's own cache many times over.
const TREE: Tree = Tree { leaves: 1000, files_in_each: 50 };
const SETUP: Setup = Setup { cache: 4 * MIB, store_cache: Some(32 * MIB), ..Setup::USUAL };
/// The number of small files with contents, and their size.
const SMALL_FILES: usize = 64;
const SMALL_SIZE: u64 = 64 << 10;
const STREAM: u64 = 256 * MIB;
/// In each round: this many stats, a create, a remove, a small file, and 1 MiB of the stream.
const STATS: usize = 16;
const ROUNDS: usize = 1000;
const BLOCKS: [&str; 4] =
    ["store_metadata_hits", "store_metadata_misses", "store_data_hits", "store_data_misses"];

struct Files {
    small: Vec<Ticket>,
    stream: Ticket,
}

async fn make_files(store: &Store) -> Result<Files> {
    let server = store.serve(SETUP)?;
    let (mut clients, mut contents) =
        (load::attach(&server, 1).await?, Contents::connect(&server).await?);
    let mut small = Vec::new();
    for number in 0..SMALL_FILES {
        small.push(contents.make(&mut clients[0], &format!("small-{number}"), SMALL_SIZE).await?);
    }
    let stream = contents.make(&mut clients[0], "stream", STREAM).await?;
    load::detach(clients).await.map(|()| Files { small, stream })
}

async fn trial(store: &Store, files: &Files, build: Build) -> Result<[f64; 4]> {
    let server = store.serve(Setup { build, ..SETUP })?;
    let mut clients = load::attach(&server, 1).await?;
    let contents = tokio::sync::Mutex::new(Contents::connect(&server).await?);
    let round = async |client: &mut Client, first: usize, number: usize| {
        let number = first + number;
        for stat in number * STATS..(number + 1) * STATS {
            client.stat(&TREE.file(scatter(stat, TREE.files()))).await?;
        }
        let leaf = TREE.leaf(scatter(number, TREE.leaves));
        client.create(&leaf, "new", Kind::File).await?;
        client.remove(&leaf, "new", Kind::File).await?;
        let mut contents = contents.lock().await;
        contents.read(files.small[scatter(number, SMALL_FILES)], 0, SMALL_SIZE).await?;
        contents.read(files.stream, number as u64 * MIB % STREAM, MIB).await
    };
    let until = Until::Count(ROUNDS);
    load::run(&mut clients, until, async |client, _, number| round(client, 0, number).await)
        .await?;
    let before = server.counters(BLOCKS)?;
    let timed = load::run(&mut clients, until, async |client, _, number| {
        round(client, ROUNDS, number).await
    })
    .await?;
    let [hits, misses, data_hits, data_misses] = server.growth(BLOCKS, before)?;
    let rate = |hits: f64, misses: f64| hits / (hits + misses);
    let all = rate(hits + data_hits, misses + data_misses);
    load::detach(clients)
        .await
        .map(|()| [all, rate(hits, misses), rate(data_hits, data_misses), timed.mean])
}

pub async fn measure(dir: &Path, runs: u8) -> Result<()> {
    println!("\nRounds of {STATS} stats, a create, a remove, a small file and 1 MiB of a stream");
    let store = Store::new(dir)?;
    TREE.make(&store).await?;
    let files = make_files(&store).await?;
    let variants = [("partitioned", Build::Product), ("undivided", Build::Undivided)];
    let columns = ["hit rate of all blocks", "of metadata", "of contents", "a round, µs"];
    let run = async |build| trial(&store, &files, build).await;
    let table = compare(&variants, runs, columns, run).await?;
    let gain = table[0][0].median() / table[1][0].median();
    print_figure("hit rate, partitioned / undivided", gain, Some(Target::AtLeast(1.3)));
    Ok(())
}
