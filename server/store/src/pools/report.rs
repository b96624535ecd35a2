//! What Ceph's monitors say of a pool.

use kinfs_rados::Cluster;
use serde_json::Value;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;

const POOLS: &str = r#"{"prefix":"osd pool ls","detail":"detail","format":"json"}"#;
const USAGE: &str = r#"{"prefix":"df","format":"json"}"#;
/// The `type` of an erasure-coded pool.
const ERASURE: u64 = 3;

/// What Ceph's OSD map has, which is always known.
#[derive(Clone, Copy, Debug, Default)]
pub struct Settings {
    /// Whether the pool has reached a quota, or one of its OSDs is full.
    pub full: bool,
    /// The quota, in bytes.
    pub quota: Option<u64>,
    pub erasure_coded: bool,
    /// Whether `allow_ec_overwrites` is set.
    pub overwrites: bool,
}

/// What Ceph's manager has summed up, some seconds ago. In bytes.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    pub stored: u64,
    /// What the OSDs have room for, whatever the quota.
    pub available: u64,
    /// A hash of all the manager's figures. It stands still while the manager does.
    pub fingerprint: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    pub settings: Settings,
    pub usage: Option<Usage>,
}

/// The reports on the pools with these `names`.
pub fn ask(cluster: &Cluster, names: [&str; 2]) -> io::Result<[Report; 2]> {
    let failed = |error| io::Error::other(format!("cannot ask Ceph about its pools: {error}"));
    let pools = serde_json::from_slice(&cluster.command(POOLS).map_err(failed)?)?;
    let sums = cluster.command(USAGE).unwrap_or_default();
    let mut hasher = DefaultHasher::new();
    sums.hash(&mut hasher);
    let sums = serde_json::from_slice(&sums).unwrap_or_default();
    let [first, second] = names.map(|name| {
        let unknown = || io::Error::other(format!("Ceph has no pool {name:?}"));
        let settings = settings(&pools, name).ok_or_else(unknown)?;
        // Ceph also reports no room while it lacks an OSD's figures.
        let usage = usage(&sums, name, hasher.finish());
        let usage = usage.filter(|usage| usage.available > 0 || settings.full);
        io::Result::Ok(Report { settings, usage })
    });
    Ok([first?, second?])
}

fn settings(pools: &Value, name: &str) -> Option<Settings> {
    let pool = pools.as_array()?.iter().find(|pool| pool["pool_name"] == name)?;
    let flags = pool["flags_names"].as_str()?;
    let has = |wanted| flags.split(',').any(|flag| flag == wanted);
    Some(Settings {
        full: has("full"),
        quota: pool["quota_max_bytes"].as_u64().filter(|&quota| quota > 0),
        erasure_coded: pool["type"] == ERASURE,
        overwrites: has("ec_overwrites"),
    })
}

fn usage(sums: &Value, name: &str, fingerprint: u64) -> Option<Usage> {
    sums["stats"]["total_bytes"].as_u64().filter(|&total| total > 0)?;
    let stats = &sums["pools"].as_array()?.iter().find(|pool| pool["name"] == name)?["stats"];
    let (stored, available) = (stats["stored"].as_u64()?, stats["max_avail"].as_u64()?);
    Some(Usage { stored, available, fingerprint })
}
