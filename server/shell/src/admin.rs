//! `kinfs stats`, `clients`, `evict` and `revoke`: what the command does, and what the server does for it.

use crate::accept::Services;
use crate::cluster::KEYS;
use crate::{clock, control::Ask, meta::Meta, Cluster, Office};
use anyhow::{ensure, Context, Result};
use kinfs_auth::{expiry, printable, Authority, Revoked, Subject};
use kinfs_mds::{Input, SessionInfo};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::{net::IpAddr, time::Duration};
use tokio::time::{sleep, timeout};

/// How long a separate I/O server may take to store a revocation.
const CONFIRM: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

/// A mount that the metadata server has a session for.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Mount {
    /// Its number, in 16 hexadecimal digits.
    pub mount: String,
    /// The name that its host was enrolled under.
    pub host: String,
    /// Where it last connected from.
    pub address: IpAddr,
    /// `connected`, `away`, or `evicted` until its lease ends.
    pub state: String,
    /// For how long it has had no connection, counted from no earlier than the server's start.
    pub away_seconds: Option<u64>,
    /// Its credential's subtree, with `\` escapes for all but printable ASCII.
    pub subtree: String,
    /// Whether its credential is read-only.
    pub read_only: bool,
    /// Whether its root is squashed.
    pub root_squash: bool,
    /// The inodes and names that it holds.
    pub holds: usize,
    /// The files on which it has a grant.
    pub grants: usize,
    /// Its locked ranges, and waits for them.
    pub locks: usize,
    /// That of the credential which it last connected with, in 16 hexadecimal digits.
    pub serial: String,
    /// When that expires, as in RFC 3339.
    pub expires: String,
    /// `valid`, `expiring`, `expired` or `revoked`.
    pub credential: String,
}

impl Mount {
    fn new(session: &SessionInfo, revoked: &Revoked) -> Self {
        let SessionInfo { client, ref host, away, evicted, holds, grants, locks } = *session;
        let state = match away {
            _ if evicted => "evicted",
            Some(_) => "away",
            None => "connected",
        };
        let credential = match expiry::now() {
            _ if revoked.covers(&host.name, &host.terms) => "revoked",
            now if now >= host.terms.expires => "expired",
            now if now >= host.terms.warn_from() => "expiring",
            _ => "valid",
        };
        let subtree = if host.subtree.is_empty() { b"/" } else { &host.subtree[..] };
        Self {
            mount: format!("{:016x}", client.0),
            host: host.name.clone(),
            address: host.ip.into(),
            state: state.into(),
            away_seconds: away.map(|away| away.as_secs()),
            subtree: subtree.escape_ascii().to_string(),
            read_only: host.read_only,
            root_squash: host.root_squash,
            holds,
            grants,
            locks,
            serial: format!("{:016x}", host.terms.serial),
            expires: expiry::date(host.terms.expires),
            credential: credential.into(),
        }
    }
}

/// Each mount as the first rank sees it, with what it has at all of them, in order of host.
pub fn merge(seen: impl Iterator<Item = Mount>) -> Vec<Mount> {
    let mut mounts = BTreeMap::new();
    for mount in seen {
        let Mount { holds, grants, locks, .. } = mount;
        let add = |sum: &mut Mount| {
            (sum.holds, sum.grants, sum.locks) =
                (sum.holds + holds, sum.grants + grants, sum.locks + locks)
        };
        mounts.entry((mount.host.clone(), mount.mount.clone())).and_modify(add).or_insert(mount);
    }
    mounts.into_values().collect()
}

/// What has come of a revocation.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Revocation {
    /// Whether a server of the cluster is running. If not, it takes effect when one starts.
    pub running: bool,
    /// The mounts that it has evicted.
    pub evicted: usize,
}

/// A server's answer to [`Ask::Reload`].
#[derive(Deserialize, Serialize)]
pub struct Reloaded {
    evicted: usize,
    /// Whether the I/O server has it in force.
    everywhere: bool,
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
        Ok(merge(lists.into_iter().flatten()))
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

impl Services {
    pub fn engine(&self) -> Result<&Meta> {
        self.posts.meta.get().context("a metadata server is still starting; try again")
    }

    pub async fn stats(&self, offices: &[Office]) -> Vec<(&'static str, u64)> {
        let mut counters = Vec::new();
        for &office in offices {
            match office {
                Office::Rank(rank) => {
                    let Some(meta) = self.posts.rank(rank) else { continue };
                    counters.extend(meta.visit(|engine| engine.stats()).await.unwrap_or_default());
                    counters.extend(self.posts.clerk.get().into_iter().flat_map(|iod| iod.stats()));
                }
                Office::Share(share) => counters
                    .extend(self.posts.share(share).into_iter().flat_map(|it| it.iod.stats())),
            }
        }
        if offices.iter().any(|&office| self.posts.tenure(office).is_some()) {
            counters.extend(self.own_stats());
        }
        counters
    }

    /// The counters of the process, which belong to no office.
    pub fn own_stats(&self) -> Vec<(&'static str, u64)> {
        let mut counters = self.cache.stats();
        counters.push(("cpu_micros", clock::cpu().as_micros() as u64));
        counters
    }

    pub async fn clients(&self) -> Result<Vec<Mount>> {
        let sessions = self.engine()?.visit(|engine| engine.sessions(clock::now())).await?;
        Ok(self.describe(&sessions))
    }

    pub fn describe(&self, sessions: &[SessionInfo]) -> Vec<Mount> {
        let revoked = self.admission.revoked().borrow().clone();
        sessions.iter().map(|session| Mount::new(session, &revoked)).collect()
    }

    pub async fn evict(&self, target: String) -> Result<Vec<Mount>> {
        let (meta, shown) = (self.engine()?, printable(&target));
        let number = u64::from_str_radix(&target, 16).ok().filter(|_| target.len() == 16);
        let evicting = meta.visit(move |engine| {
            let now = clock::now();
            let mut sessions = engine.sessions(now);
            sessions.retain(|it| it.host.name == target || Some(it.client.0) == number);
            for session in &mut sessions {
                engine.handle(now, Input::Evict { client: session.client });
                session.evicted = true;
            }
            sessions
        });
        let sessions = evicting.await?;
        if !sessions.is_empty() {
            tracing::info!(whom = shown, mounts = sessions.len(), "evicting");
        }
        for &SessionInfo { client, .. } in &sessions {
            while !meta.visit(move |engine| engine.has_left(client)).await? {
                sleep(POLL).await;
            }
        }
        Ok(self.describe(&sessions))
    }

    pub async fn reload(&self) -> Result<Reloaded> {
        self.refresh().await?;
        let evicted = std::mem::take(&mut *self.evicted.lock().await);
        tracing::info!(evicted, "the list of revoked credentials has been read again");
        let Some(mut told) = self.told.clone() else {
            return Ok(Reloaded { evicted, everywhere: true });
        };
        let revoked = self.admission.revoked();
        let current = told.wait_for(|&epoch| epoch == revoked.borrow().epoch());
        let everywhere = matches!(timeout(CONFIRM, current).await, Ok(Ok(_)));
        Ok(Reloaded { evicted, everywhere })
    }
}
