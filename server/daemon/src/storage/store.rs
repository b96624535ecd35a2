//! A cluster's stores, whether in its directory or in RADOS.

use crate::config::{ClusterDir, DATA, META};
use crate::membership::{Ceph, ClusterMap, Role, RoleLock, Transfer};
use crate::{clock, random::random};
use anyhow::{bail, Context, Result};
use kinfs_mds::Engine;
use kinfs_proto::{HashKey, Rank};
use kinfs_store::cache::{Partitions, StoreCache};
use kinfs_store::maps::local::{Files, LocalStore};
use kinfs_store::maps::rados::RadosStore;
use kinfs_store::maps::staged::{MakeStages, Pipeline, StagedStore, Wake};
use kinfs_store::maps::{Backend, BlockingAdapter, Fault, Maps, Progress, Record};
use kinfs_store::maps::{ThreeQueues, Transaction, Want};
use kinfs_store::objects::{Freezable, LocalObjects, RadosObjects};
use std::fs::File;
use std::sync::{mpsc, Arc};

/// A command's bytes for entries, and as many for blocks.
const CACHE: usize = 32 << 20;

pub enum Store {
    Local(ClusterDir),
    Rados(Ceph),
}

/// Keeps every server off the stores, until it is dropped.
pub struct Exclusion {
    _locks: Vec<File>,
    _roles: Option<RoleLock>,
}

/// The records of an empty file system.
pub fn blank() -> Result<[Record; 3]> {
    Ok(Engine::format(HashKey { k0: random()?, k1: random()? }, clock::wall()))
}

/// A cache of blocks for a command.
pub fn small_cache() -> Arc<StoreCache> {
    StoreCache::new(Box::new(Partitions::default()), CACHE)
}

/// The maps of a local store, for a look that leaves it as the next start should find it.
pub fn unchanging_maps(cluster: &ClusterDir) -> Result<Maps> {
    let files = Files::open_unchanging(&cluster.path(META))?;
    let backend = LocalStore::open(files, small_cache(), Pipeline::spawn, Arc::new(|| ()))?;
    Ok(Maps::new(Box::new(backend), Box::new(ThreeQueues::default()), CACHE))
}

impl Store {
    /// Opens the stores of `cluster` for a command that must be alone with them.
    pub fn take(cluster: &ClusterDir) -> Result<(Self, Exclusion)> {
        let Some(ceph) = Ceph::for_command(cluster)? else {
            let _locks = vec![cluster.lock(META)?, cluster.lock(DATA)?];
            return Ok((Self::Local(cluster.clone()), Exclusion { _locks, _roles: None }));
        };
        let shares = (0..cluster.settings()?.shares()).map(Role::Share);
        let _roles = Some(RoleLock::take(&ceph, shares.chain([Role::Rank(0)]))?);
        Ok((Self::Rados(ceph), Exclusion { _locks: Vec::new(), _roles }))
    }

    /// Makes new stores, where the root's rank has `records`.
    pub fn create(&self, records: &[Record]) -> Result<()> {
        let create = || match self {
            Self::Local(cluster) => {
                LocalStore::create(&cluster.path(META), records)?;
                Ok(LocalObjects::format(&cluster.path(DATA))?)
            }
            Self::Rados(_) => self.commit(Rank::ROOT, records.into()),
        };
        create().context("cannot make the store")
    }

    /// The ranks that have been served, and the root's.
    pub fn ranks(&self) -> Result<Vec<Rank>> {
        let Self::Rados(ceph) = self else { return Ok(vec![Rank::ROOT]) };
        let map = ClusterMap::of(&ceph.map_object)?;
        if let Some(Transfer { from, to, .. }) = map.transfer().filter(Transfer::is_half_done) {
            bail!("a subtree is moving from rank {from} to rank {to}; start their servers to finish that");
        }
        let others = map.holders().filter_map(|(role, _)| match role {
            Role::Rank(number @ 1..) => Rank::new(number),
            _ => None,
        });
        Ok([Rank::ROOT].into_iter().chain(others).collect())
    }

    /// Gives `rank` an empty tree, if it is not the root's and has no records yet.
    pub fn prepare(&self, rank: Rank) -> Result<()> {
        if rank == Rank::ROOT {
            return Ok(());
        }
        let records = blank()?;
        let mut backend = self.backend(rank, small_cache(), Pipeline::spawn, Arc::new(|| ()))?;
        let fresh = backend.read(Want::Key(records[0].key().into()))?.records.is_empty();
        drop(backend);
        self.commit(rank, if fresh { records.into() } else { Vec::new() })
    }

    /// Opens the back end beneath the maps of `rank`. Nobody else may be using it.
    pub fn backend(
        &self,
        rank: Rank,
        cache: Arc<StoreCache>,
        stages: MakeStages,
        wake: Wake,
    ) -> Result<StagedStore, Fault> {
        match self {
            Self::Local(cluster) => {
                LocalStore::open(Files::open(&cluster.path(META))?, cache, stages, wake)
            }
            Self::Rados(ceph) => RadosStore::open(ceph.pools.clone(), rank, stages, wake),
        }
    }

    /// The words that an error in opening the maps starts with.
    pub fn cannot_open(&self) -> String {
        match self {
            Self::Local(cluster) => {
                format!("cannot open the store {}", cluster.path(META).display())
            }
            Self::Rados(ceph) => format!("cannot open the store in {}", ceph.place()),
        }
    }

    /// The maps of `rank`, for a command.
    pub fn maps(&self, rank: Rank) -> Result<(Maps, BlockingAdapter)> {
        let (blocking, wake) = BlockingAdapter::new();
        let backend = self.backend(rank, small_cache(), Pipeline::spawn, wake);
        let backend = Box::new(backend.with_context(|| self.cannot_open())?);
        Ok((Maps::new(backend, Box::new(ThreeQueues::default()), CACHE), blocking))
    }

    /// The contents, for a command. They have no cap: a store may be over its own, and must fit again.
    pub fn objects(&self) -> Result<Freezable> {
        match self {
            Self::Local(cluster) => {
                let dir = cluster.path(DATA);
                let objects = LocalObjects::open(&dir, None).map(Freezable::new);
                objects.with_context(|| format!("cannot open the store {}", dir.display()))
            }
            Self::Rados(ceph) => Ok(Freezable::new(RadosObjects::new(ceph.pools.clone()))),
        }
    }

    /// Makes `changes` to the maps of `rank`, as one transaction.
    pub fn commit(&self, rank: Rank, changes: Vec<Record>) -> Result<()> {
        if changes.is_empty() {
            return Ok(());
        }
        let (wake, woken) = mpsc::channel();
        let wake = Arc::new(move || _ = wake.send(()));
        let mut backend = match self {
            Self::Local(cluster) => {
                let files = Files::open_to_repair(&cluster.path(META))?;
                LocalStore::open(files, small_cache(), Pipeline::spawn, wake)?
            }
            Self::Rados(_) => self.backend(rank, small_cache(), Pipeline::spawn, wake)?,
        };
        backend.append(Transaction { number: 1, changes });
        backend.write_back();
        backend.start();
        loop {
            match backend.progress()? {
                Some(Progress::WrittenBack(_)) => return Ok(()),
                Some(_) => {}
                None => woken.recv()?,
            }
        }
    }
}
