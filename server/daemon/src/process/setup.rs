//! What a server is made of, on either kind of store.

use super::dispatch::Dispatcher;
use crate::admin::Responder;
use crate::backup::Freezer;
use crate::config::{Budget, ClusterDir, RoleSet, Settings};
use crate::limits::DEFAULT_METRICS_PORT;
use crate::meta::{Event, Starter};
use crate::net::{listen, Acceptor, Admission};
use crate::services::{Revocations, Services};
use crate::storage::{Parts, Store};
use anyhow::Result;
use kinfs_auth::{Revoked, ServerKeys};
use kinfs_proto::limits::DEFAULT_PORT;
use kinfs_store::cache::StoreCache;
use std::{sync::Arc, time::Duration};
use tokio::{net::TcpListener, sync::watch};

const DEFAULT_LISTEN: &str = "127.0.0.1";
/// The time between two trims of the caches.
const TRIM_INTERVAL: Duration = Duration::from_secs(5);

pub struct Setup {
    pub cluster: ClusterDir,
    pub role_set: RoleSet,
    pub settings: Settings,
    pub keys: ServerKeys,
    pub cache: Arc<StoreCache>,
    parts: Parts,
    budget: Budget,
}

impl Setup {
    /// Reads the settings and the keys of `cluster`, with `flags` over its `kinfs.toml`.
    pub fn new(
        cluster: &ClusterDir,
        role_set: RoleSet,
        flags: Settings,
        parts: Parts,
    ) -> Result<Self> {
        let mut file = cluster.settings()?;
        let role_set = if role_set == RoleSet::All {
            flags.role.or(file.role).unwrap_or(role_set)
        } else {
            role_set
        };
        // One file may serve both of a machine's processes.
        match role_set {
            RoleSet::Iod => (file.listen, file.rank) = (file.iod.clone().or(file.listen), None),
            RoleSet::Mds => file.share = None,
            RoleSet::All => {}
        }
        let settings = flags.or(file);
        settings.check(role_set)?;
        let keys = cluster.keys()?;
        cluster.protect_keys();

        let mut budget = Budget::new(settings.cache, settings.store_cache);
        if role_set == RoleSet::Iod {
            (budget.entries, budget.holds) = (0, 0);
        }
        if settings.rados.is_some() {
            budget.store = 0;
        }
        let cache = StoreCache::new((parts.blocks)(), budget.now().store as usize);
        Ok(Self { cluster: cluster.clone(), role_set, settings, keys, parts, budget, cache })
    }

    pub fn listen(&self) -> Result<TcpListener> {
        listen::tcp(
            self.settings.listen.as_deref().unwrap_or(DEFAULT_LISTEN),
            DEFAULT_PORT,
            "--listen",
        )
    }

    pub fn listen_for_scrapes(&self) -> Result<Option<TcpListener>> {
        let Some(text) = &self.settings.metrics else { return Ok(None) };
        let listener = listen::tcp(text, DEFAULT_METRICS_PORT, "--metrics")?;
        let url = format!("http://{}/metrics", listener.local_addr()?);
        tracing::info!(%url, "giving metrics");
        Ok(Some(listener))
    }

    pub fn admission(&self, revoked: Revoked) -> Arc<Admission> {
        Admission::new(revoked, self.settings.host_mounts(), self.settings.shares())
    }

    pub fn starter(&self, store: Store, admission: &Admission) -> Starter {
        Starter {
            store,
            rank: self.settings.rank.unwrap_or_default(),
            config: self.settings.engine(self.budget),
            encrypt: self.settings.encrypt.unwrap_or_default(),
            parts: self.parts,
            budget: self.budget,
            cache: self.cache.clone(),
            tickets: self.keys.tickets.clone(),
            revoked: admission.revoked(),
            progress: Arc::default(),
            fault: watch::Sender::new(None),
            mover: None,
        }
    }

    /// Starts to take connections, and gives the part of the process that answers commands.
    pub fn serve(
        &self,
        listener: TcpListener,
        services: Arc<Services>,
        revocations: Arc<Revocations>,
        freezer: Option<Freezer>,
    ) -> Result<Arc<Responder>> {
        let (address, cache) = (listener.local_addr()?, self.cache.clone());
        tokio::spawn(trim_regularly(self.budget, cache.clone(), services.clone()));
        let responder = Responder::new(address, cache, services.clone(), revocations.clone());
        let (tls, admission) = (self.keys.tls.clone().into(), revocations.admission().clone());
        let handler = Dispatcher { services, revocations, responder: responder.clone(), freezer };
        let acceptor = Acceptor::new(tls, &self.settings, self.role_set, admission, handler);
        tokio::spawn(acceptor.listen(listener));
        Ok(responder)
    }
}

/// Trims the store cache, and the engine's if there is one, for as long as the process runs.
async fn trim_regularly(budget: Budget, cache: Arc<StoreCache>, services: Arc<Services>) {
    loop {
        tokio::time::sleep(TRIM_INTERVAL).await;
        let now = budget.now();
        cache.resize(now.store as usize);
        if let Some(meta) = services.meta() {
            meta.events().send(Event::Trim(now.entries as usize)).await.ok();
        }
    }
}
