//! What a running server does for `kinfs stats`, `clients`, `evict` and `revoke`.

use crate::{clock, meta::Meta, net::accept::Services, Mount, Office};
use anyhow::{Context, Result};
use kinfs_auth::printable;
use kinfs_mds::{Input, SessionInfo};
use serde::{Deserialize, Serialize};
use std::time::Duration;
use tokio::time::{sleep, timeout};

/// How long a separate I/O server may take to store a revocation.
const CONFIRM: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

/// A server's answer to [`super::control::Ask::Reload`].
#[derive(Deserialize, Serialize)]
pub struct Reloaded {
    pub evicted: usize,
    /// Whether the I/O server has it in force.
    pub everywhere: bool,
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
