//! Mounts, as an administrator is shown them.

use kinfs_auth::{expiry, Revoked};
use kinfs_mds::SessionInfo;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, net::IpAddr};

/// A mount that the metadata server has a session for.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Mount {
    /// The mount's number, in 16 hexadecimal digits.
    pub mount: String,
    /// The name that the mount's host was enrolled under.
    pub host: String,
    /// Where the mount last connected from.
    pub address: IpAddr,
    /// The session's state: `connected`, `away`, or `evicted` until its lease ends.
    pub state: String,
    /// For how long the mount has had no connection, counted from no earlier than the server's
    /// start.
    pub away_seconds: Option<u64>,
    /// The credential's subtree, with `\` escapes for all but printable ASCII.
    pub subtree: String,
    /// Whether the credential is read-only.
    pub read_only: bool,
    /// Whether the host's root is squashed.
    pub root_squash: bool,
    /// The number of inodes and names that the mount holds.
    pub holds: usize,
    /// The number of files on which the mount has a grant.
    pub grants: usize,
    /// The number of the mount's locked ranges, and of its waits for locks.
    pub locks: usize,
    /// The serial of the credential which the mount last connected with, in 16 hexadecimal digits.
    pub serial: String,
    /// When the credential expires, as in RFC 3339.
    pub expires: String,
    /// The credential's state: `valid`, `expiring`, `expired` or `revoked`.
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
