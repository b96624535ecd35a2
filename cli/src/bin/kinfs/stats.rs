//! `kinfs stats`.

use anyhow::{ensure, Context, Result};
use kinfs_cli::mountstats;
use kinfs_proto::Rank;
use kinfs_server::{Cluster, Office};
use std::{fs, path::Path};

const MOUNTSTATS: &str = "/proc/self/mountstats";

pub fn show(path: &Path, (rank, share): (Option<Rank>, Option<u8>), json: bool) -> Result<String> {
    let rank = rank.map(|rank| Office::Rank(rank.number()));
    let counters = match &Vec::from_iter(rank.into_iter().chain(share.map(Office::Share)))[..] {
        [] => counters(path)?,
        offices => Cluster::open(path)?.stats_of(offices)?.into_iter().collect(),
    };
    if json {
        let members: Vec<_> = counters.iter().map(|(name, n)| format!("\"{name}\":{n}")).collect();
        return Ok(format!("{{{}}}\n", members.join(",")));
    }
    let width = counters.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    Ok(counters.iter().map(|(name, value)| format!("{name:width$}  {value}\n")).collect())
}

fn counters(path: &Path) -> Result<Vec<(String, u64)>> {
    let shown = path.display();
    let table = fs::read(MOUNTSTATS).with_context(|| format!("cannot read {MOUNTSTATS}"))?;
    // By name first: resolving the path could send a message, or wait for a server that is down.
    let named = std::path::absolute(path).ok();
    if let Some(counters) = named.and_then(|point| mountstats::counters(&table, &point)) {
        return Ok(counters);
    }
    let real = fs::canonicalize(path).with_context(|| format!("cannot open {shown}"))?;
    if let Some(counters) = mountstats::counters(&table, &real) {
        return Ok(counters);
    }
    ensure!(
        real.join("kinfs.toml").try_exists().unwrap_or(real.is_dir()),
        "{shown} is neither a kinfs mount point nor a cluster's directory"
    );
    Ok(Cluster::open(path)?.stats()?.into_iter().collect())
}
