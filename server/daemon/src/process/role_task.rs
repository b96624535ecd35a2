//! A server's life in one office: it waits for it, does that job, and leaves it again.

use crate::backup::{self, Freezer, Source};
use crate::membership::cluster_map::{claim_key, View};
use crate::membership::election::{Candidate, Holding};
use crate::membership::revoked::EPOCH;
use crate::membership::role::{Holder, Office};
use crate::meta::{Event, Meta, Starter};
use crate::{
    config::directory::random, meta::jobs, net::accept::Services, rate::rationed,
    services::roles::Desk, Cluster,
};
use crate::{membership::Mover, meta::upstream, storage::upgrade};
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

/// What the task for an office needs.
#[derive(Clone)]
pub struct Duty {
    pub candidate: Candidate,
    pub view: watch::Receiver<View>,
    pub stopped: watch::Receiver<bool>,
    pub services: Arc<Services>,
}

impl Duty {
    /// Is the metadata server of one rank, from when that is free. `iod` does its jobs.
    pub async fn rank(
        mut self,
        starter: Starter,
        iod: Arc<Iod>,
        (cluster, source): (Cluster, Source),
    ) -> Result<()> {
        let (office, services) = (Office::Rank(starter.rank.number()), self.services.clone());
        let Some(holding) = self.win(office).await else { return Ok(()) };
        let (mover, credential) = (starter.mover.clone(), cluster.keys()?.credential);
        let ((jobs, queue), tenure) = (mpsc::unbounded_channel(), holding.tenure());
        let started = spawn_blocking(move || Meta::start(starter, tenure, jobs)).await?;
        let (meta, mut thread) = match started {
            Ok(started) => started,
            Err(error) => return resign(holding).await.and(Err(error)),
        };
        let events = meta.events();
        tokio::spawn(jobs::local(iod.clone(), queue, events.clone()));
        if office == Office::Rank(0) {
            tokio::spawn(backup::listen(&cluster, events.clone(), source)?);
            upgrade::start(self.candidate.ceph.clone())?;
        }
        let meta = services.install(meta, Some(iod)).await?;
        info!(%office, "serving {office}");
        let view = self.view.clone();
        tokio::select! {
            error = thread.failure() => return Err(error),
            () = self.report(events, mover) => {}
            () = upstream::keep_connected(meta, &credential, view), if office != Office::Rank(0) => {}
        }
        meta.halt().await;
        spawn_blocking(move || drop(thread)).await?;
        resign(holding).await
    }

    /// Tells the engine what it has to know of the other servers, until this one stops. If it is
    /// busy, the next look will do.
    async fn report(&mut self, events: mpsc::Sender<Event>, mover: Option<Mover>) {
        while let Some(view) = self.next_view().await {
            let away = |office| view.holder(office).is_none() || view.silence(office) >= AWAY;
            if (0..self.services.posts.shares).map(Office::Share).any(away) {
                let _ = events.try_send(Event::Input(Input::IoServerAway));
            }
            if let Some(ranks) = mover.as_ref().map(Mover::served) {
                let _ = events.try_send(Event::Input(Input::Served { ranks }));
            }
            if mover.as_ref().is_some_and(Mover::has_offer) {
                let _ = events.try_send(Event::Offered);
            }
        }
    }

    /// Is the I/O server of `share` whenever that is free. A deputy hands it back when it is claimed.
    pub async fn share(mut self, share: u8) -> Result<()> {
        let (office, services) = (Office::Share(share), self.services.clone());
        let (desk, deputy) = (&services.posts.desks[usize::from(share)], self.candidate.own.deputy);
        while let Some(holding) = self.win(office).await {
            desk.open(holding.tenure());
            let until = if deputy { ", until its own server is back" } else { "" };
            info!(%office, "serving {office}{until}");
            while self.next_view().await.is_some_and(|view| !(deputy && view.is_claimed(share))) {}
            desk.close().await;
            resign(holding).await?;
            info!(%office, "has left {office}");
        }
        Ok(())
    }

    /// Waits until it holds `office`. None if the server stops first.
    async fn win(&mut self, office: Office) -> Option<Holding> {
        let mut view = self.view.borrow_and_update().clone();
        if !self.candidate.own.deputy && !self.candidate.finds_free(office, &view) {
            info!(%office, "standing by for {office}");
        }
        while !*self.stopped.borrow() {
            match self.try_to_win(office, view).await {
                Ok(Some(holding)) => return Some(holding),
                Ok(None) => {}
                Err(error) => {
                    warn!("{error:#}");
                    sleep(LEADER_LEASE).await;
                }
            }
            view = self.next_view().await?;
        }
        None
    }

    async fn try_to_win(&self, office: Office, view: View) -> Result<Option<Holding>> {
        let candidate = self.candidate.clone();
        let holding = spawn_blocking(move || {
            let (board, free) = (&candidate.ceph.board, candidate.finds_free(office, &view));
            let (deputy, deputed) =
                (candidate.own.deputy, view.holder(office).is_some_and(|it| it.deputy));
            match office {
                Office::Share(share) if deputy && view.is_claimed(share) => {}
                _ if free => return candidate.take(office, &view),
                Office::Share(share) if deputed && !deputy => {
                    let key = claim_key(share);
                    board.swap(&key, view.value(&key), &random()?.to_le_bytes())?;
                }
                _ => {}
            }
            Ok(None)
        });
        let Some(holding) = holding.await?? else { return Ok(None) };
        // Whoever has revoked something until now has told only the last holder.
        match self.services.refresh().await {
            Ok(()) => Ok(Some(holding)),
            Err(error) => resign(holding).await.and(Err(error)),
        }
    }

    /// None once the server is stopping.
    async fn next_view(&mut self) -> Option<View> {
        tokio::select! {
            biased;
            _ = self.stopped.wait_for(|&stopped| stopped) => None,
            changed = self.view.changed() => changed.ok(),
        }?;
        Some(self.view.borrow_and_update().clone())
    }

    pub async fn follow_revocations(mut self) {
        let mut known = Vec::new();
        while let Some(view) = self.next_view().await {
            if view.value(EPOCH) != known {
                match self.services.refresh().await {
                    Ok(()) => known = view.value(EPOCH).into(),
                    Err(error) => rationed!(warn, "{error:#}"),
                }
            }
        }
    }

    /// The contents can be frozen only if every change to them passes through this process.
    pub fn backup_source(&self, freezer: Freezer) -> Source {
        let (view, services) = (self.view.clone(), self.services.clone());
        Source::Shared(Arc::new(move || {
            let others = |(office, _): (Office, &Holder)| {
                !matches!(office, Office::Rank(0) | Office::Share(0))
            };
            let alone = services.posts.shares == 1 && !view.borrow().holders().any(others);
            ensure!(
                alone && services.posts.desks.first().is_some_and(Desk::is_open),
                "several servers write to the store, and cannot be frozen at one instant; \
                 stop them all for the backup"
            );
            Ok(freezer.clone())
        }))
    }
}

async fn resign(holding: Holding) -> Result<()> {
    Ok(spawn_blocking(move || holding.resign()).await?)
}
