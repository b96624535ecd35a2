//! What a command can do with a cluster.

use super::protocol::{Command, Reloaded};
use super::{contact::Contacts, mounts, Monitor, Mount};
use crate::config::{ClusterDir, Placement, Settings, KEYS};
use crate::membership::{members, Member, Role};
use crate::storage::{self, Checked};
use anyhow::{ensure, Context, Result};
use kinfs_auth::{printable, Access, Authority, Revoked, ServerKeys, Subject, HOST_VALIDITY};
use serde::Serialize;
use std::time::{Duration, SystemTime};
use std::{collections::BTreeMap, path::Path};

/// The outcome of a revocation.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Revocation {
    /// Whether a server of the cluster is running. If not, the revocation takes effect when one
    /// starts.
    pub running: bool,
    /// The number of mounts that the revocation has evicted.
    pub evicted: usize,
}

/// A cluster, as commands use it.
#[derive(Clone, Debug)]
pub struct Cluster {
    dir: ClusterDir,
}

impl Cluster {
    /// Makes a cluster in `dir`, which is empty or does not exist. `size` caps its contents.
    pub fn init(dir: &Path, size: Option<u64>) -> Result<Self> {
        let values = size.map(|bytes| ("size".into(), bytes.into())).into_iter().collect();
        Ok(Self { dir: storage::init_cluster(dir, values, None)? })
    }

    /// Like [`Self::init`], with the stores in RADOS, in a place that is empty.
    pub fn init_in(dir: &Path, placement: &Placement) -> Result<Self> {
        Ok(Self { dir: storage::init_cluster(dir, Default::default(), Some(placement))? })
    }

    /// Opens the cluster that was made in `dir`.
    pub fn open(dir: &Path) -> Result<Self> {
        Ok(Self { dir: ClusterDir::open(dir)? })
    }

    /// The cluster's directory.
    pub fn dir(&self) -> &ClusterDir {
        &self.dir
    }

    /// Reads `kinfs.toml`.
    pub fn settings(&self) -> Result<Settings> {
        self.dir.settings()
    }

    /// Reads the keys that the servers use.
    pub fn keys(&self) -> Result<ServerKeys> {
        self.dir.keys()
    }

    /// Makes a credential, and gives its text.
    pub fn enroll(&self, access: Access) -> Result<String> {
        self.enroll_for(access, HOST_VALIDITY)
    }

    /// Like [`Self::enroll`], for a credential that is good for `validity`.
    pub fn enroll_for(&self, access: Access, validity: Duration) -> Result<String> {
        let authority = Authority::open(&self.dir.path(KEYS))?;
        // The credential must outlive what has been revoked through other copies of the directory.
        Contacts::of(&self.dir)?.exchange_revoked()?;
        authority.enroll(access, SystemTime::now() + validity)
    }

    /// Verifies the stores, which no server may be using. Only with `repair` does it change them.
    pub fn check(&self, repair: bool) -> Result<Checked> {
        storage::check(&self.dir, repair)
    }

    /// Describes the last flush of a local journal, if it is bad and the next start will drop it.
    pub fn bad_last_flush(&self) -> Result<Option<String>> {
        storage::bad_last_flush(&self.dir)
    }

    /// The member list: each role that has been held, in order, with its last holder.
    pub fn servers(&self) -> Result<Vec<Member>> {
        members(&self.dir)
    }

    /// Prepares to ask the running servers for their reports. On RADOS it connects to Ceph.
    pub fn monitor(&self) -> Result<Monitor> {
        Monitor::of(&self.dir)
    }

    /// The counters of the root's metadata server and of all I/O servers, added up.
    pub fn stats(&self) -> Result<BTreeMap<String, u64>> {
        self.stats_of(&[])
    }

    /// Like [`Self::stats`], for `roles` alone, unless that list is empty.
    pub fn stats_of(&self, roles: &[Role]) -> Result<BTreeMap<String, u64>> {
        let wanted = |role| match roles {
            [] => matches!(role, Role::Rank(0) | Role::Share(_)),
            _ => roles.contains(&role),
        };
        let reports: Vec<Vec<(String, u64)>> =
            Contacts::of(&self.dir)?.ask_roles(wanted, Command::Stats)?;
        let mut counters = BTreeMap::<_, u64>::new();
        for (name, value) in reports.into_iter().flatten() {
            let sum = counters.entry(name).or_default();
            *sum = sum.saturating_add(value);
        }
        let which = roles.first().map(|role| format!(" of {role}")).unwrap_or_default();
        ensure!(
            !counters.is_empty(),
            "no server{which} is running on {}; start it with \"kinfs serve\"",
            self.dir.dir().display()
        );
        Ok(counters)
    }

    /// Every mount, in order of host.
    pub fn clients(&self) -> Result<Vec<Mount>> {
        self.ask_ranks(|| Command::Clients)
    }

    /// Ends the session of the mount that has the number `target`, or those of the host that has
    /// that name. Gives them once their grants and locks are free, which takes up to one lease.
    pub fn evict(&self, target: &str) -> Result<Vec<Mount>> {
        let (mounts, shown) =
            (self.ask_ranks(|| Command::Evict(target.into()))?, printable(target));
        ensure!(!mounts.is_empty(), "there is no mount or host \"{shown}\"; see \"kinfs clients\"");
        Ok(mounts)
    }

    fn ask_ranks(&self, ask: impl Fn() -> Command) -> Result<Vec<Mount>> {
        let is_rank = |role| matches!(role, Role::Rank(_));
        let lists: Vec<Vec<Mount>> = Contacts::of(&self.dir)?.ask_roles(is_rank, |_| ask())?;
        let shown = self.dir.dir().display();
        ensure!(
            !lists.is_empty(),
            "no metadata server is running on {shown}; start it with \"kinfs serve\""
        );
        Ok(mounts::merge(lists.into_iter().flatten()))
    }

    /// Revokes `subject` for good, and ends its connections. Without `force` it must have been
    /// enrolled here, lest a slip of the finger leave somebody believing that it is locked out.
    pub fn revoke(&self, subject: &Subject, force: bool) -> Result<Revocation> {
        let (keys, separate) = (self.dir.path(KEYS), self.settings()?.iod);
        ensure!(
            force || Authority::has_enrolled(&keys, subject)?,
            "no credential with {subject} has been made here; check it, or add --force"
        );
        let contacts = Contacts::of(&self.dir)?;
        // The lists are exchanged beforehand too, so that the revocation covers what has been
        // enrolled through other copies of the directory.
        contacts.exchange_revoked()?;
        Revoked::update(&keys, |list| list.add(subject))?;
        let answers = contacts
            .exchange_revoked()
            .and_then(|()| contacts.ask_roles(|_| true, |_| Command::Reload));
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
