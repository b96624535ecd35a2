//! The store in RADOS beside the local one.

use super::{compare, creates, journal};
use crate::client::{new_id, Client};
use crate::contents::Contents;
use crate::load::{self, scatter, Until};
use crate::server::{Setup, Store, MIB};
use crate::tree::Tree;
use anyhow::Result;
use kinfs_figures::print_ratio;
use std::path::Path;
use std::time::{Duration, Instant};

const TREE: Tree = Tree { leaves: 100, files_in_each: 100 };
const CLIENTS: usize = 16;
const SPAN: Until = Until::Time(Duration::from_millis(1500));
const FILE: u64 = 64 * MIB;
const COLUMNS: [&str; 6] = [
    "a cold stat, µs",
    "a warm stat, µs",
    "one client's create, µs",
    "16 clients' create, µs",
    "writing a MiB, µs",
    "reading a MiB, µs",
];

async fn trial(store: &Store) -> Result<[f64; 6]> {
    let server = store.serve(Setup { store_cache: Some(MIB), ..Setup::USUAL })?;
    let mut clients = load::attach(&server, CLIENTS).await?;
    let stat = async |client: &mut Client, _, number| {
        client.stat(&TREE.file(scatter(number, TREE.files()))).await
    };
    let cold = load::run(&mut clients[..1], Until::Count(200), &stat).await?;
    let warm = load::run(&mut clients[..1], Until::Count(200), &stat).await?;
    let alone = creates(&mut clients[..1], TREE, SPAN).await?;
    clients.remove(0).detach().await?;
    clients.extend(load::attach(&server, 1).await?);
    let together = creates(&mut clients, TREE, SPAN).await?;
    load::detach(clients).await?;

    let mut client = Client::attach(&server, new_id()?).await?;
    let (mut contents, began) = (Contents::connect(&server).await?, Instant::now());
    let ticket = contents.make(&mut client, &format!("{:x}", new_id()?.0), FILE).await?;
    let written = began.elapsed();
    for offset in (0..FILE).step_by(MIB as usize) {
        contents.read(ticket, offset, MIB).await?;
    }
    let [write, read] =
        [written, began.elapsed() - written].map(|it| it.as_micros() as f64 / (FILE / MIB) as f64);
    client.detach().await.map(|()| [cold.mean, warm.mean, alone.mean, together.mean, write, read])
}

pub async fn measure(dir: &Path, runs: u8) -> Result<()> {
    println!("\nRADOS beside the local store, with one request at a time from each client");
    let (local, rados) = (Store::new(dir)?, Store::in_rados(dir)?);
    TREE.make(&local).await?;
    TREE.make(&rados).await?;
    let variants = [("local", &local), ("RADOS", &rados)];
    let table = compare(&variants, runs, COLUMNS, trial).await?;
    for (at, column) in COLUMNS.into_iter().enumerate() {
        print_ratio(&format!("RADOS / local: {column}"), &table[1][at], &table[0][at], None);
    }
    print!("\nOn RADOS:");
    journal::measure(&Store::in_rados(dir)?, runs).await
}
