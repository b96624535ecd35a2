//! What commands do with roles: list their holders, and hold them so that no server does.

use super::{Candidate, Ceph, ClusterMap, Holder, Leadership, Role};
use crate::config::ClusterDir;
use anyhow::{bail, Context, Result};
use kinfs_proto::limits::HEARTBEAT;
use serde::Serialize;
use std::collections::BTreeSet;
use std::{thread, time::Duration};

/// A holder that has no heartbeat in this time is not shown as alive.
const LISTEN: Duration = HEARTBEAT.saturating_mul(4);
/// The time between two looks at the cluster map.
const POLL: Duration = Duration::from_millis(100);

/// The process that holds a role, or last did.
#[derive(Clone, Debug, Serialize)]
pub struct Member {
    /// The role.
    #[serde(flatten)]
    pub role: Role,
    /// Where clients reach the process. Empty for a command.
    pub address: String,
    /// The id of the process on its own machine.
    pub pid: u32,
    /// Whether the process has just had a heartbeat.
    pub alive: bool,
}

/// Roles that a command holds until this is dropped, each with its earlier holder.
pub struct RoleLock(Vec<(Leadership, Option<Holder>)>);

/// Each role that has been held, in order.
pub fn members(cluster: &ClusterDir) -> Result<Vec<Member>> {
    let shown = cluster.dir().display();
    let local = || format!("{shown} has a local store, whose servers take over from nobody");
    let map_object = Ceph::for_command(cluster)?.with_context(local)?.map_object;
    let first = ClusterMap::of(&map_object)?;
    let beats = |map: &ClusterMap, role: Role| {
        map.holder(role).is_some() && map.holder(role) != first.holder(role)
    };
    let doubtful = |map: &ClusterMap, role| {
        map.holder(role).is_some() && !beats(map, role) && map.silence(role) < LISTEN
    };
    let mut map = first.clone();
    while Role::all().any(|role| doubtful(&map, role)) {
        thread::sleep(POLL);
        map = map.next(&map_object)?;
    }
    let member = |(role, holder): (Role, &Holder)| Member {
        role,
        address: holder.address.clone(),
        pid: holder.pid,
        alive: beats(&map, role),
    };
    Ok(map.holders().map(member).collect())
}

impl RoleLock {
    /// Takes `roles`, and every other that has been held. Fails if a holder is alive.
    pub fn take(ceph: &Ceph, roles: impl Iterator<Item = Role>) -> Result<Self> {
        let (client, pid) = (ceph.pools.cluster.address()?, std::process::id());
        let own = Holder { client, pid, ..Holder::default() };
        // Whoever deposes this command blocklists it first, and so all that it does fails.
        let candidate = Candidate::new(ceph.clone(), own, || ());
        let first = ClusterMap::of(&ceph.map_object)?;
        let mut wanted = BTreeSet::from_iter(roles.chain(first.holders().map(|(it, _)| it)));
        let (mut map, mut lock) = (first.clone(), RoleLock(Vec::new()));
        while let Some(&role) = wanted.first() {
            let alive = |&role: &Role| {
                let holder = map.holder(role)?;
                (Some(holder) != first.holder(role)).then_some((role, holder))
            };
            if let Some((role, holder)) = wanted.iter().find_map(alive) {
                bail!("{} is in use: {}", ceph.place(), describe(role, holder));
            }
            // The command takes all roles or none, so that a live server loses nothing to a command
            // that then fails.
            let free = wanted.iter().all(|&role| candidate.finds_free(role, &map));
            match free.then(|| candidate.take(role, &map)).transpose()?.flatten() {
                Some(leadership) => {
                    let earlier = map.holders().find(|(it, _)| *it == role).map(|(_, it)| it);
                    // Only its entry shows that a further rank has a store.
                    let matters = matches!(role, Role::Rank(1..));
                    let server = earlier.filter(|holder| matters || !holder.address.is_empty());
                    let gone = server.map(|holder| Holder { gone: true, ..holder.clone() });
                    lock.0.push((leadership, gone));
                    wanted.remove(&role);
                }
                None => {
                    thread::sleep(POLL);
                    map = map.next(&ceph.map_object)?;
                }
            }
        }
        Ok(lock)
    }
}

fn describe(role: Role, Holder { address, pid, .. }: &Holder) -> String {
    match address.is_empty() {
        true => format!("another command, with pid {pid}, is running on it; wait for that"),
        false => format!("{address} serves {role}; stop every server first, and the standbys"),
    }
}

impl Drop for RoleLock {
    fn drop(&mut self) {
        for (leadership, earlier) in self.0.drain(..) {
            leadership.leave_to(earlier.as_ref());
        }
    }
}
