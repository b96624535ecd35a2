//! The same mount in several guests, and where its pages have come from.

use std::ops::Sub;

use anyhow::Result;
use serde::Deserialize;

use crate::cluster::{mount_kinfs, on_each, Mount};

/// Counters of a group's mounts, added up.
#[derive(Clone, Copy, Default, Deserialize)]
pub struct Counts {
    #[serde(rename = "peer_pages_asked")]
    pub asked: u64,
    #[serde(rename = "peer_pages_got")]
    pub got: u64,
    #[serde(rename = "peer_pages_rdma")]
    pub by_rdma: u64,
    #[serde(rename = "peer_failures")]
    pub failures: u64,
}

impl Counts {
    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            asked: with(self.asked, other.asked),
            got: with(self.got, other.got),
            by_rdma: with(self.by_rdma, other.by_rdma),
            failures: with(self.failures, other.failures),
        }
    }
}

impl Sub for Counts {
    type Output = Self;

    fn sub(self, earlier: Self) -> Self {
        self.combine(earlier, u64::saturating_sub)
    }
}

/// Mounts the cluster's file system in its first guests, with this value of the option `peers`. No such
/// mount encrypts contents, since RDMA cannot, and since an emulated guest would then do little else.
pub fn mount(guests: u8, peers: &str) -> Result<Mount> {
    Mount::new(guests, &format!("peers-{peers}"), mount_kinfs(&format!("metadata,peers={peers}")))
}

/// The counters of `mount` since it was made, over all its guests.
pub fn counts(mount: &Mount) -> Result<Counts> {
    let each = on_each(mount.guests, |_| format!("kinfs stats --json {}", mount.point))?;
    each.iter().try_fold(Counts::default(), |sum, stats| {
        Ok(sum.combine(serde_json::from_str(stats)?, u64::saturating_add))
    })
}
