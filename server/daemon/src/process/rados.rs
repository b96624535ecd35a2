//! Putting a server on RADOS together, and stopping it.

use super::{restart, role_task::Duty};
use crate::membership::role::{self, Holder};
use crate::membership::{advertise::advertised, election::Candidate, Board, Ceph, Mover, View};
use crate::net::accept::Services;
use crate::process::server::{Outfit, Role};
use crate::services::roles::{Desk, Posts};
use crate::{
    backup::Freezer, config::directory::KEYS, config::settings::Rados, rate::rationed,
    storage::store::Store,
};
use anyhow::Result;
use kinfs_auth::Revoked;
use kinfs_iod::Iod;
use kinfs_proto::limits::HEARTBEAT;
use kinfs_store::objects::{Freezable, RadosObjects};
use std::{sync::Arc, thread, time::Duration};
use tokio::{sync::watch, task::JoinSet, time::timeout};
use tracing::warn;

/// How long a server that is stopping waits for Ceph. After that, its successor waits for a term.
const STOP: Duration = Duration::from_secs(10);

/// A task for each office that the process wants.
pub struct Duties {
    tasks: JoinSet<Result<()>>,
    stop: watch::Sender<bool>,
}

impl Duties {
    /// Connects to Ceph, listens, and starts the tasks.
    pub fn start(outfit: &Outfit, rados: &Rados) -> Result<(Self, Arc<Services>)> {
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
            socket: role::socket(address),
            ..Holder::default()
        };
        restart::arm()?;
        ceph.pools.cluster.on_blocklisted(restart::start_over);
        let revoked = ceph.board.revoked(&Revoked::load(&cluster.path(KEYS))?)?;
        let view = watch_board(ceph.board.clone())?;

        // With no cache, since others write to it too.
        let objects = Freezable::new(RadosObjects::new(ceph.pools.clone()));
        let iod = || Iod::new(Box::new(objects.clone()), outfit.keys.tickets.clone());
        let shares = if *role == Role::Mds { 0 } else { settings.shares() };
        let desks = (0..shares).map(|_| Desk::new(iod(), None)).collect();
        let posts = Posts::on_rados(desks, settings.shares(), (view.clone(), own.client.clone()));
        let (admission, board) = (outfit.admission(revoked), Some(ceph.board.clone()));
        let services = Arc::new(outfit.services(address, posts, admission, board));

        let ((stop, stopped), mut tasks) = (watch::channel(false), JoinSet::new());
        let candidate = Candidate { ceph: ceph.clone(), own, deposed: restart::start_over };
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
        outfit.serve(listener, services.clone());
        Ok((Self { tasks, stop }, services))
    }

    /// Waits until one of them cannot go on.
    pub async fn failure(&mut self) -> Option<anyhow::Error> {
        self.tasks.join_next().await?.unwrap_or_else(|error| Err(error.into())).err()
    }

    /// Leaves every office.
    pub async fn stop(self) {
        restart::disarm();
        self.stop.send_replace(true);
        if timeout(STOP, self.tasks.join_all()).await.is_err() {
            warn!("stopping with writes under way, since Ceph does not answer");
        }
    }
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
