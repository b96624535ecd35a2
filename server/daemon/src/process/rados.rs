//! Putting a server on RADOS together, and stopping it.

use super::{restart, role_task::RoleTask, setup::Setup};
use crate::config::{Rados, RoleSet, KEYS};
use crate::membership::{advertised, Candidate, Ceph, ClusterMap, Holder, SubtreeMover};
use crate::services::{Revocations, Services};
use crate::{admin::Responder, backup::Freezer, storage::Store};
use anyhow::Result;
use kinfs_auth::Revoked;
use kinfs_iod::Iod;
use kinfs_store::objects::{Freezable, RadosObjects};
use std::{sync::Arc, time::Duration};
use tokio::{sync::watch, task::JoinSet, time::timeout};
use tracing::warn;

/// How long a server that is stopping waits for Ceph. After that, its successor waits for one
/// leader lease.
const STOP: Duration = Duration::from_secs(10);

/// A task for each role that the process wants.
pub struct RoleTasks {
    tasks: JoinSet<Result<()>>,
    stop: watch::Sender<bool>,
}

impl RoleTasks {
    /// Connects to Ceph, listens, and starts the tasks.
    pub fn start(setup: &Setup, rados: &Rados) -> Result<(Self, Arc<Responder>)> {
        let Setup { cluster, role_set, settings, .. } = setup;
        let ceph = Ceph::open(cluster, rados, |complaint| {
            warn!("{complaint}");
            Ok(())
        })?;
        let listener = setup.listen()?;
        let (address, client) = (listener.local_addr()?, ceph.pools.cluster.address()?);
        let reachable = advertised(settings.advertise.as_deref(), address, &client)?;
        let own = Holder::of_server(client, reachable, address);
        restart::arm()?;
        ceph.pools.cluster.on_blocklisted(restart::start_over);
        let revoked = ceph.map_object.revoked(&Revoked::load(&cluster.path(KEYS))?)?;
        let map = ClusterMap::follow(ceph.map_object.clone())?;

        // The contents have no cache, since other servers write to them too.
        let objects = Freezable::new(RadosObjects::new(ceph.pools.clone()));
        let iod = || Iod::new(Box::new(objects.clone()), setup.keys.tickets.clone());
        let shares = if *role_set == RoleSet::Mds { 0 } else { settings.shares() };
        let iods = (0..shares).map(|_| iod()).collect();
        let services = Services::on_rados(iods, settings.shares(), map.clone(), own.client.clone());
        let (admission, list) = (setup.admission(revoked), Some(ceph.map_object.clone()));
        let revocations =
            Revocations::new(admission, services.clone(), cluster.path(KEYS), list, None);

        let ((stop, stopped), mut tasks) = (watch::channel(false), JoinSet::new());
        let task = |stand_in| RoleTask {
            candidate: Candidate::new(
                ceph.clone(),
                Holder { stand_in, ..own.clone() },
                restart::start_over,
            ),
            shares: settings.shares(),
            map: map.clone(),
            stopped: stopped.clone(),
            services: services.clone(),
            revocations: revocations.clone(),
        };
        if *role_set != RoleSet::Iod {
            let mut starter = setup.starter(Store::Rados(ceph.clone()), revocations.admission());
            starter.mover = Some(SubtreeMover::new(ceph.clone(), map.clone(), starter.rank));
            let freezer = Freezer { objects: objects.clone(), dir: cluster.dir().into() };
            tasks.spawn(task(false).rank(starter, iod(), cluster.clone(), freezer));
        }
        for share in 0..shares {
            tasks.spawn(task(share != settings.share.unwrap_or(0)).share(share));
        }
        tokio::spawn(task(false).follow_revocations());
        Ok((Self { tasks, stop }, setup.serve(listener, services, revocations, None)?))
    }

    /// Waits until one of the tasks cannot go on.
    pub async fn failure(&mut self) -> Option<anyhow::Error> {
        self.tasks.join_next().await?.unwrap_or_else(|error| Err(error.into())).err()
    }

    /// Leaves every role.
    pub async fn stop(self) {
        restart::disarm();
        self.stop.send_replace(true);
        if timeout(STOP, self.tasks.join_all()).await.is_err() {
            warn!("stopping with writes under way, since Ceph does not answer");
        }
    }
}
