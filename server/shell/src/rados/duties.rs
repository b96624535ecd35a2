//! A server on RADOS: it waits for each of its offices, does that job, and leaves it again.

use super::holding::{Candidate, Holding};
use super::office::{self, Holder, Office};
use super::revoked::EPOCH;
use super::view::{claim_key, View};
use super::{rebirth, upstream, Board, Ceph, Mover};
use crate::backup::{self, Freezer, Source};
use crate::cluster::{random, KEYS};
use crate::meta::{Event, Meta, Starter};
use crate::posts::{Desk, Posts};
use crate::server::{Outfit, Role};
use crate::{accept::Services, config::Rados, link, rate::rationed, store::Store};
use anyhow::{ensure, Context, Result};
use kinfs_auth::Revoked;
use kinfs_iod::Iod;
use kinfs_mds::Input;
use kinfs_proto::limits::{HEARTBEAT, TERM};
use kinfs_store::objects::{Freezable, RadosObjects};
use std::{net::SocketAddr, sync::Arc, thread, time::Duration};
use tokio::sync::{mpsc, watch};
use tokio::task::{spawn_blocking, JoinSet};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

/// How long a server that is stopping waits for Ceph. After that, its successor waits for a term.
const STOP: Duration = Duration::from_secs(10);
/// A share with no heartbeat for this long is taken to be out of its clients' reach.
const AWAY: Duration = HEARTBEAT.saturating_mul(3);

/// A task for each office that the process wants.
pub struct Duties {
    tasks: JoinSet<Result<()>>,
    stop: watch::Sender<bool>,
}

/// What each of them needs.
#[derive(Clone)]
struct Duty {
    candidate: Candidate,
    view: watch::Receiver<View>,
    stopped: watch::Receiver<bool>,
    services: Arc<Services>,
}

impl Duties {
    /// Connects to Ceph, listens, and starts the tasks. Gives the address too.
    pub fn start(outfit: &Outfit, rados: &Rados) -> Result<(Self, SocketAddr)> {
        let Outfit { cluster, role, settings, .. } = outfit;
        let ceph = Ceph::open(cluster, rados, |complaint| {
            warn!("{complaint}");
            Ok(())
        })?;
        let listener = outfit.listen()?;
        let (address, client) = (listener.local_addr()?, ceph.pools.cluster.address()?);
        let own = Holder {
            address: advertised(settings.advertise.as_deref(), address, &client)?,
            client,
            pid: std::process::id(),
            socket: office::socket(address),
            ..Holder::default()
        };
        rebirth::arm()?;
        ceph.pools.cluster.on_blocklisted(rebirth::start_over);
        let revoked = ceph.board.revoked(&Revoked::load(&cluster.path(KEYS))?)?;
        let view = watch_board(ceph.board.clone())?;

        // With no cache, since others write to it too.
        let objects = Freezable::new(RadosObjects::new(ceph.pools.clone()));
        let iod = || Iod::new(Box::new(objects.clone()), outfit.keys.tickets.clone());
        let shares = if *role == Role::Mds { 0 } else { settings.shares() };
        let desks = (0..shares).map(|_| Desk::new(iod(), false)).collect();
        let posts = Posts::on_rados(desks, settings.shares(), (view.clone(), own.client.clone()));
        let services = Arc::new(outfit.services(posts, revoked, Some(ceph.board.clone())));

        let ((stop, stopped), mut tasks) = (watch::channel(false), JoinSet::new());
        let candidate = Candidate { ceph: ceph.clone(), own, deposed: rebirth::start_over };
        let duty = Duty { candidate, view, stopped, services: services.clone() };
        if *role != Role::Iod {
            let mut starter = outfit.starter(Store::Rados(ceph.clone()), &services.admission);
            starter.mover = Some(Mover { ceph, view: duty.view.clone(), rank: starter.rank });
            let source =
                duty.backup_source(Freezer { objects: objects.clone(), dir: cluster.dir().into() });
            tasks.spawn(duty.clone().rank(starter, iod(), (cluster.clone(), source)));
        }
        for share in 0..shares {
            let mut duty = duty.clone();
            duty.candidate.own.deputy = share != settings.share.unwrap_or(0);
            tasks.spawn(duty.share(share));
        }
        tokio::spawn(duty.follow_revocations());
        outfit.serve(listener, services);
        Ok((Self { tasks, stop }, address))
    }

    /// Waits until one of them cannot go on.
    pub async fn failure(&mut self) -> Option<anyhow::Error> {
        self.tasks.join_next().await?.unwrap_or_else(|error| Err(error.into())).err()
    }

    /// Leaves every office.
    pub async fn stop(self) {
        rebirth::disarm();
        self.stop.send_replace(true);
        if timeout(STOP, self.tasks.join_all()).await.is_err() {
            warn!("stopping with writes under way, since Ceph does not answer");
        }
    }
}

/// `HOST:PORT` for others, from the setting, the listener, or the address that Ceph sees.
fn advertised(setting: Option<&str>, bound: SocketAddr, client: &str) -> Result<String> {
    let Some(text) = setting else {
        let seen = || {
            let (address, _nonce) = client.split_once('/')?;
            Some(SocketAddr::new(address.parse::<SocketAddr>().ok()?.ip(), bound.port()))
        };
        let address = if bound.ip().is_unspecified() { seen() } else { Some(bound) };
        return Ok(address.context("say with --advertise where others reach it")?.to_string());
    };
    Ok(match kinfs_auth::split_address(text)? {
        (host, _) if host != text.trim_matches(['[', ']']) => text.into(),
        (host, _) if host.contains(':') => format!("[{host}]:{}", bound.port()),
        (host, _) => format!("{host}:{}", bound.port()),
    })
}

