//! The comparisons, and their tables.

pub mod cache;
pub mod clients;
pub mod costs;
pub mod files;
pub mod journal;
pub mod rados;
pub mod ranks;
pub mod store;

use crate::client::{new_id, place, Client};
use crate::load::{self, Measured, Until};
use crate::tree::Tree;
use anyhow::Result;
use kinfs_figures::{turns, Samples};
use kinfs_proto::Kind;

/// Has each of `variants` take its turn at `trial` in every run, and prints the `columns` that gives.
async fn compare<V: Copy, const N: usize>(
    variants: &[(&str, V)],
    runs: u8,
    columns: [&str; N],
    mut trial: impl AsyncFnMut(V) -> Result<[f64; N]>,
) -> Result<Vec<[Samples; N]>> {
    let mut table = vec![std::array::from_fn(|_| Samples::default()); variants.len()];
    for index in (0..runs).flat_map(|run| turns(run, variants.len())) {
        let figures = trial(variants[index].1).await?;
        table[index].iter_mut().zip(figures).for_each(|(samples, figure)| samples.add(figure));
    }
    println!("  {:<18}{}", "", columns.map(|column| format!("{column:<28}")).concat().trim_end());
    for ((name, _), row) in variants.iter().zip(&table) {
        println!(
            "  {name:<18}{}",
            row.each_ref().map(|cell| format!("{cell:<28}")).concat().trim_end()
        );
    }
    Ok(table)
}

/// Has each client create files in a leaf of `tree` of its own, which it holds: one request each.
async fn creates(clients: &mut [Client], tree: Tree, until: Until) -> Result<Measured> {
    let (mut dirs, prefix) = (Vec::new(), new_id()?.0);
    for (index, client) in clients.iter_mut().enumerate() {
        let leaf = client.last_on(&tree.leaf(index)).await?;
        dirs.push(client.create_in(leaf, &format!("{prefix:x}"), Kind::Directory).await?);
    }
    let create = async |client: &mut Client, index: usize, number: usize| {
        let name = format!("file-{number:07}");
        let ino = client.create_in(dirs[index], &name, Kind::File).await?;
        client.give_back_only(place(dirs[index], &name)?, ino)
    };
    load::run(clients, until, create).await
}
