//! The same mount in several guests, and where its pages have come from.

use std::ops::Sub;

use anyhow::Result;
use serde::Deserialize;

use crate::cluster::on_each;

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

/// The cluster's file system, mounted in its first guests until this is dropped. No group encrypts
/// contents, since RDMA cannot, and since an emulated guest would then do little else.
pub struct Group {
    pub point: String,
    guests: u8,
}

impl Group {
    /// `peers` is the value of that mount option.
    pub fn mount(guests: u8, peers: &str) -> Result<Self> {
        let point = format!("/tmp/mount-peers-{peers}");
        let options = format!("credential=/run/kinfs/credential,encrypt=metadata,peers={peers}");
        on_each(guests, |_| {
            format!("mkdir -p {point}; mount.kinfs server:/ {point} -o {options}")
        })?;
        Ok(Self { point, guests })
    }

    /// Since it was mounted.
    pub fn counts(&self) -> Result<Counts> {
        let each = on_each(self.guests, |_| format!("kinfs stats --json {}", self.point))?;
        each.iter().try_fold(Counts::default(), |sum, stats| {
            Ok(sum.combine(serde_json::from_str(stats)?, u64::saturating_add))
        })
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        if let Err(error) = on_each(self.guests, |_| format!("umount {}", self.point)) {
            eprintln!("kinfs-bench: {error:#}");
        }
    }
}
