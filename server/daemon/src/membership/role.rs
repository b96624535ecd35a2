//! A role, and what the cluster map says of its holder.

use kinfs_proto::limits::{MAX_RANKS, MAX_SHARES};
use serde::{Deserialize, Serialize};
use std::{fmt, fs, net::SocketAddr};

/// A job that one process has at a time.
#[derive(Clone, Copy, Debug, Deserialize, Serialize, PartialEq, Eq, PartialOrd, Ord)]
#[serde(tag = "office", content = "number", rename_all = "lowercase")]
pub enum Role {
    /// The role of a metadata server.
    Rank(u8),
    /// The role of an I/O server.
    Share(u8),
}

impl Role {
    /// All the roles that there can be, in order.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        (0..MAX_RANKS as u8).map(Self::Rank).chain((0..MAX_SHARES as u8).map(Self::Share))
    }

    /// The role's key in the cluster map.
    pub(crate) fn key(self) -> String {
        self.to_string().replace(' ', ".")
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rank(number) => write!(f, "rank {number}"),
            Self::Share(number) => write!(f, "share {number}"),
        }
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize, PartialEq)]
pub struct Holder {
    /// The name that Ceph knows the process by.
    pub client: String,
    /// Where others reach the process. A command has none.
    pub address: String,
    pub pid: u32,
    /// The process's listening socket, which no two live processes have. See [`socket`].
    pub socket: Option<String>,
    /// Whether the process only stands in for the server whose own share this is.
    #[serde(rename = "deputy")]
    pub stand_in: bool,
    /// A number that rises with each heartbeat.
    pub beat: u64,
    /// Whether the process has left, with nothing under way.
    pub gone: bool,
}

impl Holder {
    /// The entry of this process, which Ceph knows as `client` and others reach at `address`.
    pub fn of_server(client: String, address: String, bound: SocketAddr) -> Self {
        Self { client, address, pid: std::process::id(), socket: socket(bound), ..Self::default() }
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("it has only texts and numbers")
    }

    /// Whether the holder is a server that has not left.
    pub fn serves(&self) -> bool {
        !self.gone && !self.address.is_empty()
    }
}

/// Tells the socket that listens at `address` from those of other boots, hosts and namespaces.
fn socket(address: SocketAddr) -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    let network = fs::read_link("/proc/self/ns/net").ok()?;
    Some(format!("{} {} {address}", boot.trim(), network.display()))
}
