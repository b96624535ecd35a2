//! A server's life in one role: it waits for it, does that job, and leaves it again.

use crate::backup::{self, Freezer, Source};
use crate::membership::{Candidate, ClusterMap, Holder, Leadership, Role, SubtreeMover};
use crate::meta::{jobs, upstream, Event, Meta, Starter};
use crate::services::{Revocations, Services};
use crate::{config::ClusterDir, rate::rate_limited, storage::upgrade};
use anyhow::{ensure, Result};
use kinfs_iod::Iod;
use kinfs_mds::Input;
use kinfs_proto::limits::{HEARTBEAT, LEADER_LEASE};
use std::{sync::Arc, time::Duration};
use tokio::sync::{mpsc, watch};
use tokio::{task::spawn_blocking, time::sleep};
use tracing::{info, warn};

/// A share with no heartbeat for this long is taken to be out of its clients' reach.
const AWAY: Duration = HEARTBEAT.saturating_mul(3);

/// What the task for a role needs.
pub struct RoleTask {
    pub candidate: Candidate,
    /// The number of shares in the cluster.
    pub shares: u8,
    pub map: watch::Receiver<ClusterMap>,
    pub stopped: watch::Receiver<bool>,
    pub services: Arc<Services>,
    pub revocations: Arc<Revocations>,
}

impl RoleTask {
    /// Runs the metadata server of one rank, from when that is free. `iod` does its jobs.
    pub async fn rank(
        mut self,
        starter: Starter,
        iod: Arc<Iod>,
        cluster: ClusterDir,
        freezer: Freezer,
    ) -> Result<()> {
        let (role, services) = (Role::Rank(starter.rank.number()), self.services.clone());
        let Some(leadership) = self.win(role).await else { return Ok(()) };
        let (mover, credential) = (starter.mover.clone(), cluster.keys()?.credential);
        let ((jobs, queue), lease) = (mpsc::unbounded_channel(), leadership.lease());
        let started = spawn_blocking(move || Meta::start(starter, lease, jobs)).await?;
        let (meta, mut thread) = match started {
            Ok(started) => started,
            Err(error) => return resign(leadership).await.and(Err(error)),
        };
        let events = meta.events();
        tokio::spawn(jobs::local(iod.clone(), queue, events.clone()));
        if role == Role::Rank(0) {
            tokio::spawn(backup::listen(&cluster, events.clone(), self.backup_source(freezer))?);
            upgrade::start(self.candidate.ceph().clone())?;
        }
        let meta = services.install(meta, Some(iod));
        self.revocations.refresh().await?;
        info!(office = %role, "serving {role}");
        let map = self.map.clone();
        tokio::select! {
            error = thread.failure() => return Err(error),
            () = self.report(events, mover) => {}
            () = upstream::keep_connected(meta, &credential, map), if role != Role::Rank(0) => {}
        }
        meta.halt().await;
        spawn_blocking(move || drop(thread)).await?;
        resign(leadership).await
    }

    /// Tells the engine what it has to know of the other servers, until this one stops. If the
    /// engine is busy, the next look will do.
    async fn report(&mut self, events: mpsc::Sender<Event>, mover: Option<SubtreeMover>) {
        while let Some(map) = self.next_map().await {
            let away = |role| map.holder(role).is_none() || map.silence(role) >= AWAY;
            if (0..self.shares).map(Role::Share).any(away) {
                let _ = events.try_send(Event::Input(Input::IoServerAway));
            }
            if let Some(ranks) = mover.as_ref().map(SubtreeMover::served) {
                let _ = events.try_send(Event::Input(Input::Served { ranks }));
            }
            if mover.as_ref().is_some_and(SubtreeMover::has_offer) {
                let _ = events.try_send(Event::Offered);
            }
        }
    }

    /// Runs the I/O server of `share` whenever that is free. A stand-in hands it back when it is
    /// claimed.
    pub async fn share(mut self, share: u8) -> Result<()> {
        let (role, services) = (Role::Share(share), self.services.clone());
        let (service, stand_in) =
            (&services.shares()[usize::from(share)], self.candidate.is_stand_in());
        while let Some(leadership) = self.win(role).await {
            service.open(leadership.lease());
            let until = if stand_in { ", until its own server is back" } else { "" };
            info!(office = %role, "serving {role}{until}");
            while self.next_map().await.is_some_and(|map| !(stand_in && map.is_claimed(share))) {}
            service.close().await;
            resign(leadership).await?;
            info!(office = %role, "has left {role}");
        }
        Ok(())
    }

    /// Waits until this process holds `role`. None if the server stops first.
    async fn win(&mut self, role: Role) -> Option<Leadership> {
        let mut map = self.map.borrow_and_update().clone();
        if !self.candidate.is_stand_in() && !self.candidate.finds_free(role, &map) {
            info!(office = %role, "standing by for {role}");
        }
        while !*self.stopped.borrow() {
            match self.try_to_win(role, map).await {
                Ok(Some(leadership)) => return Some(leadership),
                Ok(None) => {}
                Err(error) => {
                    warn!("{error:#}");
                    sleep(LEADER_LEASE).await;
                }
            }
            map = self.next_map().await?;
        }
        None
    }

    async fn try_to_win(&self, role: Role, map: ClusterMap) -> Result<Option<Leadership>> {
        let candidate = self.candidate.clone();
        let leadership = spawn_blocking(move || candidate.try_to_win(role, &map));
        let Some(leadership) = leadership.await?? else { return Ok(None) };
        // Whoever has revoked something until now has told only the last holder.
        match self.revocations.refresh().await {
            Ok(()) => Ok(Some(leadership)),
            Err(error) => resign(leadership).await.and(Err(error)),
        }
    }

    /// Waits for the next cluster map. None once the server is stopping.
    async fn next_map(&mut self) -> Option<ClusterMap> {
        tokio::select! {
            biased;
            _ = self.stopped.wait_for(|&stopped| stopped) => None,
            changed = self.map.changed() => changed.ok(),
        }?;
        Some(self.map.borrow_and_update().clone())
    }

    pub async fn follow_revocations(mut self) {
        let mut known = Vec::new();
        while let Some(map) = self.next_map().await {
            if map.revoked_epoch() != known {
                match self.revocations.refresh().await {
                    Ok(()) => known = map.revoked_epoch().into(),
                    Err(error) => rate_limited!(warn, "{error:#}"),
                }
            }
        }
    }

    /// The contents can be frozen only if every change to them passes through this process.
    fn backup_source(&self, freezer: Freezer) -> Source {
        let (map, services, shares) = (self.map.clone(), self.services.clone(), self.shares);
        Source::Shared(Arc::new(move || {
            let others =
                |(role, _): (Role, &Holder)| !matches!(role, Role::Rank(0) | Role::Share(0));
            let alone = shares == 1 && !map.borrow().holders().any(others);
            ensure!(
                alone && services.share(0).is_some(),
                "several servers write to the store, and cannot be frozen at one instant; \
                 stop them all for the backup"
            );
            Ok(freezer.clone())
        }))
    }
}

async fn resign(leadership: Leadership) -> Result<()> {
    Ok(spawn_blocking(move || leadership.resign()).await?)
}
