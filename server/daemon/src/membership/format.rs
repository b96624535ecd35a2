//! Making a file system in a place that has none.

use super::{give_up, Ceph, Occupation, Office, View, FINGERPRINT, NONCE, OWNER};
use crate::{config::directory::random, config::settings::Rados};
use anyhow::{ensure, Context, Result};
use kinfs_auth::TicketKey;
use kinfs_rados::WhenFull;
use kinfs_store::{cache::Class, pools::CLUSTER_MAP};
use std::{io, num::NonZeroU8, path::Path};

/// Where in RADOS a new cluster goes.
#[derive(Clone, Debug)]
pub struct Placement {
    /// Its paths are absolute.
    pub rados: Rados,
    /// The number of shares.
    pub io_servers: Option<NonZeroU8>,
}

/// A place that is being filled. Unless it is kept, dropping this empties it.
pub struct Founding {
    pub ceph: Ceph,
    occupation: Option<Occupation>,
    kept: bool,
}

impl Ceph {
    /// Of two that try for one namespace of a pool, one fails.
    fn claim_data(&self, nonce: &[u8]) -> io::Result<()> {
        self.board.swap(NONCE, &[], nonce)?;
        let claim = self.pools.of(Class::Data).change().create(true).replace(nonce);
        claim.run(OWNER, WhenFull::Fail).map(drop)
    }

    /// Removes an unfinished file system. What shows whose the rest is goes last.
    fn clear(&self) -> io::Result<()> {
        if self.owns_data()? {
            self.pools.purge(Class::Data, OWNER)?;
        }
        self.pools.purge(Class::Metadata, CLUSTER_MAP)
    }
}

impl Founding {
    /// Takes an empty place, or one that a command which was killed has left unfinished.
    pub fn begin(placement: &Placement) -> Result<Self> {
        let ceph = Ceph::connect(&placement.rados, Path::new(""))?;
        let (place, root) = (ceph.place(), || [Office::Rank(0)].into_iter());
        let vacant = || {
            let taken = !ceph.fingerprint(give_up)?.is_empty();
            ensure!(!taken, "{place} already has a file system; choose another --namespace");
            Ok(())
        };
        vacant()?;
        if View::of(&ceph.board)?.holders().next().is_some() {
            let _occupation = ceph.occupy(root())?;
            vacant()?;
            ceph.clear().with_context(|| format!("cannot empty {place}"))?;
        }
        // Or a failure would remove what is not ours.
        for (class, pool) in [
            (Class::Metadata, &placement.rados.meta_pool),
            (Class::Data, &placement.rados.data_pool),
        ] {
            let mut empty = true;
            let listed = ceph.pools.of(class).list(|_| empty = false);
            listed.with_context(|| format!("cannot read the pool {pool:?}"))?;
            ensure!(empty, "the pool {pool:?} has other objects there; choose another --namespace");
        }
        ceph.board.create().with_context(|| format!("cannot write to {place}"))?;
        let mut founding = Self { ceph, occupation: None, kept: false };
        founding.occupation = Some(founding.ceph.occupy(root())?);
        let cannot = || format!("cannot write to the pool {:?}", placement.rados.data_pool);
        founding.ceph.claim_data(&random()?.to_le_bytes()).with_context(cannot)?;
        Ok(founding)
    }

    /// Makes what is there a file system, that of the cluster with `tickets`.
    pub fn keep(mut self, tickets: &TicketKey) -> Result<()> {
        let place = self.ceph.place();
        let swapped = self.ceph.board.swap(FINGERPRINT, &[], &tickets.fingerprint());
        self.kept = swapped.with_context(|| format!("cannot write to {place}"))?;
        ensure!(self.kept, "another command has emptied {place} meanwhile");
        Ok(())
    }
}

impl Drop for Founding {
    fn drop(&mut self) {
        if !self.kept {
            // The error that led here is the one worth reporting.
            let _ = self.ceph.clear();
        }
    }
}
