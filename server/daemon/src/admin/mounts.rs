//! Mounts, as an administrator is shown them.

use kinfs_auth::{expiry, Revoked};
use kinfs_mds::SessionInfo;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::IpAddr};

/// A mount that the metadata server has a session for.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Mount {
    /// Its number, in 16 hexadecimal digits.
    pub mount: String,
    /// The name that its host was enrolled under.
    pub host: String,
    /// Where it last connected from.
    pub address: IpAddr,
    /// `connected`, `away`, or `evicted` until its lease ends.
    pub state: String,
    /// For how long it has had no connection, counted from no earlier than the server's start.
    pub away_seconds: Option<u64>,
    /// Its credential's subtree, with `\` escapes for all but printable ASCII.
    pub subtree: String,
    /// Whether its credential is read-only.
    pub read_only: bool,
    /// Whether its root is squashed.
    pub root_squash: bool,
    /// The inodes and names that it holds.
    pub holds: usize,
    /// The files on which it has a grant.
    pub grants: usize,
    /// Its locked ranges, and waits for them.
    pub locks: usize,
    /// That of the credential which it last connected with, in 16 hexadecimal digits.
    pub serial: String,
    /// When that expires, as in RFC 3339.
    pub expires: String,
    /// `valid`, `expiring`, `expired` or `revoked`.
    pub credential: String,
}

impl Mount {
    pub(crate) fn new(session: &SessionInfo, revoked: &Revoked) -> Self {
        let SessionInfo { client, ref host, away, evicted, holds, grants, locks } = *session;
        let state = match away {
            _ if evicted => "evicted",
            Some(_) => "away",
            None => "connected",
        };
        let credential = match expiry::now() {
            _ if revoked.covers(&host.name, &host.terms) => "revoked",
            now if now >= host.terms.expires => "expired",
            now if now >= host.terms.warn_from() => "expiring",
            _ => "valid",
        };
        let subtree = if host.subtree.is_empty() { b"/" } else { &host.subtree[..] };
        Self {
            mount: format!("{:016x}", client.0),
            host: host.name.clone(),
            address: host.ip.into(),
            state: state.into(),
            away_seconds: away.map(|away| away.as_secs()),
            subtree: subtree.escape_ascii().to_string(),
            read_only: host.read_only,
            root_squash: host.root_squash,
            holds,
            grants,
            locks,
            serial: format!("{:016x}", host.terms.serial),
            expires: expiry::date(host.terms.expires),
            credential: credential.into(),
        }
    }
}

/// Each mount as the first rank sees it, with what it has at all of them, in order of host.
pub fn merge(seen: impl Iterator<Item = Mount>) -> Vec<Mount> {
    let mut mounts = BTreeMap::new();
    for mount in seen {
        let Mount { holds, grants, locks, .. } = mount;
        let add = |sum: &mut Mount| {
            (sum.holds, sum.grants, sum.locks) =
                (sum.holds + holds, sum.grants + grants, sum.locks + locks)
        };
        mounts.entry((mount.host.clone(), mount.mount.clone())).and_modify(add).or_insert(mount);
    }
    mounts.into_values().collect()
}
