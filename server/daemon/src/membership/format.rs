//! Making a file system in a place that has none.

use super::ceph::{give_up, FINGERPRINT, NONCE, OWNER};
use super::{Ceph, ClusterMap, Role, RoleLock};
use crate::{config::Placement, random::random};
use anyhow::{ensure, Context, Result};
use kinfs_auth::TicketKey;
use kinfs_rados::WhenFull;
use kinfs_store::{cache::Class, pools::CLUSTER_MAP};
use std::{io, path::Path};

/// A place that is being filled. Unless it is kept, dropping this empties it.
pub struct Formatting {
    ceph: Ceph,
    lock: Option<RoleLock>,
    kept: bool,
}

impl Formatting {
    /// Takes an empty place, or one that a command which was killed has left unfinished.
    pub fn begin(placement: &Placement) -> Result<Self> {
        let ceph = Ceph::connect(&placement.rados, Path::new(""))?;
        let (place, root) = (ceph.place(), || [Role::Rank(0)].into_iter());
        let vacant = || {
            let taken = !ceph.fingerprint(give_up)?.is_empty();
            ensure!(!taken, "{place} already has a file system; choose another --namespace");
            Ok(())
        };
        vacant()?;
        if ClusterMap::of(&ceph.map_object)?.holders().next().is_some() {
            let _lock = RoleLock::take(&ceph, root())?;
            vacant()?;
            clear(&ceph).with_context(|| format!("cannot empty {place}"))?;
        }
        // The pools must be empty, or a failure would remove what is not ours.
        for (class, pool) in [
            (Class::Metadata, &placement.rados.meta_pool),
            (Class::Data, &placement.rados.data_pool),
        ] {
            let mut empty = true;
            let listed = ceph.pools.of(class).list(|_| empty = false);
            listed.with_context(|| format!("cannot read the pool {pool:?}"))?;
            ensure!(empty, "the pool {pool:?} has other objects there; choose another --namespace");
        }
        ceph.map_object.create().with_context(|| format!("cannot write to {place}"))?;
        let mut formatting = Self { ceph, lock: None, kept: false };
        formatting.lock = Some(RoleLock::take(&formatting.ceph, root())?);
        let cannot = || format!("cannot write to the pool {:?}", placement.rados.data_pool);
        claim_data(&formatting.ceph, &random()?.to_le_bytes()).with_context(cannot)?;
        Ok(formatting)
    }

    pub fn ceph(&self) -> &Ceph {
        &self.ceph
    }

    /// Makes what is there a file system, that of the cluster with `tickets`.
    pub fn keep(mut self, tickets: &TicketKey) -> Result<()> {
        let place = self.ceph.place();
        let swapped = self.ceph.map_object.swap(FINGERPRINT, &[], &tickets.fingerprint());
        self.kept = swapped.with_context(|| format!("cannot write to {place}"))?;
        ensure!(self.kept, "another command has emptied {place} meanwhile");
        Ok(())
    }
}

/// Claims the namespace in the pool for data. Of two that try for one namespace of a pool, one
/// fails.
fn claim_data(ceph: &Ceph, nonce: &[u8]) -> io::Result<()> {
    ceph.map_object.swap(NONCE, &[], nonce)?;
    let claim = ceph.pools.of(Class::Data).change().create(true).replace(nonce);
    claim.run(OWNER, WhenFull::Fail).map(drop)
}

/// Removes an unfinished file system. What shows whose the rest is goes last.
fn clear(ceph: &Ceph) -> io::Result<()> {
    if ceph.owns_data()? {
        ceph.pools.purge(Class::Data, OWNER)?;
    }
    ceph.pools.purge(Class::Metadata, CLUSTER_MAP)
}

impl Drop for Formatting {
    fn drop(&mut self) {
        if !self.kept {
            // The error that led here is the one worth reporting.
            let _ = clear(&self.ceph);
        }
    }
}
