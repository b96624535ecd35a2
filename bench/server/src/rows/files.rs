//! Ten million files against one million, in the same memory.

use super::{compare, creates};
use crate::client::{new_id, Client};
use crate::load::{self, scatter, Until};
use crate::server::{Setup, Store};
use crate::tree::Tree;
use anyhow::Result;
use kinfs_figures::{print_figure, print_ratio, Target};
use kinfs_proto::Kind;
use std::cell::Cell;
use std::path::Path;
use std::time::{Duration, Instant};

const LARGE: Tree = Tree { leaves: 10_000, files_in_each: 1000 };
const SMALL: Tree = Tree { leaves: 1000, ..LARGE };
/// The number of hot files, from all over the tree.
const HOT: usize = 10_000;
const CLIENTS: usize = 4;

/// Fills every cache, and gives the mean microseconds of a hot stat, and of a create and a remove.
async fn hot_costs(store: &Store, tree: Tree, peak: &Cell<f64>) -> Result<[f64; 2]> {
    let server = store.serve(Setup::USUAL)?;
    let mut clients = load::attach(&server, CLIENTS).await?;
    let stride = tree.leaves / SMALL.leaves;
    let list = async |client: &mut Client, _, number| {
        client.list(&tree.leaf(number * stride)).await.map(drop)
    };
    load::run(&mut clients, Until::Count(SMALL.leaves), list).await?;
    let hot = |number| tree.file(scatter(number % HOT, tree.files()));
    let stat = async |client: &mut Client, _, number| client.stat(&hot(number)).await;
    load::run(&mut clients, Until::Count(2 * HOT), &stat).await?;
    let stats = load::run(&mut clients, Until::Count(5 * HOT), &stat).await?;
    let change = async |client: &mut Client, _, number: usize| {
        let (leaf, name) = (tree.leaf(number % 100 * (tree.leaves / 100)), format!("new-{number}"));
        client.create(&leaf, &name, Kind::File).await?;
        client.remove(&leaf, &name, Kind::File).await
    };
    let changes = load::run(&mut clients, Until::Count(HOT / 2), change).await?;
    peak.set(peak.get().max(server.peak_mib()?));
    load::detach(clients).await.map(|()| [stats.mean, changes.mean])
}

/// The seconds from SIGKILL under load until a new server has made a change for the same client.
async fn restart(store: &Store, tree: Tree) -> Result<f64> {
    let (server, id) = (store.serve(Setup::USUAL)?, new_id()?);
    let mut clients = [Client::attach(&server, id).await?];
    creates(&mut clients, tree, Until::Time(Duration::from_secs(3))).await?;
    let began = Instant::now();
    drop(server);
    let server = store.serve(Setup::USUAL)?;
    let mut client = Client::attach(&server, id).await?;
    client.create(&tree.leaf(tree.leaves - 1), &format!("{:x}", id.0), Kind::File).await?;
    let seconds = began.elapsed().as_secs_f64();
    client.detach().await.map(|()| seconds)
}

pub async fn measure(dir: &Path, runs: u8) -> Result<()> {
    println!("\n{HOT} hot files among millions, with --cache 256M");
    let (large, small) = (Store::new(dir)?, Store::new(dir)?);
    let (peak, began) = (SMALL.make(&small).await?, Instant::now());
    let peak = Cell::new(peak.max(LARGE.make(&large).await?));
    let rate = LARGE.files() as f64 / began.elapsed().as_secs_f64();
    print_figure("files made a second, under a delegation", rate, None);
    print_figure("MiB resident at most, while they were made", peak.get(), None);
    let variants = [("10 million", (&large, LARGE)), ("1 million", (&small, SMALL))];
    let trial = async |(store, tree)| {
        let [stat, change] = hot_costs(store, tree, &peak).await?;
        Ok([stat, change, restart(store, tree).await?])
    };
    let table =
        compare(&variants, runs, ["stat, µs", "create and remove, µs", "restart, s"], trial)
            .await?;
    print_figure("MiB resident at most", peak.get(), Some(Target::AtMost(400.0)));
    print_ratio("stat, 10 million / 1 million", &table[0][0], &table[1][0], Some(1.3));
    print_ratio("create and remove, 10 million / 1 million", &table[0][1], &table[1][1], Some(1.3));
    print_figure("seconds to restart", table[0][2].median(), Some(Target::AtMost(5.0)));
    Ok(())
}