/// Looks at the board once for each heartbeat, for as long as anybody cares.
fn watch_board(board: Board) -> Result<watch::Receiver<View>> {
    let (views, view) = watch::channel(View::of(&board)?);
    thread::Builder::new().name("kinfs-board".into()).spawn(move || {
        while !views.is_closed() {
            thread::sleep(HEARTBEAT);
            let last = views.borrow().clone();
            match last.next(&board) {
                Ok(next) => drop(views.send(next)),
                Err(error) => rationed!(warn, "{error:#}"),
            }
        }
    })?;
    Ok(view)
}

impl Duty {
    /// Is the metadata server of one rank, from when that is free. `iod` does its jobs.
    async fn rank(
        mut self,
        starter: Starter,
        iod: Arc<Iod>,
        (cluster, source): (crate::Cluster, Source),
    ) -> Result<()> {
        let (office, services) = (Office::Rank(starter.rank.number()), self.services.clone());
        let Some(holding) = self.win(office).await else { return Ok(()) };
        let (mover, credential) = (starter.mover.clone(), cluster.keys()?.credential);
        let ((jobs, queue), tenure) = (mpsc::unbounded_channel(), holding.tenure());
        let started = spawn_blocking(move || Meta::start(starter, Some(tenure), jobs)).await?;
        let (meta, mut thread) = match started {
            Ok(started) => started,
            Err(error) => return resign(holding).await.and(Err(error)),
        };
        let events = meta.events();
        tokio::spawn(link::local(iod.clone(), queue, events.clone()));
        if office == Office::Rank(0) {
            tokio::spawn(backup::listen(&cluster, events.clone(), source)?);
        }
        let meta = services.install(meta, Some(iod)).await?;
        info!("serving {office}");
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
        let mut offer = None;
        while let Some(view) = self.next_view().await {
            let away = |office| view.holder(office).is_none() || view.silence(office) >= AWAY;
            if (0..self.services.posts.shares).map(Office::Share).any(away) {
                let _ = events.try_send(Event::Input(Input::IoServerAway));
            }
            if let Some(ranks) = mover.as_ref().map(Mover::served) {
                let _ = events.try_send(Event::Input(Input::Served { ranks }));
            }
            if let Some(number) =
                mover.as_ref().and_then(Mover::offer).filter(|&it| Some(it) != offer)
            {
                offer = events.try_send(Event::Offered).ok().map(|()| number);
            }
        }
    }

    /// Is the I/O server of `share` whenever that is free. A deputy hands it back when it is claimed.
    async fn share(mut self, share: u8) -> Result<()> {
        let (office, services) = (Office::Share(share), self.services.clone());
        let (desk, deputy) = (&services.posts.desks[usize::from(share)], self.candidate.own.deputy);
        while let Some(holding) = self.win(office).await {
            desk.open();
            info!("serving {office}{}", if deputy { ", until its own server is back" } else { "" });
            while self.next_view().await.is_some_and(|view| !(deputy && view.is_claimed(share))) {}
            desk.close().await;
            resign(holding).await?;
            info!("has left {office}");
        }
        Ok(())
    }

    /// Waits until it holds `office`. None if the server stops first.
    async fn win(&mut self, office: Office) -> Option<Holding> {
        let mut view = self.view.borrow_and_update().clone();
        if !self.candidate.own.deputy && !self.candidate.finds_free(office, &view) {
            info!("standing by for {office}");
        }
        while !*self.stopped.borrow() {
            match self.try_to_win(office, view).await {
                Ok(Some(holding)) => return Some(holding),
                Ok(None) => {}
                Err(error) => {
                    warn!("{error:#}");
                    sleep(TERM).await;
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
            match office {
                Office::Share(share) if candidate.own.deputy && view.is_claimed(share) => {}
                _ if free => return candidate.take(office, &view),
                Office::Share(share) if !candidate.own.deputy => {
                    if view.holder(office).is_some_and(|holder| holder.deputy) {
                        let key = claim_key(share);
                        board.swap(&key, view.value(&key), &random()?.to_le_bytes())?;
                    }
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

    async fn follow_revocations(mut self) {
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
    fn backup_source(&self, freezer: Freezer) -> Source {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advertised_address_has_a_host_and_a_port_that_others_can_use() {
        for (setting, bound, expected) in [
            (None, "127.0.0.2:9", "127.0.0.2:9"),
            (None, "0.0.0.0:9", "192.0.2.1:9"),
            (Some("name"), "0.0.0.0:9", "name:9"),
            (Some("name:8"), "0.0.0.0:9", "name:8"),
            (Some("::1"), "[::]:9", "[::1]:9"),
            (Some("[::1]"), "[::]:9", "[::1]:9"),
            (Some("[::1]:8"), "[::]:9", "[::1]:8"),
        ] {
            let address = advertised(setting, bound.parse().unwrap(), "192.0.2.1:0/77");
            assert_eq!(address.unwrap(), expected);
        }
    }
}
