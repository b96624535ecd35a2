//! `kinfs stats`.

use crate::{mount_metrics, owner::with_cluster, scope::Scope};
use anyhow::Result;
use kinfs_cli::arguments::Stats;
use kinfs_server::admin::Detail;
use kinfs_server::{metrics, Role};
use std::path::Path;

pub fn show(Stats { json, prometheus, path, rank, share }: Stats) -> Result<String> {
    let Some(path) = path else {
        return Ok(mount_metrics::expose(&Scope::Host(None).mounts()?));
    };
    if prometheus {
        return expose(&Scope::at(&path)?);
    }
    let rank = rank.map(|rank| Role::Rank(rank.number()));
    let counters = match &Vec::from_iter(rank.into_iter().chain(share.map(Role::Share)))[..] {
        [] => counters(&path)?,
        roles => with_cluster(&path, |it| it.stats_of(roles))?.into_iter().collect(),
    };
    if json {
        let members: Vec<_> = counters.iter().map(|(name, n)| format!("\"{name}\":{n}")).collect();
        return Ok(format!("{{{}}}\n", members.join(",")));
    }
    let width = counters.iter().map(|(name, _)| name.len()).max().unwrap_or(0);
    Ok(counters.iter().map(|(name, value)| format!("{name:width$}  {value}\n")).collect())
}

fn counters(path: &Path) -> Result<Vec<(String, u64)>> {
    let scope = Scope::at(path)?;
    Ok(match scope.dir() {
        Some(dir) => with_cluster(dir, |it| it.stats())?.into_iter().collect(),
        None => scope.mounts()?.into_iter().flat_map(|mount| mount.counters).collect(),
    })
}

fn expose(scope: &Scope) -> Result<String> {
    let Some(dir) = scope.dir() else { return Ok(mount_metrics::expose(&scope.mounts()?)) };
    let survey = with_cluster(dir, |it| it.monitor()?.survey(Detail::Counters))?;
    Ok(metrics::of_servers(&survey.reports, &survey.missing))
}
