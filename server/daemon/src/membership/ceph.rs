//! The connection to Ceph, and the checks that it leads to this cluster's file system.

use super::MapObject;
use crate::config::{ClusterDir, Rados};
use anyhow::{bail, ensure, Context, Result};
use kinfs_rados::Login;
use kinfs_store::cache::Class;
use kinfs_store::maps::rados::RadosStore;
use kinfs_store::pools::{read_whole, Location, Pools};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::{io, path::Path, sync::Arc, thread, time::Duration};

/// The cluster map's key for the fingerprint of the ticket key. Without it the file system is
/// unfinished.
pub(super) const FINGERPRINT: &str = "fingerprint";
/// The cluster map's key for a random number, and the object in the pool for data that has it too.
pub(super) const NONCE: &str = "nonce";
pub(super) const OWNER: &str = "owner";
/// How long a command waits for the first answer of an OSD.
const OSD_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection to the place of a file system.
#[derive(Clone)]
pub struct Ceph {
    pub pools: Arc<Pools>,
    pub map_object: MapObject,
}

impl Ceph {
    /// Connects to Ceph. Paths in `rados` start at `dir`.
    pub(super) fn connect(rados: &Rados, dir: &Path) -> Result<Self> {
        let path = |path: &str| dir.join(path).to_string_lossy().into_owned();
        let Rados { conf, user, keyring, meta_pool, data_pool, namespace } = rados.clone();
        let login = Login { conf: path(&conf), user, keyring: keyring.as_deref().map(path) };
        let place = Location { metadata: meta_pool, data: data_pool, namespace };
        let pools = Pools::open(kinfs_rados::Cluster::connect(&login)?, place)?;
        Ok(Self { map_object: MapObject::new(pools.clone()), pools })
    }

    /// Connects to the place of `cluster`. If Ceph is slow, `on_timeout` says whether to go on
    /// waiting.
    pub fn open(
        cluster: &ClusterDir,
        rados: &Rados,
        on_timeout: fn(String) -> Result<()>,
    ) -> Result<Self> {
        let (own, ceph) = (cluster.keys()?.tickets, Self::connect(rados, cluster.dir())?);
        // The cluster map and the objects have no version of their own.
        ceph.read_or(on_timeout, |ceph| {
            RadosStore::check_format(ceph.pools.clone()).map_err(io::Error::other)
        })?;
        let (found, place, dir) =
            (ceph.fingerprint(on_timeout)?, ceph.place(), cluster.dir().display());
        ensure!(!found.is_empty(), "{place} has no file system; make one with \"kinfs init\"");
        ensure!(
            found == own.fingerprint(),
            "{dir} is of another cluster than the file system in {place}; copy that one's directory"
        );
        ensure!(
            ceph.read_or(on_timeout, Self::owns_data)?,
            "the pool {:?} does not have the contents of the file system in {place}; check `data_pool`",
            rados.data_pool
        );
        ceph.read_or(on_timeout, |ceph| RadosStore::require_root(ceph.pools.clone()))?;
        Ok(ceph)
    }

    /// Connects for a command. None if the store of `cluster` is local.
    pub fn for_command(cluster: &ClusterDir) -> Result<Option<Self>> {
        cluster.settings()?.rados.map(|rados| Self::open(cluster, &rados, give_up)).transpose()
    }

    pub(super) fn fingerprint(&self, on_timeout: fn(String) -> Result<()>) -> Result<Vec<u8>> {
        self.read_or(on_timeout, |ceph| ceph.map_object.read(FINGERPRINT))
    }

    /// Whether the pool for data is the one that the cluster map was made with.
    pub(super) fn owns_data(&self) -> io::Result<bool> {
        Ok(read_whole(self.pools.of(Class::Data), OWNER)? == Some(self.map_object.read(NONCE)?))
    }

    fn read_or<T: Send + 'static>(
        &self,
        on_timeout: fn(String) -> Result<()>,
        read: fn(&Self) -> io::Result<T>,
    ) -> Result<T> {
        let (ceph, (done, result)) = (self.clone(), mpsc::channel());
        thread::Builder::new().spawn(move || done.send(read(&ceph)).ok())?;
        loop {
            match result.recv_timeout(OSD_TIMEOUT) {
                Err(RecvTimeoutError::Timeout) => {
                    on_timeout(format!("{} does not answer; see \"ceph status\"", self.place()))?
                }
                read => return read?.with_context(|| format!("cannot read {}", self.place())),
            }
        }
    }

    /// The place of the file system, in words.
    pub fn place(&self) -> String {
        match &self.pools.place {
            Location { metadata, namespace, .. } if namespace.is_empty() => {
                format!("the pool {metadata:?}")
            }
            Location { metadata, namespace, .. } => {
                format!("the namespace {namespace:?} of the pool {metadata:?}")
            }
        }
    }
}

/// What a command does when Ceph is slow.
pub(super) fn give_up(complaint: String) -> Result<()> {
    bail!(complaint)
}
