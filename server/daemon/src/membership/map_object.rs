//! The RADOS object that stores the cluster map. All the servers of a file system read and write
//! it.
//!
//! | Key | Has |
//! |---|---|
//! | `fingerprint` | The fingerprint of the cluster's ticket key |
//! | `nonce` | What the object `owner` in the pool for data has, which ties that to this one |
//! | `rank.N`, `share.N` | Who holds that role, or last did |
//! | `claim.N` | A number that changes while the server whose own share that is waits for it |
//! | `revoked`, `revoked.epoch` | The list of what is revoked, and a number that changes with it |
//! | `transfer` | The latest move of a subtree between ranks |
//! | `store.N` | A mark that the rank's store has been made, which [`kinfs_store::maps::rados`] keeps |
//! | `space.CLIENT` | What a process has promised and written: see [`kinfs_store::pools::SpaceTracker`] |
//! | `lengths` | A mark that no object of format 1 is left whose length has to be recorded |

use anyhow::{bail, Context, Result};
use kinfs_auth::Revoked;
use kinfs_rados::{is_unmet, Pairs, Pool, WhenFull};
use kinfs_store::cache::Class;
use kinfs_store::pools::{unless_absent, Pools, CLUSTER_MAP};
use std::{io, path::Path, sync::Arc};

const LIST: &str = "revoked";
/// Servers watch this key, since the list can be long.
pub const EPOCH: &str = "revoked.epoch";
/// Each attempt that fails has lost to another's change.
const MAX_ATTEMPTS: usize = 64;

/// A key that is absent has an empty value. Each method waits for as long as Ceph takes.
#[derive(Clone)]
pub struct MapObject(Arc<Pools>);

impl MapObject {
    pub fn new(pools: Arc<Pools>) -> Self {
        Self(pools)
    }

    fn pool(&self) -> &Pool {
        self.0.of(Class::Metadata)
    }

    /// Makes the object. Of two that try, one fails.
    pub fn create(&self) -> io::Result<()> {
        self.pool().change().create(true).run(CLUSTER_MAP, WhenFull::Fail).map(drop)
    }

    pub fn read(&self, key: &str) -> io::Result<Vec<u8>> {
        Ok(self.read_all(&[key])?.pop().unwrap_or_default().1)
    }

    /// Reads whichever of `keys` exist, as of one instant.
    pub fn read_all(&self, keys: &[impl AsRef<str>]) -> io::Result<Pairs> {
        Ok(unless_absent(self.pool().get(CLUSTER_MAP, keys))?.unwrap_or_default())
    }

    /// Gives `key` the value `new`, unless it has another than `old`. Says whether it did.
    pub fn swap(&self, key: &str, old: &[u8], new: &[u8]) -> io::Result<bool> {
        self.swap_all((key, old), &[(key, new)])
    }

    /// Like [`Self::swap`], for several keys at once, on the condition of one.
    fn swap_all(&self, (key, old): (&str, &[u8]), new: &[(&str, &[u8])]) -> io::Result<bool> {
        let change = self.pool().change().if_exists().if_value(key, old).set(new);
        // A full pool must not depose anybody.
        match change.run(CLUSTER_MAP, WhenFull::Proceed) {
            Err(error) if is_unmet(&error) => Ok(false),
            done => done.map(|_| true),
        }
    }

    /// Adds `own` to the list of revoked credentials that servers enforce, and gives the whole list.
    pub fn revoked(&self, own: &Revoked) -> Result<Revoked> {
        let cannot = "cannot use the list of revoked credentials in Ceph";
        self.merge_revoked(own).context(cannot)
    }

    fn merge_revoked(&self, own: &Revoked) -> Result<Revoked> {
        for _ in 0..MAX_ATTEMPTS {
            let text = self.read(LIST)?;
            let before = if text.is_empty() { Revoked::default() } else { Revoked::parse(&text)? };
            let mut list = before.clone();
            list.merge(own)?;
            let (new, epoch) = (list.to_string(), list.epoch().to_le_bytes());
            let pairs = [(LIST, new.as_bytes()), (EPOCH, &epoch[..])];
            if list == before || self.swap_all((LIST, &text), &pairs)? {
                return Ok(list);
            }
        }
        bail!("others keep changing it; try again")
    }

    /// Makes the object's list of revoked credentials and the list in the directory `keys` the
    /// same.
    pub fn exchange_revoked(&self, keys: &Path) -> Result<()> {
        Revoked::update(keys, |own| self.revoked(own).map(|all| *own = all)).map(drop)
    }
}
