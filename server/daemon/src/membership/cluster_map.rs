//! What one process has seen in the cluster map, and for how long.

use super::{map_object::EPOCH, transfer::TRANSFER};
use super::{Holder, MapObject, Role, Transfer};
use crate::{clock, rate::rate_limited};
use anyhow::{Context, Result};
use kinfs_proto::{limits::HEARTBEAT, limits::MAX_SHARES, Instant};
use kinfs_rados::Pairs;
use std::{collections::BTreeMap, thread, time::Duration};
use tokio::sync::watch;

/// The most that the time between two looks counts for. While Ceph does not answer this process, it
/// may not be answering the holders either.
const STEP: Duration = Duration::from_secs(1);
/// A claim that stands still for this long has been given up.
const CLAIM: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub struct ClusterMap {
    keys: BTreeMap<String, Observation>,
    holders: BTreeMap<Role, Holder>,
    at: Instant,
}

#[derive(Clone)]
struct Observation {
    value: Vec<u8>,
    /// For how long the key has had that value, at least.
    unchanged: Duration,
}

pub fn claim_key(share: u8) -> String {
    format!("claim.{share}")
}

impl ClusterMap {
    /// A first look at `map_object`.
    pub fn of(map_object: &MapObject) -> Result<Self> {
        Self::default().next(map_object)
    }

    /// Looks at the cluster map once for each heartbeat, for as long as anybody cares.
    pub fn follow(map_object: MapObject) -> Result<watch::Receiver<Self>> {
        let (maps, map) = watch::channel(Self::of(&map_object)?);
        thread::Builder::new().name("kinfs-map".into()).spawn(move || {
            while !maps.is_closed() {
                thread::sleep(HEARTBEAT);
                let last = maps.borrow().clone();
                match last.next(&map_object) {
                    Ok(next) => drop(maps.send(next)),
                    Err(error) => rate_limited!(warn, "{error:#}"),
                }
            }
        })?;
        Ok(map)
    }

    /// The map after another look at `map_object`.
    pub fn next(&self, map_object: &MapObject) -> Result<Self> {
        let keys = Role::all().map(Role::key).chain((0..MAX_SHARES as u8).map(claim_key));
        let pairs =
            map_object.read_all(&Vec::from_iter(keys.chain([EPOCH, TRANSFER].map(String::from))));
        self.with(pairs.context("cannot read the cluster map in Ceph")?, clock::now())
    }

    fn with(&self, pairs: Pairs, now: Instant) -> Result<Self> {
        let observation = |(key, value): (String, Vec<u8>)| {
            let before = self.keys.get(&key).filter(|before| before.value == value);
            let unchanged = before.map(|before| before.unchanged + now.since(self.at).min(STEP));
            (key, Observation { value, unchanged: unchanged.unwrap_or_default() })
        };
        let keys =
            pairs.into_iter().filter(|(_, value)| !value.is_empty()).map(observation).collect();
        let mut map = Self { keys, holders: BTreeMap::new(), at: now };
        for role in Role::all() {
            if let value @ [_, ..] = map.value(&role.key()) {
                let holder = serde_json::from_slice(value);
                let unreadable = || format!("the cluster map's entry for {role} is unreadable");
                map.holders.insert(role, holder.with_context(unreadable)?);
            }
        }
        Ok(map)
    }

    pub(super) fn value(&self, key: &str) -> &[u8] {
        self.keys.get(key).map_or(&[], |observation| &observation.value)
    }

    /// Each role that has ever been held, in order, with its last holder.
    pub fn holders(&self) -> impl Iterator<Item = (Role, &Holder)> {
        self.holders.iter().map(|(&role, holder)| (role, holder))
    }

    /// Who holds `role`, alive or not.
    pub fn holder(&self, role: Role) -> Option<&Holder> {
        self.holders.get(&role).filter(|holder| !holder.gone)
    }

    /// For how long `role` has had no heartbeat, at least.
    pub fn silence(&self, role: Role) -> Duration {
        self.keys.get(&role.key()).map_or(Duration::ZERO, |observation| observation.unchanged)
    }

    /// A value that changes with the list of revoked credentials.
    pub fn revoked_epoch(&self) -> &[u8] {
        self.value(EPOCH)
    }

    pub fn transfer(&self) -> Option<Transfer> {
        serde_json::from_slice(self.value(TRANSFER)).ok()
    }

    /// Whether the server whose own `share` it is waits for it.
    pub fn is_claimed(&self, share: u8) -> bool {
        self.keys.get(&claim_key(share)).is_some_and(|observation| observation.unchanged < CLAIM)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silence_counts_from_the_last_heartbeat_and_not_while_ceph_is_out_of_reach() {
        let (role, mut map) = (Role::Rank(0), ClusterMap::default());
        let failures = [(0, 1), (500, 1), (1000, 2), (1500, 2), (61_500, 2)].map(|(ms, beat)| {
            let entry = (role.key(), Holder { beat, ..Holder::default() }.encode());
            map = map.with(vec![entry], Instant(0) + Duration::from_millis(ms)).unwrap();
            map.silence(role).as_millis()
        });
        assert_eq!(failures, [0, 500, 0, 500, 1500]);
    }
}
