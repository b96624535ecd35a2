//! `kinfs clients`, `kinfs evict` and `kinfs revoke`.

use crate::owner::with_cluster;
use crate::screen::{width, Screen};
use crate::table::{self, Head::*};
use anyhow::Result;
use kinfs_auth::Subject;
use kinfs_cli::arguments::Revoke;
use kinfs_server::{Mount, Revocation};
use std::path::Path;

const HEADS: [&str; 11] = [
    "MOUNT", "HOST", "ADDRESS", "STATE", "HOLDS", "GRANTS", "LOCKS", "SERIAL", "EXPIRES", "RIGHTS",
    "SUBTREE",
];

pub fn list(dir: &Path, json: bool) -> Result<String> {
    let mounts = with_cluster(dir, |it| it.clients())?;
    if json {
        return Ok(serde_json::to_string(&mounts)? + "\n");
    }
    let screen = Screen::measure();
    let whole = table::render(screen, HEADS.map(Text), mounts.iter().map(row));
    if screen.columns.is_none_or(|columns| whole.lines().all(|line| width(line) <= columns)) {
        return Ok(whole);
    }
    Ok(format!("{}\n{}", activity(screen, mounts.iter()), credentials(screen, &mounts)))
}

/// The table of the first seven columns.
pub fn activity<'a>(screen: Screen, mounts: impl Iterator<Item = &'a Mount>) -> String {
    let [mount, host, address, state, holds, grants, locks, ..] = HEADS;
    let [holds, grants, locks] = [holds, grants, locks].map(Number);
    let heads = [Text(mount), Loose(host), Loose(address), Text(state), holds, grants, locks];
    let rows = mounts.map(row).map(|[first @ .., _, _, _, _]| first);
    table::render(screen, heads, rows)
}

/// The table of the last four columns, by mount.
fn credentials(screen: Screen, mounts: &[Mount]) -> String {
    let [mount, .., serial, expires, rights, subtree] = HEADS;
    let heads = [Text(mount), Text(serial), Text(expires), Text(rights), Loose(subtree)];
    let rows = mounts.iter().map(row).map(|[mount, .., serial, expires, rights, subtree]| {
        [mount, serial, expires, rights, subtree]
    });
    table::render(screen, heads, rows)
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
    let mounts = with_cluster(dir, |it| it.evict(target))?;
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
    Ok(match with_cluster(&dir, |it| it.revoke(&subject, force))? {
        outcome if json => serde_json::to_string(&outcome)? + "\n",
        Revocation { running: false, .. } => format!("revoked {subject}; no server is running\n"),
        Revocation { evicted, .. } => format!("revoked {subject} (mounts evicted: {evicted})\n"),
    })
}
