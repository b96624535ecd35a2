//! What a running server does for each command.

use super::protocol::{Command, Reloaded};
use super::report::named;
use super::{Detail, Mount, Names, Report, RoleReport, State};
use crate::limits::{MAX_ROWS, REPORT_TIMEOUT};
use crate::services::{Revocations, Services};
use crate::{clock, membership::Role, meta::Meta};
use anyhow::{Context, Result};
use kinfs_auth::printable;
use kinfs_mds::{Engine, Input, SessionInfo};
use kinfs_proto::{ClientId, Ino, Instant, Rank};
use kinfs_store::cache::StoreCache;
use serde_json::{to_value, Value};
use std::{net::SocketAddr, sync::Arc, time::Duration};
use tokio::time::{sleep, timeout};

const POLL: Duration = Duration::from_millis(50);

pub struct Responder {
    /// Where the process listens.
    address: SocketAddr,
    started: Instant,
    cache: Arc<StoreCache>,
    services: Arc<Services>,
    revocations: Arc<Revocations>,
}

impl Responder {
    pub fn new(
        address: SocketAddr,
        cache: Arc<StoreCache>,
        services: Arc<Services>,
        revocations: Arc<Revocations>,
    ) -> Arc<Self> {
        Arc::new(Self { address, started: clock::now(), cache, services, revocations })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Carries out the command in `line`.
    pub(super) async fn answer(&self, line: &str) -> Result<Value> {
        let unknown = "the server does not know this command; restart it from the same release";
        Ok(match serde_json::from_str(line).ok().context(unknown)? {
            Command::Stats(roles) => to_value(self.stats(&roles).await)?,
            Command::Clients => to_value(self.clients().await?)?,
            Command::Evict(target) => to_value(self.evict(target).await?)?,
            Command::Reload => to_value(self.reload().await?)?,
            Command::Report(detail) => to_value(self.report(detail).await)?,
            Command::Names { mounts, files } => to_value(self.names(mounts, files).await?)?,
        })
    }

    fn engine(&self) -> Result<&Meta> {
        self.services.meta().context("a metadata server is still starting; try again")
    }

    async fn stats(&self, roles: &[Role]) -> Vec<(&'static str, u64)> {
        let mut counters = Vec::new();
        for &role in roles {
            match role {
                Role::Rank(rank) => {
                    let Some(meta) = self.services.rank(rank) else { continue };
                    counters.extend(
                        meta.with_engine(|engine| engine.stats()).await.unwrap_or_default(),
                    );
                    counters
                        .extend(self.services.job_runner().into_iter().flat_map(|iod| iod.stats()));
                }
                Role::Share(share) => counters
                    .extend(self.services.share(share).into_iter().flat_map(|it| it.iod().stats())),
            }
        }
        if roles.iter().any(|&role| self.services.lease(role).is_some()) {
            counters.extend(self.own_stats());
        }
        counters
    }

    /// The counters of the process, which belong to no role.
    fn own_stats(&self) -> Vec<(&'static str, u64)> {
        let mut counters = self.cache.stats();
        counters.push(("cpu_micros", clock::cpu().as_micros() as u64));
        counters
    }

    async fn clients(&self) -> Result<Vec<Mount>> {
        let sessions = self.engine()?.with_engine(|engine| engine.sessions(clock::now())).await?;
        Ok(self.describe(&sessions))
    }

    fn describe(&self, sessions: &[SessionInfo]) -> Vec<Mount> {
        let revoked = self.revocations.admission().revoked().borrow().clone();
        sessions.iter().map(|session| Mount::new(session, &revoked)).collect()
    }

    async fn evict(&self, target: String) -> Result<Vec<Mount>> {
        let (meta, shown) = (self.engine()?, printable(&target));
        let number = u64::from_str_radix(&target, 16).ok().filter(|_| target.len() == 16);
        let evicting = meta.with_engine(move |engine| {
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
            while !meta.with_engine(move |engine| engine.has_left(client)).await? {
                sleep(POLL).await;
            }
        }
        Ok(self.describe(&sessions))
    }

    async fn reload(&self) -> Result<Reloaded> {
        self.revocations.refresh().await?;
        let evicted = self.revocations.take_evicted().await;
        tracing::info!(evicted, "the list of revoked credentials has been read again");
        Ok(Reloaded { evicted, everywhere: self.revocations.confirm().await })
    }

    pub async fn report(&self, detail: Detail) -> Report {
        let mut reports = Vec::new();
        if let Some(meta) = self.services.meta() {
            reports.push(self.report_rank(meta, detail).await);
        }
        for (share, service) in self.services.shares().iter().enumerate() {
            if service.is_open() {
                let top_table = (detail == Detail::Busiest).then(|| service.iod().top_table());
                let mut report =
                    RoleReport::new(Role::Share(share as u8), State::Serving).with(top_table);
                report.add_counters_of(service.iod().clone()).await;
                reports.push(report);
            }
        }
        for report in &mut reports {
            if self.services.lease(report.role).is_some_and(|lease| !lease.is_valid()) {
                report.state = State::CutOff;
            }
        }
        Report {
            address: self.address.to_string(),
            pid: std::process::id(),
            uptime_seconds: clock::now().since(self.started).as_secs(),
            counters: named(self.own_stats()),
            roles: reports,
        }
    }

    async fn report_rank(&self, meta: &Meta, detail: Detail) -> RoleReport {
        let role = Role::Rank(meta.rank().number());
        // The engine's thread only copies. All else is done on this one.
        let look = move |engine: &mut Engine| {
            let sessions = (detail == Detail::Mounts).then(|| engine.sessions(clock::now()));
            let top_table = (detail == Detail::Busiest).then(|| engine.top_table().clone());
            (engine.stats(), engine.condition(), sessions.unwrap_or_default(), top_table)
        };
        let (stats, condition, sessions, top_table) =
            match timeout(REPORT_TIMEOUT, meta.with_engine(look)).await {
                Ok(Ok(seen)) => seen,
                Ok(Err(_)) => {
                    return RoleReport::new(role, meta.fault().map_or(State::Moving, State::Failed))
                }
                Err(_) => {
                    return RoleReport::new(role, meta.fault().map_or(State::Stuck, State::Failed))
                }
            };
        let state = if condition.recovering { State::Recovering } else { State::Serving };
        let mut report = RoleReport::new(role, state).with(top_table);
        report.counters = named(stats);
        report.counters.insert("metadata_full".into(), condition.short.into());
        report.ranks = condition.ranks.iter().map(Rank::number).collect();
        report.mounts = self.describe(&sessions);
        if let Some(job_runner) = self.services.job_runner() {
            report.add_counters_of(job_runner.clone()).await;
        }
        report
    }

    async fn names(&self, mounts: Vec<u64>, files: Vec<u64>) -> Result<Names> {
        let look = move |engine: &mut Engine| {
            let mut names = Names::default();
            for mount in mounts.into_iter().take(MAX_ROWS) {
                names
                    .hosts
                    .extend(engine.host_of(ClientId(mount)).map(|it| (mount, it.to_owned())));
            }
            for ino in files.into_iter().take(MAX_ROWS) {
                let path = engine.cached_path(Ino(ino));
                names.paths.extend(path.map(|path| (ino, path.escape_ascii().to_string())));
            }
            names
        };
        self.engine()?.with_engine(look).await
    }
}
