//! `kinfs stats`, `clients`, `evict` and `revoke`: the command's side.

use crate::{
    admin::answers::Reloaded, admin::control::Ask, admin::mounts, config::directory::KEYS, Cluster,
    Mount, Office,
};
use anyhow::{ensure, Context, Result};
use kinfs_auth::{printable, Authority, Revoked, Subject};
use serde::Serialize;
use std::collections::BTreeMap;

/// What has come of a revocation.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Revocation {
    /// Whether a server of the cluster is running. If not, it takes effect when one starts.
    pub running: bool,
    /// The mounts that it has evicted.
    pub evicted: usize,
}

impl Cluster {
    /// The counters of the root's metadata server and of all I/O servers, added up.
    pub fn stats(&self) -> Result<BTreeMap<String, u64>> {
        self.stats_of(&[])
    }

    /// Those of `offices` alone, unless that is empty.
    pub fn stats_of(&self, offices: &[Office]) -> Result<BTreeMap<String, u64>> {
        let wanted = |office| match offices {
            [] => matches!(office, Office::Rank(0) | Office::Share(_)),
            _ => offices.contains(&office),
        };
        let reports: Vec<Vec<(String, u64)>> =
            self.canvass(self.ceph()?.as_ref(), wanted, Ask::Stats)?;
        let mut counters = BTreeMap::<_, u64>::new();
        for (name, value) in reports.into_iter().flatten() {
            let sum = counters.entry(name).or_default();
            *sum = sum.saturating_add(value);
        }
        let which = offices.first().map(|office| format!(" of {office}")).unwrap_or_default();
        ensure!(
            !counters.is_empty(),
            "no server{which} is running on {}; start it with \"kinfs serve\"",
            self.dir().display()
        );
        Ok(counters)
    }

    /// Every mount, in order of host.
    pub fn clients(&self) -> Result<Vec<Mount>> {
        self.ask_ranks(|| Ask::Clients)
    }

    /// Ends the session of the mount that has the number `target`, or those of the host that has
    /// that name. Gives them once their grants and locks are free, which takes up to one lease.
    pub fn evict(&self, target: &str) -> Result<Vec<Mount>> {
        let (mounts, shown) = (self.ask_ranks(|| Ask::Evict(target.into()))?, printable(target));
        ensure!(!mounts.is_empty(), "there is no mount or host \"{shown}\"; see \"kinfs clients\"");
        Ok(mounts)
    }

    fn ask_ranks(&self, ask: impl Fn() -> Ask) -> Result<Vec<Mount>> {
        let is_rank = |office| matches!(office, Office::Rank(_));
        let lists: Vec<Vec<Mount>> = self.canvass(self.ceph()?.as_ref(), is_rank, |_| ask())?;
        let shown = self.dir().display();
        ensure!(
            !lists.is_empty(),
            "no metadata server is running on {shown}; start it with \"kinfs serve\""
        );
        Ok(mounts::merge(lists.into_iter().flatten()))
    }

    /// Revokes `subject` for good, and ends its connections. Without `force` it must have been
    /// enrolled here, lest a slip of the finger leave somebody believing that it is locked out.
    pub fn revoke(&self, subject: &Subject, force: bool) -> Result<Revocation> {
        let (keys, separate) = (self.path(KEYS), self.settings()?.iod);
        ensure!(
            force || Authority::has_enrolled(&keys, subject)?,
            "no credential with {subject} has been made here; check it, or add --force"
        );
        let ceph = self.ceph()?;
        let exchange = || ceph.iter().try_for_each(|ceph| ceph.board.exchange_revoked(&keys));
        // Before as well, so that it covers what has been enrolled through other copies of the directory.
        exchange()?;
        Revoked::update(&keys, |list| list.add(subject))?;
        let answers =
            exchange().and_then(|()| self.canvass(ceph.as_ref(), |_| true, |_| Ask::Reload));
        let stored = || format!("{subject} is revoked, but that may not be in force yet");
        let answers: Vec<Reloaded> = answers.with_context(stored)?;
        // A mount has a session with each rank that it uses.
        let evicted = answers.iter().map(|answer| answer.evicted).max();
        let outcome = Revocation { running: evicted.is_some(), evicted: evicted.unwrap_or(0) };
        let everywhere = answers.iter().any(|answer| answer.everywhere);
        let address = separate.as_deref().unwrap_or("its address");
        ensure!(
            everywhere || (separate.is_none() && !outcome.running),
            "{subject} is revoked, but the I/O server at {address} does not know yet; \
             the metadata server tells it as soon as it can reach it"
        );
        Ok(outcome)
    }
}
