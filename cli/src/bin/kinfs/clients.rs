//! `kinfs clients`, `kinfs evict` and `kinfs revoke`.

use crate::{arguments::Revoke, table};
use anyhow::Result;
use kinfs_auth::Subject;
use kinfs_server::{Cluster, Mount, Revocation};
use std::path::Path;

const HEADS: [&str; 11] = [
    "MOUNT", "HOST", "ADDRESS", "STATE", "HOLDS", "GRANTS", "LOCKS", "SERIAL", "EXPIRES", "RIGHTS",
    "SUBTREE",
];

pub fn list(dir: &Path, json: bool) -> Result<String> {
    let mounts = Cluster::open(dir)?.clients()?;
    if json {
        return Ok(serde_json::to_string(&mounts)? + "\n");
    }
    Ok(table::render(HEADS, mounts.iter().map(row)))
}

fn row(mount: &Mount) -> [String; HEADS.len()] {
    let state = match mount.away_seconds.filter(|_| mount.state == "away") {
        Some(seconds) => format!("away:{seconds}s"),
        None => mount.state.clone(),
    };
    let day = mount.expires.split('T').next().unwrap_or_default();
    let expires = match &*mount.credential {
        "valid" => day.into(),
        "expiring" => format!("{day}:soon"),
        ended => ended.into(),
    };
    let (mode, squash) = (if mount.read_only { "ro" } else { "rw" }, mount.root_squash);
    [
        mount.mount.clone(),
        mount.host.clone(),
        mount.address.to_string(),
        state,
        mount.holds.to_string(),
        mount.grants.to_string(),
        mount.locks.to_string(),
        mount.serial.clone(),
        expires,
        format!("{mode}{}", if squash { ",squash" } else { "" }),
        mount.subtree.clone(),
    ]
}

pub fn evict(dir: &Path, target: &str, json: bool) -> Result<String> {
    let mounts = Cluster::open(dir)?.evict(target)?;
    if json {
        return Ok(serde_json::to_string(&mounts)? + "\n");
    }
    let line = |Mount { mount, host, grants, locks, .. }: &Mount| {
        format!("evicted mount {mount} of {host} (grants: {grants}, locks: {locks})\n")
    };
    Ok(mounts.iter().map(line).collect())
}

pub fn revoke(Revoke { json, dir, host, serial, force }: Revoke) -> Result<String> {
    let subject = serial.map_or_else(|| Subject::Host(host.unwrap_or_default()), Subject::Serial);
    Ok(match Cluster::open(&dir)?.revoke(&subject, force)? {
        outcome if json => serde_json::to_string(&outcome)? + "\n",
        Revocation { running: false, .. } => format!("revoked {subject}; no server is running\n"),
        Revocation { evicted, .. } => format!("revoked {subject} (mounts evicted: {evicted})\n"),
    })
}
