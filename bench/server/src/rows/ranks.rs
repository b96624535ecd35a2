//! Several metadata servers, each with a subtree and its own clients.
//!
//! Each server gets the same work however many there are, at a rate that leaves the cores time to
//! spare. So the figures say what a rank costs, and nothing of a speed-up.

use super::compare;
use crate::client::{new_id, Client};
use crate::load::{self, Until};
use crate::server::{Server, Setup, Store};
use anyhow::{ensure, Context, Result};
use kinfs_figures::{print_figure, print_ratio, Target};
use kinfs_proto::limits::{HEARTBEAT, LEADER_LEASE};
use kinfs_proto::{meta::Request, ClientId, Kind, Rank};
use std::{cell::Cell, path::Path, time::Duration};
use tokio::time::{sleep, Instant};

const COUNTS: [(&str, u8); 3] = [("1 server", 1), ("2", 2), ("4", 4)];
/// The number of clients of each server.
const CLIENTS: usize = 4;
/// A server's costs change with its first write-back, which must not fall into only some trials.
const WARM_UP: Until = Until::Time(Duration::from_secs(6));
const SPAN: Until = Until::Time(Duration::from_secs(5));
/// Each client makes a file this often, and then looks it up so many times.
const PERIOD: Duration = Duration::from_millis(40);
const LOOKUPS: usize = 9;
const COUNTERS: [&str; 2] = ["requests", "cpu_micros"];

fn subtree(server: &Server<'_>) -> String {
    format!("subtree-{}", server.rank.number())
}

/// Attaches once the server has started again.
async fn reattach(server: &Server<'_>, id: ClientId, path: &str) -> Result<Client> {
    let deadline = Instant::now() + 4 * LEADER_LEASE;
    loop {
        match Client::attach_at(server, id, path).await {
            Err(_) if Instant::now() < deadline => sleep(HEARTBEAT / 5).await,
            attached => return attached,
        }
    }
}

/// Makes the subtree of `server`, and gives it that.
async fn pin(root: &Server<'_>, server: &Server<'_>) -> Result<()> {
    let (id, name) = (new_id()?, subtree(server));
    let mut client = Client::attach(root, id).await?;
    let dir = client.create_in(client.root, &name, Kind::Directory).await?;
    if server.rank != Rank::ROOT {
        let ended = client.call(&Request::Pin { dir, rank: server.rank }).await.is_err();
        ensure!(ended, "the root's rank has kept {name}");
        // Both wait for it, as for any mount that they have had.
        reattach(server, id, &name).await.context("the subtree has not arrived")?.detach().await?;
        client = reattach(root, id, "/").await?;
    }
    client.detach().await
}

/// Gives the CPU for a request, and how far any server's part of them is from an equal one.
async fn trial(dir: &Path, count: u8) -> Result<[f64; 3]> {
    let store = Store::in_rados(dir)?;
    let servers =
        (0..count).filter_map(Rank::new).map(|rank| store.serve(Setup { rank, ..Setup::USUAL }));
    let servers = servers.collect::<Result<Vec<_>>>()?;
    // Wait until the root's rank has seen the others.
    sleep(3 * HEARTBEAT).await;
    for server in &servers {
        pin(&servers[0], server).await?;
    }
    let mut clients = Vec::new();
    for server in servers.iter().flat_map(|server| [server; CLIENTS]) {
        let mut client = Client::attach_at(server, new_id()?, &subtree(server)).await?;
        let own = clients.len().to_string();
        client.create_in(client.root, &own, Kind::Directory).await?;
        client.detach().await?;
        let path = format!("{}/{own}", subtree(server));
        clients.push(Client::attach_at(server, new_id()?, &path).await?);
    }

    let names = Cell::new(0_u64);
    let round = async |client: &mut Client, _, _| {
        let (name, next) = (names.replace(names.get() + 1).to_string(), Instant::now() + PERIOD);
        client.create_in(client.root, &name, Kind::File).await?;
        for _ in 0..LOOKUPS {
            client.stat(&name).await?;
        }
        tokio::time::sleep_until(next).await;
        Ok(())
    };
    load::run(&mut clients, WARM_UP, &round).await?;
    let before = servers.iter().map(|it| it.counters(COUNTERS)).collect::<Result<Vec<_>>>()?;
    load::run(&mut clients, SPAN, &round).await?;
    let grown = servers.iter().zip(before).map(|(server, before)| server.growth(COUNTERS, before));
    let grown = grown.collect::<Result<Vec<_>>>()?;
    let [requests, cpu] = [0, 1].map(|at| grown.iter().map(|it| it[at]).sum::<f64>());
    let off = grown.iter().map(|it| (it[0] * f64::from(count) / requests - 1.0).abs());
    load::detach(clients).await.map(|()| [cpu / requests, off.fold(0.0, f64::max), requests])
}

pub async fn measure(dir: &Path, runs: u8) -> Result<()> {
    println!("\nMetadata servers on separate subtrees, each with {CLIENTS} clients at one rate");
    let columns = ["CPU for a request, µs", "off an equal part", "requests"];
    let table = compare(&COUNTS, runs, columns, async |count| trial(dir, count).await).await?;
    for (row, (_, count)) in table.iter().zip(COUNTS).skip(1) {
        print_ratio(
            &format!("CPU for a request, {count} servers / 1"),
            &row[0],
            &table[0][0],
            Some(1.1),
        );
        print_figure(
            &format!("off an equal part, {count} servers"),
            row[1].median(),
            Some(Target::AtMost(0.2)),
        );
    }
    Ok(())
}
