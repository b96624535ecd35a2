//! A server on the stores in its own directory.

use crate::backup::{self, Freezer, Source};
use crate::config::directory::{DATA, KEYS, META};
use crate::meta::{Meta, MetaThread};
use crate::process::server::{Outfit, Role};
use crate::services::revocation::Herald;
use crate::{
    admin::control, membership::Tenure, meta::jobs, net::accept::Services, services::roles::Posts,
    storage::store::Store,
};
use anyhow::{Context, Result};
use kinfs_auth::Revoked;
use kinfs_iod::Iod;
use kinfs_store::objects::{CachedObjects, Freezable, LocalObjects};
use std::{fs::File, sync::Arc};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};

/// Keeps other servers off the stores that this one uses.
pub fn lock(Outfit { cluster, role, .. }: &Outfit) -> Result<Vec<File>> {
    let stores = [(META, *role != Role::Iod), (DATA, *role != Role::Mds)];
    stores.into_iter().filter(|&(_, used)| used).map(|(store, _)| cluster.lock(store)).collect()
}

/// Opens the stores, and listens.
pub fn start(outfit: &Outfit) -> Result<(Option<MetaThread>, Arc<Services>)> {
    let (cluster, role) = (&outfit.cluster, outfit.role);
    let (iod, freezer) = (role != Role::Mds).then(|| open_iod(outfit)).transpose()?.unzip();
    let (tell, told) = watch::channel(0);
    let iod_address = outfit.settings.iod.clone().filter(|_| role == Role::Mds).unwrap_or_default();
    let admission = outfit.admission(Revoked::load(&cluster.path(KEYS))?);
    let (jobs, queue) = mpsc::unbounded_channel();
    let starter = || outfit.starter(Store::Local(cluster.clone()), &admission);
    let (meta, thread) = (role != Role::Iod)
        .then(|| Meta::start(starter(), Tenure::FOR_LIFE, jobs))
        .transpose()?
        .unzip();
    let control = control::bind(cluster.dir(), role)?;
    let listener = outfit.listen()?;
    let services = Arc::new(Services {
        told: Some(told).filter(|_| role == Role::Mds),
        freezer: freezer.clone(),
        iod_address: iod_address.clone(),
        ..outfit.services(listener.local_addr()?, Posts::local(iod.clone()), admission, None)
    });

    if let Some(events) = meta.as_ref().map(Meta::events) {
        let source = freezer.map_or(Source::Remote(iod_address.clone()), Source::Local);
        tokio::spawn(backup::listen(cluster, events.clone(), source)?);
        match iod {
            Some(iod) => tokio::spawn(jobs::local(iod, queue, events)),
            None => {
                let (address, credential) = (iod_address, Arc::new(cluster.keys()?.credential));
                let link = jobs::Remote::new(address.clone(), credential.clone(), events.clone());
                let revoked = services.admission.revoked();
                tokio::spawn(Herald { address, credential, revoked, told: tell, events }.run());
                tokio::spawn(link.run(queue))
            }
        };
    }
    // What is revoked is read again only now, since whoever revokes later finds the socket.
    Handle::current().block_on(async {
        match meta {
            Some(meta) => services.install(meta, None).await.map(drop),
            None => services.refresh().await,
        }
    })?;
    tokio::spawn(control::serve(control, services.clone()));
    outfit.serve(listener, services.clone());
    Ok((thread, services))
}

fn open_iod(outfit: &Outfit) -> Result<(Arc<Iod>, Freezer)> {
    let dir = outfit.cluster.path(DATA);
    outfit.cluster.claim_data(outfit.role == Role::All)?;
    if outfit.role == Role::All {
        outfit.cluster.count_start()?;
    }
    let objects = LocalObjects::open(&dir, outfit.settings.size);
    let objects = objects.with_context(|| format!("cannot open the store {}", dir.display()))?;
    // Beneath the cache, so that a backup does not empty it.
    let objects = Freezable::new(objects);
    let cached = CachedObjects::new(objects.clone(), outfit.cache.clone());
    Ok((Iod::new(Box::new(cached), outfit.keys.tickets.clone()), Freezer { objects, dir }))
}
