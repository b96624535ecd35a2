//! The list of revoked credentials on the board. It is the one that servers enforce, and the list in
//! each copy of the cluster's directory is merged with it.

use super::Board;
use anyhow::{bail, Context, Result};
use kinfs_auth::Revoked;
use std::path::Path;

const LIST: &str = "revoked";
/// Servers watch this, since the list can be long.
pub const EPOCH: &str = "revoked.epoch";
/// Each attempt that fails has lost to another's change.
const MAX_ATTEMPTS: usize = 64;

impl Board {
    /// What is revoked, once that includes `own`.
    pub fn revoked(&self, own: &Revoked) -> Result<Revoked> {
        let cannot = "cannot use the list of revoked credentials in Ceph";
        self.merge(own).context(cannot)
    }

    fn merge(&self, own: &Revoked) -> Result<Revoked> {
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

    /// Makes its list and that in the directory `keys` the same.
    pub fn exchange_revoked(&self, keys: &Path) -> Result<()> {
        Revoked::update(keys, |own| self.revoked(own).map(|all| *own = all)).map(drop)
    }
}
