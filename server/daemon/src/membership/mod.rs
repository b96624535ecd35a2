//! A file system in RADOS, whose servers can take over from each other.
//!
//! Each rank and each share is an *office*, which one process holds at a time. The [`Board`] says
//! which, and is all that the processes know of each other. See [`holding`] for why that is safe.

pub mod advertise;
pub mod cluster_map;
pub mod election;
mod format;
mod lease;
mod map_object;
mod members;
pub mod revoked;
pub mod role;
mod transfer;

pub use cluster_map::View;
pub use format::{Founding, Placement};
pub use lease::Tenure;
pub use map_object::Board;
pub use members::{Occupation, Officer};
pub use role::Office;
pub use transfer::{Mover, Transfer};

use crate::{config::settings::Rados, Cluster};
use anyhow::{bail, ensure, Context, Result};
use kinfs_rados::Login;
use kinfs_store::cache::Class;
use kinfs_store::maps::rados::RadosStore;
use kinfs_store::pools::{read_whole, Location, Pools};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::{io, path::Path, sync::Arc, thread, time::Duration};

/// The board's key for the fingerprint of the ticket key. Without it the file system is unfinished.
const FINGERPRINT: &str = "fingerprint";
/// The board's key for a random number, and the object in the pool for data that has it too.
const NONCE: &str = "nonce";
const OWNER: &str = "owner";
/// How long a command waits for the first answer of an OSD.
const PATIENCE: Duration = Duration::from_secs(20);

/// A connection to the place of a file system.
#[derive(Clone)]
pub struct Ceph {
    pub pools: Arc<Pools>,
    pub board: Board,
}

impl Ceph {
    /// Paths in `rados` start at `dir`.
    fn connect(rados: &Rados, dir: &Path) -> Result<Self> {
        let path = |path: &str| dir.join(path).to_string_lossy().into_owned();
        let Rados { conf, user, keyring, meta_pool, data_pool, namespace } = rados.clone();
        let login = Login { conf: path(&conf), user, keyring: keyring.as_deref().map(path) };
        let place = Location { metadata: meta_pool, data: data_pool, namespace };
        let pools = Pools::open(kinfs_rados::Cluster::connect(&login)?, place)?;
        Ok(Self { board: Board::new(pools.clone()), pools })
    }

    /// The place of `cluster`. If Ceph is slow, `late` says whether to go on waiting.
    pub fn open(cluster: &Cluster, rados: &Rados, late: fn(String) -> Result<()>) -> Result<Self> {
        let (own, ceph) = (cluster.keys()?.tickets, Self::connect(rados, cluster.dir())?);
        // The board and the objects have no version of their own.
        ceph.patiently(late, |ceph| {
            RadosStore::check_format(ceph.pools.clone()).map_err(io::Error::other)
        })?;
        let (found, place, dir) = (ceph.fingerprint(late)?, ceph.place(), cluster.dir().display());
        ensure!(!found.is_empty(), "{place} has no file system; make one with \"kinfs init\"");
        ensure!(
            found == own.fingerprint(),
            "{dir} is of another cluster than the file system in {place}; copy that one's directory"
        );
        ensure!(
            ceph.patiently(late, Self::owns_data)?,
            "the pool {:?} does not have the contents of the file system in {place}; check `data_pool`",
            rados.data_pool
        );
        ceph.patiently(late, |ceph| RadosStore::require_root(ceph.pools.clone()))?;
        Ok(ceph)
    }

    fn fingerprint(&self, late: fn(String) -> Result<()>) -> Result<Vec<u8>> {
        self.patiently(late, |ceph| ceph.board.read(FINGERPRINT))
    }

    /// Whether the pool for data is the one that the board was made with.
    fn owns_data(&self) -> io::Result<bool> {
        Ok(read_whole(self.pools.of(Class::Data), OWNER)? == Some(self.board.read(NONCE)?))
    }

    fn patiently<T: Send + 'static>(
        &self,
        late: fn(String) -> Result<()>,
        read: fn(&Self) -> io::Result<T>,
    ) -> Result<T> {
        let (ceph, (done, result)) = (self.clone(), mpsc::channel());
        thread::Builder::new().spawn(move || done.send(read(&ceph)).ok())?;
        loop {
            match result.recv_timeout(PATIENCE) {
                Err(RecvTimeoutError::Timeout) => {
                    late(format!("{} does not answer; see \"ceph status\"", self.place()))?
                }
                read => return read?.with_context(|| format!("cannot read {}", self.place())),
            }
        }
    }

    /// In words.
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
fn give_up(complaint: String) -> Result<()> {
    bail!(complaint)
}

impl Cluster {
    /// Its place in RADOS, for a command, unless its store is local.
    pub(crate) fn ceph(&self) -> Result<Option<Ceph>> {
        self.settings()?.rados.map(|rados| Ceph::open(self, &rados, give_up)).transpose()
    }
}
