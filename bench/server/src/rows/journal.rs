//! The journal's stages against a thread that handles requests and journals them itself.

use super::{compare, creates};
use crate::client::Client;
use crate::load::{self, scatter, Until};
use crate::plain::Build;
use crate::server::{Setup, Store};
use crate::tree::Tree;
use anyhow::Result;
use kinfs_figures::{print_figure, print_ratio, Target};
use std::time::Duration;

const TREE: Tree = Tree { leaves: 100, files_in_each: 10 };
const CLIENTS: usize = 16;
const SPAN: Until = Until::Time(Duration::from_millis(1500));

async fn trial(store: &Store, build: Build) -> Result<[f64; 4]> {
    let server = store.serve(Setup { build, ..Setup::USUAL })?;
    let mut clients = load::attach(&server, CLIENTS).await?;
    let all = creates(&mut clients, TREE, SPAN).await?;
    load::detach(clients).await?;

    let mut clients = load::attach(&server, CLIENTS).await?;
    let (writers, readers) = clients.split_at_mut(CLIENTS - 1);
    // The files are in the last half of the tree, where nothing is created.
    let file = |number| TREE.file(TREE.files() - 1 - scatter(number, TREE.files() / 2));
    let stat = async |client: &mut Client, _, number| client.stat(&file(number)).await;
    let (_, stats) =
        tokio::try_join!(creates(writers, TREE, SPAN), load::run(readers, SPAN, stat))?;
    load::detach(clients).await.map(|()| [all.per_second, all.mean, all.p99, stats.mean])
}

pub async fn measure(store: &Store, runs: u8) -> Result<()> {
    println!("\nCreates by {CLIENTS} clients, each waiting for the journal");
    TREE.make(store).await?;
    let variants = [
        ("three stages", Build::Product),
        ("in line", Build::InLine),
        ("in line, grouped", Build::InLineGrouped),
    ];
    let columns = ["creates a second", "mean, µs", "p99, µs", "a stat beside them, µs"];
    let table = compare(&variants, runs, columns, async |build| trial(store, build).await).await?;
    for (index, (name, _)) in variants.into_iter().enumerate().skip(1) {
        let (ours, theirs) = (&table[0], &table[index]);
        print_ratio(&format!("latency, three stages / {name}"), &ours[1], &theirs[1], Some(0.8));
        let gain = ours[0].median() / theirs[0].median();
        print_figure(
            &format!("throughput, three stages / {name}"),
            gain,
            Some(Target::AtLeast(2.0)),
        );
    }
    Ok(())
}
