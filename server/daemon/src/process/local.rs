//! A server on the stores in its own directory.

use super::setup::Setup;
use crate::admin::{control, Responder};
use crate::backup::{self, Freezer, Source};
use crate::config::{RoleSet, DATA, KEYS, META};
use crate::membership::LeaderLease;
use crate::meta::{jobs, Meta, MetaThread};
use crate::services::{RevocationSender, Revocations, Services};
use crate::storage::{DataMark, Store};
use anyhow::{Context, Result};
use kinfs_auth::Revoked;
use kinfs_iod::Iod;
use kinfs_store::objects::{CachedObjects, Freezable, LocalObjects};
use std::{fs::File, sync::Arc};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};

/// Keeps other servers off the stores that this one uses.
pub fn lock(Setup { cluster, role_set, .. }: &Setup) -> Result<Vec<File>> {
    let stores = [(META, *role_set != RoleSet::Iod), (DATA, *role_set != RoleSet::Mds)];
    stores.into_iter().filter(|&(_, used)| used).map(|(store, _)| cluster.lock(store)).collect()
}

/// Opens the stores, and listens.
pub fn start(setup: &Setup) -> Result<(Option<MetaThread>, Arc<Responder>)> {
    let (cluster, role_set) = (&setup.cluster, setup.role_set);
    let (iod, freezer) = (role_set != RoleSet::Mds).then(|| open_iod(setup)).transpose()?.unzip();
    let (tell, told) = watch::channel(0);
    let iod_address = setup.settings.separate_iod(role_set).unwrap_or_default();
    let admission = setup.admission(Revoked::load(&cluster.path(KEYS))?);
    let (jobs, queue) = mpsc::unbounded_channel();
    let starter = || setup.starter(Store::Local(cluster.clone()), &admission);
    let (meta, thread) = (role_set != RoleSet::Iod)
        .then(|| Meta::start(starter(), LeaderLease::PERMANENT, jobs))
        .transpose()?
        .unzip();
    let control = control::bind(cluster.dir(), role_set)?;
    let listener = setup.listen()?;
    let (services, told) =
        (Services::local(iod.clone()), (role_set == RoleSet::Mds).then_some(told));
    let revocations = Revocations::new(admission, services.clone(), cluster.path(KEYS), None, told);

    if let Some(events) = meta.as_ref().map(Meta::events) {
        let source = freezer.clone().map_or(Source::Remote(iod_address.clone()), Source::Local);
        tokio::spawn(backup::listen(cluster, events.clone(), source)?);
        match iod {
            Some(iod) => tokio::spawn(jobs::local(iod, queue, events)),
            None => {
                let (address, credential) = (iod_address, Arc::new(cluster.keys()?.credential));
                let link = jobs::Remote::new(address.clone(), credential.clone(), events.clone());
                let revoked = revocations.admission().revoked();
                tokio::spawn(
                    RevocationSender { address, credential, revoked, told: tell, events }.run(),
                );
                tokio::spawn(link.run(queue))
            }
        };
    }
    if let Some(meta) = meta {
        services.install(meta, None);
    }
    // What is revoked is read again only now, since whoever revokes later finds the socket.
    Handle::current().block_on(revocations.refresh())?;
    let responder = setup.serve(listener, services, revocations, freezer)?;
    tokio::spawn(control::serve(control, responder.clone()));
    Ok((thread, responder))
}

fn open_iod(setup: &Setup) -> Result<(Arc<Iod>, Freezer)> {
    let dir = setup.cluster.path(DATA);
    let mark = DataMark::of(&setup.cluster);
    mark.claim(setup.role_set == RoleSet::All)?;
    if setup.role_set == RoleSet::All {
        mark.count_start()?;
    }
    let objects = LocalObjects::open(&dir, setup.settings.size);
    let objects = objects.with_context(|| format!("cannot open the store {}", dir.display()))?;
    // The freezer is beneath the cache, so that a backup does not empty it.
    let objects = Freezable::new(objects);
    let cached = CachedObjects::new(objects.clone(), setup.cache.clone());
    Ok((Iod::new(Box::new(cached), setup.keys.tickets.clone()), Freezer { objects, dir }))
}
