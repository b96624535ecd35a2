//! What a server on RADOS spends on each request, mount and cached file.

use super::{compare, creates};
use crate::client::Client;
use crate::load::{self, scatter, Measured, Until};
use crate::server::{Server, Setup, Store, MIB};
use crate::tree::Tree;
use anyhow::Result;
use kinfs_proto::meta::Request;
use std::{path::Path, time::Duration};

const TREE: Tree = Tree { leaves: 100, files_in_each: 100 };
/// The number of clients that work, and of those that are only attached.
const WORKING: usize = 64;
const IDLE: usize = 500;
/// The directories that the idle clients fetch: so many that the holds dwarf what the server has
/// freed since it started, and uses again.
const FETCHES: usize = 30 * IDLE;
const SPAN: Until = Until::Time(Duration::from_millis(1500));

/// The server's microseconds for each operation of a `load`.
async fn cpu(server: &Server<'_>, load: impl AsyncFnOnce() -> Result<Measured>) -> Result<f64> {
    let before = server.counters(["cpu_micros"])?;
    let count = load().await?.count;
    Ok(server.growth(["cpu_micros"], before)?[0] / count as f64)
}

/// The KiB that a mount takes, on a server that has nothing else to keep.
async fn mount(dir: &Path) -> Result<f64> {
    let store = Store::in_rados(dir)?;
    let server = store.serve(Setup::USUAL)?;
    let mut idle = load::attach(&server, IDLE).await?;
    let before = server.peak_mib()?;
    idle.extend(load::attach(&server, IDLE).await?);
    let grown = server.peak_mib()? - before;
    load::detach(idle).await.map(|()| grown * 1024.0 / IDLE as f64)
}

async fn trial(dir: &Path) -> Result<[f64; 5]> {
    let mount = mount(dir).await?;
    let store = Store::in_rados(dir)?;
    TREE.make(&store).await?;
    let server = store.serve(Setup::USUAL)?;
    let mut clients = load::attach(&server, WORKING).await?;
    let stat =
        async |client: &mut Client, _, number| client.stat(&TREE.file(number % TREE.files())).await;
    load::run(&mut clients, Until::Count(TREE.files()), &stat).await?;

    let mut idle = load::attach(&server, IDLE).await?;
    let before = server.peak_mib()?;
    let hold = async |client: &mut Client, _, number| {
        let dir = client.last_on(&TREE.leaf(scatter(number, TREE.leaves))).await?;
        client.call(&Request::Prefetch { dir, at: None, most: u16::MAX }).await.map(drop)
    };
    load::run(&mut idle, Until::Count(FETCHES), hold).await?;
    let hold = (server.peak_mib()? - before) * MIB as f64 / server.counters(["holds"])?[0];
    load::detach(idle).await?;

    let renew = async |client: &mut Client, _, _| client.call(&Request::Renew).await.map(drop);
    let renewal = cpu(&server, async || load::run(&mut clients, SPAN, renew).await).await?;
    let lookup = cpu(&server, async || load::run(&mut clients, SPAN, stat).await).await?;
    let create = cpu(&server, async || creates(&mut clients, TREE, SPAN).await).await?;
    load::detach(clients).await.map(|()| [renewal, lookup, create, mount, hold])
}

pub async fn measure(dir: &Path, runs: u8) -> Result<()> {
    println!("\nCosts to a metadata server on RADOS, with {} clients at work", WORKING);
    let columns = [
        "CPU for a renewal, µs",
        "a path's lookup, µs",
        "a create, µs",
        "memory for a mount, KiB",
        "a hold, bytes",
    ];
    compare(&[("", dir)], runs, columns, trial).await.map(drop)
}
